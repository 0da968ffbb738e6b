"""Actors of every origin as policies, against the same actors played by hand through the real wrappers."""

import tracemalloc

import numpy as np
import pytest
import supersuit
import torch
from networks import FOUR, PAPER, THREE, TWO, assert_close, busy, packets
from sb3_contrib import RecurrentPPO
from scipy.special import softmax
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from torch import nn

from aloha_env import (
    AlohaError,
    AlohaWarning,
    NetworkPolicy,
    TablePolicy,
    aloha_v0,
    load_policy,
    load_scenario,
    save_policy,
    wrappers,
)
from aloha_env.benchmark import evaluate
from aloha_env.policies import as_policy, power_only
from aloha_env.policies.learned import conversion
from aloha_env.simulation import simulator
from aloha_env.training import AlohaVecEnv, export_policy

SAME, UNEQUAL = busy([THREE] * 3), busy([TWO, FOUR, FOUR])


@pytest.fixture(autouse=True)
def _seeded_torch():
    torch.set_num_threads(1)
    torch.manual_seed(0)


def encoded(scenario=SAME, networks=4):
    return wrappers.one_hot_observations(wrappers.discrete_actions(aloha_v0.vector_env(networks, scenario)))


class Gru(nn.Module):
    def __init__(self, inputs, outputs=8, sharpness=1e5):
        super().__init__()
        self.cell, self.head, self.sharpness = nn.GRUCell(inputs, 6), nn.Linear(6, outputs, bias=False), sharpness

    def forward(self, features, state):
        state = self.cell(features, state)
        return self.sharpness * self.head(state), state


class Mixing(wrappers.Transform):
    """A user's own transform, which joins two columns."""

    def observations(self, observations):
        return np.concatenate([observations[..., :4], np.maximum(observations[..., 4:], observations[..., 1:2])], -1)


def assert_same_trajectory(policy, env, choose, slots=150):
    """`choose` acts on the wrapped environment. The simulator and the policy's agents must do just the same."""
    scenario, runs = env.scenario, simulator(policy, env.scenario, env.num_envs, 3)
    agents, features = [policy(scenario, user) for user in range(env.num_users)], env.reset(seed=3)[0]
    energies = []
    for _ in range(slots):
        actions = np.stack([agent.act(env.raw_observations()[:, k]) for k, agent in enumerate(agents)], axis=1)
        features, _, _, _, infos = env.step(choose(features))
        assert np.array_equal(actions[..., 0], env.raw_observations()[..., 2])
        assert runs.run(1).energy == pytest.approx(infos["power_spent"], rel=1e-4, abs=1e-4)
        energies.append(infos["power_spent"])
    assert len(np.unique(energies)) > 1


STACKS = {
    "one-hot": lambda: encoded(UNEQUAL),
    "raw": lambda: wrappers.discrete_actions(aloha_v0.vector_env(4, SAME)),
    "a clock, history and the user": lambda: wrappers.user_id(wrappers.history(wrappers.clock(encoded(), 3), 2)),
    "raw history, then one-hot": lambda: wrappers.one_hot_observations(
        wrappers.history(STACKS["raw"](), 2, skip_repeats=True)
    ),
    "a transform of one's own": lambda: wrappers.wrap(env := STACKS["raw"](), Mixing(env)),
    "power only": lambda: wrappers.discrete_actions(power_only(aloha_v0.vector_env(4, SAME))),
    "packets": lambda: wrappers.ready_to_learn(
        aloha_v0.vector_env(4, packets([0.1, 0.2], 3, feedback="ack")), history=2
    ),
}


@pytest.mark.parametrize("form", [TablePolicy, NetworkPolicy])
@pytest.mark.parametrize("stack", STACKS)
def test_a_numpy_function_acts_as_it_does_behind_its_wrappers(stack, form, monkeypatch):
    env = STACKS[stack]()
    weights = np.random.default_rng(0).normal(size=(env.observation_spaces[0].shape[0], env.action_spaces[0].n))
    if form is NetworkPolicy:
        monkeypatch.setattr(conversion, "table_entries", lambda *_: 10**9)

    def actor(features):
        return 1e6 * np.sin(features @ weights + np.arange(weights.shape[1]))

    def scribbling(features):
        features *= 2
        return actor(features / 2)

    policy = as_policy(scribbling, env)
    assert isinstance(policy, form)
    assert policy.has_memory == ("history" in stack or stack == "packets")
    assert_same_trajectory(policy, env, lambda features: actor(features).argmax(axis=-1))


@pytest.mark.parametrize("state_size", [0, 1])
@pytest.mark.parametrize("wrapper", [wrappers.normalized_actions, wrappers.multi_discrete_actions, lambda env: env])
def test_plain_actions_of_each_space(wrapper, state_size):
    env = wrapper(aloha_v0.vector_env(4, SAME))
    space = env.action_spaces[0]
    low, high = (space.low, space.high) if hasattr(space, "low") else (0, space.nvec)

    def actor(seen):
        return (low + (high - low) * (np.sin(seen[..., ::4] * 5.0 + 1) + 1) / 2.001).astype(space.dtype)

    given = (lambda seen, state: (actor(seen), state)) if state_size else actor
    assert_same_trajectory(as_policy(given, env, "actions", state_size), env, actor)


def test_a_table_holds_the_probabilities_and_a_network_samples_them():
    env = wrappers.one_hot_observations(wrappers.multi_discrete_actions(aloha_v0.vector_env(4, SAME)))
    module = nn.Sequential(nn.Linear(18, 12), nn.Dropout(0.5))
    table = as_policy(module, env)
    assert module.training
    logits = module.eval()(torch.tensor(env.reset(seed=0)[0][0, 0])).detach().numpy()
    expected = np.outer(softmax(logits[:4]), softmax(logits[4:])).ravel()
    assert table(SAME, 0).distribution(env.raw_observations()[0, 0])[0] == pytest.approx(expected, rel=1e-4)
    network = as_policy(lambda seen, state: (module(torch.tensor(seen)), state), env, state_size=1)
    exact, sampled = evaluate(table, effort=0.02), evaluate(network, runs=32, slots=1500)
    for metric in ("mean_queue", "mean_power"):
        assert_close(getattr(sampled, metric), getattr(exact, metric).value, getattr(exact, metric).standard_error)


def test_grus_for_each_user_run_from_their_file_without_torch(tmp_path, python):
    env = wrappers.history(encoded(), 9)
    first, second = (Gru(env.observation_spaces[0].shape[0]) for _ in range(2))
    modules, states = [first, second, first], torch.zeros(3, 4, 6)
    save_policy(as_policy(modules, env, state_size=6), tmp_path / "gru.npz")

    @torch.no_grad()
    def choose(features):
        answers = [module(torch.tensor(features[:, k]), states[k]) for k, module in enumerate(modules)]
        states[:] = torch.stack([state for _, state in answers])
        return np.stack([logits.argmax(1) for logits, _ in answers], axis=1)

    policy = load_policy(tmp_path / "gru.npz")
    assert len(policy.actors) == 2
    assert_same_trajectory(policy, env, choose)
    results = [evaluate(policy, runs=9, slots=1500, threads=threads).to_dict() for threads in (1, 2)]
    assert results[0] == results[1]
    script = (
        "import sys; from aloha_env.benchmark import evaluate;"
        "print(evaluate('gru.npz', runs=9, slots=1500).mean_queue.value, 'torch' in sys.modules)"
    )
    assert python("-c", script).split() == [str(results[0]["mean_queue"]["value"]), "False"]
    assert str(tmp_path).encode() not in policy.actors[0].data
    assert b".py" not in policy.actors[0].data


def test_a_gru_whose_module_reads_its_weights():
    class Reading(Gru):
        def forward(self, features, state):
            return super().forward(features.to(self.cell.weight_ih.dtype), state + self.cell.bias_hh[0])

    env = encoded()
    module = Reading(env.observation_spaces[0].shape[0], sharpness=1)
    (graph,) = as_policy(module, env, state_size=module.cell.hidden_size).actors
    inputs = torch.rand(7, module.cell.input_size), torch.rand(7, module.cell.hidden_size)
    for ours, torchs in zip(graph(*(each.numpy() for each in inputs)), module(*inputs), strict=True):
        assert ours == pytest.approx(torchs.detach().numpy(), abs=1e-5)


class Unusual(nn.Module):
    """Raw observations through an embedding, nn.LSTM, layer normalisation and attention within the row."""

    def __init__(self):
        super().__init__()
        self.embedding, self.lstm = nn.Embedding(4, 4), nn.LSTM(4, 5, batch_first=True)
        self.norm, self.head = nn.LayerNorm(5), nn.Linear(5, 8)

    def forward(self, seen, state):
        tokens = self.embedding(seen)
        mixed = (torch.softmax(tokens @ tokens.transpose(1, 2), -1) @ tokens).mean(1, keepdim=True)
        output, (hidden, cell) = self.lstm(mixed, (state[None, :, :5].contiguous(), state[None, :, 5:].contiguous()))
        return 1e5 * self.head(nn.functional.gelu(self.norm(output[:, 0]))), torch.cat([hidden[0], cell[0]], 1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:torch")
@pytest.mark.parametrize("as_file", [False, True])
def test_another_architecture_as_a_module_and_as_an_onnx_file(as_file, tmp_path):
    env, module, state = STACKS["raw"](), Unusual(), torch.zeros(12, 10)
    if as_file:
        axes = {name: {0: "rows"} for name in ("seen", "state")}
        inputs = (torch.zeros(2, 5, dtype=int), state[:2])
        torch.onnx.export(
            module, inputs, tmp_path / "mine.onnx", dynamo=False, input_names=list(axes), dynamic_axes=axes
        )

    @torch.no_grad()
    def choose(seen):
        logits, state[:] = module(torch.tensor(seen).flatten(0, 1), state)
        return logits.argmax(1).reshape(4, 3).numpy()

    assert_same_trajectory(as_policy(tmp_path / "mine.onnx" if as_file else module, env, state_size=10), env, choose)


@pytest.mark.parametrize(
    ("algorithm", "name", "layers"),
    [
        (RecurrentPPO, "MlpLstmPolicy", VecNormalize),
        (PPO, "MlpPolicy", lambda env: VecNormalize(VecFrameStack(env, 3))),
        (RecurrentPPO, "MlpLstmPolicy", lambda env: VecFrameStack(VecNormalize(env), 2)),
    ],
)
def test_stable_baselines3_with_memory(algorithm, name, layers):
    def stacked():
        return layers(AlohaVecEnv(encoded()))

    sizes = {"lstm_hidden_size": 8, "n_lstm_layers": 2} if algorithm is RecurrentPPO else {}
    model = algorithm(name, stacked(), n_steps=8, batch_size=96, n_epochs=1, policy_kwargs=sizes, seed=0).learn(200)
    model.policy.action_net.weight.data *= 1e8
    policy, outer = as_policy(model), model.get_env()
    model.get_vec_normalize_env().training = False
    outer.seed(3)
    features, state, runs = outer.reset(), None, simulator(policy, SAME, 4, 3)
    for _ in range(60):
        actions, state = model.predict(features, state, deterministic=True)
        features = outer.step(actions)[0]
        assert runs.run(1).energy == pytest.approx(outer.unwrapped.last_infos["power_spent"])


def test_a_given_env_keeps_the_models_normalisation():
    model = PPO("MlpPolicy", VecNormalize(AlohaVecEnv(encoded())), n_steps=8, batch_size=96, seed=0).learn(200)
    own, given = (export_policy(model, env, calibrate=False).tables[0].probability for env in (None, encoded()))
    assert np.array_equal(own, given)
    parallel = wrappers.one_hot_observations(wrappers.discrete_actions(aloha_v0.parallel_env(SAME)))
    for env, message in (
        (wrappers.one_hot_observations(aloha_v0.vector_env(1, SAME)), "Add the action wrapper"),
        (supersuit.frame_stack_v1(parallel, 2), "Another library's wrapper"),
        (STACKS["raw"](), "takes observations of shape"),
    ):
        with pytest.raises(AlohaError, match=message):
            export_policy(model, env)


def test_a_function_needs_no_torch_and_memory_does_not_grow_with_the_users(python):
    script = """
import sys, numpy as np
from aloha_env import aloha_v0, wrappers
from aloha_env.policies import as_policy
as_policy(lambda seen: np.zeros((len(seen), 8)), wrappers.discrete_actions(aloha_v0.parallel_env()))
print({"torch", "stable_baselines3", "onnx"} & set(sys.modules))
"""
    assert python("-c", script) == "set()\n"
    peaks = []
    for users in (5, 2000):
        env = encoded(load_scenario().resized(users), networks=1)
        tracemalloc.start()
        assert len(as_policy(lambda seen: seen[:, :8], env).tables) == 1
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


class Smoothing(wrappers.Transform):
    last = 0

    def observations(self, observations):
        self.last = (self.last + observations) / 2
        return self.last


class LastReward(wrappers.Transform):
    level = 0.0

    def rewards(self, rewards, seen, infos):
        self.level = float(rewards.mean())
        return rewards

    def observations(self, observations):
        return observations + self.level


class Eavesdropping(wrappers.Transform):
    def observations(self, observations):
        return observations + np.roll(observations, 1, axis=1)


@pytest.mark.parametrize("transform", [Smoothing, LastReward, Eavesdropping])
def test_a_transform_with_a_secret_is_refused(transform):
    env = encoded()
    with pytest.raises(AlohaError, match="keeps a state, is random, or mixes users"):
        as_policy(lambda seen: seen[:, :8], wrappers.wrap(env, transform(env)))


def counting(seen, calls=[]):  # noqa: B006
    calls.append(1)
    return seen[:, :8] * len(calls)


@pytest.mark.parametrize(
    ("actor", "options", "message"),
    [
        (counting, {}, "keeps a state of its own"),
        (lambda seen: np.random.default_rng().integers(8, size=len(seen)), {"output": "actions"}, "is random"),
        (lambda seen: seen[:, :8] - seen[:, :8].mean(axis=0), {}, "depends on the other rows"),
        (lambda seen, state: (seen[:, :8], state + seen.mean()), {"state_size": 2}, "depends on the other rows"),
        (lambda seen: seen[:, :7], {}, r"shape \(61, 7\).*action wrapper"),
        (lambda seen: (seen[:, :8], seen), {}, "give state_size"),
        (lambda seen, state: seen[:, :8], {"state_size": 2}, r"must return \(output, state\)"),
        (lambda seen: seen[:, :8] - 1, {"output": "probabilities"}, "do not sum to 1"),
        (lambda seen: seen[:, :8] * np.nan, {}, "NaN"),
        (nn.Linear(3, 8), {}, r"observations of shape \(61, 18\)"),
        ([counting] * 2, {}, "2 actors for 3 users"),
        ("model.zip", {}, "could run code"),
    ],
)
def test_a_bad_actor_is_named(actor, options, message):
    with pytest.raises(AlohaError, match=message):
        as_policy(actor, encoded(), **options)


def test_what_is_surely_not_meant(tmp_path):
    with pytest.warns(AlohaWarning, match='output="probabilities"'):
        as_policy(lambda seen: softmax(seen[:, :8], axis=1), encoded())
    with pytest.raises(AlohaError, match="add the action wrapper"):
        as_policy(lambda seen: seen, aloha_v0.vector_env(1, busy([PAPER])))
    with pytest.raises(AlohaError, match="cannot be saved"):
        save_policy(as_policy(lambda seen, state: (seen[:, :8], state), encoded(), state_size=1), tmp_path / "p.npz")
