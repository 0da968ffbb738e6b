"""Each accelerator gives what the one slot gives."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from networks import quiet_scenarios, random_policy, scenarios

from aloha_env import aloha_v0, baselines
from aloha_env.accelerators import paper_batches, paper_tables, quiet_slots
from aloha_env.agents.cells.layout import layout_for
from aloha_env.benchmark.speed.races import without
from aloha_env.features.selection import INPUTS, MORE_INPUTS
from aloha_env.simulation import simulator
from aloha_env.training import cell_policy, score_weights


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


@pytest.mark.filterwarnings("ignore::aloha_env.AlohaWarning")
@given(quiet_scenarios(), st.integers(0, 1000), st.booleans())
def test_quiet_slots(scenario, seed, whole_turns):
    layout = layout_for(scenario, INPUTS + MORE_INPUTS * (seed % 2), 4, whole_turns)
    weights = np.random.default_rng(seed).normal(0, 0.3, layout.size)

    def played():
        found = [score_weights(weights[None], scenario, seed, networks=2, slots=300, layout=layout).losses]
        for policy in (baselines.dcf(scenario, calibrate=False), cell_policy(weights, scenario, layout)):
            runs = simulator(policy, scenario, 3, seed)
            found += [sums for slots in (1, 333, 900) for sums in vars(runs.run(slots)).values()]
        return found

    assert quiet_slots.takes(scenario, [scenario])
    quick = played()
    with without(quiet_slots):
        for ours, theirs in zip(quick, played(), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12)  # energy is summed in another order
