"""Each user's record of its packets. Rewards, statistics and recordings all read it.

Its sums catch up when the queue changes. `now` is the slot that is being played, or that comes next.
"""

from typing import cast

import numpy as np

from aloha_env.dynamics.state import Batch, Kind, UserRecord, UserState
from aloha_env.objectives.totals import ARRIVALS, FRESH
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, signed, unsigned

NO_DELIVERY = -1
LONG_SESSION = 100  # packet lengths


def open_records(batch: Batch) -> None:
    """Packets that are there at the start, and each user's newest delivered one, count as arriving in slot -1."""
    batch.records[...] = 0
    batch.records["queue"] = batch.users["queue"]
    for name in ("supply", "weight", "packet_slots", "packet_size"):
        batch.records[name] = batch.catalogue.kinds[name][batch.users["kind"]]
    batch.records["buffer_size"] = batch.parameters.buffer_size
    batch.records["newest"] = -1
    batch.arrival_slots[batch.users["queue"] > 0] = 2**32 - 1


@inlined
def is_waiting(record: UserRecord) -> bool:
    """Whether the user has a packet, or has given one up since its last delivery."""
    return (record.queue > 0) | record.is_owed


@inlined
def wait_of(record: UserRecord, now: int) -> int:
    return (now - record.waiting_since + 1) * is_waiting(record)


@inlined
def age_of(record: UserRecord, now: int) -> int:
    return now - record.newest


def waits_of(batch: Batch) -> Array:
    """(networks, K), in the slot that comes next."""
    return np.asarray(wait_of(cast(UserRecord, batch.records.view(np.recarray)), cast(int, batch.clocks[:, None])))


@inlined
def _slots_since_arrival(record: UserRecord, ring: Array, place: int, now: int) -> int:
    """Of the packet at this place in the queue."""
    index = record.head + place
    return signed(np.uint32(now - ring[unsigned(index - len(ring) if index >= len(ring) else index)]))


@inlined
def give_up(user: UserState, record: UserRecord, ring: Array, kind: Kind, now: int) -> None:
    """Step 4, after the departure. The record and its ring are still those of the start of the slot."""
    has_failed = user.attempt & (user.on_air == 0) & (not user.decoded)
    keeps_its_head = (user.queue_before > 0) & (not user.departure)
    record.tries = min(record.tries + has_failed, kind.retry_limit) * keeps_its_head
    user.gave_up = 0 < kind.retry_limit <= record.tries
    user.given_up = user.gave_up
    if kind.deadline_slots:
        _expire(user, record, ring, kind.deadline_slots, now)
    if user.given_up and not user.on_air:
        record.tries = 0
    user.queue -= user.given_up


@inlined
def _expire(user: UserState, record: UserRecord, ring: Array, deadline: int, now: int) -> None:
    """Packets expire in the order in which they came, but one on the air stays."""
    place = int(user.departure | user.gave_up | (user.on_air > 0))
    while place < record.queue and _slots_since_arrival(record, ring, place, now) >= deadline:
        place += 1
        user.given_up += 1
    head = 0 if user.on_air else place
    waited = _slots_since_arrival(record, ring, head, now) if head < record.queue else 0  # or it may yet arrive
    user.slots_left = max(deadline - waited, 0)


@inlined
def is_long_session(record: UserRecord, end: int) -> bool:
    """Whether the current session has lasted `LONG_SESSION` packet lengths by the slot `end`.

    A user who always has packets has one session.
    """
    is_long = (end - record.session_start) // LONG_SESSION >= record.packet_slots
    return is_long & (record.queue > 0) & (record.supply != ARRIVALS)


@inlined
def is_unserved(record: UserRecord) -> bool:
    return record.waiting_since == record.session_start


@inlined
def changes_record(user: UserState) -> bool:
    """Whether the slot has changed the user's record. Most have not."""
    return user.attempt or user.arrival or user.queue != user.queue_before or user.given_up > 0


@inlined
def record_slot(record: UserRecord, ring: Array, user: UserState, now: int) -> int:
    """After a slot. Returns the delay of the packet that was delivered, or `NO_DELIVERY`."""
    delay = NO_DELIVERY
    record.energy += user.power
    if record.supply == FRESH:  # such a packet takes just the slots in which it is sent
        record.arrivals += user.arrival
        if user.departure:
            sum_until(record, now + 1)
            delay = record.packet_slots
            _deliver(record, now, now + 1 - delay)
    elif user.arrival | user.departure | (user.given_up > 0):
        delay = record_departure(record, ring, now, user.departure)
        for _ in range(user.given_up):
            _remove(record, ring, user.on_air > 0)
        record_arrival(record, ring, now, user.arrival, user.drop)
    if record.queue != user.queue:
        _turn_session(record, ring, now, user.queue)
    return delay


@inlined
def record_departure(record: UserRecord, ring: Array, now: int, departure: bool) -> int:
    """It comes first in every slot that changes the queue. Packets leave in the order in which they came."""
    sum_until(record, now + 1)
    delay = NO_DELIVERY
    if departure:
        record.queue -= 1
        delay = int(np.int64(np.uint32(now - _take_oldest(record, ring))))  # the ring counts modulo 2^32
        _deliver(record, now, now - delay)
    return delay


@inlined
def record_arrival(record: UserRecord, ring: Array, now: int, arrival: bool, drop: bool) -> None:
    record.arrivals += arrival
    record.drops += drop
    if arrival & (not drop):
        _add_newest(record, ring, now)


@inlined
def _remove(record: UserRecord, ring: Array, spares_the_head: bool) -> None:
    """The oldest packet is given up, or else the one behind it."""
    record.given_up += 1
    record.is_owed = True
    record.queue -= 1
    oldest = _take_oldest(record, ring)
    if spares_the_head:
        ring[unsigned(record.head)] = oldest


@inlined
def sum_until(record: UserRecord, end: int) -> None:
    """Over slots in which its queue stood still."""
    first = record.summed_until
    span = end - first
    waited = span * is_waiting(record)
    record.queue_sum += record.queue * span
    record.age_sum += span * (first - record.newest + 0.5 * (span - 1))
    record.wait_sum += waited * (first - record.waiting_since + 0.5 * (span + 1))
    record.backlogged += waited
    record.waiting_since = record.waiting_since if is_waiting(record) else end
    record.summed_until = end


@inlined
def _deliver(record: UserRecord, now: int, arrival_slot: int) -> None:
    record.departures += 1
    record.is_owed = False
    record.newest = arrival_slot
    record.waiting_since = now + 1


@inlined
def _turn_session(record: UserRecord, ring: Array, now: int, queue: int) -> None:
    """What a session brings or withdraws counts as no arrival and no drop."""
    sum_until(record, now + 1)
    if is_long_session(record, now + 1):
        record.long_sessions += 1
        record.unserved += is_unserved(record)
    record.session_start = now + 1
    record.is_owed = False
    record.queue = queue
    record.head = 0
    ring[:queue] = now


@inlined
def _take_oldest(record: UserRecord, ring: Array) -> int:
    arrival_slot = int(np.int64(ring[unsigned(record.head)])) if len(ring) else 0
    # An empty ring starts over, so that a long buffer touches only the memory that it needs.
    goes_on = (record.head + 1 < len(ring)) & (record.queue > 0)
    record.head = record.head + 1 if goes_on else 0
    return arrival_slot


@inlined
def _add_newest(record: UserRecord, ring: Array, now: int) -> None:
    tail = record.head + record.queue
    if len(ring):
        ring[unsigned(tail - len(ring) if tail >= len(ring) else tail)] = now
    record.queue += 1
