"""What a slot adds for packets that take several slots, and for users who listen before they talk."""

from aloha_env.dynamics.layout import ACK, COLLISION, IDLE
from aloha_env.dynamics.state import Access, Band, Held, Kind, Parameters, UserState
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.turns import TurnRule
from aloha_env.support.compiled import inlined

# Of `UserState.trust`. An ACK whose packet it heard adds 1.
TRUSTING = 32
TRUST_AFTER_A_COLLISION = 27  # at most
LEAST_TRUST = -1000  # after an ACK whose packet it did not hear


def access_of(
    scenario: Scenario, whole_turns: bool = False, reads_place: bool = False, rule: TurnRule | None = None
) -> Access:
    """Where all hear each other, every chance to start begins a turn, and `whole_turns` changes nothing."""
    rule = rule or TurnRule.of(scenario)
    is_bound = whole_turns and rule.common_turn(scenario) > 1
    counts_turns = is_bound or reads_place or rule.by_acks
    turn = scenario.turn_slots * counts_turns
    return Access(scenario.senses, scenario.gap_slots, turn, is_bound, is_bound and rule.by_acks and scenario.senses)


@inlined
def start_or_go_on(user: UserState, held: Held, kind: Kind, parameters: Parameters) -> None:
    """2. The action of a user who may not start is replaced by what it is doing already."""
    if user.may_start:
        if moves_to_listen(user, held.band, parameters.access.senses):
            user.attempt = False
            user.threshold = kind.states
            user.power = 0.0
        user.on_air = parameters.packet_slots * user.attempt
        user.is_intact = True
        held.power = user.power
        held.band = user.band
    else:
        user.attempt = user.on_air > 0
        user.threshold = 0 if user.attempt else kind.states
        user.power = held.power * user.attempt
        user.band = held.band


@inlined
def moves_to_listen(user: UserState, last_band: int, senses: bool) -> bool:
    """Whether it has chosen a band that it has not heard to be idle. At a reset all bands are."""
    return senses and user.band != last_band and user.chances > 0


@inlined
def carry(user: UserState, band: Band, kind: Kind, is_decodable: bool) -> None:
    """3. A packet on the air must be decodable in each of its slots."""
    user.is_intact &= is_decodable
    user.on_air -= 1
    band.delivers |= has_arrived(user)
    band.busy_zones |= kind.zone
    band.is_heard_by_all |= kind.zone == 0


@inlined
def has_arrived(user: UserState) -> bool:
    """For a user who is on the air in this slot."""
    return user.is_intact & (user.on_air == 0)


@inlined
def sensed(band: Band, kind: Kind) -> int:
    """6. The access point's ACK reaches all. Short of that, a listener knows only of the senders that it can hear."""
    if band.delivers:
        return ACK
    is_busy = band.is_heard_by_all | (band.busy_zones & ~kind.hidden_zones != 0)
    return COLLISION if is_busy else IDLE


@inlined
def update_chance(user: UserState, access: Access, obeys: bool = True) -> None:
    """From its new observation alone: whether it may start, and what has happened since it last could.

    A legacy TDMA user does not listen before it talks, so it `obeys` no carrier.
    """
    if access.short_turns:
        update_trust(user)
    if user.may_start:
        user.chances += 1
        user.has_sent = False
        user.outcome = IDLE
    if user.previous_state >= user.previous_threshold:
        if not (user.has_sent and user.outcome == COLLISION):
            user.outcome = user.heard
        user.has_sent = True
        user.has_given_up = user.gave_up
    elif not user.has_sent and user.outcome != ACK and user.heard != IDLE:
        user.outcome = user.heard
    user.may_start = is_free(user.on_air, user.heard, access.senses & obeys)
    if access.gap_slots and obeys:
        keep_gap(user, access.gap_slots)
    if access.turn:
        follow_turns(user, access)


@inlined
def update_trust(user: UserState) -> None:
    """Before the rest of `update_chance`. A collision may be with a hidden newcomer, who needs whole turns."""
    sends = user.previous_state >= user.previous_threshold
    if user.may_start and user.outcome == COLLISION:
        user.trust = min(user.trust, TRUST_AFTER_A_COLLISION)
    if user.heard == ACK and user.chances > 1:  # it may have been switched on in the middle of a packet
        was_heard = sends or (not user.may_start and (user.has_sent or user.outcome != IDLE))
        user.trust = min(user.trust + 1, TRUSTING) if was_heard else LEAST_TRUST


@inlined
def keep_gap(user: UserState, gap_slots: int) -> None:
    """It must hear `gap_slots` + 1 idle slots in a row on one band."""
    has_moved = (user.band != user.listened_on) & (user.chances > 1)
    user.listened_on = user.band
    still_left = gap_slots if has_moved else max(user.gap_left - 1, 0)
    user.gap_left = still_left if user.heard == IDLE else gap_slots + 1
    user.may_start &= user.gap_left == 0


@inlined
def follow_turns(user: UserState, access: Access) -> None:
    """Under carrier sense all hear an ACK, so a turn begins for all at the first chance after it."""
    place = user.turn_place + 1 if user.turn_place + 1 < access.turn else 0
    user.turn_place = access.turn - access.gap_slots - 1 if access.senses & (user.heard == ACK) else place
    user.turn_clock += 1 + user.turn_place - place
    if access.short_turns and user.may_start and user.turn_place and user.trust >= TRUSTING:
        user.turn_clock += access.turn - user.turn_place
        user.turn_place = 0
    is_bound = access.whole_turns & user.is_agent & (not user.ignores_turns)
    user.may_start &= (user.turn_place == 0) | (not is_bound)


@inlined
def is_free(on_air: int, heard: int, listens: bool) -> bool:
    """Whether a user may start."""
    return (on_air == 0) & ((heard == IDLE) | (not listens))


@inlined
def since_last_chance(user: UserState, is_slotted: bool) -> tuple[bool, int]:
    """Whether it sent, and what it heard. In a slotted network its last chance was the last slot."""
    if is_slotted:
        return user.previous_state >= user.previous_threshold, user.heard
    return user.has_sent, user.outcome


@inlined
def has_given_up(user: UserState, is_slotted: bool) -> bool:
    """Whether it has reached its retry limit since its last chance."""
    return user.gave_up if is_slotted else user.has_sent & user.has_given_up
