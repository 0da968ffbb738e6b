"""One slot of any scenario. The stages and their numbers are those of "One slot" in the manual's model page.

Numba compiles all of it. It uses `&` and `|` on truth values where a branch would be a coin toss for the processor.
"""

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from aloha_env.dynamics import streams
from aloha_env.dynamics.chances import moves_to_listen, update_chance
from aloha_env.dynamics.fields import ACK, COLLISION, IDLE
from aloha_env.dynamics.legacy_users import decide_by_rule
from aloha_env.dynamics.processes import advance_traffic, arrival_limit, next_row, offered
from aloha_env.dynamics.records import give_up
from aloha_env.dynamics.rewards import note_for_reward, reward
from aloha_env.dynamics.state import TDMA, Band, Batch, Catalogue, Held, Kind, Parameters, UserState, is_basic
from aloha_env.objectives.totals import ARRIVALS, FRESH, FULL
from aloha_env.scenarios import link
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, shared, unsigned

_T = TypeVar("_T")
service_rate = inlined(link.service_rate)


@shared
def play_slot(batch: Batch, index: int) -> None:
    """Play network `index` in place. Step 1 is the caller's: each agent comes with its threshold, power and band."""
    play_users(batch, index, everybody(batch), note_for_reward, batch.parameters.keeps_records)
    reward(batch, index)


@inlined
def everybody(batch: Batch) -> range:
    return range(unsigned(batch.users.shape[1]))


@inlined
def play_users(
    batch: Batch, index: int, playing: Iterable[int], note: Callable[[_T, Batch, int, int], None], notes: _T
) -> None:
    """Steps 1 to 7, for the users with these indices. `note(notes, batch, index, k)` follows those of each."""
    parameters = batch.parameters
    catalogue = batch.catalogue
    users = batch.users[index]
    bands = batch.bands[index]
    counter = batch.counters[index]
    is_slotted = is_basic(batch) or parameters.is_slotted
    if parameters.has_legacy:
        for k in playing:
            if users[k].present and not (users[k].is_agent or users[k].off_for):
                draw = streams.further_draw(bits_of(users[k], counter), streams.FOR_A_RULE)
                decide_by_rule(users[k], batch.legacy_states[index, k], draw, catalogue, parameters)
    clear_bands(bands)
    for k in playing:
        user = users[k]
        if user.present:
            kind = kind_of(user, catalogue)
            attempt(user, kind, parameters)
            if not is_slotted:
                start_or_go_on(user, batch.held[index, k], kind, parameters)
            if user.attempt:
                if not is_basic(batch) and kind.packet_loss and user.may_start:  # a loss is settled at the start
                    user.is_lost = streams.further_draw(bits_of(user, counter), streams.FOR_A_LOSS) < kind.packet_loss
                occupy(bands[unsigned(user.band)], user, kind, catalogue)
    if not is_slotted:  # step 3 comes first for all senders, since what a listener hears depends on their fate
        for k in playing:
            if users[k].attempt:
                carry(users[k], bands[unsigned(users[k].band)], catalogue, parameters)
    for k in playing:
        user = users[k]
        if user.present:
            if not is_basic(batch) and user.off_for:
                stay_off(user, bits_of(user, counter), catalogue, parameters.buffer_size)
            else:
                finish_slot(batch, index, k, user, bands[unsigned(user.band)], bits_of(user, counter))
            note(notes, batch, index, k)
    move_on(batch, index, 1)


@inlined
def bits_of(user: UserState, counter: np.uint64) -> np.uint64:
    """All of a user's random draws in a slot come from these, so they never depend on anybody's action."""
    return streams.scramble(counter + np.uint64(user.rank) * streams.INCREMENT)


@inlined
def move_on(batch: Batch, index: int, slots: int) -> None:
    """The network's clock, and its random stream, from which each present user takes one number in a slot."""
    batch.clocks[index] += slots
    batch.counters[index] += np.uint64(slots * batch.users[index, -1].rank) * streams.INCREMENT


@inlined
def finish_slot(batch: Batch, index: int, k: int, user: UserState, band: Band, bits: np.uint64) -> None:
    """Steps 3 to 7 of user `k`."""
    parameters = batch.parameters
    catalogue = batch.catalogue
    is_slotted = is_basic(batch) or parameters.is_slotted
    gives_up = not is_basic(batch) and parameters.gives_up
    kind = kind_of(user, catalogue)
    queue_draw = streams.low_half(bits)
    fading_draw = streams.high_half(bits)
    arrival_chance = advance_traffic(user, kind, bits)
    clear_outcome(user)
    if user.attempt:
        received = signal(user, kind, catalogue)
        user.decoded = is_decodable(user, received, band, kind, parameters) if is_slotted else has_arrived(user)
        serve(user, received, arrival_chance, queue_draw, parameters)
    if gives_up:
        give_up(user, batch.records[index, k], batch.arrival_slots[index, k], kind, batch.clocks[index])
    if kind.supply == ARRIVALS:
        arrive(user, arrival_limit(kind, arrival_chance), queue_draw, parameters)
    else:
        refill(user, kind, parameters)
    if gives_up:
        user.slots_left *= user.queue > 0
    hear(user, band, bits, kind, parameters, not is_slotted and parameters.access.senses)
    fade(user, fading_draw, kind, catalogue)
    if not is_slotted:
        user.on_air *= user.queue > 0  # a session that ends cuts its packet off
        update_chance(user, parameters.access, kind.rest_of_a_slot * user.attempt, kind.rule != TDMA)


@inlined
def stay_off(user: UserState, bits: np.uint64, catalogue: Catalogue, buffer_size: int) -> None:
    """In place of steps 3 to 7. The user's traffic and channel move on, and it observes what it would at a reset."""
    kind = kind_of(user, catalogue)
    advance_traffic(user, kind, bits)
    user.threshold = kind.states
    user.band = kind.band
    fade(user, streams.high_half(bits), kind, catalogue)
    user.off_for -= 1
    if not user.off_for:
        user.may_start = True
        user.queue = offered(kind, user.traffic_state, buffer_size)


@inlined
def kind_of(user: UserState, catalogue: Catalogue) -> Kind:
    return catalogue.kinds[unsigned(user.kind)]


@inlined
def signal(user: UserState, kind: Kind, catalogue: Catalogue) -> float:
    """The received power P·H."""
    return user.power * catalogue.gains[unsigned(kind.first_row + user.state)]


@inlined
def clear_bands(bands: Array) -> None:
    for place in range(unsigned(len(bands))):
        band = bands[place]
        band.attempts = band.starts = band.failures = 0
        band.received = 0.0
        band.delivers = band.is_heard_by_all = False
        band.busy_zones = np.uint64(0)


@inlined
def clear_outcome(user: UserState) -> None:
    user.queue_before = user.queue
    user.decoded = False
    user.service = 0.0
    user.departure = False


@inlined
def attempt(user: UserState, kind: Kind, parameters: Parameters) -> None:
    """2. A user sends if its channel reaches its threshold. Only an attempt spends power."""
    user.threshold = min(user.threshold, kind.states)
    user.attempt = attempts(user.state, user.threshold, user.queue, user.power, parameters.dominant)
    if user.attempt:
        user.power = min(max(user.power, 0.0), parameters.peak_power)  # it may pass its range by a rounding error
    else:
        user.power = 0.0


@inlined
def attempts(state: int, threshold: int, queue: int, power: float, dominant: bool) -> bool:
    """In the actual system an attempt also needs a packet and some power."""
    can_send = (queue > 0) & (power > 0.0)
    return (state >= threshold) & (dominant | can_send)


@inlined
def start_or_go_on(user: UserState, held: Held, kind: Kind, parameters: Parameters) -> None:
    """2. The action of a user who may not start is replaced by what it is doing already."""
    if user.may_start:
        if moves_to_listen(user, user.band, held.band, parameters.access.senses):
            user.attempt = False
            user.threshold = kind.states
            user.power = 0.0
        user.on_air = kind.packet_slots * user.attempt
        user.is_intact = True
        held.power = user.power
        held.band = user.band
    else:
        go_on(user, held, kind)


@inlined
def go_on(user: UserState, held: Held, kind: Kind) -> None:
    user.attempt = user.on_air > 0
    user.threshold = 0 if user.attempt else kind.states
    user.power = held.power * user.attempt
    user.band = held.band


@inlined
def occupy(band: Band, sender: UserState, kind: Kind, catalogue: Catalogue) -> None:
    received = signal(sender, kind, catalogue)
    band.attempts += 1
    band.received += received
    band.failures += sender.is_lost | (received < kind.needed_signal)


@inlined
def carry(sender: UserState, band: Band, catalogue: Catalogue, parameters: Parameters) -> None:
    """3. A packet on the air must be decodable in each of its slots."""
    kind = kind_of(sender, catalogue)
    sender.is_intact &= is_decodable(sender, signal(sender, kind, catalogue), band, kind, parameters)
    sender.on_air -= 1
    band.starts += sender.may_start
    band.delivers |= has_arrived(sender)
    make_heard(band, kind)


@inlined
def make_heard(band: Band, sender: Kind) -> None:
    band.busy_zones |= sender.zone
    band.is_heard_by_all |= sender.zone == 0


@inlined
def has_arrived(sender: UserState) -> bool:
    return sender.is_intact & (sender.on_air == 0)


@inlined
def is_decodable(user: UserState, received: float, band: Band, kind: Kind, parameters: Parameters) -> bool:
    """3. An attempt is decoded if it is alone or captured. A fixed packet must also be strong enough, and not lost."""
    has_capture = parameters.capture_margin != 0.0
    if user.is_lost or (band.attempts > 1 and not has_capture):
        return False
    if parameters.fixed_packets:
        interference = band.received - received
        return received >= kind.needed_signal * (1.0 + interference)
    return band.attempts == 1 or is_captured(received, band.received, parameters.capture_margin)


@inlined
def is_captured(received: float, all_received: float, margin: float) -> bool:
    """Whether the rate that a sender chose, with the margin, is one that the channel carries despite the others."""
    interference = all_received - received
    return margin * math.log1p(received) <= math.log1p(received / (1.0 + interference))


@inlined
def serve(user: UserState, received: float, arrival_chance: float, draw: np.uint64, parameters: Parameters) -> None:
    """4. A decoded fixed packet leaves. An exponential one does with probability μτ."""
    if not user.decoded or user.queue == 0:
        return
    if parameters.fixed_packets:
        user.service = 1.0
        user.departure = True
    else:
        # One draw decides both events. Its lowest values bring an arrival, and the next ones a departure.
        user.service = min(service_rate(received, parameters.service_scale), 1.0 - arrival_chance)
        arrivals_end = streams.draw_limit(arrival_chance)
        user.departure = bool(arrivals_end <= draw < arrivals_end + streams.draw_limit(user.service))
    user.queue -= user.departure


@inlined
def arrive(user: UserState, limit: np.uint64, draw: np.uint64, parameters: Parameters) -> None:
    """5. A packet arrives if the draw is below the limit, and is dropped if the buffer is full."""
    user.arrival = user.drop = False
    if draw < limit:
        user.arrival = True
        user.drop = user.queue == parameters.buffer_size
        user.queue += not user.drop


@inlined
def refill(user: UserState, kind: Kind, parameters: Parameters) -> None:
    """5. Or a new packet replaces the one that left or grew stale. Between sessions a user has none."""
    user.arrival = user.departure | user.gave_up | ((kind.supply == FRESH) & (user.on_air == 0))
    user.queue = offered(kind, user.traffic_state, parameters.buffer_size)


@inlined
def hear(user: UserState, band: Band, bits: np.uint64, kind: Kind, parameters: Parameters, senses: bool) -> None:
    """6. The feedback tells what happened on the band, or only a sender's own fate. Then it may be misheard."""
    hears_only_itself = parameters.ack_only or (senses and user.attempt)
    if hears_only_itself:
        user.heard = own_fate(user)
    else:
        user.heard = sensed(band, kind) if senses else band_outcome(band)
    if parameters.feedback_error > 0.0:
        mishear(user, streams.side_draws(bits).feedback, hears_only_itself, parameters)
    if is_between_sessions(user, kind) and not senses:
        user.heard = IDLE


@inlined
def own_fate(user: UserState) -> int:
    if not user.attempt or user.on_air > 0:
        return IDLE
    return ACK if user.decoded else COLLISION


@inlined
def sensed(band: Band, listener: Kind) -> int:
    """The access point's ACK reaches all. Short of that, a listener knows only of the senders that it can hear."""
    if band.delivers:
        return ACK
    is_busy = band.is_heard_by_all | (band.busy_zones & ~listener.hidden_zones != 0)
    return COLLISION if is_busy else IDLE


@inlined
def band_outcome(band: Band) -> int:
    """The symbols count the attempts: 0 is idle, 1 an ACK, and 2 a collision. A lone failure sounds like one too."""
    return min(band.attempts + band.failures, COLLISION)


@inlined
def mishear(user: UserState, draw: float, hears_only_itself: bool, parameters: Parameters) -> None:
    """With the probability `feedback_error`, a user hears another of the symbols that are possible for it."""
    if draw >= parameters.feedback_error:
        return
    if not hears_only_itself:
        user.heard = other_symbol(user.heard, draw < parameters.feedback_error / 2)
    elif user.heard != IDLE:
        user.heard = COLLISION if user.heard == ACK else ACK


@inlined
def other_symbol(symbol: int, coin: bool) -> int:
    steps_on = 2 if coin else 1
    return (symbol + steps_on) % 3


@inlined
def is_between_sessions(user: UserState, kind: Kind) -> bool:
    """Before this slot or after it. A user in a session always has a full buffer."""
    return kind.supply == FULL and min(user.queue_before, user.queue) == 0


@inlined
def fade(user: UserState, draw: np.uint64, kind: Kind, catalogue: Catalogue) -> None:
    """7. The channel takes a step, and this slot's state and threshold become the previous ones."""
    user.previous_state = user.state
    user.previous_threshold = user.threshold
    if kind.states > 1:
        user.state = next_row(kind.first_row + user.state, draw, catalogue) - kind.first_row
