import numpy as np
import pytest
from hypothesis import given, strategies as st
from networks import THREE, busy, packets, queue_sums_in_a_step_loop, random_policy

from aloha_env import AlohaError, Table, TablePolicy

SCENARIO = busy([THREE] * 2, 1.0)


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 3))
def test_remembered_answers_are_those_of_the_arrays(seed, memories, choices):
    random, shape = np.random.default_rng(seed), (4, SCENARIO.buffer_size + 1, 3, choices)
    table = Table(
        random.integers(4, size=(memories, 3, 4, 3)),
        random.integers(4, size=shape),
        random.random(shape),
        random.dirichlet(np.ones(choices), shape[:3]),
        random.integers(memories, size=shape),
    )
    quick, plain = (TablePolicy(SCENARIO, [table])(SCENARIO, 0) for _ in range(2))
    quick.reset(seed), plain.reset(seed)
    for observation in random.integers(2, size=(120, 5)):
        action = quick.act(observation)
        assert action.tolist() == plain.act(observation.tolist()).tolist()
        action[:] = -1  # which must not reach a later answer
    with pytest.raises(AlohaError):
        quick.act(np.array([0, 0, 0, 0, 3]))


def test_a_compiled_table_knows_that_a_user_who_may_not_start_was_silent():
    scenario = packets([0.1] * 3, 3, feedback="sense", gap_slots=1)
    policy = random_policy(scenario, seed=1)
    compiled = policy.simulator(scenario, 1, 4, 1).run(500).queue[0]
    assert compiled.tolist() == queue_sums_in_a_step_loop(policy, scenario, 4, 500).tolist()
