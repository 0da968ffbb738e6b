"""ALOHA-Q: each user learns which slots of a frame are its own."""

from typing import Any

import numpy as np

from aloha_env.agents.protocol_code import Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol
from aloha_env.dynamics.layout import ACK
from aloha_env.errors import whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray

_MOST_SLOTS = 6


def _rates(scenario: Scenario) -> FloatArray:
    rates = np.array([user.arrival_rate for user in scenario.users])
    return rates if rates.all() else np.ones(scenario.num_users)


def _grid(scenario: Scenario) -> Grid:
    frames = [int(np.ceil(factor * scenario.num_users)) for factor in (1, 1.1, 1.25, 1.5, 2, 3, 3.5, 0.75, 0.5)]
    return {"frame": frames, "step_size": [0.1, 0.5], "fill": [0.0, 1.0, 1.2] if np.ptp(_rates(scenario)) else 0.0}


def _slots_held(scenario: Scenario, settings: Settings) -> FloatArray:
    frame, rates = whole_number("frame", settings["frame"], 1), _rates(scenario)
    return np.clip(np.floor(settings["fill"] * frame * rates / rates.sum() + 1e-9), 1, _MOST_SLOTS)


@protocol(name="aloha-q", memory=2 * _MOST_SLOTS, settings=_grid, prepare=_slots_held)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """A user sends in the slots that it holds of each `frame`, and moves a slot's value towards ±1 by `step_size`.

    It gives up a slot whose value falls below that of an untried one, 0, and takes another at random. Users hold the
    share `fill` of the frame together, in proportion to their rates.
    """
    due, value = memory[:_MOST_SLOTS], memory[_MOST_SLOTS:]  # `due` is the next time that a slot comes round, plus 1
    sends, draw = False, slot.random
    for held in range(int(slot.prepared[slot.user])):
        if due[held] == slot.now and slot.now > 0:
            due[held] += settings.frame
            if slot.sent:
                value[held] += settings.step_size * ((1.0 if slot.heard == ACK else -1.0) - value[held])
        clashes = due[held] == slot.now + 1 and sends
        if slot.now == 0 or value[held] < 0 or clashes:
            draw *= settings.frame
            due[held], value[held] = slot.now + 1 + np.floor(draw), 0.0
            draw -= np.floor(draw)
        sends |= due[held] == slot.now + 1
    return sends


aloha_q = rule.tuned
