"""Threshold ALOHA (Yavascan and Uysal, arXiv 2007.09197), which keeps information fresh."""

from typing import Any

from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, crowds, protocol
from aloha_env.dynamics.layout import ACK
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray

_FEW_USERS = 100  # up to here, tuning runs are long enough to meet a jam


def _grid(scenario: Scenario) -> Grid:
    return {"threshold": [2.2, 2.17, 2.0, 1.6, 1.0], "attempts": [4.69, 4.43, 3.5, 2.5, 1.5], "crowd": crowds(scenario)}


def _cannot_jam(scenario: Scenario, settings: Settings) -> bool:
    """The best setting for an endless crowd has a second, jammed mode, into which a finite one falls in time."""
    return settings["crowd"] <= _FEW_USERS or (settings["threshold"], settings["attempts"]) == (2.17, 4.43)


@protocol(name="threshold-aloha", memory=1, settings=_grid, worth_trying=_cannot_jam, bands="random")
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Stay silent until the last success is `threshold`·`crowd` slots old, then send with chance `attempts`/`crowd`.

    `crowd` is the number of agents on a band. Users start as if their ages were spread out, since together they jam.
    """
    wait = settings.threshold * settings.crowd
    if slot.now == 0:
        memory[0] = slot.random * wait
        return False
    if slot.sent and slot.heard == ACK:
        memory[0] = slot.now - 1 + wait
    silent_until = memory[0]
    most_chance = 0.9 if settings.crowd > 1 else 1.0  # two who always send would never part
    return slot.now >= silent_until and slot.random < min(settings.attempts / settings.crowd, most_chance)


threshold_aloha = rule.tuned
