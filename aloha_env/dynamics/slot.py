"""One slot of any scenario. The stages and their numbers are those of "One slot" in the manual's model page.

Numba compiles all of it. It uses `&` and `|` on truth values where a branch would be a coin toss for the processor.
"""

import math

import numpy as np

from aloha_env.dynamics.airtime import carry, has_arrived, sensed, start_or_go_on, update_chance
from aloha_env.dynamics.arrivals import advance_traffic, offered
from aloha_env.dynamics.fading import next_row
from aloha_env.dynamics.failures import give_up, lose_packets
from aloha_env.dynamics.layout import ACK, COLLISION, IDLE
from aloha_env.dynamics.legacy_users import decide_for_legacy_users
from aloha_env.dynamics.rewards import reward
from aloha_env.dynamics.state import (
    ARRIVALS,
    FRESH,
    FULL,
    NO_REWARD,
    TDMA,
    Band,
    Batch,
    Catalogue,
    Kind,
    Parameters,
    UserState,
)
from aloha_env.dynamics.streams import INCREMENT, draw_limit, high_half, low_half, scramble, side_draws
from aloha_env.scenarios import link
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel, shared, unsigned

service_rate = inlined(link.service_rate)


@shared
def play_slot(batch: Batch, index: int) -> None:
    """Play network `index` in place. Step 1 is the caller's: each agent comes with its threshold, power and band."""
    parameters = batch.parameters
    if parameters.has_loss | parameters.gives_up | (parameters.start_spread > 0):
        _play_with_devices(batch, index)
    else:
        _play(batch, index, False)


@kernel
def _play_with_devices(batch: Batch, index: int) -> None:
    """Compiled apart, so that networks without losses, giving up and late starts do not pay for them."""
    _play(batch, index, True)


@inlined
def _play(batch: Batch, index: int, has_devices: bool) -> None:
    parameters = batch.parameters
    catalogue = batch.catalogue
    users = batch.users[index]
    bands = batch.bands[index]
    counter = batch.counters[index]

    if parameters.has_legacy:
        decide_for_legacy_users(users, batch.legacy_states[index], counter, catalogue, parameters)

    for band in bands:
        band.attempts = 0
        band.received = 0.0
    for k in range(unsigned(len(users))):
        user = users[k]
        if user.present:
            kind = kind_of(user, catalogue)
            attempt(user, kind, parameters)
            if not parameters.is_slotted:
                start_or_go_on(user, batch.held[index, k], kind, parameters)
            if user.attempt:
                band = bands[unsigned(user.band)]
                band.attempts += 1
                band.received += signal(user, kind, catalogue)
    if has_devices and parameters.has_loss:
        lose_packets(users, bands, counter, catalogue, parameters)
    if not parameters.is_slotted:
        carry_packets(users, bands, catalogue, parameters)

    for k in range(unsigned(len(users))):
        user = users[k]
        if user.present:
            counter += INCREMENT
            if has_devices and user.off_for:
                stay_off(user, scramble(counter), catalogue, parameters.buffer_size)
            else:
                finish_slot(batch, index, k, scramble(counter), has_devices and parameters.gives_up)
    batch.counters[index] = counter

    if parameters.objective != NO_REWARD:
        reward(batch, index)


@inlined
def carry_packets(users: Array, bands: Array, catalogue: Catalogue, parameters: Parameters) -> None:
    """Step 3 comes first for all senders, since what a listener hears depends on their fate."""
    for band in bands:
        band.delivers = band.is_heard_by_all = False
        band.busy_zones = np.uint64(0)
    for user in users:
        if user.attempt:
            kind = kind_of(user, catalogue)
            band = bands[unsigned(user.band)]
            carry(user, band, kind, is_decodable(user, signal(user, kind, catalogue), band, parameters))


@inlined
def finish_slot(batch: Batch, index: int, k: int, bits: np.uint64, gives_up: bool) -> None:
    """Steps 3 to 7 of one user. All its random draws come from `bits`, so they never depend on anybody's action."""
    parameters = batch.parameters
    catalogue = batch.catalogue
    user = batch.users[index, k]
    band = batch.bands[index, unsigned(user.band)]
    kind = kind_of(user, catalogue)
    queue_draw = low_half(bits)
    fading_draw = high_half(bits)
    arrival_chance = advance_traffic(user, kind, bits)

    clear_outcome(user)
    if user.attempt:
        received = signal(user, kind, catalogue)
        user.decoded = is_decodable(user, received, band, parameters) if parameters.is_slotted else has_arrived(user)
        serve(user, received, arrival_chance, queue_draw, parameters)
    if gives_up:
        give_up(user, batch.records[index, k], batch.arrival_slots[index, k], kind)
    if kind.supply == ARRIVALS:
        arrive(user, arrival_chance, queue_draw, parameters)
    else:
        refill(user, kind, parameters)
    if gives_up:
        user.slots_left *= user.queue > 0
    hear(user, band, bits, kind, parameters)
    fade(user, fading_draw, kind, catalogue)
    if not parameters.is_slotted:
        user.on_air *= user.queue > 0  # a session that ends cuts its packet off
        update_chance(user, parameters.access, kind.rule != TDMA)


@kernel
def stay_off(user: UserState, bits: np.uint64, catalogue: Catalogue, buffer_size: int) -> None:
    """In place of steps 3 to 7. Its traffic and its channel move on, and it observes what it would at a reset."""
    kind = kind_of(user, catalogue)
    advance_traffic(user, kind, bits)
    user.threshold = kind.states
    user.band = kind.band
    fade(user, high_half(bits), kind, catalogue)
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
def clear_outcome(user: UserState) -> None:
    user.queue_before = user.queue
    user.decoded = False
    user.service = 0.0
    user.departure = False


@inlined
def attempt(user: UserState, kind: Kind, parameters: Parameters) -> None:
    """2. A user sends if its channel reaches its threshold. Only an attempt spends power."""
    user.threshold = min(user.threshold, kind.states)
    power = min(max(user.power, 0.0), parameters.peak_power)  # an action may pass its range by a rounding error
    user.attempt = attempts(user.state, user.threshold, user.queue, power, parameters.dominant)
    user.power = power * user.attempt


@inlined
def attempts(state: int, threshold: int, queue: int, power: float, dominant: bool) -> bool:
    """In the actual system an attempt also needs a packet and some power."""
    can_send = (queue > 0) & (power > 0.0)
    return (state >= threshold) & (dominant | can_send)


@inlined
def is_decodable(user: UserState, received: float, band: Band, parameters: Parameters) -> bool:
    """3. An attempt is decoded if it is alone or captured. A fixed packet must also be strong enough, and not lost."""
    has_capture = parameters.capture_margin != 0.0
    if user.is_lost or (band.attempts > 1 and not has_capture):
        return False
    if parameters.fixed_packets:
        interference = band.received - received
        return received >= parameters.needed_signal * (1.0 + interference)
    return band.attempts == 1 or is_captured(received, band.received, parameters.capture_margin)


@inlined
def is_captured(received: float, all_received: float, margin: float) -> bool:
    """Whether the rate that it chose, with the margin, is one that the channel carries despite the others."""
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
        arrivals_end = draw_limit(arrival_chance)
        user.departure = bool(arrivals_end <= draw < arrivals_end + draw_limit(user.service))
    user.queue -= user.departure


@inlined
def arrive(user: UserState, chance: float, draw: np.uint64, parameters: Parameters) -> None:
    """5. A packet arrives with the probability `chance`, and is dropped if the buffer is full."""
    user.arrival = bool(draw < draw_limit(chance))
    user.drop = user.arrival & (user.queue == parameters.buffer_size)
    user.queue += user.arrival & (not user.drop)


@inlined
def refill(user: UserState, kind: Kind, parameters: Parameters) -> None:
    """5. Or a new packet replaces the one that left or grew stale. Between sessions a user has none."""
    user.arrival = user.departure | user.gave_up | ((kind.supply == FRESH) & (user.on_air == 0))
    user.queue = offered(kind, user.traffic_state, parameters.buffer_size)


@inlined
def hear(user: UserState, band: Band, bits: np.uint64, kind: Kind, parameters: Parameters) -> None:
    """6. The feedback tells what happened on the band, or only a sender's own fate. Then it may be misheard."""
    hears_only_itself = parameters.ack_only or (parameters.access.senses and user.attempt)
    if hears_only_itself:
        user.heard = own_fate(user)
    else:
        user.heard = sensed(band, kind) if parameters.access.senses else band_outcome(band, parameters)
    if parameters.feedback_error > 0.0:
        mishear(user, side_draws(bits).feedback, hears_only_itself, parameters)
    if is_between_sessions(user, kind) and not parameters.access.senses:
        user.heard = IDLE


@inlined
def own_fate(user: UserState) -> int:
    if not user.attempt or user.on_air > 0:
        return IDLE
    return ACK if user.decoded else COLLISION


@inlined
def band_outcome(band: Band, parameters: Parameters) -> int:
    """The symbols count the attempts: 0 is idle, 1 an ACK, and 2 a collision. An outage sounds like a collision."""
    is_an_outage = (band.attempts == 1) & ((band.received < parameters.needed_signal) | band.has_loss)
    return COLLISION if is_an_outage else min(band.attempts, COLLISION)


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
