"""What lies between an environment of ours and a Stable-Baselines3 model."""

import gc
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecCheckNan,
    VecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

from aloha_env.envs.single_user import SingleUserEnv
from aloha_env.errors import AlohaError, notice
from aloha_env.policies.learned.probing import Probe
from aloha_env.training.sb3.vec_env import AlohaVecEnv, env_of_space

_WITH_STATISTICS = "pass env=VecNormalize.load(file, AlohaVecEnv(env)), with the statistics that were saved"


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
