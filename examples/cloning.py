"""Behaviour cloning: record a built-in protocol through your wrappers, and fit an actor to what it did."""

import numpy as np
import torch

from aloha_env import aloha_v0, wrappers
from aloha_env.benchmark import evaluate, record
from aloha_env.policies import as_policy

scenario = "noisy-10"
env = wrappers.clock(wrappers.ready_to_learn(aloha_v0.vector_env(8, scenario), user_id=True), 10)
table = record("tdma", env, slots=400)
observations = torch.tensor(np.stack(table["observation"]))
actions = torch.tensor(table["action"].to_numpy(int))

torch.manual_seed(0)
actor = torch.nn.Sequential(torch.nn.Linear(observations.shape[1], 64), torch.nn.ReLU(), torch.nn.Linear(64, 2))
optimiser = torch.optim.Adam(actor.parameters(), 0.01)
for rows in torch.randint(len(actions), (600, 512)):
    optimiser.zero_grad()
    torch.nn.functional.cross_entropy(actor(observations[rows]), actions[rows]).backward()
    optimiser.step()

clone = evaluate(as_policy(actor, env), effort=0.1)
teacher = evaluate("tdma", scenario, effort=0.1)
print(f"Mean queue of the clone: {clone.mean_queue}. Minus the teacher's: {clone.difference(teacher)}")
