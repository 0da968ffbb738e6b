"""Which actions have an effect. A user who may not start can only wait."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict
from pettingzoo import ParallelEnv

from aloha_env.errors import AlohaError
from aloha_env.support.arrays import Array
from aloha_env.wrappers.base import ParallelWrapper, Transform, waiting_mask


class _Masked(ParallelWrapper):
    def __init__(self, env: Any) -> None:
        super().__init__(env, Transform(env))
        for name, space in self.action_spaces.items():
            mask = Box(0, 1, waiting_mask(space).shape, np.int8)
            self.observation_spaces[name] = Dict(observation=self.observation_spaces[name], action_mask=mask)

    def _observed(self, observations: Mapping[str, Array]) -> dict[str, Any]:
        masks = self.action_masks()[0].astype(np.int8)
        seen = zip(observations.items(), masks, strict=False)
        return {name: {"observation": own, "action_mask": mask} for (name, own), mask in seen}


def masked_observations(env: Any) -> Any:
    """Make each observation a dict of `observation` and `action_mask`, as PettingZoo and RLlib have it.

    It takes a parallel environment with discrete actions. Apply it after the other wrappers.
    """
    if not isinstance(env, ParallelEnv):
        raise AlohaError(
            f"masked_observations takes aloha_v0.parallel_env() and its wrappers, not {type(env).__name__}. Others "
            "have the method action_masks()."
        )
    return _Masked(env)
