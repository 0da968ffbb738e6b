"""The statistics that every simulator keeps: sums, packet delays and ages, in memory that does not grow with time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.layout import ACK
from aloha_env.dynamics.records import (
    NO_DELIVERY,
    is_long_session,
    is_unserved,
    is_waiting,
    record_slot,
    sum_until,
    wait_of,
)
from aloha_env.dynamics.slot import band_outcome
from aloha_env.dynamics.state import ARRIVALS, Batch
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, IntArray, apart
from aloha_env.support.compiled import inlined, kernel, shared, unsigned
from aloha_env.support.records import Long, record_type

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
    **{name: name for name in ("energy", "arrivals", "drops", "departures", "backlogged", "long_sessions", "unserved")},
    "given_up": "given_up",
}


class _AirCounters:
    busy: Long
    lone: Long
    airtime: Long


_AIR = record_type(_AirCounters)


class Counters(NamedTuple):
    """What a run counts beside its users' records."""

    delays: Array
    """(K, bins)."""
    waits: Array
    """(bins,): the lengths of all users' waits that have ended."""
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
    """Turns a batch's records into totals."""

    def __init__(self, batch: Batch, pooling: Pooling) -> None:
        self.now = 0
        self.histogram_of_run = pooling.histogram_of_run
        self._present = batch.users["present"].copy()
        self._rates = batch.catalogue.kinds["arrival_rate"][batch.users["kind"]] * self._present
        self._buffer_size = batch.parameters.buffer_size
        self._records = batch.records
        self._air = np.zeros(len(batch.users), _AIR)
        self._delays = np.zeros((pooling.histograms, batch.users.shape[1], _BINS), np.uint32)
        self._waits = np.zeros((pooling.histograms, _BINS), np.int32)
        self._locks = [threading.Lock() for _ in range(pooling.histograms)]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_locks": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _locks=[threading.Lock() for _ in state["_delays"]])

    @contextmanager
    def of_run(self, run: int) -> Iterator[Counters]:
        """For a thread that plays this run."""
        group = self.histogram_of_run[run]
        air = apart(self._air[run : run + 1])
        with self._locks[group]:
            yield Counters(self._delays[group], self._waits[group], air)
        self._air[run] = air[0]

    @property
    def of_all_runs(self) -> Counters:
        """Valid until the next `close`. A run has the delays of its `histogram_of_run`."""
        return Counters(self._delays, self._waits, self._air)

    def close(self, slots: int) -> Totals:
        """The totals since the last call, which was `slots` slots ago."""
        self.now += slots
        _count_open_waits(self._records, self._waits, self.histogram_of_run, self.now, 1)
        sums = {name: self._records[field].copy() for name, field in _SUMS.items()}
        sums |= {name: self._air[name].copy() for name in self._air.dtype.names or ()}
        records: Any = self._records.view(np.recarray)
        sums["open_sessions"] = np.asarray(is_long_session(records, self.now), np.int32)
        sums["open_unserved"] = sums["open_sessions"] * is_unserved(records)
        sums["long_sessions"] += sums["open_sessions"]
        sums["unserved"] += sums["open_unserved"]
        sums["offered"] = self._rates * slots
        sums["full_queue"] = self._present * float(self._buffer_size * slots)
        self._air[:] = 0
        totals = Totals(slots, **sums, delays=self._delays, waits=self._waits[:, None], present=self._present)
        self._delays = np.zeros(self._delays.shape, np.uint32)
        for field in _SUMS.values():
            self._records[field] = 0
        self._waits = np.zeros(self._waits.shape, np.int32)
        _count_open_waits(self._records, self._waits, self.histogram_of_run, self.now, -1)
        return totals


@inlined
def _delay_bin(delay: Any) -> Any:
    """A 32-bit float's exponent and first four bits number the wide bins. Those of 64.0 are 133 and 0."""
    wide: Any = (np.int64(np.float32(delay).view(np.uint32)) >> 19) - (133 << 4) + _EXACT
    return np.uint64(np.int64(delay) if delay < _EXACT else min(wide, _BINS - 1))


@inlined
def count_delay(counts: Counters, k: int, delay: int) -> None:
    if delay != NO_DELIVERY:
        counts.delays[k, _delay_bin(delay)] += np.uint32(1)


@inlined
def count_wait(counts: Counters, slots: int) -> None:
    counts.waits[_delay_bin(slots)] += np.int32(1)


@inlined
def count_band(counts: Counters, attempts: int, is_lone: bool) -> None:
    air = counts.air[0]
    air.busy += attempts > 0
    air.lone += is_lone
    air.airtime += attempts


@shared
def count_slot(counts: Counters, batch: Batch, index: int) -> None:
    """After a slot of network `index`, in a batch without rewards."""
    for band in batch.bands[index]:
        count_band(counts, band.attempts, band_outcome(band, batch.parameters) == ACK)
    users = batch.users[index]
    records = batch.records[index]
    rings = batch.arrival_slots[index]
    gives_up = batch.parameters.gives_up
    for k in range(unsigned(len(users))):
        user = users[k]
        has_emptied = user.queue < min(user.queue_before, 1)  # as one comparison, which the processor can predict
        if user.departure or (has_emptied and records[k].supply != ARRIVALS):  # a delivery, or a session's end
            count_wait(counts, wait_of(records[k]))
        count_delay(counts, k, record_slot(records[k], rings[k], user, gives_up))


@inlined
def counters_of_run(counts: Counters, histogram_of_run: Array, run: int) -> Counters:
    """From those `of_all_runs`."""
    histogram = histogram_of_run[run]
    return Counters(counts.delays[histogram], counts.waits[histogram], counts.air[run : run + 1])


@kernel
def _count_open_waits(records: Array, waits: Array, histogram_of_run: Array, end: int, sign: int) -> None:
    """Waits count as if they ended here. The next totals take that back, so that totals add up."""
    for run in range(len(records)):
        for record in records[run]:
            sum_until(record, end)
            if is_waiting(record):
                waits[histogram_of_run[run], _delay_bin(end - record.waiting_since)] += sign
