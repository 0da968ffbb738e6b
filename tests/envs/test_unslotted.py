"""Front ends, wrappers and commands, where users may not start in every slot."""

import gymnasium
import numpy as np
import pytest
from networks import ROOT, shared
from pettingzoo.test import parallel_api_test

from aloha_env import AlohaError, aloha_v0, wrappers
from aloha_env.benchmark import evaluate
from aloha_env.policies import as_policy

SENSING = shared(2, feedback="sense", packet_slots=3, objective="wait")
FIRST_STARTS = {"user_0": 1, "user_1": 0}
# Whether each may start, after the first has started: while it sends, at its ACK, and after an idle slot.
FREE = [False, False, False, True]


def test_masked_observations_leave_only_waiting_while_a_user_may_not_start():
    env = wrappers.masked_observations(wrappers.ready_to_learn(aloha_v0.parallel_env(SENSING, max_cycles=50)))
    seen, _ = env.reset(seed=0)
    assert [own["action_mask"].tolist() for own in seen.values()] == [[1, 1]] * 2
    for is_free in FREE:
        seen = env.step(FIRST_STARTS)[0]
        assert [own["action_mask"].tolist() for own in seen.values()] == [[1, is_free]] * 2
        assert all(own in env.observation_space(name) for name, own in seen.items())
    parallel_api_test(env, 60)


def test_a_mask_has_the_parts_of_an_action_end_to_end_and_needs_discrete_ones():
    env = wrappers.multi_discrete_actions(aloha_v0.vector_env(2, SENSING), powers=[1.0, 2.0])
    env.reset(seed=0)
    env.step([[[0, 1], [0, 0]], [[0, 0], [0, 0]]])
    assert env.action_masks()[:, 1].astype(int).tolist() == [[1, 0, 1, 0, 0], [1, 1, 1, 1, 1]]
    with pytest.raises(AlohaError, match="A mask is for discrete actions"):
        wrappers.masked_observations(aloha_v0.parallel_env(SENSING))


def test_the_gymnasium_forms_give_their_masks():
    single = wrappers.send_or_wait(gymnasium.make("aloha_env/SingleUser-v0", scenario=SENSING, others="tdma"))
    team = gymnasium.make("aloha_env/Team-v0", scenario=SENSING).unwrapped
    single.reset(seed=0)
    team.reset(seed=0)
    for is_free in FREE:
        single.step(1)
        team.step([1, 0])
        assert single.action_masks().tolist() == [True, is_free]
        assert team.get_avail_actions() == [[1, is_free]] * 2


@pytest.mark.torch
def test_a_vec_env_gives_a_mask_for_each_environment():
    from aloha_env.training import AlohaVecEnv

    env = AlohaVecEnv(wrappers.ready_to_learn(aloha_v0.vector_env(2, SENSING)))
    env.reset()
    env.step(np.array([1, 0, 0, 0]))
    assert np.stack(env.env_method("action_masks"))[:, 1].tolist() == [False, False, True, True]


@pytest.mark.torch
def test_maskable_ppo_learns_with_the_masks_and_becomes_a_policy():
    from sb3_contrib import MaskablePPO

    from aloha_env.training import AlohaVecEnv

    env = AlohaVecEnv(wrappers.ready_to_learn(aloha_v0.vector_env(2, SENSING)))
    model = MaskablePPO("MlpPolicy", env, n_steps=32, n_epochs=1, seed=0).learn(128)
    played = model.rollout_buffer
    is_blocked = played.action_masks[:, 1] == 0
    assert 0 < is_blocked.mean() < 1
    assert not played.actions[is_blocked].any()
    assert as_policy(model).scenario == SENSING


def test_a_delivery_earns_its_wait_over_the_mean_also_in_an_episodes_last_slot():
    env = wrappers.dense_reward(wrappers.send_or_wait(aloha_v0.vector_env(1, SENSING, max_cycles=7)))
    env.reset(seed=0)
    rewards = [env.step([[1, 0]])[1][0, 0] for _ in range(7)]
    assert rewards == pytest.approx([0, 0, 1, 0, 0, 0, 4 / 5.5])


def test_an_actor_sees_its_time_on_the_air_and_is_scored():
    env = wrappers.ready_to_learn(aloha_v0.vector_env(1, SENSING), history=2)
    assert "on_air=2" in wrappers.feature_names(env)
    policy = as_policy(lambda features: np.zeros((len(features), 2), np.float32), env)
    result = evaluate(policy, runs=8, warmup=6000, slots=3000)
    each_step = 0.25 * 1 + 0.75 * 4
    assert result.totals.departures.sum(axis=1).mean() / 3000 == pytest.approx(0.5 / each_step, rel=0.04)


def test_a_long_packet_is_drawn_as_on_the_air_until_its_fate_is_known():
    env = wrappers.send_or_wait(aloha_v0.parallel_env(SENSING, render_mode="ansi"))
    env.reset(seed=0)
    for actions in [FIRST_STARTS] * 4 + [dict.fromkeys(env.agents, 1)] * 3:
        env.step(actions)
    rows = {line[:17].strip(): line[17:].replace(" ", "") for line in env.render().splitlines()[1:-1]}
    assert (rows["feedback"], rows["user_0 attempt"], rows["user_1 attempt"]) == ("==A.CCC", "==#.==x", "....==x")
    env.render_mode = "rgb_array"
    assert (env.render() == (0xF0, 0xC0, 0x40)).all(axis=2).any()


def test_the_commands_take_hidden_users(cli, tmp_path):
    scenario = ("--scenario", ROOT / "examples" / "sensing" / "hidden-five.toml")
    policies = ("--policy", "backoff", "--policy", "p-persistent")
    document = cli.json("benchmark", *scenario, *policies, "--effort", 0.02, "--out", tmp_path)
    assert document["objective_bound"] is None
    assert [row["mean_wait_slots"]["value"] > 15.5 for row in document["rows"]] == [True] * 2  # that of taking turns
    assert "does not support" in cli.error("bound", *scenario)
