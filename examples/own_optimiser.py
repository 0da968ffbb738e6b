"""Search for a cell's weights with an optimiser of your own: here, the cross-entropy method."""

import numpy as np

from aloha_env.benchmark import evaluate
from aloha_env.training import cell_layout, cell_policy, score_weights

scenario = "noisy-10"
layout = cell_layout(scenario)
random = np.random.default_rng(0)

centre = layout.first_weights()
for generation in range(30):
    candidates = random.normal(centre, 0.5 * layout.scales(), (40, layout.size))
    scores = score_weights(candidates, scenario, seed=generation, networks=2, slots=500)
    best = np.argsort(scores.losses)[:10]
    centre = candidates[best].mean(axis=0)

print("Mean queue:", evaluate(cell_policy(centre, scenario), effort=0.1).mean_queue)
