"""The power-only task. It lives here, not with the other wrappers, because it needs LCSIHP."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from aloha_env.agents.tables.table import require_table_fields
from aloha_env.dynamics.fields import FEEDBACK, PREVIOUS_THRESHOLD
from aloha_env.errors import AlohaError, does_not_apply
from aloha_env.policies.paper.thresholds import threshold_rule
from aloha_env.support.arrays import Array, IntArray
from aloha_env.wrappers import Transform, wrap


class _PowerOnly(Transform):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        if not self.scenario.is_symmetric_on_average:
            raise does_not_apply("The power-only task", self.scenario, "LCSIHP needs identical users")
        self.scenario.require_known("The power-only task", "the number of users")
        require_table_fields(self.scenario)
        inner = self.action_spaces[0]
        if not isinstance(inner, Box) or inner.shape != (2,) or inner.low.any():
            raise AlohaError("power_only needs the raw actions. Apply it before any action wrapper.")
        self._thresholds = threshold_rule(self.scenario).successor
        self.action_spaces = [Box(space.low[1:], space.high[1:]) for space in self.action_spaces]

    def actions(self, actions: Array, seen: IntArray) -> Array:
        return np.stack([self._thresholds[seen[..., PREVIOUS_THRESHOLD], seen[..., FEEDBACK]], actions[..., 0]], -1)


def power_only(env: Any) -> Any:
    """LCSIHP sets the thresholds, and an action is just (power,)."""
    return wrap(env, _PowerOnly(env))
