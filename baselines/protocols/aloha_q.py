"""ALOHA-Q: each user learns which slots of a frame are its own."""

from typing import Any

import numpy as np

from aloha_env.agents.protocols.compiled import CompiledProtocol
from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol
from aloha_env.dynamics.fields import ACK
from aloha_env.errors import whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_task
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import records

_MOST_SLOTS = 6


class _Held:
    """One of a user's slots in the frame."""

    due: Real  # when it next comes round, plus 1
    value: Real
    band: Real


_HELD = record_type(_Held)
_MEMORY = 1 + _MOST_SLOTS * field_count(_HELD)  # the band of this slot's attempt, and then the held slots


def _rates(scenario: Scenario) -> FloatArray:
    rates = np.array([user.arrival_rate for user in scenario.users])
    return rates if rates.all() else np.ones(scenario.num_users)


def _grid(scenario: Scenario) -> Grid:
    factors = [1, 1.1, 1.25, 1.5, 2, 3, 3.5, 0.75, 0.5]
    if not scenario.is_known:  # most draws have fewer users than the most
        factors += [0.9, 0.6, 0.35]
    return {
        "frame": [int(np.ceil(factor * scenario.num_users / scenario.bands)) for factor in factors],
        "step_size": [0.1, 0.5],
        "fill": [0.0, 1.0, 1.2] if np.ptp(_rates(scenario)) else 0.0,
    }


def _slots_held(scenario: Scenario, settings: Settings) -> FloatArray:
    places = whole_number("frame", settings["frame"], 1) * scenario.bands
    rates = _rates(scenario)
    return np.clip(np.floor(settings["fill"] * places * rates / rates.sum() + 1e-9), 1, _MOST_SLOTS)


def _sends(slot: Slot, memory: FloatArray, settings: Any, slots_held: int) -> bool:
    """A user sends in the slots that it holds of each `frame`, and moves a slot's value towards ±1 by `step_size`.

    It gives up a slot whose value falls below that of an untried one, 0, and takes another at random, on any band.
    """
    sends = False
    draw = slot.random
    for held in records(memory[1:], _HELD)[:slots_held]:
        has_just_passed = held.due == slot.now and slot.now > 0
        if has_just_passed:
            held.due += settings.frame
            if slot.sent:
                reward = 1.0 if slot.heard == ACK else -1.0
                held.value += settings.step_size * (reward - held.value)
        is_held_twice = held.due == slot.now + 1 and sends
        if slot.now == 0 or held.value < 0 or is_held_twice:
            # The whole part of a scaled draw is one choice, and its fraction is a new draw.
            wait, draw = divmod(draw * settings.frame, 1.0)
            held.band, draw = divmod(draw * slot.bands, 1.0)
            held.due = slot.now + 1 + wait
            held.value = 0.0
        if held.due == slot.now + 1:
            sends = True
            memory[0] = held.band
    return sends


def _band(slot: Slot, memory: FloatArray, settings: Any) -> float:
    return memory[0]


@protocol(name="aloha-q", memory=_MEMORY, settings=_grid, prepare=_slots_held, bands=_band)
def by_rate(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Users hold the share `fill` of the frame together, in proportion to their rates."""
    return _sends(slot, memory, settings, int(slot.prepared[slot.user]))


@protocol(name="aloha-q", memory=_MEMORY, settings=_grid, bands=_band)
def one_slot_each(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    return _sends(slot, memory, settings, 1)


def aloha_q(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0, **settings: float) -> CompiledProtocol:
    loaded = load_task(scenario)
    return (by_rate if loaded.is_known else one_slot_each).tuned(loaded, calibrate, effort, **settings)
