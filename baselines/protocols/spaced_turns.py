"""Users hold evenly spaced turns of a frame. Evolution found the idea, and each case here has its own probability."""

import math
from typing import Any

from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol, with_stored_settings
from aloha_env.baselines.protocols.tuning import between
from aloha_env.baselines.protocols.turns import TurnState, begins_a_turn, require_few_users, turn_length
from aloha_env.dynamics.fields import ACK, IDLE
from aloha_env.features.selection import usual_frame
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import inlined, records

# What a user knows of each turn of the frame. A doubtful one was in use before, and may be free now. After a failure
# there, one that it held is lost, and any other is tried.
_UNKNOWN, _FREE, _DOUBTFUL, _TAKEN, _TRIED, _LOST, _HELD = range(7)
_REMEMBERED_TRIES = 6
_FIRMEST = 0.9  # below 1, so that two users never collide in one turn for ever


class _State(TurnState):
    position: Real  # of this turn in the frame
    held: Real  # how many turns
    waited: Real  # turns since its last success
    samples: Real  # of the pressure, since it last missed a turn
    pressure: Real  # the share of recent turns that were in use, or if it hears no others, of its tries that failed


_STATE = record_type(_State)
_FIELDS = field_count(_STATE)


def _grid(scenario: Scenario) -> Grid:
    require_few_users(scenario, "spaced-turns")
    hears_others = scenario.feedback != "ack"
    return {
        "turn": turn_length(scenario, "spaced-turns"),
        "hears_others": int(hears_others),
        "hears_when_away": int(scenario.senses),
        "quarter_frame": math.ceil(usual_frame(scenario) / 4),
        # For a user who holds no turn, by what it knows of this one.
        "first_unknown": between(0.05, 3.0),
        "first_free": between(0.15, 1.5),
        "first_doubtful": between(0.03, 0.9),
        "first_taken": between(0.00001, 0.1),
        "first_tried": between(0.0, 1.0),
        "first_lost": between(0.5, 1.0),
        # For an unknown turn that lies opposite a free one, which is half a frame away.
        "first_guessed": between(0.3, 20.0) if hears_others else 0.0,
        # For a turn opposite one that it holds.
        "opposite_free": between(0.5, 1.5),
        "opposite_doubtful": between(0.02, 0.8),
        "opposite_tried": between(0.0, 0.9),
        "opposite_lost": between(0.1, 1.0),
        # Factors on those, a quarter of a frame from one that it holds, and anywhere else.
        "quarter": between(0.02, 2.0) if hears_others else 0.0,
        "elsewhere": between(0.002, 0.5) if hears_others else 0.0,
        # How much the pressure deters it: in a turn that it has not heard, opposite its own, and anywhere else.
        "first_caution": between(0.0, 10.0),
        "opposite_caution": between(0.0, 8.0),
        "caution": between(0.0, 16.0) if hears_others else 0.0,
        # That it lets go of a spare turn: one with none opposite, and any under full pressure.
        "release": between(0.02, 0.9),
        "yielding": between(0.02, 2.0),
    }


def _memory(scenario: Scenario, settings: Settings) -> int:
    return _FIELDS + 4 * max(int(settings["quarter_frame"]), 1)


@inlined
def _learned(state: Any, known: float, has_packet: bool, settings: Any) -> float:
    """What it now knows of the turn that has ended."""
    if state.sent:
        return _HELD if state.heard == ACK else _LOST if known == _HELD else _TRIED
    if not has_packet and not settings.hears_when_away:
        return _UNKNOWN
    if settings.hears_others:
        seems_taken = state.heard != IDLE
    elif known == _UNKNOWN:
        return _UNKNOWN
    else:
        seems_taken = known >= _TRIED
    return _TAKEN if seems_taken else _DOUBTFUL if known == _TAKEN else _FREE


@inlined
def _feel_pressure(state: Any, known: float, frame: int, settings: Any) -> None:
    """A newcomer's follows its first turns quickly."""
    if settings.hears_others:
        state.samples = 0 if known == _UNKNOWN else min(state.samples + 1, frame)
        state.pressure += (state.samples > 0) * ((state.heard != IDLE) - state.pressure) / (state.samples + 3)
    elif state.sent:
        state.pressure += ((known != _HELD) - state.pressure) / _REMEMBERED_TRIES


@inlined
def _first_chance(state: Any, known: float, opposite: float, settings: Any) -> float:
    """For a user who holds no turn. Only after a long wait does it fight for one that is taken."""
    if known == _TAKEN:
        return float(settings.first_taken * (state.waited / (2 * settings.quarter_frame)) ** 2)
    if known >= _TRIED:
        return float(settings.first_tried if known == _TRIED else settings.first_lost)
    if known == _UNKNOWN:
        chance = settings.first_guessed if opposite == _FREE and settings.hears_others else settings.first_unknown
    else:
        chance = settings.first_free if known == _FREE else settings.first_doubtful
    is_blind = known == _UNKNOWN or not settings.hears_others
    return float(chance * math.exp(-settings.first_caution * state.pressure) if is_blind else chance)


@inlined
def _opposite_chance(known: float, settings: Any) -> float:
    if known <= _FREE:
        return float(settings.opposite_free)
    if known == _DOUBTFUL:
        return float(settings.opposite_doubtful)
    return float(settings.opposite_tried if known == _TRIED else settings.opposite_lost if known == _LOST else 0.0)


@inlined
def _further_chance(state: Any, frame: FloatArray, position: int, settings: Any) -> float:
    """For a user who holds some turns."""
    chance = _opposite_chance(frame[position], settings)
    if not chance:
        return 0.0
    if frame[position - len(frame) // 2] == _HELD:
        excess = max(state.pressure - 0.5 * settings.hears_others, 0.0)
        return chance * math.exp(-settings.opposite_caution * excess)
    quarter = len(frame) // 4
    is_at_a_quarter = frame[position - quarter] == _HELD or frame[position + quarter - len(frame)] == _HELD
    chance *= settings.quarter if is_at_a_quarter else settings.elsewhere
    return float(chance * state.waited / quarter * math.exp(settings.caution * (0.5 - state.pressure)))


@protocol(name="spaced-turns", memory=_memory, settings=_grid)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Send a frame after each success. Try other turns by what happened there, and best opposite one that it holds."""
    state = records(memory, _STATE)[0]
    if not begins_a_turn(state, slot, settings.turn):
        return False
    frame = memory[_FIELDS : _FIELDS + 4 * max(int(settings.quarter_frame), 1)]
    last = int(state.position)
    known = _learned(state, frame[last], slot.queue > 0, settings)
    state.held += int(known == _HELD) - int(frame[last] == _HELD)
    frame[last] = known
    _feel_pressure(state, known, len(frame), settings)
    position = (last + 1 if settings.turn == 1 else slot.turn_clock // settings.turn) % len(frame)
    state.position = position
    state.waited = 0 if not slot.queue else 1 if known == _HELD else state.waited + 1

    if not slot.queue:
        return False
    opposite = frame[position - len(frame) // 2]
    if frame[position] == _HELD:
        crowding = state.pressure**16 if settings.hears_others else state.pressure**2
        leaving = settings.yielding * crowding + settings.release * (opposite != _HELD)
        return bool(state.held == 1 or slot.random >= leaving)
    if state.held:
        chance = _further_chance(state, frame, position, settings)
    else:
        chance = _first_chance(state, frame[position], opposite, settings)
    return bool(slot.random < min(chance, 1.0 if frame[position] <= _FREE else _FIRMEST))


spaced_turns = with_stored_settings(rule)
