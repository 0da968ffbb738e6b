"""The slot rule: the only statement of the dynamics. Every way of stepping calls these functions."""

import math
from typing import Any

import numpy as np

from aloha_env.dynamics import arrivals
from aloha_env.dynamics.layout import (
    ACK,
    ACK_ONLY,
    BUFFER_SIZE,
    CAPTURE_MARGIN,
    COLLISION,
    FEEDBACK_ERROR,
    IDLE,
    NEEDED_SIGNAL,
    SERVICE_SCALE,
)
from aloha_env.dynamics.streams import draw_limit, low_half, side_draws
from aloha_env.scenarios import link
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined

GUIDE_BITS = 8
UNDECIDED = 2**31


_service_rate = inlined(link.service_rate)


@inlined
def clipped_power(power: Any, peak_power: float) -> float:
    """An action may pass its range by a rounding error."""
    return min(max(float(np.float64(power)), 0.0), peak_power)


@inlined
def attempts(state: int, threshold: Any, queue: int, power: float, dominant: bool) -> bool:
    """Whether a user transmits. In the dominant system it needs neither a packet nor power."""
    return (state >= threshold) & (dominant | ((queue > 0) & (power > 0.0)))


@inlined
def feedback(attempt_count: Any) -> int:
    """What the access point broadcasts, Z."""
    return min(attempt_count, COLLISION)


@inlined
def is_decoded(heard: int, received: float, all_received: float, capture_margin: float) -> bool:
    """Whether an attempt gets through. `received` is its P·H, and a margin of 0 means no capture."""
    if capture_margin == 0.0 or heard != COLLISION:
        return heard == ACK
    interference = all_received - received
    return capture_margin * math.log1p(received) <= math.log1p(received / (1.0 + interference))


@inlined
def service(queue: int, received: float, service_scale: float) -> float:
    """The probability μτ that a decoded attempt sends a packet on its way."""
    return _service_rate(received, service_scale) if queue > 0 else 0.0


@inlined
def event_limit(arrival_limit: Any, departure_probability: float) -> Any:
    """A traffic draw at or above this leaves the queue as it is."""
    return arrival_limit + draw_limit(departure_probability)


@inlined
def queue_event(
    queue: int, buffer_size: Any, draw: Any, arrival_limit: Any, departure_probability: float
) -> tuple[int, bool, bool, bool]:
    """The next queue, and whether there was an arrival, a drop and a departure.

    One draw decides, so an arrival and a departure exclude each other, and arrivals ignore the actions.
    """
    arrival = draw < arrival_limit
    drop = arrival & (queue == buffer_size)
    departure = (draw >= arrival_limit) & (draw < event_limit(arrival_limit, departure_probability))
    return queue + int(arrival) - int(drop) - int(departure), arrival, drop, departure


@inlined
def next_state(row: Any, draw: Any, guide: Array, cumulative: Array) -> Any:
    """Move a channel: invert the cumulative law in `row` at a 32-bit draw.

    Rows number the states of all channels in one sequence, and the result is such a row.
    """
    return decided_state(guided_state(row, draw, guide), draw, cumulative)


@inlined
def guided_state(row: Any, draw: Any, guide: Array) -> Any:
    """The next row from the draw's top bits, or UNDECIDED plus `row` if they straddle two states."""
    return guide[(np.uint64(row) << np.uint64(GUIDE_BITS)) + (draw >> np.uint64(32 - GUIDE_BITS))]


@inlined
def decided_state(guided: Any, draw: Any, cumulative: Array) -> Any:
    found = np.uint32(guided)
    if found >= np.uint32(UNDECIDED):
        row, state = np.uint64(found) - np.uint64(UNDECIDED), 1
        while draw >= cumulative[row, state]:
            state += 1
        found = np.uint32(np.int64(cumulative[row, 0]) + state - 1)
    return found


@inlined
def cost(queue: int, power_spent: float, power_price: float) -> float:
    return queue + power_price * power_spent


@inlined
def delivers(attempt_count: Any, received: float, all_received: float, capture_margin: float, needed: float) -> bool:
    """Whether an attempt with a fixed packet gets through."""
    if attempt_count > 1 and capture_margin == 0.0:
        return False
    return received >= needed * (1.0 + (all_received - received))


@inlined
def misheard(symbol: int, ack_only: bool, error: float, draw: float) -> int:
    """With probability `error`, another of the symbols that the user could have heard."""
    if draw >= error:
        return symbol
    if ack_only:
        return IDLE if symbol == IDLE else ACK + COLLISION - symbol
    return (symbol + 1 + int(draw < error / 2)) % 3


@inlined
def overheard(attempt_count: Any, all_received: float, constants: Array) -> int:
    """What a silent user hears, before any error. A lone fixed packet that is too weak sounds like a collision."""
    heard = feedback(np.int64(attempt_count))
    heard = COLLISION if heard == ACK and all_received < constants[NEEDED_SIGNAL] else heard
    return IDLE if constants[ACK_ONLY] != 0.0 else heard


@inlined
def general_outcome(
    attempt: bool,
    received: float,
    queue: int,
    attempt_count: Any,
    all_received: float,
    bits: Any,
    source: Any,
    traffic_state: float,
    constants: Array,
) -> tuple[bool, float, int, float, tuple[int, bool, bool, bool]]:
    """One user's part of a slot under any packets, traffic and feedback, once all attempts are known.

    Returns whether it was decoded, its departure probability, what it hears, its traffic's next state, and
    what `queue_event` does. In the paper's model this is `is_decoded`, `service`, `feedback` and `queue_event`.
    """
    needed, margin, error = constants[NEEDED_SIGNAL], constants[CAPTURE_MARGIN], constants[FEEDBACK_ERROR]
    buffer_size, heard = np.int64(constants[BUFFER_SIZE]), overheard(attempt_count, all_received, constants)
    traffic_draw, error_draw = side_draws(bits) if source.model != 0 or error != 0.0 else (0.0, 1.0)
    traffic_state, chance = arrivals.next_arrival(source, traffic_state, traffic_draw)
    if needed > 0.0:
        decoded = attempt & delivers(attempt_count, received, all_received, margin, needed)
        departure, arrival = decoded & (queue > 0), low_half(bits) < draw_limit(chance)
        rate, drop = 1.0 * departure, arrival & (queue - departure == buffer_size)
        following = queue + int(arrival) - int(drop) - int(departure)
    else:
        decoded = attempt and is_decoded(feedback(np.int64(attempt_count)), received, all_received, margin)
        rate = min(service(queue, received, constants[SERVICE_SCALE]), 1.0 - chance) if decoded else 0.0
        following, arrival, drop, departure = queue_event(queue, buffer_size, low_half(bits), draw_limit(chance), rate)
    if source.keeps_full:
        following, arrival = queue, departure
    if constants[ACK_ONLY] != 0.0 and attempt:
        heard = ACK if decoded else COLLISION
    heard = misheard(heard, constants[ACK_ONLY] != 0.0, error, error_draw)
    return decoded, rate, heard, traffic_state, (following, arrival, drop, departure)
