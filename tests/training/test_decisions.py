"""`aloha-env train --features`."""

import json

import numpy as np
import pytest
import torch
from networks import ROOT, THREE, busy, packets
from stable_baselines3.common.policies import ActorCriticPolicy

from aloha_env import AlohaError, AlohaWarning, load_policy, load_scenario
from aloha_env.benchmark import evaluate
from aloha_env.training import load_recipe, resume, train
from aloha_env.training.sb3.decisions import Step, advantages_of
from aloha_env.training.trainers import gradients
from aloha_env.training.trainers.models import make_env, make_model
from aloha_env.wrappers import feature_names

TINY = {"steps": 20_000, "agents": 200, "checkpoints": 1, "calibration_effort": 0.01}


def model_for(scenario):
    torch.set_num_threads(1)
    recipe = load_recipe("ppo-features", scenario, **TINY)
    return make_model(recipe, make_env(recipe, load_scenario(scenario)), 0)


def test_with_whole_traces_an_advantage_is_the_return_less_the_value():
    random = np.random.default_rng(0)
    slots = random.integers(1, 7, (5, 3))
    values, rewards = random.normal(size=(6, 3)), random.normal(size=(5, 3))
    steps = [Step(values[t], rewards[t], 0.9 ** slots[t], np.ones(3)) for t in range(5)]
    times = np.vstack([np.zeros(3), slots.cumsum(axis=0)])
    for t, advantage in enumerate(advantages_of(steps, values[-1])):
        later = np.vstack([rewards[t:], values[-1:]])
        assert advantage == pytest.approx((0.9 ** (times[t:] - times[t]) * later).sum(axis=0) - values[t])


def test_its_policy_gives_the_librarys_numbers():
    model = model_for("four-bands")
    observations = torch.rand(20, *model.observation_space.shape)
    actions = torch.arange(20) % 5
    plain = ActorCriticPolicy.evaluate_actions(model.policy, observations, actions)
    torch.testing.assert_close(model.policy.evaluate_actions(observations, actions), plain)


def test_only_users_with_a_decision_reach_the_loss():
    model = model_for("wifi").learn(1)
    names = feature_names(model.get_env().env)
    seen = model.rollout_buffer.observations.reshape(-1, len(names))
    assert seen[:, [names.index("has_packet"), names.index("may_start")]].all()
    assert 0 < len(seen) < 0.6 * model.num_timesteps


def test_the_defaults_ignore_a_scenarios_name():
    for name in ("noisy-10", "symmetric-5"):
        renamed = load_scenario(name).replace(name="wifi")
        assert load_recipe("ppo-features", renamed) == load_recipe("ppo-features", name)


@pytest.mark.parametrize(
    "scenario",
    [busy([THREE] * 3, 1.0), packets([0.05] * 4, bands=2), ROOT / "examples" / "sensing" / "hidden-five.toml"],
    ids=["the paper's model", "queues on two bands", "hidden users"],
)
@pytest.mark.filterwarnings("ignore::aloha_env.AlohaWarning")
def test_any_scenario(scenario, tmp_path):
    policy = train(tmp_path, scenario, load_recipe("ppo-features", scenario, **TINY))
    assert policy.sees == "features"
    assert evaluate(tmp_path / "policy.npz", effort=0.002).throughput.value > 0


def test_a_short_command_beats_tuned_backoff_and_resumes(cli, tmp_path, brief_reports):
    options = ("--scenario", "come-and-go", "--steps", 1_500_000, "--set", "checkpoints=2", "--out", tmp_path)
    assert cli.json("train", "--features", *options)["ratio"]["value"] < 3.5  # backoff has 4
    assert json.loads((tmp_path / "config.json").read_text())["format_version"] == 5
    steps = load_policy(tmp_path / "policy.npz").metadata["agent_steps"]
    (tmp_path / "policy.npz").unlink()
    assert resume(tmp_path).metadata["agent_steps"] == steps
    assert "other settings" in cli.error("train", "--resume", "--algorithm", "dqn", "--out", tmp_path)
    assert "for ppo" in cli.error("train", "--features", "--algorithm", "evolve", "--out", tmp_path / "new")


@pytest.mark.parametrize("change", [{"local_ratio": 0.5}, {"imitate": "tdma"}, {"gamma": 1}, {"task": "power-only"}])
def test_a_setting_that_would_have_no_effect_is_refused(change):
    with pytest.raises(AlohaError, match="features"):
        load_recipe("ppo-features", "noisy-10", **change)


@pytest.mark.parametrize("scenario", ["wifi", packets([0.1] * 4, bands=2, objective="age")], ids=["wifi", "two bands"])
def test_an_untrained_actor_has_the_habit_of_sending_again_on_its_band(scenario):
    model = model_for(scenario)
    names = feature_names(model.get_env().env)
    rows = torch.zeros(2, len(names))
    rows[:, [place for place, name in enumerate(names) if name in ("bias", "band=1")]] = 1
    rows[1, names.index("succeeded_a_frame_ago")] = 1
    without, with_it = model.policy.log_probabilities(rows).exp()[-1].tolist()
    assert without < 0.25 < 0.6 < with_it


def test_features_of_ones_own_choice_need_not_hold_the_habits():
    assert load_recipe("ppo-features", "wifi", features=["waited"]).habit == ""


def test_a_run_that_collapses_hands_back_its_best_checkpoint(tmp_path, monkeypatch):
    ratios = iter([5.0, 2.0, 9.0])
    measured = []

    def point(policy, *_):
        measured.append(policy.actors[0].data)
        return {"mean_queue": 1.0, "mean_power": 0.1, "objective": 1.0, "ratio": next(ratios)}

    monkeypatch.setattr(gradients, "curve_point", point)
    with pytest.warns(AlohaWarning, match="got worse"):
        policy = train(tmp_path, "churn", load_recipe("ppo-features", "churn", **TINY | {"checkpoints": 2}))
    assert [policy.actors[0].data == each for each in measured] == [False, True, False]
    assert policy.metadata["agent_steps"] >= TINY["steps"]
