"""The books that every simulator keeps: sums, packet delays and ages, in memory that does not grow with time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.state import ARRIVALS, FRESH, Batch, UserState
from aloha_env.loops.totals import Totals
from aloha_env.support import limits
from aloha_env.support.arrays import Array, apart
from aloha_env.support.compiled import inlined, kernel
from aloha_env.support.records import Long, Real, record_type

# Delays below 64 slots have a bin each. Then come 16 bins for every doubling, up to 2^32.
_EXACT = 64
DELAY_EDGES = np.concatenate(
    [np.arange(_EXACT), np.outer(2.0 ** np.arange(6, 32), 1 + np.arange(16) / 16).ravel(), [2**32]]
)
_BINS = len(DELAY_EDGES) - 1
_MOST_HISTOGRAMS = 8192  # beyond that, runs pool theirs
_SUMS = ("queue_sum", "energy", "arrivals", "drops", "departures", "age_sum")


class _Account:
    queue_sum: Long
    energy: Real
    arrivals: Long
    drops: Long
    departures: Long
    age_sum: Real
    queue: Long
    summed_until: Long  # queue_sum and age_sum cover the slots before this one
    newest: Long  # the arrival slot of the last packet delivered
    supply: Long
    head: Long  # where the oldest packet's arrival slot lies in the ring


class Page(NamedTuple):
    """One run's books."""

    accounts: Array
    rings: Array
    """(K, N): the packets' arrival slots, modulo 2^32."""
    delays: Array
    """(K, bins)."""


class Ledger:
    """Packets that are there at the start, and each user's newest delivered one, count as arriving in slot -1."""

    def __init__(self, batch: Batch) -> None:
        runs, users = batch.users.shape
        places = batch.users.size * batch.network.buffer_size
        limits.require("places in all buffers", places, 4 * limits.STATE_OF_ALL_RUNS, "Use fewer runs.")
        self.now, self._present = 0, batch.users["present"].copy()
        self._accounts = np.zeros((runs, users), record_type(_Account))
        self._rings = np.zeros((runs, users, batch.network.buffer_size), np.uint32)
        self._accounts["queue"], self._accounts["newest"] = batch.users["queue"], -1
        self._accounts["supply"] = batch.catalogue.kinds["supply"][batch.users["kind"]]
        self._rings[batch.users["queue"] > 0] = 2**32 - 1
        groups = min(runs, max(_MOST_HISTOGRAMS // users, 4))
        self._delays = np.zeros((groups, users, _BINS), np.uint32)
        self._locks = [threading.Lock() for _ in range(groups)]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_locks": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _locks=[threading.Lock() for _ in state["_delays"]])

    @contextmanager
    def page(self, run: int) -> Iterator[Page]:
        """For a thread that plays this run."""
        group, accounts = run % len(self._locks), apart(self._accounts[run])
        with self._locks[group]:
            yield Page(accounts, self._rings[run], self._delays[group])
        self._accounts[run] = accounts

    @property
    def pages(self) -> Page:
        """Those of all runs, until the next `close`. Run i has the delays of group i modulo their number."""
        return Page(self._accounts, self._rings, self._delays)

    def close(self, slots: int) -> Totals:
        """The totals since the last call, which was `slots` slots ago."""
        self.now += slots
        _sum_all(self._accounts.reshape(-1), self.now)
        totals = Totals(slots, *[*(self._accounts[name].copy() for name in _SUMS), self._delays, self._present])
        self._delays = np.zeros(self._delays.shape, np.uint32)
        for name in _SUMS:
            self._accounts[name] = 0
        return totals


@inlined
def _sum_until(account: _Account, end: int) -> None:
    span = end - account.summed_until
    account.queue_sum += account.queue * span
    account.age_sum += span * (account.summed_until - account.newest + 0.5 * (span - 1))
    account.summed_until = end


@inlined
def _delay_bin(delay: Any) -> Any:
    """A 32-bit float's exponent and first four bits number the wide bins. Those of 64.0 are 133 and 0."""
    wide: Any = (np.int64(np.float32(delay).view(np.uint32)) >> 19) - (133 << 4) + _EXACT
    return np.uint64(np.int64(delay) if delay < _EXACT else min(wide, _BINS - 1))


@inlined
def book_queue(page: Page, k: Any, now: int, arrival: bool, drop: bool, departure: bool) -> None:
    """Enter an arrival, a departure or both. Packets leave in the order in which they came."""
    accounts, rings, delays = page
    account, size = accounts[k], rings.shape[1]
    _sum_until(account, now + 1)
    if departure:
        delay = np.uint32(now - np.int64(rings[k, np.uint64(account.head)]))
        delays[k, _delay_bin(delay)] += np.uint32(1)
        account.newest = now - np.int64(delay)
        account.departures += 1
        account.queue -= 1
        # An empty ring starts over, so that a long buffer touches only the memory that it needs.
        account.head = account.head + 1 if (account.head + 1 < size) & (account.queue > 0) else 0
    account.arrivals += arrival
    account.drops += drop
    if arrival & (not drop):
        tail = account.head + account.queue
        rings[k, np.uint64(tail - size if tail >= size else tail)] = np.uint32(now)
        account.queue += 1


@inlined
def book_slot(page: Page, users: Array, now: int) -> None:
    for k in range(np.uint64(len(users))):
        user = users[k]
        page.accounts[k].energy += user.power
        if page.accounts[k].supply != ARRIVALS:
            _book_supplied(page, k, now, user)
        elif user.arrival | user.departure:
            book_queue(page, k, now, user.arrival, user.drop, user.departure)


@inlined
def _book_supplied(page: Page, k: Any, now: int, user: UserState) -> None:
    """A fresh packet takes the one slot in which it is sent. What a session brings or withdraws is not counted."""
    account = page.accounts[k]
    if account.supply == FRESH:
        account.arrivals += 1
        if user.departure:
            _sum_until(account, now + 1)
            account.newest, account.departures = now, account.departures + 1
            page.delays[k, 1] += np.uint32(1)
        return
    if user.departure:
        book_queue(page, k, now, True, False, True)
    if account.queue != user.queue:
        _sum_until(account, now + 1)
        account.queue, account.head = user.queue, 0
        page.rings[k, : user.queue] = np.uint32(now)


@kernel
def _sum_all(accounts: Array, end: int) -> None:
    for index in range(len(accounts)):
        _sum_until(accounts[index], end)
