"""Slotted ALOHA: plain, with Rivest's pseudo-Bayesian control, and with a threshold on the age.

The last is that of Yavascan and Uysal, arXiv 2007.09197. Plain ALOHA and TDMA are here for the networks that their
tables cannot serve.
"""

from typing import Any

import numpy as np

from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, crowds, protocol
from aloha_env.dynamics.fields import ACK, COLLISION
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray

_AFTER_COLLISION = 1 / (np.e - 2)
_FEW_USERS = 100  # up to here, tuning runs are long enough to meet a jam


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


def _rivests_grid(scenario: Scenario) -> Grid:
    own_load = [min(scenario.load, 1 / np.e)] if scenario.is_known else []
    rates = [1 / np.e, *own_load, 0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.45, 0.55, 0.7, 0.85]
    return {"rate": rates, "most": scenario.num_users}


@protocol(name="pseudo-bayesian", memory=1, settings=_rivests_grid, feedback="ternary")
def _pseudo_bayesian(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Estimate the number n of waiting users from the feedback, and attempt with probability min(1, 1/n).

    `rate` is how many users are taken to join in a slot, and n stops at `most`.
    """
    change = _AFTER_COLLISION if slot.heard == COLLISION else -1.0
    still_waiting = max(memory[0] + change, 0.0)
    backlog = memory[0] = min(still_waiting + settings.rate, settings.most)
    return slot.random * backlog < 1.0


pseudo_bayesian = _pseudo_bayesian.tuned


def _threshold_grid(scenario: Scenario) -> Grid:
    return {"threshold": [2.2, 2.17, 2.0, 1.6, 1.0], "attempts": [4.69, 4.43, 3.5, 2.5, 1.5], "crowd": crowds(scenario)}


def _cannot_jam(scenario: Scenario, settings: Settings) -> bool:
    """The best setting for an endless crowd has a second, jammed mode, into which a finite one falls in time."""
    return settings["crowd"] <= _FEW_USERS or (settings["threshold"], settings["attempts"]) == (2.17, 4.43)


@protocol(name="threshold-aloha", memory=1, settings=_threshold_grid, worth_trying=_cannot_jam, bands="random")
def _threshold_aloha(slot: Slot, memory: FloatArray, settings: Any) -> bool:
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


threshold_aloha = _threshold_aloha.tuned
