"""What a user has been through, as far as it can know. It is counted from the user's own observations alone.

So this wait is not that of its record: a user who mishears an ACK cannot tell that its packet has left.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.airtime import since_last_chance
from aloha_env.dynamics.layout import ACK
from aloha_env.features.frames import FAILED, SUCCEEDED, FrameState, count_frames
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined
from aloha_env.support.records import Flag, Int, Short

LONGEST_QUEUE = 63
LONGEST_WAIT = 255


class Experience(FrameState):
    last_outcome: Short
    has_packet: Flag  # at its last chance to start
    waited: Short
    turns: Int  # modulo a round
    polls: Int  # those that followed no ACK
    # What it is told at the start.
    first_turn: Int
    first_state: Int  # the count `channel` in its lowest state


class Counting(NamedTuple):
    """What the counts need of a scenario."""

    is_slotted: bool
    round_slots: int
    common_turn: int
    frame: int
    """In turns, or 0 if frames are not counted."""


def counting_of(scenario: Scenario, frame: int) -> Counting:
    return Counting(scenario.is_slotted, round_slots(scenario), scenario.common_turn, frame)


def round_slots(scenario: Scenario) -> int:
    return math.ceil(scenario.num_agents / scenario.bands)


def tell(experiences: Array, scenario: Scenario, users: Array) -> None:
    """At the start. `users` holds the index of each one's user, or broadcasts to that."""
    first_states = np.cumsum([0, *(kind.channel.num_states for kind in scenario.kinds)])
    experiences["first_state"] = first_states[scenario.kind_of_user[users]]
    experiences["first_turn"] = np.searchsorted(scenario.agents, users) // scenario.bands * scenario.is_known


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
def count_chance(own: Experience, user: Any, clock: int, counting: Counting) -> None:
    """Whenever `user`, which has the observed fields of a `UserState`, may start."""
    sent, heard = since_last_chance(user, counting.is_slotted)
    heard_ack = heard == ACK
    has_packet = user.queue > 0
    own.last_outcome = FAILED - heard_ack if sent & own.has_packet else heard
    own.waited = min(own.waited + own.has_packet, LONGEST_WAIT) * (has_packet & (own.last_outcome != SUCCEEDED))
    own.has_packet = has_packet
    own.turns = _in_a_round(own.turns + 1, counting.round_slots)
    own.polls = _in_a_round(own.polls + (not heard_ack), counting.round_slots)
    if counting.frame:
        count_frames(own, own.last_outcome, has_packet, clock, counting.frame, counting.common_turn)


@inlined
def _in_a_round(count: int, period: int) -> int:
    """Quicker than a remainder, for a count from -period up to 2 · period."""
    return count + period * (int(count < 0) - int(count >= period))


@inlined
def counts_of(own: Experience, user: Any, counting: Counting) -> Counts:
    return Counts(
        outcome=own.last_outcome,
        queue=min(user.queue, LONGEST_QUEUE),
        waited=own.waited,
        until_turn=_in_a_round(own.first_turn + 1 - own.turns, counting.round_slots),
        until_poll=_in_a_round(own.first_turn + 1 - own.polls, counting.round_slots),
        channel=own.first_state + user.state,
    )
