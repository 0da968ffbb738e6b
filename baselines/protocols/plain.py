"""Slotted ALOHA and TDMA as protocols, for the networks that their tables cannot serve."""

from typing import Any

from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import Grid, crowds, protocol
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray


def _grid(scenario: Scenario) -> Grid:
    return {"probability": [1 / crowd for crowd in crowds(scenario)]}


@protocol(name="p-persistent", settings=_grid, bands="random")
def at_random(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    return slot.random < settings.probability


@protocol(name="tdma")
def in_turn(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    return slot.now % slot.users == slot.user
