"""The statistics that every simulator keeps: sums, packet delays and ages, in memory that does not grow with time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.layout import ACK
from aloha_env.dynamics.rings import add_newest, take_oldest
from aloha_env.dynamics.slot import band_outcome
from aloha_env.dynamics.state import ARRIVALS, FRESH, Batch, UserState
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
from aloha_env.support.arrays import Array, IntArray, apart
from aloha_env.support.compiled import inlined, kernel
from aloha_env.support.records import Int, Long, Real, Short, record_type

# Delays below 64 slots have a bin each. Then come 16 bins for every doubling, up to 2^32.
_EXACT = 64
DELAY_EDGES = np.concatenate(
    [np.arange(_EXACT), np.outer(2.0 ** np.arange(6, 32), 1 + np.arange(16) / 16).ravel(), [2**32]]
)
_BINS = len(DELAY_EDGES) - 1
_MOST_HISTOGRAMS = 8192  # beyond that, runs pool theirs
_SUMS = {  # by their names in `Totals`
    "queue": "queue_sum",
    "age": "age_sum",
    "wait": "wait_sum",
    **{name: name for name in ("energy", "arrivals", "drops", "departures", "backlogged")},
}


class _UserCounters:
    queue_sum: Long
    energy: Real
    arrivals: Long
    drops: Long
    departures: Long
    age_sum: Real
    wait_sum: Real
    backlogged: Long
    queue: Long
    summed_until: Long  # the sums of queues, ages and waits cover the slots before this one
    waited: Long  # in the last of those, unless that delivered a packet
    newest: Long  # the arrival slot of the last packet delivered
    supply: Short
    packet_slots: Short
    head: Int  # where the oldest packet's arrival slot lies in the ring


class _AirCounters:
    busy: Long
    lone: Long
    airtime: Long


class Counters(NamedTuple):
    """One run's."""

    users: Array
    """(K,) of `_UserCounters`."""
    rings: Array
    """(K, N): the packets' arrival slots, modulo 2^32."""
    delays: Array
    """(K, bins)."""
    air: Array
    """(1,) of `_AirCounters`."""


class Pooling(NamedTuple):
    """Which runs add their delays to the same histogram."""

    histograms: int
    histogram_of_run: IntArray


def pooling_of(scenario: Scenario, runs: int, chosen: IntArray | None = None) -> Pooling:
    """For the `chosen` ones of so many runs, or for all.

    Where runs depend on each other, histogram h holds only runs of the independent group h modulo the number of
    groups. That stays true when the histograms of several choices are put end to end.
    """
    own = np.arange(runs) if chosen is None else chosen
    most = max(_MOST_HISTOGRAMS // scenario.num_users, 4)
    groups = scenario.independent_groups(runs)
    if groups == runs:
        histograms = min(len(own), most)
        return Pooling(histograms, np.arange(len(own)) % histograms)
    for_each_group = max(min(most, len(own)) // groups, 1)  # so that threads seldom wait for one
    return Pooling(groups * for_each_group, own * groups // runs + groups * (own % for_each_group))


class Statistics:
    """Packets that are there at the start, and each user's newest delivered one, count as arriving in slot -1."""

    def __init__(self, batch: Batch, pooling: Pooling) -> None:
        runs, users = batch.users.shape
        places = batch.users.size * batch.parameters.buffer_size
        limits.require("places in all buffers", places, 4 * limits.STATE_OF_ALL_RUNS, "Use fewer runs.")
        self.now = 0
        self._present = batch.users["present"].copy()
        self._users = np.zeros((runs, users), record_type(_UserCounters))
        self._air = np.zeros(runs, record_type(_AirCounters))
        self._rings = np.zeros((runs, users, batch.parameters.buffer_size), np.uint32)
        self._users["queue"] = batch.users["queue"]
        self._users["newest"] = -1
        self._users["supply"] = batch.catalogue.kinds["supply"][batch.users["kind"]]
        self._users["packet_slots"] = batch.parameters.packet_slots
        self._rings[batch.users["queue"] > 0] = 2**32 - 1
        self.histogram_of_run = pooling.histogram_of_run
        self._delays = np.zeros((pooling.histograms, users, _BINS), np.uint32)
        self._locks = [threading.Lock() for _ in range(pooling.histograms)]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_locks": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _locks=[threading.Lock() for _ in state["_delays"]])

    @contextmanager
    def of_run(self, run: int) -> Iterator[Counters]:
        """For a thread that plays this run."""
        group = self.histogram_of_run[run]
        counters = apart(self._users[run])
        air = apart(self._air[run : run + 1])
        with self._locks[group]:
            yield Counters(counters, self._rings[run], self._delays[group], air)
        self._users[run] = counters
        self._air[run] = air[0]

    @property
    def of_all_runs(self) -> Counters:
        """Valid until the next `close`. A run has the delays of its `histogram_of_run`."""
        return Counters(self._users, self._rings, self._delays, self._air)

    def close(self, slots: int) -> Totals:
        """The totals since the last call, which was `slots` slots ago."""
        self.now += slots
        _sum_all(self._users.reshape(-1), self.now)
        sums = {name: self._users[field].copy() for name, field in _SUMS.items()}
        sums |= {name: self._air[name].copy() for name in self._air.dtype.names or ()}
        self._air[:] = 0
        totals = Totals(slots, **sums, delays=self._delays, present=self._present)
        self._delays = np.zeros(self._delays.shape, np.uint32)
        for field in _SUMS.values():
            self._users[field] = 0
        return totals


@inlined
def _sum_until(own: _UserCounters, end: int) -> None:
    span = end - own.summed_until
    own.queue_sum += own.queue * span
    own.age_sum += span * (own.summed_until - own.newest + 0.5 * (span - 1))
    with_a_packet = span * (own.queue > 0)
    own.backlogged += with_a_packet
    own.wait_sum += with_a_packet * (own.waited + 0.5 * (span + 1))
    own.waited = (own.waited + span) * (own.queue > 0)
    own.summed_until = end


@inlined
def _delay_bin(delay: Any) -> Any:
    """A 32-bit float's exponent and first four bits number the wide bins. Those of 64.0 are 133 and 0."""
    wide: Any = (np.int64(np.float32(delay).view(np.uint32)) >> 19) - (133 << 4) + _EXACT
    return np.uint64(np.int64(delay) if delay < _EXACT else min(wide, _BINS - 1))


@inlined
def count_queue(counts: Counters, k: Any, now: int, arrival: bool, drop: bool, departure: bool) -> None:
    """Count an arrival, a departure or both. Packets leave in the order in which they came."""
    counters, rings, delays, _ = counts
    own = counters[k]
    _sum_until(own, now + 1)
    if departure:
        own.queue -= 1
        delay = np.uint32(now - np.int64(take_oldest(rings[k], own, own.queue)))
        delays[k, _delay_bin(delay)] += np.uint32(1)
        own.newest = now - np.int64(delay)
        own.departures += 1
        own.waited = 0
    own.arrivals += arrival
    own.drops += drop
    if arrival & (not drop):
        add_newest(rings[k], own, own.queue, now)
        own.queue += 1


@inlined
def count_band(counts: Counters, attempts: int, is_lone: bool) -> None:
    air = counts.air[0]
    air.busy += attempts > 0
    air.lone += is_lone
    air.airtime += attempts


@inlined
def count_slot(counts: Counters, batch: Batch, index: int, now: int) -> None:
    """After a slot of network `index`."""
    for band in batch.bands[index]:
        count_band(counts, band.attempts, band_outcome(band, batch.parameters) == ACK)
    users = batch.users[index]
    for k in range(np.uint64(len(users))):
        user = users[k]
        counts.users[k].energy += user.power
        if counts.users[k].supply != ARRIVALS:
            _count_supplied(counts, k, now, user)
        elif user.arrival | user.departure:
            count_queue(counts, k, now, user.arrival, user.drop, user.departure)


@inlined
def _count_supplied(counts: Counters, k: Any, now: int, user: UserState) -> None:
    """A fresh packet takes the slots in which it is sent. What a session brings or withdraws is not counted."""
    own = counts.users[k]
    if own.supply == FRESH:
        own.arrivals += user.on_air == 0
        if user.departure:
            _sum_until(own, now + 1)
            own.newest = now + 1 - own.packet_slots
            own.waited = 0
            own.departures = own.departures + 1
            counts.delays[k, _delay_bin(np.uint32(own.packet_slots))] += np.uint32(1)
        return
    if user.departure:
        count_queue(counts, k, now, True, False, True)
    if own.queue != user.queue:
        _sum_until(own, now + 1)
        own.queue = user.queue
        own.head = 0
        counts.rings[k, : user.queue] = np.uint32(now)


@kernel
def _sum_all(counters: Array, end: int) -> None:
    for index in range(len(counters)):
        _sum_until(counters[index], end)
