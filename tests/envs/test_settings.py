"""Settings take effect or raise, and randomness follows the seed."""

import copy

import gymnasium
import numpy as np
import pytest
import supersuit
from gymnasium.utils.env_checker import data_equivalence
from networks import FLAT, PAPER, busy

from aloha_env import AlohaError, AlohaWarning, aloha_v0, wrappers
from aloha_env.benchmark import evaluate

PAIR = busy([FLAT] * 2, 0, system="dominant")
BUSY = busy([PAPER] * 3)


class Silent:
    def __init__(self, scenario, user):
        pass

    def act(self, observation):
        return 1, 0


def single(scenario=PAIR, **options):
    return gymnasium.make("aloha_env/SingleUser-v0", scenario=scenario, **{"others": Silent, **options})


def parallel_slot(env):
    _, rewards, _, truncations, _ = env.step({"user_0": (0, 10), "user_1": (1, 0)})
    return rewards["user_0"], truncations["user_0"]


def aec_slot(env):
    env.step((0, 10)), env.step((1, 0))
    return env.rewards["user_0"], env.truncations["user_0"]


def batch_slot(env):
    return tuple(part[0, 0] for part in env.step([[(0, 10), (1, 0)]])[1:4:2])


def single_slot(env):
    return env.step(np.array([0, 10], np.float32))[1:4:2]


FORMS = {
    "parallel": (lambda: aloha_v0.parallel_env(PAIR), parallel_slot),
    "wrapped parallel": (lambda: wrappers.one_hot_observations(aloha_v0.parallel_env(PAIR)), parallel_slot),
    "aec": (lambda: aloha_v0.env(PAIR), aec_slot),
    "batch": (lambda: aloha_v0.vector_env(1, PAIR), batch_slot),
    "wrapped batch": (lambda: wrappers.one_hot_observations(aloha_v0.vector_env(1, PAIR)), batch_slot),
    "single": (single, single_slot),
    "single, unwrapped": (lambda: single().unwrapped, single_slot),
    "single with a time limit": (lambda: single(max_episode_steps=9), single_slot),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_assignment_takes_effect_or_raises(form):
    make, slot = FORMS[form]
    env = make()
    env.max_cycles, env.power_price, env.local_ratio = 2, 0.4, 0.5
    env.reset(seed=0)
    assert [slot(env), slot(env)] == [(-3, False), (-3, True)]  # half of 4, and half of the team's 2
    bad = {"scenario": BUSY, "snr_db": 20, "system": "actual", "buffer_size": 9, "local_ratio": 2, "max_cycles": 0}
    for name, value in bad.items():
        with pytest.raises(AlohaError, match=name):
            setattr(env, name, value)
    assert (env.scenario, env.snr_db, env.local_ratio, env.max_cycles) == (PAIR, 10, 0.5, 2)


@pytest.mark.torch
def test_other_assignments():
    from aloha_env.training import AlohaVecEnv

    env, batch = wrappers.dense_reward(aloha_v0.parallel_env(PAIR)), aloha_v0.vector_env(1, PAIR)
    env.reset(seed=0)
    env.render_mode = "ansi"
    parallel_slot(env)
    assert "feedback" in env.render()
    AlohaVecEnv(batch).power_price = 0.25
    assert batch.power_price.tolist() == [0.25, 0.25]
    for target, name, value in (
        (wrappers.dense_reward(batch), "num_envs", 3),
        (batch, "render_mode", "ansi"),
        (single(max_episode_steps=9), "max_cycles", 10),
    ):
        with pytest.raises(AlohaError):
            setattr(target, name, value)


@pytest.mark.parametrize("form", FORMS)
def test_a_reset_option_that_names_a_setting_gets_a_notice(form):
    env = FORMS[form][0]()
    env.reset(seed=0, options={"colour": 1})
    for key in ("snr_db", "max_cycles"):
        with pytest.warns(AlohaWarning, match=f"ignores the option '{key}'"):
            env.reset(options={key: 20})


def test_copies_of_an_unseeded_environment_part_at_their_next_reset():
    env = aloha_v0.parallel_env(BUSY)
    env.reset()
    copies = supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(env), 4)
    copies.reset()
    steps = np.stack([copies.step(np.ones((12, 2), np.float32))[0].reshape(4, -1) for _ in range(20)], axis=1)
    assert len(np.unique(steps, axis=0)) == 4
    learner = single(BUSY, others="p-persistent").unwrapped
    learner.reset()
    twin = copy.deepcopy(learner)
    learner.reset(), twin.reset()
    assert learner.np_random.random() != twin.np_random.random()


def test_frame_skip_draws_from_a_generator_that_reset_seeds():
    def episode(seed):
        env = supersuit.frame_skip_v0(aloha_v0.parallel_env(BUSY, max_cycles=200), (1, 9))
        steps = [env.reset(seed=seed)]
        while env.agents:
            steps.append(env.step(dict.fromkeys(env.agents, (3, 20))))
        return steps

    assert data_equivalence(episode(1), episode(1))
    assert len({len(episode(seed)) for seed in range(4)}) > 1


def test_the_single_user_takes_numpy_seeds_and_gymnasiums_time_limit():
    env = single(BUSY, max_episode_steps=12_000)
    assert data_equivalence(env.reset(seed=np.int64(3)), env.reset(seed=3))
    assert [single_slot(env)[1] for _ in range(12_000)].index(True) == 11_999
    assert single(max_episode_steps=50, max_cycles=7).max_cycles == 7


def test_episode_statistics_add_up_each_episode():
    batch = wrappers.episode_statistics(aloha_v0.vector_env(3, BUSY, max_cycles=40))
    env = wrappers.dense_reward(wrappers.episode_statistics(aloha_v0.parallel_env(BUSY, max_cycles=40)))
    observations, _ = batch.reset(seed=0)
    for seed in (0, None):
        env.reset(seed=seed)
        sums = np.zeros((3, 3, 3))
        for slot in range(40):
            sums[1] += observations[..., 0] / 40
            observations, rewards, _, _, infos = batch.step(np.tile([5, 20], (3, 3, 1)))
            sums[::2] += rewards, infos["power_spent"] / 40
            alone = env.step(dict.fromkeys(env.agents, (5, 20)))[4]["user_1"]
            assert ("episode" in infos) == ("episode" in alone) == (slot == 39)
        assert np.allclose([infos["episode"][key] for key in ("r", "mean_queue", "mean_power")], sums)
        assert alone["episode"] == {key: values[0, 1] for key, values in infos["episode"].items()}
        assert alone["episode"]["l"] == 40


@pytest.mark.torch
def test_a_tensor_with_a_gradient_is_named_as_the_cause():
    import torch

    action = torch.ones(2, requires_grad=True)

    class Batched(Silent):
        def act_batch(self, observations):
            return action.expand(len(observations), 2)

    envs = [aloha_v0.parallel_env(PAIR), wrappers.normalized_actions(aloha_v0.parallel_env(PAIR))]
    batch, turns, learner = aloha_v0.vector_env(1, PAIR), aloha_v0.env(PAIR), single().unwrapped
    for env in (*envs, batch, turns, learner):
        env.reset(seed=0)
    for call in (
        *(lambda env=env: env.step(dict.fromkeys(env.agents, action)) for env in envs),
        lambda: batch.step(action.expand(1, 2, 2)),
        lambda: turns.step(action),
        lambda: learner.step(action),
        lambda: evaluate(Batched, PAIR),
    ):
        with pytest.raises(AlohaError, match=r"\.detach\(\)"):
            call()


def test_a_wrapped_environment_names_the_agent_whose_action_has_the_wrong_shape():
    env = wrappers.discrete_actions(aloha_v0.parallel_env(PAIR))
    env.reset(seed=0)
    for first, culprit in ((1, "user_1"), ([1], "user_0")):
        with pytest.raises(AlohaError, match=rf"{culprit} must be one number, as in Discrete\(8\)"):
            env.step({"user_0": first, "user_1": [1]})
