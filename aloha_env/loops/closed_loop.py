"""The compiled loop of every policy that needs no Python: it decides, the slot is played, and the books are kept."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.slot import play_slot
from aloha_env.dynamics.state import Batch
from aloha_env.dynamics.stepping import observations_of
from aloha_env.dynamics.streams import derive_seed, start_counters
from aloha_env.errors import AlohaError
from aloha_env.loops.ledger import Ledger, Page, book_slot
from aloha_env.loops.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
from aloha_env.support.arrays import Array, IntArray, apart
from aloha_env.support.compiled import inlined
from aloha_env.support.threads import run_on_threads, thread_count

SILENT = limits.CHANNEL_STATES  # a threshold that the slot lowers to the user's J


class Mind(NamedTuple):
    """What a policy keeps in one run."""

    memory: Array
    counter: Array
    """(1,): the state of a random stream for its own use."""
    now: Array
    """(1,): the number of slots so far."""


class Snapshot(NamedTuple):
    """One run between two slots."""

    mind: Mind
    users: Array


@inlined
def play_slots(decide: Any, rule: Any, mind: Mind, batch: Batch, page: Page, slots: int) -> None:
    """The body of a policy's kernel. `decide(rule, mind, users)` sets each agent's threshold, power and band."""
    for _ in range(slots):
        decide(rule, mind, batch.users[0])
        play_slot(batch, 0)
        book_slot(page, batch.users[0], mind.now[0])
        mind.now[0] += 1


class ClosedLoop:
    """Independent runs of `play(rule, mind, batch, page, slots)`, a kernel that calls `play_slots`.

    `memory` is (runs, ...). If the kernel fails, `explain(rule, mind, users, error)` gets the start of that slot.
    """

    def __init__(
        self,
        play: Callable[..., None],
        rule: Any,
        memory: Array,
        scenario: Scenario,
        seed: int,
        threads: int | None,
        explain: Callable[[Any, Mind, Array, Exception], None] | None = None,
    ) -> None:
        self._play, self._rule, self._explain, self._threads = play, rule, explain, thread_count(threads)
        self._batch = start_batch(scenario, len(memory), seed)
        self._ledger = Ledger(self._batch)
        self._memory, self._counters = memory, start_counters(derive_seed("policy", seed), len(memory))

    def run(self, slots: int) -> Totals:
        runs, users = self._batch.users.shape
        run_on_threads(self._play_run, runs, users, slots, self._threads, cost=4)
        return self._ledger.close(slots)

    def compile(self) -> None:
        """Play nothing, so that later calls take only their own time."""
        self._play_run(0, 0, 0)

    def snapshot(self, run: int) -> Snapshot:
        mind = Mind(self._memory[run].copy(), self._counters[[run]], np.array([self._ledger.now]))
        return Snapshot(mind, self._batch.users[run].copy())

    def raw_observations(self) -> IntArray:
        return observations_of(self._batch)

    def _play_run(self, run: int, done: int, slots: int) -> None:
        """On copies, which keep two threads off one cache line."""
        own, first = slice(run, run + 1), self._ledger.now + done
        mind = Mind(apart(self._memory[run]), apart(self._counters[own]), apart(np.array([first])))
        batch = self._batch.part(own, apart)
        try:
            with self._ledger.page(run) as page:
                self._play(self._rule, mind, batch, page, slots)
        except Exception as error:
            if self._explain is not None and not isinstance(error, AlohaError) and mind.now[0] < first + slots:
                if mind.now[0] > first:
                    self._play_run(run, done, int(mind.now[0]) - first)
                before = Mind(self._memory[run], self._counters[own], mind.now)
                self._explain(self._rule, before, self._batch.users[run], error)
            raise
        self._memory[run], self._counters[own] = mind.memory, mind.counter
        self._batch.users[own], self._batch.counters[own] = batch.users, batch.counters
        self._batch.kept[own] = batch.kept
