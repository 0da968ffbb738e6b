"""The table simulator: table policies in the paper's model, for every evaluation, calibration and search there.

An entry of a table fixes Q, H and the action, so whether it attempts, what it spends and which draws can move its queue
are known before the first slot. All users hear the same and queues move seldom, so most slots take one short pass.
"""

from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from aloha_env.dynamics import slot
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.fields import ACK, COLLISION
from aloha_env.dynamics.processes import UNDECIDED, decided_row, guided_row
from aloha_env.dynamics.records import record_arrival, record_departure
from aloha_env.dynamics.state import Catalogue, Kind, Parameters
from aloha_env.dynamics.streams import INCREMENT, derive_seed, draw_limit, high_half, low_half, scramble, start_counters
from aloha_env.loops import statistics
from aloha_env.loops.closed_loop import Automaton, ClosedLoop, decide_by_tables
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import PAPERS_MODEL
from aloha_env.support.arrays import Array, Bits, Long, Real, padded_copy, record_type
from aloha_env.support.compiled import inlined, kernel
from aloha_env.support.workers import run_on_threads, thread_count

_DRAWS_PER_BLOCK = 512
_Half = Annotated[int, np.uint32]


class _Entry:
    power_spent: Real
    next_context: Annotated[Array, (np.uint32, 3)]
    attempt: _Half
    event_limit: _Half  # a draw above it leaves the queue as it is
    last_draw: _Half


class _User:
    offset: Bits  # Q·J minus the channel's first row, modulo 2^64
    row: Bits  # the channel's first row plus H
    entry: Bits  # of the last slot
    stride: Bits
    energy: Real
    queue: Long
    heard: Long
    kind: Long


class _Model(NamedTuple):
    entries: Array
    received: Array
    """The received power P·H of each entry."""
    is_random: bool
    parameters: Parameters
    catalogue: Catalogue


class _Run(NamedTuple):
    """Of one run."""

    records: Array
    rings: Array
    counters: statistics.RunStatistics


def takes(scenario: Scenario) -> bool:
    return PAPERS_MODEL.takes(scenario)


class TableSimulator:
    def __init__(self, tables: Automaton, last_entries: Array, scenario: Scenario, seed: int, threads: int | None):
        runs = len(last_entries)
        self._threads = thread_count(threads)
        self._one_slot = partial(ClosedLoop, decide_by_tables, tables, last_entries[:1], scenario, seed, 1)
        self._start = batch = start_batch(scenario, runs, seed)
        self._statistics = statistics.Statistics(batch, statistics.pooling_of(scenario, len(batch.users)))
        self._kinds = batch.catalogue.kinds[scenario.kind_of_user]
        self._counters = np.stack([batch.counters, start_counters(derive_seed("policy", seed), runs)], axis=1)
        entries = np.zeros(len(tables.entries), record_type(_Entry))
        received = np.zeros(len(tables.entries))
        entries["next_context"] = tables.entries["next_context"]
        entries["last_draw"] = tables.entries["last_draw"]
        self._model = _Model(entries, received, tables.is_random, batch.parameters, batch.catalogue)
        starts, users = np.unique(tables.start, return_index=True)
        for first, end, user in zip(starts, [*starts[1:], int(last_entries.min())], users, strict=True):
            _apply_slot_rule(tables.entries, first, end, self._kinds[user], self._model)
        self._users = own = np.zeros(last_entries.shape, record_type(_User))
        own["offset"] = -self._kinds["first_row"]
        own["row"] = self._kinds["first_row"] + batch.users["state"]
        own["entry"] = last_entries
        own["stride"] = tables.stride
        own["kind"] = scenario.kind_of_user

    def run(self, slots: int) -> Totals:
        runs, users = self._users.shape

        def play(run: int, done: int, count: int) -> None:
            own = padded_copy(self._users[run])
            draws = np.empty((2, max(_DRAWS_PER_BLOCK, users)), np.uint64)
            records = padded_copy(self._start.records[run])
            with self._statistics.of_run(run) as counters:
                now = self._statistics.now + done
                counts = _Run(
                    records,
                    self._start.arrival_slots[run],
                    statistics.RunStatistics(counters.delays[0], counters.waits[0], counters.air),
                )
                own["energy"] = records["energy"]
                _play(own, counts, self._counters[run], now, now + count, draws[0], draws[1], self._model)
                records["energy"] = own["energy"]
            self._start.records[run] = records
            self._users[run] = own

        run_on_threads(play, runs, users, slots, self._threads)
        return self._statistics.close(slots)

    def trace(self, slots: int) -> Array:
        """It keeps too little for that, and the one slot plays the same run."""
        return self._one_slot().trace(slots)


@kernel
def _apply_slot_rule(choices: Array, first: int, end: int, kind: Kind, model: _Model) -> None:
    parameters = model.parameters
    for index in range(first, end):
        queue = (index - first) // kind.states % (parameters.buffer_size + 1)
        state = (index - first) % kind.states
        power = min(np.float64(choices[index].power), parameters.peak_power)
        entry = model.entries[index]
        attempt = slot.attempts(state, choices[index].threshold, queue, power, parameters.dominant)
        entry.attempt = attempt
        entry.power_spent = power * attempt
        model.received[index] = entry.power_spent * model.catalogue.gains[kind.first_row + state]
        entry.event_limit = min(_event_limit(kind, queue, model.received[index], parameters), np.uint64(2**32 - 1))


@inlined
def _event_limit(kind: Kind, queue: int, received: float, parameters: Parameters) -> np.uint64:
    return kind.arrival_limit + draw_limit(slot.service_rate(received, parameters.service_scale) * (queue > 0))


@inlined
def _fill(draws: Array, count: int, counter: np.uint64) -> np.uint64:
    """Draw a block in a loop of its own, which the compiler vectorises."""
    for index in range(count):
        counter += INCREMENT
        draws[index] = scramble(counter)
    return counter


@inlined
def _decide(
    own: Array, heard: int, first: np.uint64, draws: Array, choice_draws: Array, is_random: bool, model: _Model
) -> tuple[int, bool]:
    """Most of a slot: look up actions and move channels. Returns the attempts, and if a queue may move."""
    entries = model.entries
    attempts = np.uint64(0)
    may_move = False
    all_rows = np.uint64(0)
    for k in range(np.uint64(len(own))):
        user = own[k]
        bits = draws[first + k]
        index = entries[user.entry].next_context[np.uint64(heard)] + user.offset + user.row
        while is_random and high_half(choice_draws[first + k]) > entries[index].last_draw:
            index += user.stride
        user.entry = index
        user.energy += entries[index].power_spent
        attempts += entries[index].attempt
        may_move |= np.uint32(low_half(bits)) <= entries[index].event_limit
        user.row = guided_row(user.row, high_half(bits), model.catalogue)
        all_rows |= user.row
    if all_rows >= np.uint64(UNDECIDED):  # seldom, and the loop above is quicker without a branch
        for k in range(np.uint64(len(own))):
            own[k].row = decided_row(own[k].row, high_half(draws[first + k]), model.catalogue)
    return int(np.int64(attempts)), may_move


@inlined
def _move_queues(own: Array, counts: _Run, heard: int, now: int, draws: Array, model: _Model) -> None:
    """The rare part of a slot: some user's draw may be an arrival or a departure."""
    parameters = model.parameters
    all_received = 0.0
    for k in range(len(own) if parameters.capture_margin > 0.0 else 0):
        all_received += model.received[own[k].entry]
    for k in range(np.uint64(len(own))):
        user = own[k]
        draw = low_half(draws[k])
        entry = model.entries[user.entry]
        if draw > entry.event_limit:
            continue
        kind = model.catalogue.kinds[np.uint64(user.kind)]
        received = model.received[user.entry]
        arrival = draw < kind.arrival_limit
        departure = (
            not arrival
            and entry.attempt != 0
            and (
                heard == ACK
                or (
                    parameters.capture_margin > 0.0
                    and slot.is_captured(received, all_received, parameters.capture_margin)
                )
            )
            and (draw < entry.event_limit or draw < _event_limit(kind, user.queue, received, parameters))
        )
        if arrival or departure:
            drop = arrival & (user.queue == parameters.buffer_size)
            user.queue += arrival - drop - departure
            user.offset = np.uint64(user.queue * kind.states - kind.first_row)
            if departure:
                statistics.count_wait(counts.counters, now + 1 - counts.records[k].waiting_since)
            delay = record_departure(counts.records[k], counts.rings[k], now, bool(departure))
            record_arrival(counts.records[k], counts.rings[k], now, arrival, drop)
            statistics.count_delay(counts.counters, k, delay)


@kernel
def _play(
    own: Array, counts: _Run, counters: Array, now: int, end: int, draws: Array, choice_draws: Array, model: _Model
) -> None:
    world = counters[0]
    choices = counters[1]
    heard = own[0].heard
    while now < end:
        count = min(end - now, len(draws) // len(own)) * len(own)
        world = _fill(draws, count, world)
        if model.is_random:
            choices = _fill(choice_draws, count, choices)
        first = np.uint64(0)
        while first < np.uint64(count):
            if model.is_random:  # two copies of the loop, so that neither carries the test
                attempts, may_move = _decide(own, heard, first, draws, choice_draws, True, model)
            else:
                attempts, may_move = _decide(own, heard, first, draws, choice_draws, False, model)
            heard = min(attempts, COLLISION)
            statistics.count_band(counts.counters, attempts, heard == ACK, 1)
            if may_move:
                _move_queues(own, counts, heard, now, draws[first:], model)
            now += 1
            first += np.uint64(len(own))
    counters[0] = world
    counters[1] = choices
    for k in range(len(own)):
        own[k].heard = heard
