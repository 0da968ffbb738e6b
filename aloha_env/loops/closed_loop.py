"""The compiled loop of every policy that needs no Python: it decides, and the slot is played and counted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.airtime import access_of
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.slot import play_slot
from aloha_env.dynamics.state import Access, Batch
from aloha_env.dynamics.stepping import observation_shape, observations_of
from aloha_env.dynamics.streams import derive_seed, start_counters
from aloha_env.errors import AlohaError
from aloha_env.loops.statistics import Counters, Statistics, count_slot, pooling_of
from aloha_env.loops.traces import traced
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
from aloha_env.support.arrays import Array, IntArray, apart
from aloha_env.support.compiled import pasted
from aloha_env.support.threads import run_on_threads, thread_count

SILENT = limits.CHANNEL_STATES  # a threshold that the slot lowers to the user's J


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


@pasted
def play_slots(decide: Any, rule: Any, policy_state: PolicyState, batch: Batch, counts: Counters, slots: int) -> None:
    """The body of a policy's kernel. `decide(rule, policy_state, users)` sets each agent's action."""
    for _ in range(slots):
        decide(rule, policy_state, batch.users[0])
        play_slot(batch, 0)
        count_slot(counts, batch, 0)
        policy_state.now[0] += 1


class ClosedLoop:
    """Independent runs of `play(rule, policy_state, batch, counts, slots)`, a kernel that calls `play_slots`.

    `memory` is (runs, ...). If the kernel fails, `explain(rule, policy_state, users, error)` gets the start of
    that slot. `access` is for a policy that keeps to whole turns, or reads its place in them.
    """

    def __init__(
        self,
        play: Callable[..., None],
        rule: Any,
        memory: Array,
        scenario: Scenario,
        seed: int,
        threads: int | None,
        explain: Callable[[Any, PolicyState, Array, Exception], None] | None = None,
        access: Access | None = None,
    ) -> None:
        self._play = play
        self._rule = rule
        self._explain = explain
        self._threads = thread_count(threads)
        self._batch = start_batch(scenario, len(memory), seed).with_access(access or access_of(scenario))
        self._shape = observation_shape(scenario, len(memory))
        self._statistics = Statistics(self._batch, pooling_of(scenario, len(memory)))
        self._memory = memory
        self._counters = start_counters(derive_seed("policy", seed), len(memory))

    def run(self, slots: int) -> Totals:
        runs, users = self._batch.users.shape
        run_on_threads(self._play_run, runs, users, slots, self._threads, cost=4)
        return self._statistics.close(slots)

    def trace(self, slots: int) -> Array:
        return traced(lambda done: self._play_run(0, done, 1), self._batch, slots)[:, 0]

    def compile(self) -> None:
        """Play nothing, so that later calls take only their own time."""
        self._play_run(0, 0, 0)

    def snapshot(self, run: int) -> Snapshot:
        policy_state = PolicyState(self._memory[run].copy(), self._counters[[run]], np.array([self._statistics.now]))
        return Snapshot(policy_state, self._batch.users[run].copy())

    def raw_observations(self) -> IntArray:
        return observations_of(self._batch, self._shape)

    def _play_run(self, run: int, done: int, slots: int) -> None:
        """On copies, which keep two threads off one cache line."""
        own = slice(run, run + 1)
        first = self._statistics.now + done
        policy_state = PolicyState(apart(self._memory[run]), apart(self._counters[own]), apart(np.array([first])))
        batch = self._batch.part(own, apart)
        try:
            with self._statistics.of_run(run) as counts:
                self._play(self._rule, policy_state, batch, counts, slots)
        except Exception as error:
            if self._explain is not None and not isinstance(error, AlohaError) and policy_state.now[0] < first + slots:
                if policy_state.now[0] > first:
                    self._play_run(run, done, int(policy_state.now[0]) - first)
                before = PolicyState(self._memory[run], self._counters[own], policy_state.now)
                self._explain(self._rule, before, self._batch.users[run], error)
            raise
        self._memory[run] = policy_state.memory
        self._counters[own] = policy_state.counter
        self._batch.put_back(own, batch)
