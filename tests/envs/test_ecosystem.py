"""What PettingZoo's users and tools expect, and what bad actions do."""

import copy
import pickle
import types

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from networks import FLAT, PAPER, TWO, busy
from pettingzoo import test as checks

from aloha_env import AlohaError, aloha_v0, wrappers

BUSY = busy([PAPER] * 3)


def everyone(env, action=(3, 20)):
    return dict.fromkeys(env.possible_agents, action)


def play(env, slots=30):
    return [env.step(everyone(env)) for _ in range(slots)]


# The checker objects to MultiDiscrete observations as such, and to users who differ.
@pytest.mark.filterwarnings("ignore:Observation space for each agent probably should be")
@pytest.mark.filterwarnings("ignore:Agents have different", "ignore:(Observation|State) numpy array is all zeros")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scenario", ["symmetric-5", "capture-10", busy([FLAT, TWO, PAPER]), busy([FLAT])], ids=str)
def test_pettingzoos_own_checks(scenario):
    module = types.SimpleNamespace(
        env=lambda **options: aloha_v0.env(scenario, **options),
        parallel_env=lambda **options: aloha_v0.parallel_env(scenario, **options),
    )
    checks.parallel_api_test(module.parallel_env(), num_cycles=200)
    checks.api_test(module.env(max_cycles=50), num_cycles=200)
    checks.parallel_seed_test(module.parallel_env, num_cycles=50)
    checks.seed_test(module.env, num_cycles=50)
    checks.state_test(module.env(), module.parallel_env())
    checks.max_cycles_test(module)


def test_a_seed_fixes_everything_and_reset_continues_the_stream():
    first, second = aloha_v0.parallel_env(BUSY), aloha_v0.parallel_env(BUSY)
    episodes = []
    for seed in (4, None, 4):
        first.reset(seed=seed), second.reset(seed=seed)
        episodes.append(play(first))
        assert data_equivalence(episodes[-1], play(second))
    assert data_equivalence(episodes[0], episodes[2])
    assert not data_equivalence(episodes[0], episodes[1])


def test_unseeded_copies_diverge():
    env = aloha_v0.parallel_env(BUSY)
    twin = copy.deepcopy(env)
    env.reset(), twin.reset()
    assert not data_equivalence(play(env), play(twin))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_episode_continues_identically(clone):
    env, batch, turns = (
        aloha_v0.parallel_env(BUSY, render_mode="rgb_array"),
        aloha_v0.vector_env(2, BUSY),
        aloha_v0.env(BUSY),
    )
    for each in (env, batch, turns):
        each.reset(seed=0)
    play(env), env.render(), batch.step(np.ones((2, 3, 2))), turns.step((0, 5))
    assert data_equivalence(play(clone(env)), play(env))
    assert data_equivalence(clone(batch).step(np.ones((2, 3, 2))), batch.step(np.ones((2, 3, 2))))
    twin = clone(turns)
    for each in (turns, twin):
        each.step((0, 5)), each.step((0, 5))
    assert data_equivalence(twin.last(), turns.last())


def test_outputs_are_fresh_and_have_the_spaces_dtype():
    env, twin = aloha_v0.parallel_env(BUSY), aloha_v0.parallel_env(BUSY)
    observations, infos = env.reset(seed=0, options={"unknown": 1})
    twin.reset(seed=0)
    assert infos == {name: {} for name in env.agents}
    for _ in range(5):
        assert len({id(info) for info in infos.values()}) == 3
        for name, observation in observations.items():
            assert observation.dtype == env.observation_space(name).dtype
            observation[:] = 99
        env.state()[:] = 99
        result = env.step(everyone(env))
        assert data_equivalence(result, twin.step(everyone(env)))
        observations, infos = result[0], result[4]
    assert env.state().dtype == env.state_space.dtype
    assert env.render_mode is None


def test_batched_outputs_are_fresh():
    batch = aloha_v0.vector_env(8, BUSY)
    batch.reset(seed=0)
    first = batch.step(np.ones((8, 3, 2)))
    kept = copy.deepcopy(first)
    for _ in range(9):
        batch.step(np.ones((8, 3, 2)))
    assert data_equivalence(first, kept)
    assert [part.shape for part in first[:4]] == [(8, 3, 5), (8, 3), (8, 3), (8, 3)]
    assert batch.observation_space.contains(batch.step(batch.action_space.sample())[0])
    assert batch.state().shape == (8, 15)


def test_episodes_truncate_and_never_terminate():
    env = aloha_v0.parallel_env()
    assert env.max_cycles == 10_000
    env.max_cycles = 3
    env.reset(seed=0)
    steps = play(env, 3)
    assert [set(step[3].values()) for step in steps] == [{False}, {False}, {True}]
    assert not any(value for step in steps for value in step[2].values())
    assert all(list(part) == env.possible_agents for part in steps[-1])
    assert env.agents == []
    with pytest.raises(RuntimeError, match="ended after 3 slots"):
        env.step(everyone(env))


def test_rewards_blend_own_and_team_cost():
    env = aloha_v0.parallel_env(busy([FLAT] * 2, system="dominant"), power_price=[0.1, 0.2], local_ratio=0.25)
    env.reset(seed=0)
    rewards = env.step({"user_0": (0, 10), "user_1": (0, 30)})[1]
    assert list(rewards.values()) == pytest.approx([-(0.75 * 3.5 + 0.25 * 1), -(0.75 * 3.5 + 0.25 * 6)])


@pytest.mark.parametrize("kind", ["parallel", "aec"])
def test_registered_with_pettingzoo(kind):
    env = pettingzoo.make(kind, "aloha_env/aloha-v0", max_cycles=7, scenario="asymmetric-2")
    assert (env.max_cycles, env.possible_agents) == (7, ["user_0", "user_1"])


BAD_ACTIONS = [
    ((np.nan, 1), "threshold of user_1.* NaN"),
    ((1, np.nan), "power of user_1.* NaN"),
    ((1, -0.1), "power of user_1.* negative"),
    ((-1, 1), "threshold of user_1.* negative"),
    ((10.1, 1), "threshold of user_1.* too high"),
    ((1, np.inf), "power of user_1.* too high"),
]
MALFORMED = [(action, "user_1 must be two numbers") for action in (None, 3, (1, 2, 3), ("1", "2"), [[1, 2]], (1, None))]


@pytest.mark.parametrize(("action", "message"), BAD_ACTIONS + MALFORMED)
def test_a_bad_action_is_named_and_changes_nothing(action, message):
    env, turns = aloha_v0.parallel_env(BUSY), aloha_v0.env(BUSY)
    env.reset(seed=0), turns.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(AlohaError, match=message):
        env.step({**everyone(env), "user_1": action})
    turns.step((3, 20))
    with pytest.raises(AlohaError, match=message):
        turns.step(action)
    turns.step((3, 20)), turns.step((3, 20))
    steps = play(env)
    assert data_equivalence(steps, play(twin))
    assert np.array_equal(turns.observe("user_1"), steps[0][0]["user_1"])


@pytest.mark.parametrize(("action", "message"), BAD_ACTIONS)
def test_a_bad_action_changes_no_network_of_a_batch(action, message):
    batch, actions = aloha_v0.vector_env(4, BUSY), np.ones((4, 3, 2))
    batch.reset(seed=0)
    twin, bad = copy.deepcopy(batch), actions.copy()
    bad[3, 1] = action
    with pytest.raises(AlohaError, match=message.replace(".*", " in network 3.*")):
        batch.step(bad)
    assert data_equivalence(batch.step(actions), twin.step(actions))


def test_missing_and_unknown_agents_and_wrong_order():
    env, batch, turns = aloha_v0.parallel_env(BUSY), aloha_v0.vector_env(2, BUSY), aloha_v0.env(BUSY)
    for early in (
        lambda: env.step(everyone(env)),
        env.state,
        lambda: batch.step(np.ones((2, 3, 2))),
        lambda: turns.step((0, 1)),
    ):
        with pytest.raises(RuntimeError, match="reset"):
            early()
    env.reset(seed=0), batch.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(AlohaError, match="user_2 is missing"):
        env.step({"user_0": (0, 1), "user_1": (0, 1)})
    with pytest.raises(AlohaError, match="Unknown agent 'user_7'"):
        env.step({**everyone(env), "user_7": (0, 1)})
    with pytest.raises(AlohaError, match="must be a dict"):
        env.step(np.ones((3, 2)))
    with pytest.raises(AlohaError, match="seed"):
        env.reset(seed=-1)
    with pytest.raises(AlohaError, match=r"shape \(2, 3, 2\)"):
        batch.step(np.ones((3, 2)))
    assert data_equivalence(play(env), play(twin))


def test_an_action_just_outside_the_box_is_clipped():
    env = aloha_v0.parallel_env(BUSY, system="dominant")
    env.reset(seed=0)
    observations, *_, infos = env.step({"user_0": (-1e-7, 600.0001), "user_1": (10.000001, 1), "user_2": (0, -1e-7)})
    assert [observations[name][2] for name in env.agents] == [0, 10, 0]
    assert [infos[name]["power_spent"] for name in env.agents] == [600, 0, 0]


@pytest.mark.parametrize(
    "options",
    [{"max_cycles": 0}, {"power_price": -1}, {"local_ratio": 2}, {"snr_db": np.nan}, {"system": "real"}],
    ids=str,
)
def test_bad_arguments_are_named(options):
    with pytest.raises(AlohaError, match=next(iter(options))):
        aloha_v0.parallel_env(**options)


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized", "ignore:.*shows nothing")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("others", ["reference", "p-persistent"])
@pytest.mark.torch
def test_the_single_user_environment_passes_both_checkers(others):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    env = gymnasium.make("aloha_env/SingleUser-v0", scenario=BUSY, others=others, user=1, dense=True)
    check_env(env.unwrapped)
    check_for_sb3(env.unwrapped)


def test_the_single_user_plays_among_the_given_policy():
    class Loud:
        def __init__(self, scenario, user):
            pass

        def act(self, observation):
            return 3, 20

    single = gymnasium.make("aloha_env/SingleUser-v0", scenario=BUSY, others=Loud, user=2, max_cycles=30)
    env = aloha_v0.parallel_env(BUSY, max_cycles=30)
    single.reset(seed=5), env.reset(seed=5)
    for step in play(env):
        assert data_equivalence(single.step(np.array([3, 20], np.float32)), tuple(part["user_2"] for part in step))


def test_the_team_is_what_epymarl_expects():
    env = gymnasium.make("aloha_env:aloha_env/Team-v0", scenario=BUSY, reward="raw", max_episode_steps=40)
    twin = wrappers.ready_to_learn(aloha_v0.parallel_env(BUSY), "raw")
    assert env.unwrapped.n_agents == len(env.observation_space) == len(env.action_space) == 3
    env.unwrapped.seed(4), twin.reset(seed=4), twin.reset(), env.reset()
    queues = []
    for slot in range(40):
        queues.append(twin.raw_observations()[..., 0].mean())
        observations, rewards, terminated, truncated, infos = env.step([slot % 2, 0, 3])
        expected = twin.step(dict(zip(twin.agents, [slot % 2, 0, 3], strict=True)))
        assert env.observation_space.contains(observations)
        assert np.array_equal(np.ravel(observations), twin.state())
        assert (rewards, terminated, truncated) == (list(expected[1].values()), False, slot == 39)
        assert infos.pop("episode_limit") is truncated
    assert all(isinstance(value, float) for value in infos.values())
    assert infos["mean_queue"] == pytest.approx(np.mean(queues))


@pytest.mark.parametrize(
    ("limit", "settings", "length"), [(10_050, {}, 10_050), (30, {}, 30), (30, {"max_cycles": 20}, 20)]
)
def test_a_time_limit_around_the_team_sets_its_length_and_is_no_termination(limit, settings, length):
    env = gymnasium.wrappers.TimeLimit(gymnasium.make("aloha_env/Team-v0", scenario=BUSY, **settings), limit)
    env.reset(seed=0)
    steps = [env.step([0, 0, 0]) for _ in range(length)]
    assert [(step[3], step[4]["episode_limit"]) for step in steps] == [(False, False)] * (length - 1) + [(True, True)]
