"""Reservation ALOHA in which a user may hold several turns of the frame, and weighs each by the wait that it saves."""

import math
from typing import Any

from aloha_env.agents.protocols.decisions import Slot, second_draw
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol
from aloha_env.baselines.protocols.turns import TurnState, begins_a_turn, require_few_users, turn_length
from aloha_env.dynamics.fields import ACK, IDLE
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import inlined, records

_UNKNOWN, _FREE, _TAKEN, _HELD = range(4)  # what a user knows of each turn of the frame
_OWN_FATE, _WHILE_BUSY, _ALWAYS = range(3)  # what it hears
_CROWD = 64  # so many users, who all get bolder as they wait, could jam a band for good
_FIRMEST_HOLD = 0.9  # below 1, so that two users never collide in one turn for ever


class _State(TurnState):
    position: Real  # of this turn in the frame
    held: Real  # how many turns
    waited: Real  # turns since its last success
    ahead: Real  # turns until the next that it holds
    worth: Real  # of this turn


_STATE = record_type(_State)
_FIELDS = field_count(_STATE)


def _grid(scenario: Scenario) -> Grid:
    require_few_users(scenario, "reservation")
    users = scenario.num_users / scenario.bands
    return {
        "turn": turn_length(scenario, "reservation"),
        "hears": _OWN_FATE if scenario.feedback == "ack" else _ALWAYS if scenario.senses else _WHILE_BUSY,
        "frame": [math.ceil(share * users) for share in (0.65, 0.4, 0.55, 0.8, 1, 1.3)],
        "first": [0.35, 0.08, 0.035],
        "more": [0.025, 0.004, 0.0004],
        "grab": [0.07, 0.015],
        "keep": [0.5, 0.0],
        "boldest": 0.4 if users <= _CROWD else 1 / users,
    }


def _memory(scenario: Scenario, settings: Settings) -> int:
    return _FIELDS + max(int(settings["frame"]), 1)


@inlined
def _learned(state: Any, known: float, has_packet: bool, draw: float, settings: Any) -> float:
    """What it now knows of the turn that has ended. After a failure, the user who needs a turn more stays."""
    if state.sent and state.heard == ACK:
        return _HELD
    if state.sent:
        return _HELD if known == _HELD and draw < min(settings.keep * math.sqrt(state.worth), _FIRMEST_HOLD) else _TAKEN
    if not has_packet and settings.hears != _ALWAYS:
        return _UNKNOWN
    if settings.hears == _OWN_FATE:
        return known
    return _FREE if state.heard == IDLE else _TAKEN


@inlined
def _turns_to_the_next_held(frame: FloatArray, position: int) -> int:
    for turns in range(1, len(frame)):
        if frame[(position + turns) % len(frame)] == _HELD:
            return turns
    return len(frame)


@protocol(name="reservation", memory=_memory, settings=_grid)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Send in the turns that it holds. Try any other with a probability in proportion to that turn's worth.

    The worth is the time since its last success, times that until its next turn. The sum of its waits falls by as much.
    """
    state = records(memory, _STATE)[0]
    if not begins_a_turn(state, slot, settings.turn):
        return False
    frame = memory[_FIELDS : _FIELDS + max(int(settings.frame), 1)]
    last = int(state.position)
    other_draw = second_draw(slot)
    known = _learned(state, frame[last], slot.queue > 0, other_draw, settings)
    state.held += int(known == _HELD) - int(frame[last] == _HELD)
    frame[last] = known
    position = (last + 1 if settings.turn == 1 else slot.turn_clock // settings.turn) % len(frame)
    state.position = position

    has_delivered = state.sent and state.heard == ACK
    state.waited = 0 if not slot.queue else 1 if has_delivered else state.waited + 1
    state.ahead -= 1
    if not state.held:
        state.ahead = len(frame)
    elif state.sent or state.ahead <= 0:
        state.ahead = _turns_to_the_next_held(frame, position)
    state.worth = state.waited * state.ahead / (len(frame) / 2) ** 2
    if frame[position] == _HELD:
        return True
    is_free = frame[position] == _FREE or (frame[position] == _UNKNOWN and settings.hears == _OWN_FATE)
    eagerness = settings.more if state.held else settings.first
    return slot.random < min(state.worth * eagerness * (1.0 if is_free else settings.grab), settings.boldest)


reservation = rule.tuned
