"""What a user has been through, as far as it can know. It is counted from the user's own observations alone.

So this wait is not that of its record: a user who mishears an ACK cannot tell that its packet has left.
"""

from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.airtime import since_last_chance
from aloha_env.dynamics.layout import ACK
from aloha_env.dynamics.state import UserState
from aloha_env.features.frames import FAILED, FrameState
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.turns import TurnRule
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined
from aloha_env.support.records import Flag, Int

LONGEST_QUEUE = 63
LONGEST_WAIT = 255


class Experience(FrameState):
    last_outcome: Int
    has_packet: Flag  # at its last chance to start
    waited: Int
    until_turn: Int
    until_poll: Int
    first_state: Int  # the count `channel` in its lowest state


class Counting(NamedTuple):
    """What the counts need of a scenario."""

    is_slotted: bool
    round_slots: int
    common_turn: int
    frame: int
    """In turns, or 0 if frames are not counted."""
    follows_acks: bool
    """Whether a frame's turns are cut by the user's `turn_clock`, and not by its plain one."""


def counting_of(scenario: Scenario, frame: int, whole_turns: bool, rule: TurnRule | None = None) -> Counting:
    rule = rule or TurnRule.of(scenario)
    common_turn = rule.common_turn(scenario)
    follows_acks = (rule.by_acks or (whole_turns and common_turn > 1)) and not scenario.is_slotted
    return Counting(scenario.is_slotted, rule.round_slots(scenario), common_turn, frame, follows_acks)


@inlined
def turn_clock(user: UserState, clock: int, counting: Counting) -> int:
    return user.turn_clock if counting.follows_acks else clock


def round_slots(scenario: Scenario, rule: TurnRule | None = None) -> int:
    return (rule or TurnRule.of(scenario)).round_slots(scenario)


def tell(experiences: Array, scenario: Scenario, users: Array, rule: TurnRule | None) -> None:
    """At the start. `users` holds the index of each one's user, or broadcasts to that."""
    first_states = np.cumsum([0, *(kind.channel.num_states for kind in scenario.kinds)])
    experiences["first_state"] = first_states[scenario.kind_of_user[users]]
    first_turns = np.searchsorted(scenario.agents, users) // scenario.bands * scenario.is_known
    experiences["until_turn"] = experiences["until_poll"] = np.minimum(first_turns + 1, round_slots(scenario, rule))


class Counts(NamedTuple):
    """What a user knows at a chance to start. `input_tables` fills the same fields with a table for each count."""

    outcome: Any
    """Since its last chance: what it heard if it was silent, or else `SUCCEEDED` or `FAILED`."""
    queue: Any
    waited: Any
    """Chances with a packet and without a success."""
    until_turn: Any
    """Chances until a round robin comes to it."""
    until_poll: Any
    """The same for a round robin that stands still while packets get through."""
    channel: Any
    """Its channel state, after the states of all earlier kinds of user."""


@inlined
def count_chance(own: Experience, user: UserState, counting: Counting) -> None:
    """Whenever the user may start. Of its state, this reads only what it has observed."""
    sent, heard = since_last_chance(user, counting.is_slotted)
    heard_ack = heard == ACK
    has_packet = user.queue > 0
    goes_on_waiting = has_packet & (not (sent & heard_ack))
    own.last_outcome = FAILED - heard_ack if sent else heard
    own.waited = min(own.waited + own.has_packet, LONGEST_WAIT) * goes_on_waiting
    own.has_packet = has_packet
    own.until_turn = _counted_down(own.until_turn, True, counting.round_slots)
    own.until_poll = _counted_down(own.until_poll, not heard_ack, counting.round_slots)


@inlined
def _counted_down(count: int, moves: bool, period: int) -> int:
    lower = count - moves
    return lower if lower >= 0 else period - 1


@inlined
def counts_of(own: Experience, user: UserState) -> Counts:
    return Counts(
        outcome=own.last_outcome,
        queue=min(user.queue, LONGEST_QUEUE),
        waited=own.waited,
        until_turn=own.until_turn,
        until_poll=own.until_poll,
        channel=own.first_state + user.state,
    )
