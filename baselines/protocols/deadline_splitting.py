"""First-come first-served splitting (Gallager, 1978), over the time that packets have left.

Its window is measured from the present slot, so users need no common clock. They fall into step whenever the window
reaches its lowest or its highest place.
"""

from typing import Any

from aloha_env.agents.protocols.decisions import Slot, second_draw
from aloha_env.baselines.protocols.definition import Grid, protocol
from aloha_env.dynamics.fields import ACK, COLLISION
from aloha_env.errors import does_not_apply
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import inlined, records

_WHOLE, _FIRST_HALF, _SECOND_HALF = range(3)
_BACKLOG = 3


class _State:
    # The window, in slots left.
    edge: Real
    width: Real
    part: Real
    clock: Real  # of its last decision
    deadline: Real  # the most slots left that it has seen
    # Of its head packet.
    expiry: Real
    fraction: Real  # of a slot, which parts it from others that came in the same one
    passed: Real  # how many in a row the window had passed when they came to the head
    stamp: Real  # the expiry that it goes by, while that is `_BACKLOG` or more


_STATE = record_type(_State)


def _grid(scenario: Scenario) -> Grid:
    if not any(kind.deadline_slots for kind in scenario.kinds if not kind.legacy):
        raise does_not_apply("deadline-splitting", scenario, "it needs deadline_slots")
    turn = scenario.turn_slots
    return {
        "window": [turn * each for each in (2.0, 1.6, 2.5)],
        "floor": [turn * each for each in (2.0, 0.0, 1.0, 3.0, 5.0)],
        "narrowest": [turn * each for each in (0.2, 0.4, 0.8)],
        "late": [0.0, 0.1],
    }


@inlined
def _move_window(state: Any, heard: int, settings: Any) -> None:
    """A lost packet sounds like a collision, so it gives up on a window that has become too narrow."""
    if heard != COLLISION:
        state.edge += state.width
    if heard == ACK:
        state.part = _SECOND_HALF if state.part == _FIRST_HALF else _WHOLE
    elif heard == COLLISION or state.part == _FIRST_HALF:  # after an idle first half, the second would collide
        state.width /= 2
        state.part = _FIRST_HALF if state.width >= settings.narrowest else _WHOLE
    else:
        state.part = _WHOLE


@protocol(name="deadline-splitting", memory=field_count(_STATE), settings=_grid, feedback="ternary")
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Send if the head packet's time left lies in the window. After a collision, try the more urgent half first.

    A new window begins at least `floor` slots before the deadline, which leaves time to split it. A packet that the
    window has passed is sent with the probability `late`. A user with a backlog only ever has such packets at its
    head. If `late` is 0 it would starve, so it then goes by the time left of a new one.
    """
    state = records(memory, _STATE)[0]
    _move_window(state, slot.heard, settings)
    state.edge -= slot.clock - state.clock
    state.clock = slot.clock
    state.deadline = max(state.deadline, slot.slots_left)
    if state.part == _WHOLE:
        state.edge = max(min(state.edge, state.deadline - 1), min(settings.floor, state.deadline / 2))
        state.width = min(settings.window, state.deadline - state.edge)
    if slot.clock + slot.slots_left != state.expiry:
        state.expiry = slot.clock + slot.slots_left
        state.passed = state.passed + 1 if 0 < slot.slots_left <= state.edge and not settings.late else 0
        if state.passed < _BACKLOG:
            state.stamp = state.expiry
            state.fraction = second_draw(slot)
    if state.passed >= _BACKLOG and state.stamp - slot.clock - state.fraction <= state.edge:
        state.stamp = slot.clock + state.deadline
        state.fraction = second_draw(slot)
    time_left = state.stamp - slot.clock - state.fraction
    return bool(slot.random < settings.late if time_left <= state.edge else time_left <= state.edge + state.width)


deadline_splitting = rule.tuned
