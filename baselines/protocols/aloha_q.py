"""ALOHA-Q: each user learns which slots of a frame are its own."""

from typing import Any

import numpy as np

from aloha_env.agents.protocols.compiled import CompiledProtocol
from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol
from aloha_env.dynamics.layout import ACK
from aloha_env.errors import whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_task
from aloha_env.support.arrays import FloatArray

_MOST_SLOTS = 6
_BAND = 3 * _MOST_SLOTS  # after each held slot's time, value and band


def _rates(scenario: Scenario) -> FloatArray:
    rates = np.array([user.arrival_rate for user in scenario.users])
    return rates if rates.all() else np.ones(scenario.num_users)


def _grid(scenario: Scenario) -> Grid:
    factors = (1, 1.1, 1.25, 1.5, 2, 3, 3.5, 0.75, 0.5, *(0.9, 0.6, 0.35) * scenario.is_family)
    frames = [int(np.ceil(factor * scenario.num_users / scenario.bands)) for factor in factors]
    return {"frame": frames, "step_size": [0.1, 0.5], "fill": [0.0, 1.0, 1.2] if np.ptp(_rates(scenario)) else 0.0}


def _slots_held(scenario: Scenario, settings: Settings) -> FloatArray:
    places, rates = whole_number("frame", settings["frame"], 1) * scenario.bands, _rates(scenario)
    return np.clip(np.floor(settings["fill"] * places * rates / rates.sum() + 1e-9), 1, _MOST_SLOTS)


def _sends(slot: Slot, memory: FloatArray, settings: Any, slots_held: int) -> bool:
    """A user sends in the slots that it holds of each `frame`, and moves a slot's value towards ±1 by `step_size`.

    It gives up a slot whose value falls below that of an untried one, 0, and takes another at random, on any band.
    """
    due, value, band = memory[:_MOST_SLOTS], memory[_MOST_SLOTS:], memory[2 * _MOST_SLOTS :]
    sends, draw = False, slot.random
    for held in range(slots_held):
        if due[held] == slot.now and slot.now > 0:  # `due` is the next time that a slot comes round, plus 1
            due[held] += settings.frame
            if slot.sent:
                value[held] += settings.step_size * ((1.0 if slot.heard == ACK else -1.0) - value[held])
        clashes = due[held] == slot.now + 1 and sends
        if slot.now == 0 or value[held] < 0 or clashes:
            wait, draw = divmod(draw * settings.frame, 1.0)
            band[held], draw = divmod(draw * slot.bands, 1.0)
            due[held], value[held] = slot.now + 1 + wait, 0.0
        if due[held] == slot.now + 1:
            sends, memory[_BAND] = True, band[held]
    return sends


def _band(slot: Slot, memory: FloatArray, settings: Any) -> float:
    return memory[_BAND]


@protocol(name="aloha-q", memory=_BAND + 1, settings=_grid, prepare=_slots_held, bands=_band)
def by_rate(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Users hold the share `fill` of the frame together, in proportion to their rates."""
    return _sends(slot, memory, settings, int(slot.prepared[slot.user]))


@protocol(name="aloha-q", memory=_BAND + 1, settings=_grid, bands=_band)
def one_slot_each(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    return _sends(slot, memory, settings, 1)


def aloha_q(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0, **settings: float) -> CompiledProtocol:
    loaded = load_task(scenario)
    return (one_slot_each if loaded.is_family else by_rate).tuned(loaded, calibrate, effort, **settings)
