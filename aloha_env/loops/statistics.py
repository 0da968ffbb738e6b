"""The statistics that every simulator keeps: sums, packet delays and ages, in memory that does not grow with time."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.fields import ACK
from aloha_env.dynamics.records import (
    NO_DELIVERY,
    changes_record,
    is_long_session,
    is_unserved,
    is_waiting,
    record_slot,
    sum_until,
    wait_of,
    waits_of,
)
from aloha_env.dynamics.slot import band_outcome, everybody, kind_of, play_users
from aloha_env.dynamics.state import USER, Batch
from aloha_env.objectives.totals import ARRIVALS, Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits, progress
from aloha_env.support.arrays import Array, IntArray, Long, padded_copy, record_type
from aloha_env.support.compiled import inlined, kernel, shared, unsigned

_MOST_TRACED_ROWS = 20_000_000

# Delays below 64 slots have a bin each. Then come 16 bins for every doubling, up to 2^32.
_EXACT = 64
_OCTAVES = np.outer(2.0 ** np.arange(6, 32), 1 + np.arange(16) / 16).ravel()
DELAY_EDGES = np.concatenate([np.arange(_EXACT), _OCTAVES, [2**32]])
_BINS = len(DELAY_EDGES) - 1
_MOST_HISTOGRAMS = 8192  # beyond that, runs pool theirs
_SUMS = {  # by their names in `Totals`
    "queue": "queue_sum",
    "age": "age_sum",
    "wait": "wait_sum",
    **{name: name for name in ("energy", "arrivals", "drops", "departures", "backlogged", "long_sessions", "unserved")},
    "given_up": "given_up",
}


class _AirUse:
    busy: Long
    lone: Long
    airtime: Long
    starts: Long


_AIR = record_type(_AirUse)


class RunStatistics(NamedTuple):
    """What a run counts beside its users' records."""

    delays: Array
    """(K + groups, bins). A family's named groups have rows of their own, since their users change places."""
    waits: Array
    """(bins,): the lengths of all users' waits that have ended."""
    air: Array
    """(1,) of `_AirUse`."""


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
    """Turns a batch's records into totals. Without `has_histograms`, those have one bin, which stays empty."""

    def __init__(self, batch: Batch, pooling: Pooling, has_histograms: bool = True) -> None:
        bins = _BINS if has_histograms else 1
        self.now = 0
        self.histogram_of_run = pooling.histogram_of_run
        self._present = batch.users["present"].copy()
        self._rates = batch.catalogue.kinds["arrival_rate"][batch.users["kind"]] * self._present
        self._buffer_size = batch.parameters.buffer_size
        self._records = batch.records
        self._air = np.zeros(len(batch.users), _AIR)
        rows = batch.users.shape[1] + int(batch.catalogue.kinds["group"].max())
        self._delays = np.zeros((pooling.histograms, rows, bins), np.uint32)
        self._waits = np.zeros((pooling.histograms, bins), np.int32)
        self._locks = [threading.Lock() for _ in range(pooling.histograms)]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_locks": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _locks=[threading.Lock() for _ in state["_delays"]])

    @contextmanager
    def of_run(self, run: int) -> Iterator[RunStatistics]:
        """For a thread that plays this run. They are laid out as those `of_all_runs`."""
        group = self.histogram_of_run[run]
        air = padded_copy(self._air[run : run + 1])
        with self._locks[group]:
            yield RunStatistics(self._delays[group, None], self._waits[group, None], air)
        self._air[run] = air[0]

    @property
    def of_all_runs(self) -> RunStatistics:
        """Valid until the next `close`. A run has the delays of its `histogram_of_run`."""
        return RunStatistics(self._delays, self._waits, self._air)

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
        sums["payload"] = sums["departures"] * self._records["packet_size"]
        sums["delivered_slots"] = sums["departures"] * self._records["packet_slots"]
        sums["offered"] = self._rates * slots
        sums["full_queue"] = self._present * float(self._buffer_size * slots)
        self._air[:] = 0
        sums["delays"], sums["group_delays"] = np.split(self._delays, [self._present.shape[1]], axis=1)
        totals = Totals(slots, **sums, waits=self._waits[:, None], present=self._present)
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
def count_delay(counts: RunStatistics, k: int, delay: int) -> None:
    if delay != NO_DELIVERY:
        counts.delays[k, _delay_bin(delay)] += np.uint32(1)


@inlined
def count_wait(counts: RunStatistics, slots: int) -> None:
    counts.waits[_delay_bin(slots)] += np.int32(1)


@inlined
def count_band(counts: RunStatistics, attempts: int, is_lone: bool, slots: int) -> None:
    air = counts.air[0]
    air.busy += slots * (attempts > 0)
    air.lone += slots * is_lone
    air.airtime += slots * attempts


@shared
def play_and_count(counts: RunStatistics, batch: Batch, index: int) -> None:
    """A slot of network `index`, without rewards."""
    play_and_count_users(counts, batch, index, everybody(batch))


@inlined
def play_and_count_users(counts: RunStatistics, batch: Batch, index: int, playing: Iterable[int]) -> None:
    play_users(batch, index, playing, _count_user, counts)
    count_bands(counts, batch, index, 1)


@inlined
def count_bands(counts: RunStatistics, batch: Batch, index: int, slots: int) -> None:
    for place in range(unsigned(batch.bands.shape[1])):
        band = batch.bands[index, place]
        count_band(counts, band.attempts, band_outcome(band) == ACK, slots)
        counts.air[0].starts += band.starts


@inlined
def _count_user(counts: RunStatistics, batch: Batch, index: int, k: int) -> None:
    user = batch.users[index, k]
    if changes_record(user):
        record = batch.records[index, k]
        now = batch.clocks[index]
        has_histograms = len(counts.waits) > 1
        ends_a_session = record.supply != ARRIVALS and user.queue < min(user.queue_before, 1)
        if has_histograms and (user.departure or ends_a_session):
            count_wait(counts, wait_of(record, now))
        delay = record_slot(record, batch.arrival_slots[index, k], user, now)
        if has_histograms:
            count_delay(counts, k, delay)
            if delay != NO_DELIVERY and kind_of(user, batch.catalogue).group:
                count_delay(counts, batch.users.shape[1] + kind_of(user, batch.catalogue).group - 1, delay)


@inlined
def statistics_of_run(counts: RunStatistics, histogram_of_run: Array, run: int) -> RunStatistics:
    """From those `of_all_runs`."""
    histogram = histogram_of_run[run]
    return RunStatistics(counts.delays[histogram], counts.waits[histogram], counts.air[run : run + 1])


@kernel
def _count_open_waits(records: Array, waits: Array, histogram_of_run: Array, end: int, sign: int) -> None:
    """Waits count as if they ended here. The next totals take that back, so that totals add up."""
    for run in range(len(records)):
        for record in records[run]:
            sum_until(record, end)
            if is_waiting(record) and waits.shape[1] > 1:
                waits[histogram_of_run[run], _delay_bin(end - record.waiting_since)] += sign


def traced(step: Callable[[], object], batch: Batch, slots: int) -> Array:
    """(slots, networks, K): the users after each call of `step`, with their `wait`."""
    limits.require("user-slots to record", slots * batch.users.size, _MOST_TRACED_ROWS, "Record fewer slots.")
    names = list(USER.names or ())
    trace = np.zeros((slots, *batch.users.shape), [*((name, USER[name]) for name in names), ("wait", np.int64)])
    states = trace[names]
    with progress.task("Recording", slots) as advance:
        for done in range(slots):
            trace["wait"][done] = waits_of(batch)
            step()
            states[done] = batch.users
            advance(1)
    return trace
