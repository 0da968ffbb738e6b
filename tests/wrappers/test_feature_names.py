"""Each name tells what its feature holds."""

import numpy as np
import pytest
from networks import THREE, TWO, busy, shared

from aloha_env import aloha_v0, wrappers

FIVE = ["queue", "previous_state", "previous_threshold", "feedback", "state"]


def test_raw_observations():
    assert wrappers.feature_names(aloha_v0.parallel_env()) == FIVE
    env = wrappers.clock(wrappers.history(aloha_v0.vector_env(2, shared(2, bands=3)), 2), 4)
    assert wrappers.feature_names(env) == [*FIVE, "previous_band", "history[0]", "history[1]", "clock"]


@pytest.mark.parametrize("scenario", [busy([TWO, THREE, TWO]), shared(3, bands=2)], ids=["unequal users", "bands"])
def test_the_features_that_are_set_are_those_whose_names_hold(scenario):
    env = wrappers.clock(wrappers.ready_to_learn(aloha_v0.vector_env(1, scenario), user_id=True), 3)
    names, random = np.array(wrappers.feature_names(env)), np.random.default_rng(0)
    env.reset(seed=0)
    for slot in range(1, 30):
        features = env.step(random.integers(3, size=(1, 3)))[0]
        for user, seen in enumerate(env.raw_observations()[0]):
            values = dict(zip([*FIVE, "previous_band"], seen, strict=False), user_id=user, clock=slot % 3)
            expected = {f"{name}={value}" for name, value in values.items() if name != "previous_threshold"}
            expected |= {"previous_state>=previous_threshold"} if seen[1] >= seen[2] else set()
            expected |= set() if scenario.is_symmetric else {f"kind={user % 2}"}
            assert set(names[features[0, user] == 1]) == expected


def test_a_history_names_its_outcomes():
    env = wrappers.ready_to_learn(aloha_v0.parallel_env(shared(2)), history=2)
    names = np.array(wrappers.feature_names(env))
    env.reset(seed=0)
    for actions in ((1, 1), (1, 0), (0, 0)):
        seen = env.step(dict(zip(env.agents, actions, strict=True)))[0]
    assert {"history[0]=own_ack", "history[1]=own_collision"} < set(names[seen["user_0"] == 1])
    assert "history[0]=heard_ack" in names[seen["user_1"] == 1]


def test_a_transform_that_does_not_name_its_features():
    class Reversed(wrappers.Transform):
        def observations(self, observations):
            return observations[..., ::-1]

    env = aloha_v0.parallel_env()
    assert wrappers.feature_names(wrappers.wrap(env, Reversed(env))) == [f"Reversed[{i}]" for i in range(5)]
