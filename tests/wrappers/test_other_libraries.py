"""What PettingZoo, RLlib and Minari look for in masks, infos and specs."""

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from pettingzoo.test import parallel_api_test

from aloha_env import aloha_v0, wrappers
from aloha_env.policies import as_policy


def test_a_mask_changes_nothing_of_a_policy():
    plain = wrappers.ready_to_learn(aloha_v0.parallel_env("noisy-10"))
    forms = (plain, wrappers.masked_observations(plain), wrappers.masked_observations(plain, "rllib"))
    assert len({as_policy(lambda rows: rows[:, :2] * 3.0, env).content() for env in forms}) == 1


def test_each_part_of_an_action_has_its_mask_and_rllib_gets_one():
    inner = wrappers.multi_discrete_actions(aloha_v0.parallel_env("wifi", max_cycles=20))
    parallel_api_test(env := wrappers.masked_observations(inner), 20)
    seen = env.reset(seed=0)[0]["user_0"]
    assert [len(part) for part in seen["action_mask"]] == env.action_space("user_0").nvec.tolist()
    assert env.observation_space("user_0").contains(seen)
    for_rllib = wrappers.masked_observations(inner, library="rllib")
    flat = for_rllib.reset(seed=0)[0]["user_0"]
    assert for_rllib.observation_space("user_0").contains(flat)
    np.testing.assert_equal(flat, {"observations": seen["observation"], "action_mask": np.hstack(seen["action_mask"])})


@pytest.mark.parametrize("name", ["SingleUser-v0", "Team-v0"])
def test_a_reset_has_the_infos_of_a_step(name):
    env = gymnasium.make(f"aloha_env/{name}", scenario="noisy-10", **{"others": "tdma"} if "Single" in name else {})
    first = env.reset(seed=0)[1]
    _, reward, _, _, infos = env.step(env.action_space.sample())
    assert {key: type(value) for key, value in first.items()} == {key: type(value) for key, value in infos.items()}
    assert getattr(reward, "shape", ()) == np.shape(reward)


def test_a_wrapped_single_user_is_made_again_from_its_spec_as_json():
    env = gymnasium.make("aloha_env/SingleUser-v0", scenario="noisy-10", others="tdma", max_episode_steps=30)
    env = wrappers.clock(wrappers.dense_reward(wrappers.discrete_actions(env, np.array([1.0, 2.0]))), period=3)
    again = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    np.testing.assert_equal(*([each.reset(seed=1), *(each.step(i % 3) for i in range(30))] for each in (env, again)))
