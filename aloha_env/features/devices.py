"""Counts for real devices: of the head packet, and of the time since the last ACK."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.airtime import has_given_up
from aloha_env.dynamics.state import UserState
from aloha_env.features.cycles import one_hot
from aloha_env.features.frames import FAILED, SUCCEEDED
from aloha_env.support.compiled import inlined
from aloha_env.support.records import Long, Short

MOST_SLOTS_LEFT = 63
MOST_TRIES = 7
LAST_PLACE = 63
_DEADLINES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)


class DeviceState:
    tries: Short
    expiry: Long  # the slot at which its head packet is too late, which tells it from the next one


class DeviceCounts(NamedTuple):
    """`device_tables` fills the same fields with a table for each count."""

    slots_left: Any
    tries: Any
    """The failed attempts of its head packet."""
    turn_place: Any
    """The slots since a turn began. Under carrier sense, turns are counted from the last ACK."""


@cache
def device_tables() -> DeviceCounts:
    slots = np.arange(MOST_SLOTS_LEFT + 1)
    at_least = np.take(_DEADLINES, np.searchsorted(_DEADLINES, slots, side="right") - 1)
    return DeviceCounts(
        slots_left={"time_left": np.log2(1 + slots) / 3} | {f"slots_left={low}": at_least == low for low in _DEADLINES},
        tries=one_hot("tries", range(MOST_TRIES + 1)),
        turn_place=one_hot("turn_place", range(LAST_PLACE + 1)),
    )


@inlined
def count_tries(state: DeviceState, user: UserState, outcome: int, clock: int, is_slotted: bool) -> None:
    """At a chance to start."""
    expiry = (clock + user.slots_left) * (user.slots_left > 0)
    has_left = (outcome == SUCCEEDED) | has_given_up(user, is_slotted) | (expiry != state.expiry) | (user.queue == 0)
    state.tries = 0 if has_left else min(state.tries + (outcome == FAILED), MOST_TRIES)
    state.expiry = expiry


@inlined
def device_counts(state: DeviceState, user: UserState) -> DeviceCounts:
    return DeviceCounts(min(user.slots_left, MOST_SLOTS_LEFT), state.tries, min(user.turn_place, LAST_PLACE))
