"""Models that once became another policy in silence, honest ones that were refused, and the advice in refusals."""

import io

import numpy as np
import pytest
import supersuit
import torch
from networks import THREE, assert_close, busy, packets
from sb3_contrib import QRDQN, MaskablePPO
from scipy.stats import norm
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecMonitor, VecNormalize
from torch import nn

from aloha_env import AlohaError, AlohaWarning, NetworkPolicy, aloha_v0, load_policy, save_policy, wrappers
from aloha_env.benchmark import evaluate
from aloha_env.policies import as_policy, power_only
from aloha_env.policies.learned import conversion
from aloha_env.simulation import simulator
from aloha_env.training import AlohaVecEnv, export_policy

SAME, WIDTH = busy([THREE] * 3), 18
SHORT = {"n_steps": 8, "batch_size": 96, "n_epochs": 1, "seed": 0}


@pytest.fixture(autouse=True)
def _seeded_torch():
    torch.set_num_threads(1)
    torch.manual_seed(0)


def encoded(actions=wrappers.discrete_actions, scenario=SAME):
    return wrappers.one_hot_observations(actions(aloha_v0.vector_env(4, scenario)))


def assert_probabilities(policy, env, wanted, tolerance=1e-4):
    """Against `wanted(features)` along an episode."""
    features = env.reset(seed=0)[0]
    for _ in range(30):
        got = policy(SAME, 1).distribution(env.raw_observations()[:, 1])[0]
        expected = wanted(torch.tensor(features[:, 1]).float()).detach().float().numpy()
        assert got == pytest.approx(expected, abs=tolerance)
        features = env.step(np.ones((4, 3), int))[0]


def test_normalisation_is_kept_behind_other_wrappers_and_asked_for_after_loading(tmp_path):
    model = PPO("MlpPolicy", VecNormalize(AlohaVecEnv(encoded())), **SHORT).learn(200)
    model.policy.action_net.weight.data *= 100
    model.save(file := io.BytesIO())
    (statistics := model.get_vec_normalize_env()).save(tmp_path / "statistics")
    loaded = PPO.load(io.BytesIO(file.getvalue()))
    with pytest.raises(AlohaError, match=r"env=VecNormalize\.load"):
        as_policy(loaded, encoded())
    with pytest.warns(AlohaWarning, match="trained under VecNormalize"):
        as_policy(PPO.load(io.BytesIO(file.getvalue()), AlohaVecEnv(encoded())))
    with pytest.raises(AlohaError, match="Pass the model itself"):
        as_policy(model.policy, encoded())

    def wanted(features):
        return model.policy.get_distribution(
            torch.tensor(statistics.normalize_obs(features.numpy()))
        ).distribution.probs

    advised = VecNormalize.load(tmp_path / "statistics", AlohaVecEnv(encoded()))
    for policy in (as_policy(model, VecMonitor(AlohaVecEnv(encoded()))), as_policy(loaded, advised)):
        assert_probabilities(policy, encoded(), wanted)


def test_a_model_whose_rewards_alone_were_normalised_loads_without_a_word():
    model = PPO("MlpPolicy", VecNormalize(AlohaVecEnv(encoded()), norm_obs=False), **SHORT).learn(100)
    model.save(file := io.BytesIO())
    policy = as_policy(PPO.load(io.BytesIO(file.getvalue())), encoded())
    assert_probabilities(policy, encoded(), lambda x: model.policy.get_distribution(x).distribution.probs)


def test_a_model_trained_through_supersuit():
    env = wrappers.one_hot_observations(wrappers.discrete_actions(aloha_v0.parallel_env(SAME)))
    copies = supersuit.concat_vec_envs_v1(
        supersuit.pettingzoo_env_to_vec_env_v1(env), 2, base_class="stable_baselines3"
    )
    model = PPO("MlpPolicy", copies, n_steps=8, batch_size=48).learn(48)
    with pytest.raises(AlohaError, match="Pass env="):
        export_policy(model)
    policy = export_policy(model, env, calibrate=False)
    assert_probabilities(policy, encoded(), lambda x: model.policy.get_distribution(x).distribution.probs)


def test_a_foreign_vec_env_wrapper_is_refused_until_it_is_taken_off():
    class Counting(VecEnvWrapper):
        def reset(self):
            return self.venv.reset()

        def step_wait(self):
            return self.venv.step_wait()

    model = PPO("MlpPolicy", Counting(AlohaVecEnv(encoded())))
    with pytest.raises(AlohaError, match=r"Counting cannot be replayed.*set_env"):
        as_policy(model)
    model.set_env(AlohaVecEnv(encoded()))
    assert_probabilities(as_policy(model), encoded(), lambda x: model.policy.get_distribution(x).distribution.probs)


class MostlySilent(ActorCriticPolicy):
    def _get_action_dist_from_latent(self, latent):
        return self.action_dist.proba_distribution(self.action_net(latent) + 3.5 * torch.eye(8)[0])


class SilentInRollouts(ActorCriticPolicy):
    def my_logits(self, features):
        return self.get_distribution(features).distribution.logits + 3.5 * torch.eye(8)[0]

    def forward(self, features, deterministic=False):
        distribution = torch.distributions.Categorical(logits=self.my_logits(features))
        return (actions := distribution.sample()), self.predict_values(features), distribution.log_prob(actions)


def test_a_subclass_of_a_policy_stays_itself_or_is_refused():
    model = PPO(MostlySilent, AlohaVecEnv(encoded()))
    assert_probabilities(as_policy(model), encoded(), lambda x: model.policy.get_distribution(x).distribution.probs)
    other = PPO(SilentInRollouts, AlohaVecEnv(encoded())).policy
    with pytest.raises(AlohaError, match=r"forward does not act as its get_distribution.*lambda x: my_logits"):
        as_policy(other)
    advised = as_policy(lambda x: other.my_logits(torch.as_tensor(x)), encoded())
    assert_probabilities(advised, encoded(), lambda x: other.my_logits(x).softmax(1))


def test_converting_leaves_the_random_numbers_of_a_training_alone():
    model = PPO("MlpPolicy", AlohaVecEnv(encoded()))
    before = torch.get_rng_state()
    as_policy(model)
    assert torch.equal(before, torch.get_rng_state())


def test_a_model_on_raw_observations_becomes_a_graph_where_no_table_fits(monkeypatch):
    model = PPO(MostlySilent, AlohaVecEnv(env := wrappers.discrete_actions(aloha_v0.vector_env(4, SAME))))
    monkeypatch.setattr(conversion, "table_entries", lambda *_: 10**9)
    seen = env.reset(seed=0)[0].reshape(-1, 5)
    wanted = model.policy.get_distribution(torch.tensor(seen)).distribution.logits.detach().numpy()
    assert as_policy(model).actors[0](seen.astype(np.float32)) == pytest.approx(wanted, abs=1e-5)


def test_action_masks_are_never_dropped():
    def my_masks(features):
        return (features[:, :1] == 0) | (np.arange(8) == 0)

    env = encoded()
    model = MaskablePPO("MlpPolicy", AlohaVecEnv(env))
    assert_probabilities(as_policy(model), env, lambda x: model.policy.get_distribution(x).distribution.probs)
    env.action_masks = lambda: np.ones(8, bool)
    with pytest.raises(AlohaError, match="action_masks=my_masks"):
        as_policy(model)
    with pytest.warns(AlohaWarning, match="without action masks"):
        as_policy(model.policy)
    advised = as_policy(
        lambda x: model.policy.get_distribution(torch.as_tensor(x), action_masks=my_masks(x)).distribution.logits, env
    )
    assert advised(SAME, 0).distribution(np.array([0, 1, 3, 0, 2]))[0].tolist() == [1] + [0] * 7


def test_a_mask_on_an_inner_environment_is_not_hidden_by_ours():
    env = encoded()
    env.unwrapped.action_masks = lambda: np.arange(8) < 2
    assert np.stack(AlohaVecEnv(env).env_method("action_masks")).sum(axis=1).max() == 2
    with pytest.raises(AlohaError, match="action_masks=my_masks"):
        as_policy(MaskablePPO("MlpPolicy", AlohaVecEnv(env)))


def test_a_value_learner_of_another_package_is_greedy_but_for_its_exploration():
    model = QRDQN(
        "MlpPolicy", AlohaVecEnv(encoded()), buffer_size=100, policy_kwargs={"n_quantiles": 4, "net_arch": [8]}
    )
    model.exploration_rate = 0.2
    assert_probabilities(as_policy(model), encoded(), lambda x: 0.025 + 0.8 * torch.eye(8)[model.policy._predict(x)])


@pytest.mark.parametrize(
    ("algorithm", "actions", "frames", "part"),
    [
        (SAC, wrappers.normalized_actions, 1, None),
        (SAC, lambda env: env, 1, "actor"),
        (SAC, wrappers.normalized_actions, 2, None),
        (TD3, wrappers.normalized_actions, 1, "actor"),
        (TD3, lambda env: env, 1, "policy"),
    ],
)
def test_continuous_learners_spend_what_they_do_in_their_own_loop(algorithm, actions, frames, part, tmp_path):
    env = wrappers.one_hot_observations(actions(aloha_v0.vector_env(400, SAME)))
    outer = VecFrameStack(AlohaVecEnv(env), frames) if frames > 1 else AlohaVecEnv(env)
    model = algorithm("MlpPolicy", outer, buffer_size=2000, policy_kwargs={"net_arch": [8]}, seed=0)
    save_policy(as_policy(getattr(model, part) if part else model), tmp_path / "policy.npz")
    features, energy = outer.reset(), 0.0
    for _ in range(60):
        features = outer.step(model.predict(features, deterministic=False)[0])[0]
        energy += outer.unwrapped.last_infos["power_spent"].sum(axis=1)
    ours = simulator(load_policy(tmp_path / "policy.npz"), SAME, 400, 1).run(60).energy.sum(axis=1)
    assert abs(ours.mean() - energy.mean()) < 4 * np.hypot(ours.std(), energy.std()) / 20 < 0.15 * energy.mean()


class Secretive(nn.Module):
    def __init__(self, fault, fill):
        super().__init__()
        self.fault, self.fill, self.memory = fault, fill, None
        self.cell, self.lstm, self.head = nn.GRUCell(WIDTH, 8), nn.LSTM(WIDTH, 8), nn.Linear(8, 8)

    def forward(self, x):
        if self.fault == "keeps a state":
            hidden = self.memory = self.cell(x, self.memory).detach()
        else:
            hidden = self.lstm(x)[0]
        return self.head(hidden).masked_fill((x[:, :1] > 0) & (torch.arange(8) > 0), self.fill)


@pytest.mark.parametrize("fill", [-torch.inf, -1e8, -1e30])
@pytest.mark.parametrize("fault", ["keeps a state", "depends on the other rows"])
def test_a_mask_hides_no_secret(fault, fill):
    with pytest.raises(AlohaError, match=fault):
        as_policy(Secretive(fault, fill), encoded())


def test_the_trial_episode_finds_what_no_single_check_does():
    with pytest.raises(AlohaError, match=r"first in slot 0, where user_0 sees \[0 \d 3 0 \d\]: the actor would send"):
        as_policy(lambda x: x[:, :8] * np.log(len(x)), encoded())


class Scaling(nn.Linear):
    def forward(self, x):
        x = x.clone()
        x[:, 4] = x[:, 4] / 2
        return super().forward(x.float())


def test_a_module_gets_floats_unless_it_asks_for_whole_numbers():
    class OnIntegers(Scaling):
        def forward(self, x):
            return super().forward(x.long())

    env, module, advised = wrappers.discrete_actions(aloha_v0.vector_env(4, SAME)), Scaling(5, 8), OnIntegers(5, 8)
    with pytest.warns(AlohaWarning, match=r"was given floats.*long\(\)"):
        assert_probabilities(as_policy(module, env), env, lambda x: module(x).softmax(1))
    assert_probabilities(as_policy(advised, env), env, lambda x: advised(x.long()).softmax(1))


def constant(*row):
    return lambda x, *state: (np.tile(row, (len(x), 1)), *state) if state else np.tile(row, (len(x), 1))


@pytest.mark.parametrize("state_size", [0, 1])
def test_negative_deviations_and_actions_outside_the_space_are_refused(state_size):
    env = encoded(wrappers.normalized_actions)
    with pytest.raises(AlohaError, match=r"negative standard deviation.*exp\(\)"):
        as_policy(constant(0.4, 0, -2, -2), env, "gaussian", state_size)
    with pytest.raises(AlohaError, match=r"outside the space.*\[-1. -1.\] to \[1. 1.\].*clip them"):
        as_policy(constant(0.4, 1.5), env, "actions", state_size)
    advised = as_policy(constant(*np.clip([0.4, 1.5], -1, 1)), env, "actions", state_size)
    assert advised(SAME, 0).act(np.array([1, 0, 0, 0, 0])).tolist() == [2, SAME.peak_power]


def test_a_fault_that_only_a_late_state_shows_gets_a_notice():
    policy = as_policy(
        lambda x, age: (np.hstack([0 * age, age / 100]), age + 1), encoded(wrappers.normalized_actions), "actions", 1
    )
    with pytest.warns(AlohaWarning, match="outside the space"):
        simulator(policy, SAME, 2, 0).run(200)


def test_a_gaussian_that_sends_only_in_its_tails():
    seen = np.array([1, 0, 0, 0, 2])
    for row, expected in (((3.9, 0, 1.0, 0.05), norm.cdf(0.5 - 3.9)), ((-1, -2.5, 0, 0.5), norm.sf(3))):
        policy = as_policy(constant(*row), encoded(wrappers.normalized_actions), "gaussian")
        probability, threshold, power = policy(SAME, 0).distribution(seen)
        assert probability @ ((threshold <= 2) & (power > 0)) == pytest.approx(expected, rel=1e-4)
    env = encoded(lambda env: env, packets([0.1]))
    probability, threshold, power = as_policy(constant(-1, 0.4, 0, 0.2), env, "gaussian")(env.scenario, 0).distribution(
        0 * seen
    )
    assert probability @ (power >= 1) == pytest.approx(norm.sf(3), rel=1e-4)


@pytest.mark.parametrize("output", ["gaussian", "tanh-gaussian"])
def test_a_gaussian_table_scores_as_its_sampled_network(output):
    env = wrappers.normalized_actions(power_only(aloha_v0.vector_env(4, SAME)))
    table, network = (as_policy(constant(-0.3, 0.7), env, output, state_size) for state_size in (0, 1))
    exact, sampled = evaluate(table, effort=0.02), evaluate(network, runs=128, slots=2000)
    for metric in ("mean_queue", "mean_power"):
        assert_close(getattr(sampled, metric), getattr(exact, metric).value, getattr(exact, metric).standard_error)


class Window(nn.Module):
    """Keeps the last three observations' embeddings."""

    def __init__(self, kind):
        super().__init__()
        self.kind, self.embed, self.head = (
            kind,
            nn.utils.parametrizations.weight_norm(nn.Linear(WIDTH, 8)),
            nn.Linear(8, 8),
        )
        self.attention, self.convolution = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), nn.Conv1d(8, 8, 2)

    def forward(self, x, state):
        window = torch.cat([state.view(-1, 3, 8), self.embed(x)[:, None]], 1)
        if self.kind == "attention":
            mixed = self.attention(window, torch.triu(torch.full((4, 4), -torch.inf), 1))
        else:
            mixed = nn.functional.max_pool1d(self.convolution(nn.functional.pad(window.mT, (1, 0))), 2).mT
        return self.head(mixed.mean(1)), window[:, 1:].flatten(1)


@pytest.mark.parametrize(
    ("kind", "prepared", "tolerance"),
    [
        ("attention", lambda module: torch.compile(module, backend="eager"), 1e-5),
        ("convolution", lambda module: module.bfloat16(), 0.02),
    ],
    ids=["attention, compiled", "convolution in bfloat16"],
)
def test_a_window_of_ones_own_runs_from_a_file(kind, prepared, tolerance, tmp_path):
    module, inputs = Window(kind).eval(), (torch.rand(7, WIDTH), torch.rand(7, 24))
    wanted = module(*inputs)[0].detach().numpy()
    save_policy(as_policy(prepared(module), encoded(), state_size=24), tmp_path / "policy.npz")
    (graph,) = load_policy(tmp_path / "policy.npz").actors
    assert graph(*(each.numpy() for each in inputs))[0] == pytest.approx(wanted, abs=tolerance)


class KeepsItsLaw(nn.Linear):
    def forward(self, x):
        self.latest = torch.distributions.Categorical(logits=super().forward(x))
        return self.latest.logits


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("make", [nn.utils.weight_norm, nn.utils.spectral_norm, lambda _: KeepsItsLaw(WIDTH, 8)])
def test_a_module_that_holds_the_result_of_its_last_call(make):
    module = make(nn.Linear(WIDTH, 8))
    module(torch.rand(2, WIDTH))
    assert_probabilities(as_policy(module, encoded()), encoded(), lambda x: module.eval()(x).softmax(1))


def test_a_module_in_bfloat16():
    module = nn.Linear(WIDTH, 8).bfloat16()
    assert_probabilities(
        as_policy(module, encoded()), encoded(), lambda x: module(x.bfloat16()).float().softmax(1), 3e-3
    )


def test_a_module_that_cannot_be_exported_or_copied_runs_as_the_function_that_is_advised():
    class Branching(nn.Linear):
        def forward(self, x, state):
            return super().forward(x) if x.sum() > 0 else x[:, :8], state

    module = Branching(WIDTH, 8)
    with pytest.raises(AlohaError, match=r"lambda \*given: module\(\*map\(torch.as_tensor, given\)\)"):
        as_policy(module, encoded(), state_size=1)
    assert isinstance(
        as_policy(lambda *given: module(*map(torch.as_tensor, given)), encoded(), state_size=1), NetworkPolicy
    )
    plain = nn.Linear(WIDTH, 8)
    plain.lines = (line for line in ())
    with pytest.raises(AlohaError, match=r"lambda x: module\(torch.as_tensor\(x\)\)"):
        as_policy(plain, encoded())
    assert_probabilities(
        as_policy(lambda x: plain(torch.as_tensor(x)), encoded()), encoded(), lambda x: plain(x).softmax(1)
    )
