"""Idle Sense (Heusse, Rousseau, Guillier and Duda, SIGCOMM 2005), which steers its window by the idle slots."""

import math
from typing import Any

from scipy.optimize import brentq

from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import Grid, protocol
from aloha_env.dynamics.fields import IDLE
from aloha_env.dynamics.legacy_users import count_down
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import records

_FIRST_WINDOW = 16.0
_LEAST_WINDOW = 2.0
_WIDEST_WINDOW = 1e6


class _State:
    timer: Real
    window: Real
    # Since the window last changed.
    idle_slots: Real
    transmissions: Real


_STATE = record_type(_State)


def best_idle_slots(collision_slots: float) -> float:
    """Their mean number between two transmissions, when a large crowd gets the most through."""
    attempts = brentq(lambda rate: 1 - rate - (1 - 1 / collision_slots) * math.exp(-rate), 0, 1)
    return 1 / math.expm1(attempts)


def _grid(scenario: Scenario) -> Grid:
    target = best_idle_slots(scenario.turn_slots)
    return {
        "target": [target * factor for factor in (1, 0.7, 1.4)],
        "increase": [6.0, 1.0, 2.5],
        "decrease": [1.0666, 1.2, 1.5],
        "transmissions": [5, 2],
    }


@protocol(name="idle-sense", memory=field_count(_STATE), settings=_grid, feedback="ternary")
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Count the idle slots over a few `transmissions` of anybody, and compare their mean with the `target`.

    If they are too few, add `increase` to the window. Otherwise divide it by `decrease`. A failure changes nothing.
    """
    state = records(memory, _STATE)[0]
    if state.window == 0:
        state.window = _FIRST_WINDOW
    elif slot.heard == IDLE:
        state.idle_slots += slot.queue > 0
    else:
        state.transmissions += slot.queue > 0
    if state.transmissions >= settings.transmissions:
        is_crowded = state.idle_slots < settings.target * state.transmissions
        window = state.window + settings.increase if is_crowded else state.window / settings.decrease
        state.window = min(max(window, _LEAST_WINDOW), _WIDEST_WINDOW)
        state.idle_slots = 0
        state.transmissions = 0
    return slot.ready and count_down(state, state.window, slot.random)


idle_sense = rule.tuned
