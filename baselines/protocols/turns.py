"""Turns: stretches of time that hold at most one packet, and that all users agree on.

Where all hear each other, a turn is whatever lies between two chances to start. Otherwise the clock cuts them, or
without a common one, the last ACK.
"""

from typing import Any

from aloha_env.agents.protocols.decisions import Slot
from aloha_env.dynamics.fields import ACK, IDLE
from aloha_env.errors import does_not_apply
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Real
from aloha_env.support.compiled import inlined

_MOST_USERS = 256  # on a band


class TurnState:
    """Of the turn that is going on, or of the last one when a new one begins."""

    sent: Real
    heard: Real
    is_over: Real


def turn_length(scenario: Scenario, name: str) -> int:
    """A turn begins when the clock is a multiple of this."""
    if not scenario.has_fixed_packets:
        raise does_not_apply(name, scenario, "it needs fixed packets")
    return scenario.common_turn


def require_few_users(scenario: Scenario, name: str) -> None:
    """For protocols whose users keep a frame with a turn for each."""
    if scenario.num_users > _MOST_USERS * scenario.bands:
        raise does_not_apply(name, scenario, f"it is for up to {_MOST_USERS} users on a band")


@inlined
def begins_a_turn(state: Any, slot: Slot, length: int) -> bool:
    """It also adds this slot's news to the `TurnState`."""
    if state.is_over:
        state.sent = 0
        state.heard = IDLE
    if slot.sent:
        state.sent = 1
        state.heard = slot.heard
    elif not state.sent and state.heard != ACK and slot.heard != IDLE:
        state.heard = slot.heard
    state.is_over = slot.turn_clock % length == 0
    return bool(state.is_over)
