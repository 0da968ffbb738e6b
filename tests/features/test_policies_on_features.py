"""A policy that was learned on features: its score, its file, and its move to another network."""

import numpy as np
import pytest
from networks import SAMPLES, packets, shared

from aloha_env import AlohaError, aloha_v0, load_policy, load_scenario, save_policy, wrappers
from aloha_env.benchmark import evaluate, record
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import NotApplicableError
from aloha_env.policies import as_policy


def keeping_its_cycle(env):
    """Logits of a rule without chance: it sends a cycle after its last success, or after a long wait."""
    names = wrappers.feature_names(env)
    weights = np.zeros((len(names), 2), np.float32)
    for name, weight in {"bias": -50, "turns_over_cycle=0": 100, "waited": 97, "failures=1": -60}.items():
        weights[names.index(name), 1] = weight * 20
    return weights


def as_it_plays(policy, scenario, weights, **preset):
    """The attempts in `record`, and those of the weights in the wrapped environment on the same draws."""
    table = record(policy, scenario, slots=300, seed=4)
    env = wrappers.ready_to_learn(aloha_v0.parallel_env(scenario), **preset)
    seen = env.reset(seed=derive_seed("evaluation", 4))[0]
    attempts = []
    for _ in range(300):
        seen, *_, infos = env.step({name: (own @ weights).argmax() for name, own in seen.items()})
        attempts += [info["attempt"] for info in infos.values()]
    assert min(attempts.count(True), attempts.count(False)) > 10
    return table["attempt"][~table["legacy"]].tolist(), attempts


@pytest.mark.parametrize(("name", "more"), [("come-and-go", {"history": 2}), ("wifi-neighbours", {}), ("noisy-10", {})])
def test_a_policy_scores_as_it_played(name, more):
    env = wrappers.ready_to_learn(aloha_v0.vector_env(2, name), features=True, **more)
    weights = keeping_its_cycle(env)
    scored, played = as_it_plays(as_policy(lambda rows: rows @ weights, env), name, weights, features=True, **more)
    assert scored == played


@pytest.mark.torch
def test_its_file_plays_the_same_and_moves_to_long_packets_and_another_buffer(tmp_path):
    import torch

    env = wrappers.ready_to_learn(aloha_v0.parallel_env("come-and-go"), features=["default", "noise"])
    weights = keeping_its_cycle(env)
    actor = torch.nn.Linear(*weights.shape, bias=False)
    actor.weight.data = torch.tensor(weights.T)
    save_policy(as_policy(actor, env), tmp_path / "policy.npz")
    for scenario in ("come-and-go", load_scenario("wifi").replace(buffer_size=3)):
        scored, played = as_it_plays(tmp_path / "policy.npz", scenario, weights, features=wrappers.feature_names(env))
        assert scored == played


def test_features_that_need_an_index_do_not_move_to_a_family():
    env = wrappers.ready_to_learn(aloha_v0.parallel_env(shared(3)), features=["own_turn"])
    policy = as_policy(lambda rows: np.hstack([1 - rows, rows]), env, output="probabilities")
    assert evaluate(policy, shared(2), effort=0.01).objective.value == pytest.approx(2 / 3, abs=0.01)  # rounds of three
    with pytest.raises(NotApplicableError, match="own_turn"):
        evaluate(policy, "churn")


def test_a_transform_that_changes_the_features_is_refused():
    class Halved(wrappers.Transform):
        def observations(self, observations):
            return observations / 2

    env = wrappers.ready_to_learn(aloha_v0.parallel_env(packets([0.1])), features=True)
    with pytest.raises(AlohaError, match="into the actor"):
        as_policy(lambda rows: rows[:, :2], wrappers.wrap(env, Halved(env)))


def test_a_stored_policy_on_features_plays_as_it_did():
    policy = load_policy(SAMPLES / "v5" / "features.npz")
    assert evaluate(policy, runs=32).ratio.value == pytest.approx(1.645, rel=0.01)
