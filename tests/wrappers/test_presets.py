"""`ready_to_learn`: its defaults in every form, their switches, and stacks that hold other people's wrappers."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from networks import packets, shared
from pettingzoo.utils import BaseParallelWrapper

from aloha_env import AlohaError, aloha_v0, load_scenario, wrappers
from aloha_env.benchmark import record
from aloha_env.envs.parallel import AlohaParallelEnv
from aloha_env.policies import as_policy
from aloha_env.scenarios.builtin import BUILTIN_SCENARIOS, FAMILIES
from aloha_env.wrappers.presets import default_preset

ACTIONS = (np.random.default_rng(0).random((300, 5)) < 0.2) * 4


def batch(count=1, scenario="symmetric-5", **settings):
    return wrappers.ready_to_learn(aloha_v0.vector_env(count, scenario), **settings)


def rewards_of(env, actions=ACTIONS):
    """Of the first agent of the first network, in any form."""
    env.reset(seed=3)
    if hasattr(env, "num_envs"):
        return [env.step(np.tile(joint, (env.num_envs, 1)))[1][0, 0] for joint in actions]
    if hasattr(env, "agents"):
        return [env.step(dict(zip(env.agents, joint, strict=True)))[1]["user_0"] for joint in actions]
    return [env.step(joint)[1][0] for joint in actions]


def test_quick_queues_play_the_network_with_longer_slots():
    longer = load_scenario("symmetric-5").replace(slot_seconds=0.005)
    for count in (1, 64):  # the larger takes the accelerator
        quick = rewards_of(batch(count))
        assert quick == rewards_of(batch(count, longer, quick_queues=False))
        assert quick != rewards_of(batch(count, quick_queues=False))


def test_the_switch_also_acts_on_an_environment_that_has_started():
    bare = aloha_v0.vector_env(2000)
    bare.reset(seed=0)
    for is_quick, rate in ((True, 0.005), (False, 0.001)):
        env = wrappers.ready_to_learn(bare, quick_queues=is_quick)
        arrivals = sum(env.step(np.zeros((2000, 5)))[4]["arrival"].sum() for _ in range(20))
        assert abs(arrivals - 200_000 * rate) < 4 * np.sqrt(200_000 * rate)


def test_a_policy_is_for_the_scenario_that_was_named_and_a_recording_says_that_it_is_not():
    env = batch()
    policy = as_policy(lambda seen: seen[:, :8], env)
    assert policy.scenario == env.scenario == load_scenario("symmetric-5")
    assert "quick queues" in record(policy, env, slots=5).attrs["scenario"]


@pytest.mark.parametrize("settings", [{}, {"centre": False}, {"quick_queues": False}, {"reward": "raw"}], ids=str)
def test_all_forms_and_their_copies_give_the_same_rewards(settings):
    parallel = wrappers.ready_to_learn(aloha_v0.parallel_env(), **settings)
    others = [parallel, gymnasium.make("aloha_env/Team-v0", **settings), batch(3, **settings)]
    others += [copy.deepcopy(parallel), pickle.loads(pickle.dumps(parallel))]
    expected = rewards_of(batch(**settings))
    assert [rewards_of(env) for env in others] == [expected] * len(others)


@pytest.mark.parametrize(
    ("scenario", "level", "error"),
    [
        (shared(5), 1.0, 0),  # a packet in every slot
        (shared(5, feedback="sense", packet_slots=3), 0.25, 0),
        (shared(5, objective="wait"), 5 / 3, 0.05),  # each delivery ends a wait of 5, and the mean wait is 3
        (packets([0.1] * 5), -0.14, 0.02),  # the queue of a scheduler that never idles
    ],
)
def test_the_centre_is_a_constant_that_a_scheduler_earns(scenario, level, error):
    plain, centred = (rewards_of(batch(1, scenario, centre=centre), ACTIONS // 4) for centre in (False, True))
    taken_off = np.subtract(plain, centred)
    assert np.ptp(taken_off) < 1e-12
    assert taken_off[0] == pytest.approx(level, abs=error + 1e-12)


def test_absent_agents_still_get_no_reward():
    env = batch(8, "churn")
    present = env.reset(seed=0)[1]["present"]
    rewards = env.step(np.zeros(present.shape))[1]
    assert (rewards != 0).tolist() == present.tolist() != np.ones_like(present).tolist()


@pytest.mark.torch
@pytest.mark.parametrize("scenario", [*BUILTIN_SCENARIOS, *FAMILIES])
def test_the_defaults_are_those_of_train(scenario):
    from aloha_env.training import load_recipe

    for features in (False, True):
        recipe, preset = (
            load_recipe("ppo", scenario, features=features),
            default_preset(load_scenario(scenario), features),
        )
        shared_keys = ("queue_exponent", "room_exponent", "arrival_probability", "price_step", "whole_turns")
        assert [getattr(recipe, key) for key in shared_keys] == [getattr(preset, key) for key in shared_keys]
        assert preset.reward in ("dense", recipe.reward)
        assert bool(recipe.features) == features
    with pytest.raises(AlohaError, match="give true, or a list"):
        load_recipe("ppo", scenario, features=3)


UNSLOTTED = shared(3, feedback="ack", packet_slots=4)


@pytest.mark.parametrize(("settings", "starts"), [({}, [1, 0, 0, 0] * 2), ({"whole_turns": False}, [1] * 8)])
def test_with_features_long_packets_keep_to_whole_turns(settings, starts):
    env = batch(1, UNSLOTTED, features=True, **settings)
    env.reset(seed=0)
    for may_start in starts:
        assert env.may_start.tolist() == [[may_start] * 3]
        env.step(np.zeros((1, 3)))
    assert as_policy(lambda seen: seen[:, :2], env).coding.named.whole_turns == (not settings)
    with pytest.raises(AlohaError, match="features=True"):
        batch(1, UNSLOTTED, whole_turns=True)


def test_whole_turns_bind_a_single_learner_and_not_the_others():
    single = gymnasium.make("aloha_env/SingleUser-v0", scenario=UNSLOTTED, others=Silent, user=1)
    env = wrappers.ready_to_learn(single, features=True)
    env.reset(seed=0)
    env.step(0)
    assert env.network.may_start.tolist() == [[True, False, True]]


class Silent:
    def __init__(self, scenario, user):
        pass

    def act(self, observation):
        return 1, 0


class Penalty(wrappers.Transform):
    def rewards(self, rewards, seen, infos):
        seen[:] = 0
        return rewards - infos["attempt"]


class Doubled(BaseParallelWrapper):
    def step(self, actions):
        observations, rewards, *others = self.env.step(actions)
        return observations, {name: 2 * reward for name, reward in rewards.items()}, *others


def test_a_stack_with_a_users_own_transform_never_calls_the_step_of_dicts(monkeypatch):
    def stack(env):
        env = wrappers.discrete_actions(env)
        return wrappers.dense_reward(wrappers.wrap(env, Penalty(env)), 1)

    expected = rewards_of(
        wrappers.dense_reward(wrappers.discrete_actions(aloha_v0.vector_env(1, "symmetric-5-fast")), 1)
    )
    env = stack(aloha_v0.parallel_env("symmetric-5-fast"))
    monkeypatch.delattr(AlohaParallelEnv, "_read_actions")
    assert rewards_of(env) == expected


def test_another_librarys_wrapper_inside_a_stack_keeps_its_effect():
    inner = wrappers.discrete_actions(aloha_v0.parallel_env(system="dominant"))
    env = wrappers.wrap(Doubled(inner), Penalty(inner))
    assert rewards_of(env) == pytest.approx(2 * np.array(rewards_of(inner)) - (ACTIONS[:, 0] > 0))
