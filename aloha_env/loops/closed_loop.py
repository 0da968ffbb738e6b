"""The compiled loop of every policy that needs no Python: it decides, and the slot is played and counted."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np

from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.chances import access_of
from aloha_env.dynamics.state import Access, Batch
from aloha_env.dynamics.streams import INCREMENT, derive_seed, high_half, scramble, start_counters
from aloha_env.errors import AlohaError
from aloha_env.loops.statistics import RunStatistics, Statistics, play_and_count, pooling_of, statistics_of_run, traced
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
from aloha_env.support.arrays import Array, Int, IntArray, padded_copy, record_type
from aloha_env.support.compiled import (
    Binder,
    Callback,
    call_back,
    entry_point,
    generated_kernel,
    inlined,
    kernel,
    source_fingerprint,
    unsigned,
)
from aloha_env.support.workers import run_on_threads, thread_count

SILENT = limits.CHANNEL_STATES  # a threshold that the slot lowers to the user's J
_ENTRY_POINTS: dict[tuple[Any, type], Callable[..., None]] = {}


class PolicyState(NamedTuple):
    """What a policy keeps in one run."""

    memory: Array
    counter: Array
    """(1,): the state of a random stream for its own use."""
    now: Array
    """(1,): the number of slots so far."""


class Snapshot(NamedTuple):
    """One run between two slots."""

    policy_state: PolicyState
    users: Array


def decider(decide: Callable[[Any, PolicyState, Array], None], key: str | None = "") -> Any:
    """`decide(rule, policy_state, users)`, which sets each agent's action, in the form that a loop calls back.

    A `key` tells it from others of the same name. With None it is not cached on disk.
    """
    compiled = inlined(decide)

    def decide_for_run(arguments: Any, run: int) -> None:
        rule, memory, counters, clocks, users = arguments[0]
        own = unsigned(run)
        compiled(rule, PolicyState(memory[own], counters[own], clocks[own]), users[own])

    name = "" if key is None else f"{decide.__name__}{key}_{source_fingerprint(decide.__module__)}"
    return generated_kernel(decide_for_run, name, no_cpython_wrapper=True)


def deciding(decide: Binder, rule: Any, memory: Array, counters: Array, batch: Batch) -> Callback:
    """A `decider` for all runs of a batch. Keep the arguments while you use it."""
    return decide.bind((rule, memory, counters.reshape(-1, 1), batch.clocks.reshape(-1, 1), batch.users))


def play_runs(decide: Callback, batch: Batch, counts: RunStatistics, histogram_of_run: IntArray, slots: int) -> None:
    """So many slots of each run of the batch, with the statistics `of_all_runs`."""
    call_by_batch(_play_runs, decide, batch, counts, histogram_of_run, slots)


def call_by_batch(loop: Any, decide: Callback, batch: Batch, *others: Any) -> None:
    """The type of the batch settles those of all arguments. Numba would take as long to find them as a short run."""
    if (key := (loop, type(batch))) not in _ENTRY_POINTS:
        _ENTRY_POINTS[key] = entry_point(loop, decide, batch, *others)
    _ENTRY_POINTS[key](decide, batch, *others)


@kernel
def _play_runs(decide: Callback, batch: Batch, counts: RunStatistics, histogram_of_run: IntArray, slots: int) -> None:
    for run in range(unsigned(len(batch.users))):
        own_counts = statistics_of_run(counts, histogram_of_run, run)
        for _ in range(slots):
            call_back(decide, run)
            play_and_count(own_counts, batch, run)


class ClosedLoop:
    """Independent runs of a `decider` and its rule.

    `memory` is (runs, ...). If the decider fails, `explain(rule, policy_state, users, error)` gets the start of
    that slot. `access` is for a policy that keeps to whole turns, or reads its place in them. `play` is `play_runs`,
    or an accelerator of it.
    """

    def __init__(
        self,
        decide: Any,
        rule: Any,
        memory: Array,
        scenario: Scenario,
        seed: int,
        threads: int | None,
        explain: Callable[[Any, PolicyState, Array, Exception], None] | None = None,
        access: Access | None = None,
        play: Callable[..., None] = play_runs,
    ) -> None:
        self._decide = Binder(decide)
        self._rule = rule
        self._explain = explain
        self._play = play
        self._threads = thread_count(threads)
        self._batch = start_batch(scenario, len(memory), seed).with_access(access or access_of(scenario))
        self._statistics = Statistics(self._batch, pooling_of(scenario, len(memory)))
        self._memory = memory
        self._counters = start_counters(derive_seed("policy", seed), len(memory))

    def run(self, slots: int) -> Totals:
        runs, users = self._batch.users.shape
        run_on_threads(lambda run, _, more: self._play_run(run, more), runs, users, slots, self._threads, cost=4)
        return self._statistics.close(slots)

    def trace(self, slots: int) -> Array:
        return traced(lambda: self._play_run(0, 1), self._batch, slots)[:, 0]

    def compile(self) -> None:
        """Play nothing, so that later calls take only their own time."""
        self._play_run(0, 0)

    def snapshot(self, run: int) -> Snapshot:
        policy_state = PolicyState(self._memory[run].copy(), self._counters[[run]], self._batch.clocks[[run]])
        return Snapshot(policy_state, self._batch.users[run].copy())

    def _rule_for(self, batch: Batch) -> Any:
        return self._rule

    def _play_run(self, run: int, slots: int) -> None:
        """On copies, which keep two threads off one cache line."""
        own = slice(run, run + 1)
        memory = padded_copy(self._memory[own])
        counters = padded_copy(self._counters[own])
        batch = self._batch.part(own, padded_copy)
        decide = deciding(self._decide, self._rule_for(batch), memory, counters, batch)
        try:
            with self._statistics.of_run(run) as counts:
                self._play(decide, batch, counts, np.zeros(1, np.int64), slots)
        except Exception as error:
            played = int(batch.clocks[0] - self._batch.clocks[run])
            if self._explain is not None and not isinstance(error, AlohaError) and played < slots:
                self._play_run(run, played)
                self._explain(self._rule, *self.snapshot(run), error)
            raise
        self._memory[own] = memory
        self._counters[own] = counters
        self._batch.put_back(own, batch)


class _Entry:
    threshold: Int
    power: Annotated[float, np.float32]
    next_context: Annotated[Array, (np.uint32, 3)]  # for each feedback
    last_draw: Annotated[int, np.uint32]


ENTRY = record_type(_Entry)


class Automaton(NamedTuple):
    """All of a policy's tables in one array."""

    entries: Array
    """Entry `context + Q·J + H` is an observation's likeliest choice, where `context` is an offset.
    The next choice lies one `stride` further, and is due when the policy's draw passes `last_draw`."""
    start: IntArray
    """(K,): the offset of each user's first context."""
    stride: IntArray
    """(K,): the number of entries that hold one choice of each user's table."""
    states: IntArray
    """(K,): J."""
    is_random: bool
    held_offset: int
    """From an entry to its twin for a user who may not start, and who then observes the threshold of silence."""


@decider
def decide_by_tables(tables: Automaton, policy_state: PolicyState, users: Array) -> None:
    """The memory holds each user's entry of the last slot."""
    counter = policy_state.counter[0]
    for k in range(np.uint64(len(users))):
        user = users[k]
        if not (user.is_agent & user.present & (user.off_for == 0)):
            continue
        context = tables.entries[policy_state.memory[k]].next_context[np.uint16(user.heard)]
        index = np.uint64(context + user.queue * tables.states[k] + user.state)
        if tables.is_random:
            counter += INCREMENT
            while high_half(scramble(counter)) > tables.entries[index].last_draw:
                index += np.uint64(tables.stride[k])
        policy_state.memory[k] = index if user.may_start else index + np.uint64(tables.held_offset)
        user.threshold = tables.entries[index].threshold
        user.power = tables.entries[index].power
    policy_state.counter[0] = counter
