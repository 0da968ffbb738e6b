"""Slotted ALOHA and TDMA as protocols, for the networks that their tables cannot serve."""

from typing import Any

import numpy as np

from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, crowds, protocol
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray


def _grid(scenario: Scenario) -> Grid:
    """Where a collision costs more than an idle slot, it pays to send less often."""
    cautions = [1.0] if scenario.is_slotted else np.geomspace(1, 4 * scenario.turn_slots, 9).tolist()
    return {"probability": [1 / (crowd * caution) for caution in cautions for crowd in crowds(scenario)]}


@protocol(name="p-persistent", settings=_grid, bands="random")
def at_random(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    return slot.random < settings.probability


def _turn_slots(scenario: Scenario, settings: Settings) -> int:
    """0 where all are asked at the same times, and can count those."""
    return 0 if scenario.is_slotted or scenario.has_common_feedback else scenario.turn_slots


@protocol(name="tdma", prepare=_turn_slots)
def in_turn(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    turn = int(slot.prepared[0])
    if turn:
        return slot.clock % (turn * slot.users) == turn * slot.user
    return slot.now % slot.users == slot.user
