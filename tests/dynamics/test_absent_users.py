"""The slot already plays batches whose networks differ."""

import numpy as np
from networks import FOUR, TWO, busy

from aloha_env.dynamics.batches import restart, start_batch
from aloha_env.dynamics.stepping import new_results, step_batch


def test_a_network_with_an_absent_user_plays_as_one_without_it():
    small, large = start_batch(busy([TWO, FOUR]), 1, 3), start_batch(busy([TWO, TWO, FOUR]), 2, 3)
    large.users["present"][0, 1] = False
    large.counters[0] = small.counters[0]
    restart(small), restart(large)
    random, own, wide = np.random.default_rng(0), new_results(1, 2), new_results(2, 3)
    for _ in range(300):
        actions = random.random((2, 3, 2)) * [2, 5]
        assert step_batch(large, actions, wide) == step_batch(small, actions[:1, ::2].copy(), own) == -1
        assert np.array_equal(wide.observations[:1, ::2], own.observations)
        assert np.array_equal(wide.rewards[:1, ::2], own.rewards)
        assert not wide.events[:, 0, 1].any()
    assert own.observations[..., 0].any()
