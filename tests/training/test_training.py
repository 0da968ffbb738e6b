"""The Stable-Baselines3 adapter, export, and run folders."""

import importlib.util
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from networks import FOUR, PAPER, THREE, TWO, busy
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from aloha_env import AlohaError, aloha_v0, load_policy, load_scenario, wrappers
from aloha_env.baselines import p_persistent
from aloha_env.benchmark import evaluate
from aloha_env.policies import power_only
from aloha_env.scenarios.toml_files import scenario_to_toml
from aloha_env.training import AlohaVecEnv, export_policy, load_recipe, resume, train
from aloha_env.training.trainers.gradients import imitate, load_checkpoint, save_checkpoint
from aloha_env.training.trainers.models import make_env, make_model
from aloha_env.training.trainers.run_folder import RunConfig, RunFolder

SAME, UNEQUAL = busy([THREE] * 3, 1.0), busy([TWO, FOUR, FOUR], 1.0)
TINY = {"steps": 4000, "agents": 48, "checkpoints": 2}


@pytest.fixture(autouse=True)
def _one_torch_thread():
    torch.set_num_threads(1)


def learnable(scenario=SAME, actions=wrappers.discrete_actions, **options):
    return AlohaVecEnv(
        wrappers.dense_reward(wrappers.one_hot_observations(actions(aloha_v0.vector_env(4, scenario, **options))))
    )


def test_the_vec_env_flattens_the_batch_and_reports_truncation():
    env, batch = (
        AlohaVecEnv(aloha_v0.vector_env(2, SAME, max_cycles=3)),
        aloha_v0.vector_env(2, SAME, max_cycles=3),
    )
    env.seed(7)
    assert np.array_equal(env.reset(), batch.reset(seed=7)[0].reshape(6, 5))
    for slot in range(1, 7):
        observations, rewards, dones, infos = env.step(np.ones((6, 2)))
        expected = batch.step(np.ones((2, 3, 2)))
        assert np.array_equal(observations, expected[0].reshape(6, 5))
        assert rewards == pytest.approx(expected[1].ravel())
        assert (dones.dtype, dones.tolist()) == (bool, [slot % 3 == 0] * 6)
        if dones.any():
            assert all(info["TimeLimit.truncated"] for info in infos)
            assert np.array_equal(
                [info["terminal_observation"] for info in infos], expected[4]["final_obs"].reshape(6, 5)
            )
    with pytest.raises(AlohaError, match="one_hot_observations"):
        AlohaVecEnv(aloha_v0.vector_env(2, UNEQUAL))


def test_seeds_normalisation_monitoring_and_callbacks():
    def weights(seed):
        env, held_out = (VecNormalize(VecMonitor(learnable(max_cycles=20))) for _ in range(2))
        callback = EvalCallback(held_out, eval_freq=30, deterministic=False, verbose=0)
        held_out.seed(1)
        model = PPO("MlpPolicy", env, n_steps=32, batch_size=96, n_epochs=1, seed=seed).learn(700, callback)
        assert {episode["l"] for episode in model.ep_info_buffer} == {20}
        assert np.isfinite([callback.last_mean_reward, evaluate_policy(model, held_out, deterministic=False)[0]]).all()
        return model.policy.parameters_to_vector()

    assert np.array_equal(weights(0), weights(0))
    assert not np.array_equal(weights(0), weights(1))


@pytest.mark.parametrize(
    ("algorithm", "scenario", "actions", "normalize"),
    [
        (PPO, SAME, wrappers.discrete_actions, False),
        (A2C, UNEQUAL, wrappers.multi_discrete_actions, True),
        (PPO, SAME, lambda env: wrappers.discrete_actions(power_only(env)), False),
    ],
)
def test_the_table_gives_the_networks_action_probabilities(algorithm, scenario, actions, normalize):
    inner = learnable(scenario, actions, system="dominant")
    env = VecNormalize(inner) if normalize else inner
    model = algorithm("MlpPolicy", env, n_steps=16, learning_rate=0.01, seed=0).learn(600)
    env.training = False
    policy, features = export_policy(model, calibrate=False), env.reset()
    sizes = np.atleast_1d(getattr(env.action_space, "nvec", None) if normalize else env.action_space.n)
    for _ in range(30):
        chosen, seen = model.predict(features)[0], inner.env.raw_observations()
        with torch.no_grad():
            expected = model.policy.evaluate_actions(torch.tensor(features), torch.tensor(chosen))[1].exp().numpy()
        features = env.step(chosen)[0]
        choices, after = np.ravel_multi_index(chosen.reshape(12, -1).T, sizes), inner.env.raw_observations()
        for index, (network, user) in enumerate(np.ndindex(4, 3)):
            distribution = policy(policy.scenario, user).distribution(seen[network, user])
            probability, threshold, power = (part[choices[index]] for part in distribution)
            assert probability == pytest.approx(expected[index], rel=1e-4)
            assert threshold == after[network, user, 2]
            assert power * inner.last_infos["attempt"][network, user] == inner.last_infos["power_spent"][network, user]


def test_a_dqn_table_is_epsilon_greedy():
    env = learnable()
    model = DQN("MlpPolicy", env, buffer_size=1000, seed=0).learn(600)
    features, agent = env.reset(), export_policy(model, calibrate=False)(SAME, 0)
    probability = agent.distribution(env.env.raw_observations().reshape(-1, 5))[0]
    assert np.array_equal(probability.argmax(axis=1), model.predict(features, deterministic=True)[0])
    assert probability.min() == pytest.approx(model.exploration_rate / 8)


def test_a_gaussian_table_has_the_moments_of_the_networks_draws():
    env = AlohaVecEnv(wrappers.normalized_actions(aloha_v0.vector_env(4, SAME, system="dominant")))
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=96, learning_rate=0.01, seed=0).learn(400)
    seen = env.reset()
    probability, threshold, power = export_policy(model, calibrate=False)(SAME, 0).distribution(seen)
    distribution = model.policy.get_distribution(torch.tensor(seen)).distribution
    draws = distribution.sample((40_000,)).clamp(-1, 1).numpy()
    sampled = env.env.transform.actions(draws.reshape(-1, 3, 2), None).reshape(40_000, len(seen), 2)
    for tabled, drawn in ((threshold, sampled[..., 0]), (power, sampled[..., 1])):
        for shape in (np.asarray, np.log1p):
            error = shape(drawn).std(axis=0) / 200
            assert (
                abs((probability * shape(tabled)).sum(axis=1) - shape(drawn).mean(axis=0, dtype=float)) < 4 * error
            ).all()


def test_a_short_training_beats_the_reference_and_fills_its_folder(tmp_path):
    scenario = busy([PAPER] * 5, 1.0, 5, bandwidth_hz=1000)
    policy = train(
        tmp_path,
        scenario,
        load_recipe(steps=500_000, checkpoints=2, calibration_effort=0.1, n_epochs=2),
        command="a command",
    )
    result, reference = (evaluate(p, scenario, effort=0.1) for p in (tmp_path / "policy.npz", "reference"))
    assert result.feasible
    assert result.difference(reference).high < 0
    config = json.loads((tmp_path / "config.json").read_text())
    assert config["command"] == policy.metadata["command"] == "a command"
    assert config["versions"]["torch"] == torch.__version__
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    logged = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    curve = np.genfromtxt(tmp_path / "curve.csv", delimiter=",", names=True)
    for key in ("mean_queue", "mean_power"):
        assert [event.value for event in logged.Scalars(f"true/{key}")] == pytest.approx(curve[key])
    assert len(list((tmp_path / "checkpoints").iterdir())) == len(curve) == 3


@pytest.mark.parametrize("algorithm", ["ppo", "a2c", "dqn"])
def test_a_checkpoint_restores_weights_optimiser_and_prices(algorithm, tmp_path):
    recipe = load_recipe(algorithm, **TINY, **({"learning_starts": 100} if algorithm == "dqn" else {"n_steps": 8}))
    model, fresh = (make_model(recipe, make_env(recipe, UNEQUAL), seed) for seed in (0, 1))
    save_checkpoint(tmp_path / "saved.npz", model.learn(2000), [])
    load_checkpoint(tmp_path / "saved.npz", fresh)
    assert np.array_equal(fresh.policy.parameters_to_vector(), model.policy.parameters_to_vector())
    torch.testing.assert_close(*(m.policy.optimizer.state_dict()["state"] for m in (fresh, model)), rtol=0, atol=0)
    prices = fresh.get_env().env.power_price
    assert prices.tolist() == model.get_env().env.power_price.tolist()
    assert prices[0] != prices[1] == prices[2]
    assert fresh.learn(500, reset_num_timesteps=False).num_timesteps > model.num_timesteps


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
@pytest.mark.usefixtures("brief_reports")
def test_a_stopped_run_resumes_from_its_last_checkpoint(stop, tmp_path, cli):
    (tmp_path / "net.toml").write_text(scenario_to_toml(SAME))
    out = tmp_path / "run"
    arguments = ["train", "--out", str(out), "--scenario", str(tmp_path / "net.toml"), "--steps", "100000"]
    arguments += ["--set", "checkpoints=4", "--set", "calibration_effort=0.02", "--set", "n_epochs=1"]
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"  # background jobs ignore it
    command = [
        sys.executable,
        "-c",
        f"{restore}; from aloha_env.benchmark.cli import main; main()",
        *arguments,
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while len(list(out.glob("checkpoints/*.npz"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(stop)
        message = process.communicate()[1]
    assert ("--resume" in message) == (stop == signal.SIGINT)
    assert not (out / "policy.npz").exists()
    before = {path: path.read_bytes() for path in out.glob("checkpoints/*.npz")}
    assert "--resume" in cli.error(*arguments)
    assert "other settings" in cli.error(*arguments, "--resume", "--seed", 3)
    assert cli.json(*arguments, "--resume")["feasible"]
    assert all(path.read_bytes() == content for path, content in before.items())
    steps = np.genfromtxt(out / "curve.csv", delimiter=",", names=True)["steps"]
    assert (np.diff(steps) > 0).all()
    assert 100_000 <= steps[-1] < 110_000
    assert resume(out).metadata == load_policy(out / "policy.npz").metadata


def test_bad_requests_write_nothing(tmp_path, cli):
    for extra, message in (
        (["--algorithm", "sac"], "Unknown algorithm"),
        (["--set", "gama=0.5"], "Did you mean 'gamma'"),
        (["--set", "gamma"], "KEY=VALUE"),
        (["--set", "gamma=2"], "gamma"),
        (["--set", "n_steps=0.5"], "n_steps"),
        (["--steps", 0], "steps"),
        (["--resume"], "no run to resume"),
        (["--scenario", "asymmetric-2", "--set", "task=power-only"], "identical users"),
    ):
        assert message in cli.error("train", "--out", tmp_path / "run", *extra)
    assert list(tmp_path.iterdir()) == []
    with RunFolder(tmp_path).locked(), pytest.raises(AlohaError, match="Another process"):
        train(tmp_path, SAME, load_recipe(**TINY))


@pytest.mark.usefixtures("brief_reports")
def test_training_without_tensorboard_says_so_and_nothing_else(tmp_path, cli, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: None if name == "tensorboard" else find(name, *rest)
    )
    (tmp_path / "net.toml").write_text(scenario_to_toml(SAME))
    settings = ["--steps", 200_000, "--set", "n_epochs=1", "--set", "checkpoints=1", "--set", "calibration_effort=0.05"]
    told = cli("train", "--out", tmp_path / "run", "--scenario", tmp_path / "net.toml", *settings).stderr
    (note,) = (line for line in told.splitlines() if line.startswith("Note"))
    assert "pip install tensorboard" in note
    assert (tmp_path / "run" / "curve.csv").exists()


def test_a_network_copies_a_protocol_on_a_family(monkeypatch):
    monkeypatch.setattr("aloha_env.training.trainers.gradients._SLOTS", 300)
    family = load_scenario("strangers")
    recipe = load_recipe("ppo", family, agents=256, episode=100)
    model = make_model(recipe, make_env(recipe, family), 0)
    imitate(model, p_persistent(family, False, probability=0.4), family, 0)
    with torch.no_grad():
        sends = model.policy.get_distribution(torch.tensor(model.get_env().reset())).distribution.probs[:, 1]
    assert sends.numpy() == pytest.approx(0.4, abs=0.04)


def test_a_run_folder_never_starts_the_code_of_its_teacher(tmp_path):
    recipe = load_recipe("ppo", "noisy-10", imitate="somebody:teacher")
    with pytest.raises(AlohaError, match="importing somebody:teacher"):
        train(tmp_path / "run", "noisy-10", recipe)
    RunFolder(tmp_path / "run").write_config(RunConfig(load_scenario("noisy-10"), recipe, 0, None))
    with pytest.raises(AlohaError, match="would first run the code somebody:teacher"):
        resume(tmp_path / "run")


def test_a_network_copies_tdma_and_still_explores():
    scenario = load_scenario("noisy-10").resized(4, 1.0)
    recipe = load_recipe("ppo-memory", scenario, agents=64, clock=4, user_id=True, history=1, imitate="tdma")
    model = make_model(recipe, make_env(recipe, scenario), 0)
    imitate(model, "tdma", scenario, 0)
    features = model.get_env().reset()
    errors = []
    for slot in range(200):
        with torch.no_grad():
            sends = model.policy.get_distribution(torch.tensor(features)).distribution.probs[:, 1].numpy()
        turn = np.arange(64) % 4 == slot % 4
        errors.append(sends - np.where(turn, 0.95, 0.05))  # a tenth of the choices is left to chance
        features = model.get_env().step(turn.astype(int))[0]
    assert abs(np.mean(errors)) < 0.002
    assert np.quantile(np.abs(errors), 0.99) < 0.03  # the rest are queues that the teacher seldom showed
    assert np.abs(errors).max() < 0.11
    with pytest.raises(AlohaError, match="clock"):
        train("unused", scenario, recipe.changed(clock=6))


def test_the_queue_baseline_cuts_the_noise_and_keeps_the_advantage_of_sending():
    """With λ = 1 and no critic, the plain advantage is the discounted return, which needs no trust."""
    scenario, gains = load_scenario("noisy-10").resized(3, 5.0), []
    for baseline in (False, True):
        recipe = load_recipe("ppo", scenario, agents=1500, n_steps=200, gae_lambda=1.0, queue_baseline=baseline)
        model = make_model(recipe, make_env(recipe, scenario), 0)
        _, callback = model._setup_learn(10**9)
        model.collect_rollouts(model.env, callback, model.rollout_buffer, 200)
        rollout = model.rollout_buffer
        waiting, sent = rollout.observations[:150, :, 0] == 0, rollout.actions[:150, :, 0] == 1
        advantages = rollout.advantages[:150].astype(float)
        parts = advantages[waiting & sent], advantages[waiting & ~sent]
        gains.append((parts[0].mean() - parts[1].mean(), np.hypot(*(p.std() / len(p) ** 0.5 for p in parts))))
    (plain, plain_error), (steadied, steadied_error) = gains
    assert steadied == pytest.approx(plain, abs=4 * plain_error)
    assert steadied_error < min(plain_error / 2, abs(steadied) / 4)
    assert not advantages[~waiting].any()
