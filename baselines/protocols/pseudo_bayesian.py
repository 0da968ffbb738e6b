"""Rivest's pseudo-Bayesian control of the attempt probability."""

from typing import Any

import numpy as np

from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import Grid, protocol
from aloha_env.dynamics.layout import COLLISION
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray

_AFTER_COLLISION = 1 / (np.e - 2)


def _grid(scenario: Scenario) -> Grid:
    own_load = [min(scenario.load, 1 / np.e)] if scenario.is_known else []
    rates = [1 / np.e, *own_load, 0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.45, 0.55, 0.7, 0.85]
    return {"rate": rates, "most": scenario.num_users}


@protocol(name="pseudo-bayesian", memory=1, settings=_grid, feedback="ternary")
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Estimate the number n of waiting users from the feedback, and attempt with probability min(1, 1/n).

    `rate` is how many users are taken to join in a slot, and n stops at `most`.
    """
    change = _AFTER_COLLISION if slot.heard == COLLISION else -1.0
    still_waiting = max(memory[0] + change, 0.0)
    backlog = memory[0] = min(still_waiting + settings.rate, settings.most)
    return slot.random * backlog < 1.0


pseudo_bayesian = rule.tuned
