"""When a user may start, if that is not in every slot. The slot and the policies that keep count all follow this.

The exported C is translated from it, so it uses only whole numbers, branches and calls.
"""

import math

from aloha_env.dynamics.fields import ACK, COLLISION, IDLE
from aloha_env.dynamics.state import Access, Listener
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.turns import TurnRule
from aloha_env.scenarios.user import User
from aloha_env.support.arrays import Long
from aloha_env.support.compiled import inlined

# Of `Listener.trust`. An ACK whose packet it heard adds 1.
TRUSTING = 32
TRUST_AFTER_A_COLLISION = 27  # at most
LEAST_TRUST = -1000  # after an ACK whose packet it did not hear
# The same under `Access.trusts_quickly`, where 0 is enough.
MOST_QUICK_TRUST = 16  # and the cost of an ACK whose packet it did not hear
LEAST_QUICK_TRUST = -64
COST_OF_A_COLLISION = 2
SLOT_OF_REST = 2**32  # in the units of `Listener.rest_owed`


def access_of(
    scenario: Scenario,
    whole_turns: bool = False,
    reads_place: bool = False,
    rule: TurnRule | None = None,
    trusts_quickly: bool = False,
) -> Access:
    """Where all hear each other, every chance to start begins a turn, and `whole_turns` changes nothing."""
    rule = rule or TurnRule.of(scenario)
    is_bound = whole_turns and rule.common_turn(scenario) > 1
    counts_turns = is_bound or reads_place or rule.by_acks
    return Access(
        senses=scenario.senses,
        gap_slots=scenario.gap_slots,
        turn=scenario.turn_slots * counts_turns,
        whole_turns=is_bound,
        short_turns=is_bound and rule.by_acks and scenario.senses,
        trusts_quickly=trusts_quickly,
        rests=scenario.has_duty_cycles,
    )


def rest_of_a_slot(user: User) -> int:
    """What each slot on the air adds to the user's `rest_owed`."""
    return math.floor((1 / user.duty_cycle - 1) * SLOT_OF_REST) if user.duty_cycle else 0


@inlined
def update_chance(user: Listener, access: Access, more_rest: Long, obeys: bool) -> None:
    """From its new observation: whether the user may start, and what has happened since it last could.

    `more_rest` is what the last slot has added to its rest. A legacy TDMA user `obeys` no carrier.
    """
    if access.short_turns and access.trusts_quickly:
        update_quick_trust(user)
    elif access.short_turns:
        update_trust(user)
    if user.may_start:
        user.chances += 1
        user.has_sent = False
        user.outcome = IDLE
    if has_just_sent(user):
        if not (user.has_sent and user.outcome == COLLISION):
            user.outcome = user.heard
        user.has_sent = True
        user.has_given_up = user.gave_up
    elif not user.has_sent and user.outcome != ACK and user.heard != IDLE:
        user.outcome = user.heard
    user.may_start = is_free(user.on_air, user.heard, access.senses & obeys)
    if access.gap_slots and obeys:
        keep_gap(user, access.gap_slots)
    if access.rests:
        user.rest_owed = user.rest_owed + more_rest if more_rest else max(user.rest_owed - SLOT_OF_REST, 0)
        user.may_start &= user.rest_owed == 0
    if access.turn:
        follow_turns(user, access)


@inlined
def has_just_sent(user: Listener) -> bool:
    """Whether the user's channel reached its threshold in the last slot."""
    return user.previous_state >= user.previous_threshold


@inlined
def update_trust(user: Listener) -> None:
    """Before the rest of `update_chance`. A collision may be with a hidden newcomer, who needs whole turns."""
    if user.may_start and user.outcome == COLLISION:
        user.trust = min(user.trust, TRUST_AFTER_A_COLLISION)
    if user.heard == ACK and user.chances > 1:  # it may have been switched on in the middle of a packet
        user.trust = min(user.trust + 1, TRUSTING) if heard_the_packet(user) else LEAST_TRUST


@inlined
def update_quick_trust(user: Listener) -> None:
    """Losses and missed ACKs sound like collisions, so only many of those take it below 0, and only just."""
    if user.may_start and user.outcome == COLLISION:
        user.trust = max(user.trust - COST_OF_A_COLLISION, min(user.trust, -1))
    if user.heard == ACK and user.chances > 1:
        lowered = max(user.trust - MOST_QUICK_TRUST, LEAST_QUICK_TRUST)
        user.trust = min(user.trust + 1, MOST_QUICK_TRUST) if heard_the_packet(user) else lowered


@inlined
def heard_the_packet(user: Listener) -> bool:
    """The one whose ACK has just come."""
    return has_just_sent(user) or (not user.may_start and (user.has_sent or user.outcome != IDLE))


@inlined
def keep_gap(user: Listener, gap_slots: int) -> None:
    """A user must hear `gap_slots` + 1 idle slots in a row on one band."""
    has_moved = (user.band != user.listened_on) & (user.chances > 1)
    user.listened_on = user.band
    still_left = gap_slots if has_moved else max(user.gap_left - 1, 0)
    user.gap_left = still_left if user.heard == IDLE else gap_slots + 1
    user.may_start &= user.gap_left == 0


@inlined
def follow_turns(user: Listener, access: Access) -> None:
    """Under carrier sense all hear an ACK, so a turn begins for all at the first chance after it."""
    place = user.turn_place + 1 if user.turn_place + 1 < access.turn else 0
    user.turn_place = access.turn - access.gap_slots - 1 if access.senses & (user.heard == ACK) else place
    user.turn_clock += 1 + user.turn_place - place
    if has_short_turns(user, access) and user.may_start and user.turn_place:
        user.turn_clock += access.turn - user.turn_place
        user.turn_place = 0
    user.may_start &= (user.turn_place == 0) | (not keeps_whole_turns(user, access))


@inlined
def has_short_turns(user: Listener, access: Access) -> bool:
    return access.short_turns and user.trust >= (0 if access.trusts_quickly else TRUSTING)


@inlined
def keeps_whole_turns(user: Listener, access: Access) -> bool:
    return access.whole_turns & (not user.ignores_turns)


@inlined
def is_free(on_air: int, heard: int, listens: bool) -> bool:
    """Whether a user may start, if it has no gap, rest or turn to wait for."""
    return (on_air == 0) & ((heard == IDLE) | (not listens))


@inlined
def moves_to_listen(user: Listener, band: int, last_band: int, senses: bool) -> bool:
    """Whether the user has chosen a band that it has not heard to be idle. At a reset all bands are."""
    return senses and band != last_band and user.chances > 0


# In a slotted network a user's last chance was the last slot.


@inlined
def sent_since_chance(user: Listener, is_slotted: bool) -> bool:
    return has_just_sent(user) if is_slotted else user.has_sent


@inlined
def heard_since_chance(user: Listener, is_slotted: bool) -> int:
    return user.heard if is_slotted else user.outcome


@inlined
def gave_up_since_chance(user: Listener, is_slotted: bool) -> bool:
    """Whether the user has reached its retry limit since its last chance."""
    return user.gave_up if is_slotted else user.has_sent & user.has_given_up
