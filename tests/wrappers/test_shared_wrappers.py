"""Every front end, wrapper and kind of actor, on a network with bands and legacy users."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from networks import SESSIONS, SHARED, THREE, TWO, assert_close, shared
from pettingzoo.test import api_test, parallel_api_test

from aloha_env import AlohaError, Scenario, Table, TablePolicy, User, aloha_v0, load_policy, save_policy, wrappers
from aloha_env.benchmark import evaluate
from aloha_env.benchmark.evaluation.statistics import mean_estimate
from aloha_env.policies import as_policy, scale_to_budget

LEGACY = User(THREE, None, "saturated", {"model": "tdma", "frame": 3, "slots": [1]})
MIXED = Scenario(
    [LEGACY, User(TWO, 300.0), LEGACY, User(TWO, None, SESSIONS), User(TWO, None, "fresh")],
    2,
    packet_model="fixed",
    bands=3,
    objective="throughput",
)


@pytest.mark.filterwarnings("ignore::UserWarning:pettingzoo")
def test_pettingzoo_accepts_it():
    parallel_api_test(
        wrappers.ready_to_learn(aloha_v0.parallel_env(MIXED, max_cycles=30), "dense", history=2, user_id=True)
    )
    api_test(aloha_v0.env(MIXED, max_cycles=30))


def test_a_bad_band_names_its_user():
    env = aloha_v0.parallel_env(MIXED)
    env.reset(seed=0)
    for action, words in (((0, 1), "user_3 must be three numbers"), ((0, 1, 3.1), "band of user_3 is too high")):
        with pytest.raises(AlohaError, match=words):
            env.step({**dict.fromkeys(env.agents, (0, 1, 0)), "user_3": action})


def test_rendering_shows_each_band_and_the_legacy_users():
    env = aloha_v0.parallel_env(shared(1, {"model": "aloha", "probability": 1, "band": 1}, bands=2), render_mode="ansi")
    env.reset(seed=0)
    for band in (0, 1):
        env.step({"user_1": (0, 1, band)})
    rows = {line[:17].strip(): line[17:] for line in env.render().splitlines()}
    assert [rows[name] for name in ("band 0 feedback", "band 1 feedback", "user_0 attempt", "user_1 band")] == [
        "A .",
        "A C",
        "# x",
        "0 1",
    ]
    env.render_mode = "rgb_array"
    assert env.render().std() > 0


@pytest.mark.parametrize(
    ("bands", "wrapper", "output"),
    [
        (1, wrappers.send_or_wait, "logits"),
        (3, wrappers.send_or_wait, "logits"),
        (3, wrappers.discrete_actions, "logits"),
        (3, wrappers.multi_discrete_actions, "logits"),
        (3, wrappers.normalized_actions, "gaussian"),
        (3, lambda env: env, "gaussian"),
    ],
)
def test_a_converted_actor_delivers_what_it_does_in_the_environment(bands, wrapper, output):
    env = wrappers.clock(
        wrappers.history(
            wrappers.one_hot_observations(wrapper(aloha_v0.vector_env(64, MIXED.replace(bands=bands)))), 1
        ),
        3,
    )
    space, random = env.action_spaces[0], np.random.default_rng(0)
    sizes = np.ravel(getattr(space, "nvec", getattr(space, "n", [3])))
    weights = random.normal(size=(env.observation_spaces[0].shape[0], sizes.sum())) / 3

    def actor(seen):
        return (
            seen @ weights
            if output == "logits"
            else np.concatenate([seen @ weights, np.ones((*seen.shape[:-1], 3))], -1)
        )

    seen, delivered = env.reset(seed=0)[0], 0
    for slot in range(700):
        if output == "logits":
            parts = np.split(actor(seen) + random.gumbel(size=(64, 3, sizes.sum())), sizes.cumsum()[:-1], axis=-1)
            actions = np.stack([part.argmax(axis=-1) for part in parts], axis=-1).reshape(64, 3, *space.shape)
        else:
            actions = (actor(seen)[..., :3] + random.normal(size=(64, 3, 3))).clip(space.low, space.high)
        seen, rewards, *_ = env.step(actions)
        delivered += (slot >= 100) * rewards[:, 0] / 600
    runs = as_policy(actor, env, output).simulator(env.scenario, 64, 0, 1)  # the same fading and traffic
    runs.run(100)
    own = mean_estimate(delivered)
    assert_close(mean_estimate(runs.run(600).departures.sum(axis=1) / 600), own.value, own.standard_error)


@pytest.mark.torch
def test_a_network_with_bands_is_saved_and_put_on_the_budget(tmp_path):
    import torch

    env = wrappers.ready_to_learn(aloha_v0.vector_env(2, MIXED.replace(snr_db=-6)))
    torch.manual_seed(0)
    policy = as_policy(torch.nn.Linear(env.observation_spaces[0].shape[0], 4), env)
    save_policy(scale_to_budget(policy, effort=0.01), tmp_path / "policy.npz")
    lengths = {"runs": 16, "slots": 10_000, "warmup": 5000}
    assert [evaluate(each, **lengths).feasible for each in (policy, load_policy(tmp_path / "policy.npz"))] == [
        False,
        True,
    ]


def test_a_table_serves_the_agents_alone_and_refuses_bands():
    scenario = shared(1, {"model": "tdma", "frame": 4, "slots": [0]})
    always = TablePolicy(scenario, [Table(0, 0, 1)])
    assert evaluate(always, runs=2, slots=400).objective.value == 0.75
    with pytest.raises(AlohaError, match="chooses no band"):
        evaluate(always, scenario.replace(bands=2))


def single(scenario, **arguments):
    return gymnasium.make("aloha_env/SingleUser-v0", scenario=scenario, **arguments)


def test_a_single_user_is_wrapped_while_the_others_are_not():
    plain, inner = (
        single(shared(3, {"model": "aloha", "probability": 0.2}), others="tdma", user=2, max_episode_steps=50)
        for _ in range(2)
    )
    wrapped = wrappers.history(wrappers.send_or_wait(inner), 2)
    assert wrapped.reset(seed=1)[0][:5].tolist() == plain.reset(seed=1)[0].tolist()
    for slot in range(50):
        seen, *rest = wrapped.step(slot % 2)
        raw, *expected = plain.step(np.array([(1, 0), (0, 1)][slot % 2], np.float32))
        assert (seen[:5].tolist(), rest) == (raw.tolist(), expected)
    assert rest[2]
    check_env(wrappers.ready_to_learn(single(MIXED, others="tdma")), skip_render_check=True)
    with pytest.raises(AlohaError, match="FlattenObservation is another library's"):
        wrappers.send_or_wait(gymnasium.wrappers.FlattenObservation(plain))


@pytest.mark.torch
def test_a_model_that_learned_as_a_single_user_is_scored():
    from stable_baselines3 import PPO

    env = wrappers.clock(wrappers.one_hot_observations(wrappers.send_or_wait(single(SHARED / "dlma-tdma.toml"))), 10)
    model = PPO("MlpPolicy", env, 0.003, n_steps=128, n_epochs=4, gamma=0.1, seed=0).learn(1500)
    assert evaluate(as_policy(model), runs=2, slots=1000).objective.value > 0.9  # always sending has 0.7
    assert as_policy(model.policy, env).content() == as_policy(model).content()


@pytest.mark.torch
def test_training_follows_the_objective(tmp_path, cli):
    from aloha_env.training import load_recipe, train

    file = SHARED / "dlma-tdma-aloha.toml"
    recipe = load_recipe(
        "ppo", file, steps=150_000, agents=128, n_steps=16, batch_size=512, checkpoints=1, calibration_effort=0.01
    )
    assert evaluate(train(tmp_path / "run", file, recipe), runs=4, slots=5000).objective.value > 0.97 * 0.9
    cli("curves", tmp_path / "run", "--out", tmp_path)
    assert float((tmp_path / "curves.csv").read_text().splitlines()[-1].split(",")[-2]) > 0.85
