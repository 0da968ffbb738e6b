"""Which actions have an effect. A user who may not start can only wait."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, MultiDiscrete, Tuple
from pettingzoo import ParallelEnv

from aloha_env.envs.parallel import Step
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
    if not isinstance(env, ParallelEnv):
        raise AlohaError(
            f"masked_observations takes aloha_v0.parallel_env() and its wrappers, not {type(env).__name__}. Others "
            "have the method action_masks()."
        )
    return MaskedObservations(env, choose("library", library, ("pettingzoo", "rllib")) == "rllib")
