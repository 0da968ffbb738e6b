"""Each accelerator gives what the one slot gives."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from networks import random_policy, scenarios

from aloha_env import aloha_v0
from aloha_env.accelerators import paper_batches, paper_tables
from aloha_env.benchmark.speed.races import without
from aloha_env.simulation import simulator


@given(scenarios(), st.integers(0, 1000))
def test_tables(scenario, seed):
    policy = random_policy(scenario, seed)
    quick = simulator(policy, scenario, 3, seed)
    with without(paper_tables):
        plain = simulator(policy, scenario, 3, seed)
    assert type(quick) is not type(plain)
    for slots in (1, 700):
        for ours, theirs in zip(vars(quick.run(slots)).values(), vars(plain.run(slots)).values(), strict=True):
            assert np.array_equal(ours, theirs)


@given(scenarios(), st.integers(0, 1000), st.integers(64, 200), st.sampled_from([0.0, 0.3]))
def test_batches(scenario, seed, networks, local_ratio):
    def played():
        env, random = aloha_v0.vector_env(networks, scenario, local_ratio=local_ratio), np.random.default_rng(seed)
        highs = np.array([space.high for space in env.action_spaces])
        env.reset(seed=seed)
        steps = [env.step(random.random((networks, *highs.shape)) * highs) for _ in range(30)]
        return [array for seen, rewards, _, _, infos in steps for array in (seen, rewards, *infos.values())]

    assert paper_batches.takes(scenario, networks)
    quick = played()
    with without(paper_batches):
        assert all(map(np.array_equal, quick, played()))
