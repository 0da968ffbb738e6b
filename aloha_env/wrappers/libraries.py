"""What some libraries need of a parallel environment: masks, the same agents in every episode, and its own spaces."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, MultiDiscrete, Tuple
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from aloha_env.envs.parallel import Infos, Step, in_agent_order
from aloha_env.errors import AlohaError, choose
from aloha_env.support.arrays import Array
from aloha_env.wrappers.base import Transform
from aloha_env.wrappers.forms import ParallelWrapper, waiting_mask


def _space_of(mask: Array) -> Box:
    return Box(0, 1, mask.shape, np.int8)


class MaskedObservations(ParallelWrapper):
    def __init__(self, env: Any, is_for_rllib: bool) -> None:
        super().__init__(env, Transform(env))
        self._is_for_rllib = is_for_rllib
        for name, space in self.action_spaces.items():
            mask = self._in_parts(waiting_mask(space))
            mask_space = Tuple(map(_space_of, mask)) if isinstance(mask, tuple) else _space_of(mask)
            self.observation_spaces[name] = Dict({self._key: self.observation_spaces[name], "action_mask": mask_space})

    def step(self, actions: Mapping[str, Any]) -> Step:
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        return self._observed(observations), rewards, terminations, truncations, infos

    @property
    def _key(self) -> str:
        return "observations" if self._is_for_rllib else "observation"

    def _in_parts(self, mask: Array) -> Array | tuple[Array, ...]:
        """Gymnasium samples each part of an action with a mask of its own. RLlib adds one mask to all logits."""
        space = self.transform.action_spaces[0]
        if self._is_for_rllib or not isinstance(space, MultiDiscrete):
            return mask
        return tuple(np.split(mask, space.nvec.cumsum()[:-1]))

    def _observed(self, observations: Mapping[str, Array]) -> dict[str, Any]:
        masks = self.action_masks()[0].astype(np.int8)
        seen = zip(observations.items(), masks, strict=False)
        return {name: {self._key: own, "action_mask": self._in_parts(mask)} for (name, own), mask in seen}


def masked_observations(env: Any, library: str = "pettingzoo") -> Any:
    """Make each observation a dict of `observation` and `action_mask`. A `MultiDiscrete` action gets a tuple of masks.

    With `library="rllib"` the keys are `observations` and `action_mask`, and there is always one flat mask, as
    RLlib's `ActionMaskingTorchRLModule` has it.

    It takes a parallel environment with discrete actions. Apply it after the other wrappers.
    """
    _require_parallel(env, "masked_observations", " Others have the method action_masks().")
    return MaskedObservations(env, choose("library", library, ("pettingzoo", "rllib")) == "rllib")


class _Sealed(ParallelWrapper, BaseParallelWrapper):  # skrl looks for PettingZoo among the direct bases
    @property
    def unwrapped(self) -> "_Sealed":
        return self


def sealed(env: Any) -> Any:
    """For a library that reads the spaces from `unwrapped`, as skrl does: a parallel environment that is its own.

    Apply it last.
    """
    _require_parallel(env, "sealed")
    return _Sealed(env, Transform(env))


def _require_parallel(env: Any, wrapper: str, more: str = "") -> None:
    if not isinstance(env, ParallelEnv):
        raise AlohaError(f"{wrapper} takes aloha_v0.parallel_env() and its wrappers, not {type(env).__name__}.{more}")


class AllAgents(ParallelWrapper):
    @property
    def agents(self) -> list[str]:
        return list(self.env.possible_agents) if self.env.agents else []

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[dict[str, Any], Infos]:
        observations, _ = self.env.reset(seed=seed, options=options)
        return self._with_zeros(observations), {name: {} for name in self.agents}

    def step(self, actions: Mapping[str, Any]) -> Step:
        self.env.unwrapped.require_episode()
        names = self.agents
        present = self.env.agents
        own = dict(zip(present, in_agent_order(actions, names), strict=False))
        observations, rewards, terminations, truncations, infos = self.env.step(own)
        first = present[0]
        return (
            self._with_zeros(observations),
            {name: rewards.get(name, 0.0) for name in names},
            dict.fromkeys(names, terminations[first]),
            dict.fromkeys(names, truncations[first]),
            {name: {**(infos.get(name) or _zeroed(infos[first])), "present": name in infos} for name in names},
        )

    def _with_zeros(self, observations: Mapping[str, Any]) -> dict[str, Any]:
        example = next(iter(observations.values()))
        return {name: observations.get(name, np.zeros_like(example)) for name in self.env.possible_agents}


def _zeroed(info: Any) -> Any:
    return {key: _zeroed(value) for key, value in info.items()} if isinstance(info, dict) else type(info)(0)


def keep_absent_agents(env: Any) -> Any:
    """For a library that needs the same agents in every episode of a family, as SuperSuit's vector wrapper does.

    An absent agent sees zeros, gets no reward, and its action is ignored. Each step's `infos[agent]["present"]` tells
    it from the others. Apply it after the other wrappers.
    """
    _require_parallel(env, "keep_absent_agents")
    return AllAgents(env, Transform(env))
