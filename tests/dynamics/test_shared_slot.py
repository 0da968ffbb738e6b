"""Bands, legacy users, sessions, fresh and long packets, carrier sense and objectives, against the plain version."""

import pickle

import numpy as np
import pytest
from hypothesis import given, strategies as st
from networks import ANY_OBJECTIVE, device_scenarios, shared_scenarios, unslotted_scenarios
from plain import PlainNetwork

from aloha_env import aloha_v0
from aloha_env.simulation import simulator

pytestmark = ANY_OBJECTIVE
EVENTS = ("departure", "drop", "arrival", "given_up")
KINDS = pytest.mark.parametrize("kind", [shared_scenarios, unslotted_scenarios, device_scenarios])


def random_action(random, space):
    action = space.high * random.random(space.shape) ** [1, 6, 1][: space.shape[0]]
    return np.where(random.random(space.shape) < 0.1, space.high, action).astype(np.float32)


@KINDS
@given(st.data(), st.integers(0, 1000))
def test_the_slot_matches_the_plain_version(kind, data, seed):
    scenario = data.draw(kind())
    env, plain = aloha_v0.parallel_env(scenario, power_price=0.01), PlainNetwork(scenario, seed)
    random, (seen, _) = np.random.default_rng(seed), env.reset(seed=seed)
    assert env.agents == [f"user_{k}" for k, user in enumerate(scenario.users) if user.legacy is None]
    for slot in range(120):
        if slot == 40:
            env = pickle.loads(pickle.dumps(env))
        if slot == 80:
            (seen, _), _ = env.reset(), plain.reset()
        assert [own.tolist() for own in seen.values()] == plain.seen()
        assert all(own in env.observation_space(name) for name, own in seen.items())
        assert env.may_start[0].tolist() == [plain.may_start(k) for k in scenario.agents]
        actions = {name: random_action(random, env.action_space(name)) for name in env.agents}
        seen, rewards, _, _, infos = env.step(actions)
        reward, plain_infos = plain.team_reward([action.tolist() for action in actions.values()], 0.01)
        assert list(rewards.values()) == pytest.approx([reward] * len(rewards))
        assert list(infos.values()) == [pytest.approx(plain_infos[k]) for k in scenario.agents]


@KINDS
@given(st.data(), st.integers(0, 1000))
def test_the_statistics_match_the_plain_version(kind, data, seed):
    scenario = data.draw(kind())

    class Scripted:
        def __init__(self, scenario, user):
            self.random, self.space = np.random.default_rng(user), env.action_space(f"user_{user}")

        def act(self, observation):
            return random_action(self.random, self.space).tolist()

    env, plain = aloha_v0.parallel_env(scenario), PlainNetwork(scenario, seed)
    agents, sums = [Scripted(scenario, k) for k in scenario.agents], 0
    for _ in range(100):
        before = [[own[0] for own in plain.observations], plain.ages(), plain.waits(), np.sign(plain.waits())]
        are_on = [plain.now >= plain.starts[k] for k in scenario.agents]
        _, infos = plain.team_reward(
            [agent.act(None) if on else (0, 0) for agent, on in zip(agents, are_on, strict=True)], 0
        )
        sums += np.array([*before, *([info.get(key, 0) for info in infos] for key in EVENTS)])
    totals = simulator(Scripted, scenario, 1, seed).run(100)
    counted = ("queue", "age", "wait", "backlogged", "departures", "drops", "arrivals", "given_up")
    assert {name: getattr(totals, name)[0].tolist() for name in counted} == dict(
        zip(counted, sums.tolist(), strict=True)
    )
