"""A Stable-Baselines3 model or policy, with its `VecNormalize` and `VecFrameStack`, as one torch module.

The module calls the policy's own methods, so that a subclass stays itself.
"""

import gc
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecCheckNan,
    VecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)
from stable_baselines3.common.vec_env.stacked_observations import StackedObservations

from aloha_env.agents.interface import blamed_on_policy
from aloha_env.envs.gymnasium_view import SingleUserEnv
from aloha_env.errors import AlohaError, notice
from aloha_env.policies.learned.actors import Actor
from aloha_env.policies.learned.probing import Probe
from aloha_env.policies.learned.torch_actors import from_module, private_copy
from aloha_env.support.arrays import Array, IntArray
from aloha_env.training.sb3.vec_env import AlohaVecEnv, env_of_space
from aloha_env.wrappers.forms import is_our_mask

_WITH_STATISTICS = "pass env=VecNormalize.load(file, AlohaVecEnv(env)), with the statistics that were saved"
__all__ = ["adapt", "own_env"]

_ADVICE = (
    "Pass a function from observations to what the model really does, with its output: for instance "
    "lambda x: my_logits(torch.as_tensor(x))."
)
_MASKED = (
    "pass a function that applies them: lambda x: model.policy.get_distribution(torch.as_tensor(x), "
    "action_masks=my_masks(x)).distribution.logits."
)


def _peeled(env: Any) -> tuple[list[Any], Any]:
    """The `VecEnv` wrappers, innermost first, and what lies inside them. SuperSuit's adapter counts as the inside."""
    layers: list[Any] = []
    while isinstance(env, VecEnvWrapper) and not type(env).__module__.startswith("supersuit."):
        layers.insert(0, env)
        env = env.venv
    return layers, env


def training_env(model: Any) -> Any:
    return model.get_env() if isinstance(model, BaseAlgorithm) else None


def own_env(model: Any, env: Any) -> Any:
    """The environment of ours behind `env`, or else behind the model's own."""
    inner = _peeled(training_env(model) if env is None else env)[1]
    if inner is None:
        inner = env_of_space(getattr(model, "observation_space", None))
    if isinstance(inner, AlohaVecEnv):
        return inner.env
    if isinstance(inner, DummyVecEnv) and isinstance(inner.envs[0].unwrapped, SingleUserEnv):
        return inner.envs[0]
    if inner is None or isinstance(inner, VecEnv):
        raise AlohaError(
            "Pass env=, the aloha_v0 environment with the wrappers that the model was trained on. A model that was "
            "loaded from disk, or trained through SuperSuit, does not lead back to it."
        )
    return inner


def observation_layers(model: Any, env: Any, probe: Probe) -> list[Any]:
    """The `VecNormalize` and `VecFrameStack` that the model saw through, innermost first.

    They are those of `env`, unless that lacks a kind that the model's own environment has.
    """
    given = _changing(env)
    own = _changing(training_env(model))
    layers = given if set(map(type, own)) <= set(map(type, given)) else own
    if not any(isinstance(layer, VecNormalize) for layer in layers):
        _check_unnormalised(model, probe)
    return layers


def _changing(env: Any) -> list[Any]:
    layers, inner = _peeled(env)
    for layer in layers:
        if not isinstance(layer, VecNormalize | VecFrameStack | VecMonitor | VecCheckNan):
            raise AlohaError(
                f"{type(layer).__name__} cannot be replayed; VecNormalize and VecFrameStack can. If it changes neither "
                "observations nor actions, take it off with model.set_env(AlohaVecEnv(env)). Otherwise write it as a "
                "Transform."
            )
    for part in [inner, *layers]:
        base = next((kind for kind in (AlohaVecEnv, VecNormalize, VecFrameStack) if isinstance(part, kind)), type(part))
        if any(getattr(type(part), name, 0) is not getattr(base, name, 0) for name in ("step_async", "step_wait")):
            notice(
                f"{type(part).__name__} steps in its own way, which is not replayed. If that changes observations or "
                "actions, write it as a Transform."
            )
    return [x for x in layers if isinstance(x, VecFrameStack) or (isinstance(x, VecNormalize) and x.norm_obs)]


def _check_unnormalised(model: Any, probe: Probe) -> None:
    """A model keeps the last observations of its training, also on disk. A bare policy keeps only their space."""
    last = getattr(model, "_last_obs", None)
    if isinstance(last, np.ndarray):
        shown = np.unique([-np.inf, 0, np.inf, *probe.shown_values()])
        seen = np.unique(last[np.isfinite(last)])
        above = np.searchsorted(shown, seen)
        if (foreign := seen[~(np.isclose(seen, shown[above]) | np.isclose(seen, shown[above - 1]))]).size:
            raise AlohaError(
                f"The model was trained on observations with values such as {foreign[0]:.4g}, which env never shows. "
                f"If that was under VecNormalize, {_WITH_STATISTICS}. Otherwise use the wrappers of its training."
            )
    elif isinstance(model, OnPolicyAlgorithm) and model._last_original_obs is not None:
        notice(f"The model was trained under VecNormalize. If that normalised the observations, {_WITH_STATISTICS}.")
    elif not isinstance(model, BaseAlgorithm):
        alive = [each for each in gc.get_objects() if type(each) is VecNormalize]
        if any(each.norm_obs and each.observation_space is model.observation_space for each in alive):
            raise AlohaError("This policy belongs to a model under VecNormalize. Pass the model itself.")


def adapt(model: Any, probe: Any, output: str, state_size: int) -> list[Actor]:
    """The model knows its output and its state, so those arguments are not needed."""
    policy = getattr(model, "policy", model)
    if not isinstance(policy, BasePolicy):
        raise AlohaError(f"A {type(model).__name__} is only a part of a model. Pass the model, or its policy.")
    if model.action_space != probe.action_space:
        raise AlohaError(
            f"The model's actions are {model.action_space}, but those of env are {probe.action_space}. "
            "Add the action wrapper that it was trained with."
        )
    if getattr(getattr(policy, "actor", policy), "use_sde", False):
        raise AlohaError("A policy with state-dependent exploration cannot be exported. Train with use_sde=False.")
    _check_masks(model, policy)
    layers = observation_layers(model, probe.given_env, probe)
    module = _Module(private_copy(policy), getattr(model, "exploration_rate", 0.0), layers, probe.observation_space)
    actor = from_module(module, module.output, module.state_size)
    return [replace(actor, player=lambda _: _Original(module, layers), advice=_ADVICE)]


def _check_masks(model: Any, policy: Any) -> None:
    if hasattr(getattr(policy, "action_dist", None), "apply_masking"):
        env = training_env(model)
        if env is None:
            notice(f"The policy was converted without action masks. If it was trained with any, {_MASKED}")
        elif env.has_attr("action_masks") and not all(map(is_our_mask, env.get_attr("action_masks"))):
            raise AlohaError(f"The model's action masks come from its environment and cannot be replayed. So {_MASKED}")


def _output_of(policy: Any) -> str:
    if hasattr(policy, "get_distribution"):
        return "gaussian" if isinstance(policy.action_space, Box) else "logits"
    if hasattr(getattr(policy, "actor", policy), "get_action_dist_params"):
        return "tanh-gaussian"
    return "probabilities" if isinstance(policy.action_space, Discrete) else "actions"


def _parameters(distribution: Any) -> Any:
    """(rows, width): a distribution's logits end to end, or its means and then its deviations."""
    inner = getattr(distribution, "distributions", None) or distribution.distribution
    if isinstance(inner, torch.distributions.Normal):
        if type(distribution).sample is not DiagGaussianDistribution.sample:
            raise AlohaError(f"The policy's {type(distribution).__name__} is no plain Gaussian. {_ADVICE}")
        return torch.cat([inner.mean, inner.stddev], dim=1)
    return torch.cat([part.logits for part in (inner if isinstance(inner, list) else [inner])], dim=1)


class _Module(torch.nn.Module):
    """Its state holds each frame stack's earlier frames, and then the LSTM's two states."""

    def __init__(self, policy: Any, epsilon: float, layers: list[Any], space: Any) -> None:
        super().__init__()
        self.policy = policy
        self.output = _output_of(policy)
        self._epsilon = epsilon
        self._steps: list[Any] = []
        self.state_size = 0
        width = space.shape[0]
        for layer in layers:
            if isinstance(layer, VecNormalize):
                moments: Any = layer.obs_rms
                spread = (moments.var + layer.epsilon) ** 0.5
                self._steps.append((*(torch.tensor(a).float() for a in (moments.mean, spread)), layer.clip_obs))
            else:
                self._steps.append(width * (layer.stacked_obs.n_stack - 1))
                self.state_size = self.state_size + self._steps[-1]
                width = width + self._steps[-1]
        if policy.observation_space.shape != (width,):
            raise AlohaError(
                f"The model takes observations of shape {policy.observation_space.shape}, but env gives {(width,)}. "
                "Use the wrappers that it was trained on. For a model that was loaded from disk, pass env with its "
                "VecFrameStack too."
            )
        if lstm := getattr(policy, "lstm_actor", None):
            self.state_size += 2 * lstm.num_layers * lstm.hidden_size

    def forward(self, features: Any, state: Any = None) -> Any:
        kept = []
        used = 0
        policy = self.policy
        for step in self._steps:
            if isinstance(step, tuple):
                features = ((features - step[0]) / step[1]).clamp(-step[2], step[2])
            elif step:
                stacked = torch.cat([state[:, used : used + step], features], dim=1)
                kept.append(stacked[:, features.shape[1] :])
                features = stacked
                used = used + step
        if lstm := getattr(policy, "lstm_actor", None):  # its own way through the LSTM branches on values
            features = BasePolicy.extract_features(policy, features, policy.pi_features_extractor)
            for weights in lstm.all_weights:
                hidden, cell = state[:, used : used + 2 * lstm.hidden_size].chunk(2, dim=1)
                features, cell = torch.lstm_cell(features, (hidden, cell), *weights)
                kept = [*kept, features, cell]
                used = used + 2 * lstm.hidden_size
            output = _parameters(policy._get_action_dist_from_latent(policy.mlp_extractor.forward_actor(features)))
        else:
            output = self.answer(features)
        return (output, torch.cat(kept, dim=1)) if self.state_size else output

    def answer(self, features: Any) -> Any:
        """Of a policy without an LSTM."""
        policy = self.policy
        space = self.policy.action_space
        if hasattr(policy, "get_distribution"):
            return _parameters(policy.get_distribution(features))
        if self.output == "tanh-gaussian":
            mean, log_spread, _ = getattr(policy, "actor", policy).get_action_dist_params(features)
            return torch.cat([mean, log_spread.exp()], dim=1)
        actions = policy._predict(features, deterministic=True)
        if self.output == "probabilities":
            return self.explored(actions)
        if not isinstance(space, Box):
            return actions
        low = torch.tensor(space.low)
        high = torch.tensor(space.high)
        return low + (high - low) * (actions + 1) / 2 if policy.squash_output else actions.clamp(low, high)

    def explored(self, greedy: Any) -> Any:
        count = int(self.policy.action_space.n)
        return (greedy.reshape(-1, 1) == torch.arange(count)) * (1 - self._epsilon) + self._epsilon / count


class _Original:
    """The policy behind the real layers, through the calls of Stable-Baselines3's rollouts and of `predict`."""

    def __init__(self, module: _Module, layers: list[Any]) -> None:
        self._module = module
        self._policy = module.policy
        self._layers = layers
        self._stacks: dict[int, Any] = {}
        self._states: Any = None

    def __call__(self, shown: Array, users: IntArray) -> Array:
        seen = self._through_layers(shown[:, users].reshape(len(shown) * len(users), -1))
        with torch.no_grad(), torch.random.fork_rng([]), blamed_on_policy("being called as in training"):
            outputs = self._rolled_out(seen) if hasattr(self._policy, "get_distribution") else self._predicted(seen)
        return np.reshape(outputs, (len(shown), len(users), -1))

    def _through_layers(self, seen: Any) -> Array:
        for index, layer in enumerate(self._layers):
            if isinstance(layer, VecNormalize):
                seen = layer.normalize_obs(seen)
                continue
            if index not in self._stacks:
                space = Box(-np.inf, np.inf, seen.shape[1:])
                self._stacks[index] = StackedObservations(len(seen), layer.stacked_obs.n_stack, space)
            seen = self._stacks[index].update(seen, np.zeros(len(seen), bool), [])[0]
        return seen

    def _rolled_out(self, seen: Array) -> Array:
        policy = self._policy
        inputs = torch.as_tensor(seen)
        if lstm := getattr(policy, "lstm_actor", None):
            from sb3_contrib.common.recurrent.type_aliases import RNNStates

            zeros = (torch.zeros(lstm.num_layers, len(seen), lstm.hidden_size),) * 2
            before = self._states or RNNStates(zeros, zeros)
            starts = torch.zeros(len(seen))
            *sampled, self._states = policy(inputs, before, starts)
            greedy = policy._predict(inputs, before.pi, starts, deterministic=True)[0]
            distribution = policy.get_distribution(inputs, before.pi, starts)[0]
        else:
            sampled = []
            with suppress(NotImplementedError):  # a body that can only predict has no rollouts to differ from
                sampled = policy(inputs)
            greedy = policy._predict(inputs, deterministic=True)
            distribution = policy.get_distribution(inputs)
        pairs = {"predict": (greedy.reshape(len(seen), -1), distribution.mode().reshape(len(seen), -1))}
        if sampled:
            actions, _, log_probability = sampled
            pairs["forward"] = (log_probability, distribution.log_prob(actions))
        for name, (got, wanted) in pairs.items():
            if not torch.allclose(got.float(), wanted.float(), rtol=1e-3, atol=1e-3):
                raise AlohaError(f"The policy's {name} does not act as its get_distribution says. {_ADVICE}")
        return _parameters(distribution).numpy()

    def _predicted(self, seen: Array) -> Array:
        policy = self._policy
        output = self._module.output
        actions = policy.predict(seen, deterministic=True)[0]
        if output == "tanh-gaussian":
            outputs = self._module.answer(torch.as_tensor(seen)).numpy()
            if not np.allclose(policy.scale_action(actions), np.tanh(outputs[:, : actions.shape[1]]), atol=1e-3):
                raise AlohaError(f"The policy's predict does not act as its actor's distribution says. {_ADVICE}")
            return outputs
        return self._module.explored(torch.as_tensor(actions)).numpy() if output == "probabilities" else actions
