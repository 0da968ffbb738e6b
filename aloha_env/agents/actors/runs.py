"""The simulator for network policies."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aloha_env.agents.actors.graphs import Graph
from aloha_env.agents.actors.runner import NetworkRunner
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.streams import derive_seed, start_counters
from aloha_env.loops.statistics import pooling_of
from aloha_env.loops.stepped import SteppedRuns
from aloha_env.loops.traces import traced
from aloha_env.objectives.totals import Totals, side_by_side
from aloha_env.support import limits
from aloha_env.support.arrays import Array
from aloha_env.support.threads import run_on_threads, thread_count
from aloha_env.support.workers import in_a_worker

_MOST_ROWS = 1024  # in one call, so that a block stays in the processor's cache
_FEWEST_ROWS = 32  # below which a call's own cost outweighs its rows'
# In user-slots: what takes about as long as starting the workers, and what dwarfs the time for sending them a block.
_WORTH_STARTING = 4_000_000
_WORTH_SENDING = 100_000


class _Block(NamedTuple):
    runner: NetworkRunner
    runs: SteppedRuns


def _played(block: _Block, slots: int) -> _Block:
    block.runner.player(block.runs)(slots)
    return block


def _blocks_of(order: Array, agents: Array, count: int) -> list[Array]:
    """The runs in about `count` blocks with equally many agents."""
    if np.ptp(agents) == 0:
        return np.array_split(order, count)
    block_of_run = agents[order].cumsum() * count // (agents.sum() + 1)
    return np.split(order, np.flatnonzero(np.diff(block_of_run)) + 1)


def _pieces(policy: Any, users: Array, runs: Array, wanted: int) -> list[Array]:
    """A block's runs in up to `wanted` pieces."""
    count = min(wanted, len(runs), len(runs) * len(users) // len(policy.actors) // _FEWEST_ROWS)
    if count <= 1:
        return [runs]
    pieces = np.array_split(runs, count)
    actors, sizes = np.unique(policy.actor_of_user[users], return_counts=True)
    widths = [policy.coding.features.width, *[policy.state_size] * bool(policy.state_size)]
    rounds_alike = all(
        policy.actors[actor].rounds_alike([size * len(piece) for piece in pieces], widths)
        for actor, size in zip(actors, sizes.tolist(), strict=True)
    )
    return pieces if rounds_alike else [runs]


class NetworkSimulator:
    """Runs go in blocks, and an actor gets all its users of a block in one call.

    Each slot needs the GIL, so threads would gain nothing, and long stretches go to worker processes. For many cores
    a block is cut into pieces, but only where that changes no bit of the actors' outputs. A family's runs are sorted
    by their number of agents, so that a block spends little time on absent ones.
    """

    _work_so_far = 0
    """The user-slots of all simulators, since they share the workers."""

    def __init__(self, policy: Any, runs: int, seed: int, threads: int | None) -> None:
        scenario = policy.scenario
        numbers = runs * scenario.num_agents * (policy.coding.features.width + policy.state_size)
        limits.require("features and hidden states in all runs", numbers, limits.STATE_OF_ALL_RUNS, "Use fewer runs.")
        all_graphs = all(isinstance(actor, Graph) for actor in policy.actors)
        batch = start_batch(scenario, runs, seed)
        # A user's function need not be thread-safe, and the address of their traffic's code holds in this process only.
        self._threads = thread_count(threads) if all_graphs and not batch.catalogue.kinds["own_start"].any() else 1
        counters = start_counters(derive_seed("policy", seed), runs)
        agents = batch.agents_present.sum(axis=1)
        count = min(runs, 2 * math.ceil(agents.sum() / len(policy.actors) / (2 * _MOST_ROWS)))
        self._order = np.argsort(-agents, kind="stable")
        blocks = _blocks_of(self._order, agents, count)
        self._blocks = []
        for block in blocks:
            users = scenario.agents[: agents[block[0]]]
            for own in _pieces(policy, users, block, math.ceil(self._threads / len(blocks))):
                runner = NetworkRunner(policy, users, counters[own], starts=batch.agents_starts[own, : len(users)])
                stepped = SteppedRuns(scenario, batch.part(own), pooling_of(scenario, runs, own))
                self._blocks.append(_Block(runner, stepped))
        self._rows = int(agents.sum())
        self.most_cores = max(len(blocks), self._rows // len(policy.actors) // _FEWEST_ROWS) if all_graphs else 1

    def run(self, slots: int) -> Totals:
        work = self._rows * slots
        count = len(self._blocks)
        NetworkSimulator._work_so_far += work
        is_long = work >= _WORTH_SENDING and self._work_so_far >= _WORTH_STARTING
        threads = min(self._threads, count) if is_long else 1
        played = partial(in_a_worker, self._threads, _played) if threads > 1 else _played

        def play(block: int, done: int, more: int) -> None:
            self._blocks[block] = played(self._blocks[block], more)

        run_on_threads(play, count, max(self._rows // count, 100), slots, threads, cost=8)
        return side_by_side([runs.close(slots) for _, runs in self._blocks]).of_runs(np.argsort(self._order))

    def trace(self, slots: int) -> Array:
        (block,) = self._blocks
        play = block.runner.player(block.runs)
        return traced(lambda done: play(1), block.runs.stage.batch, slots)[:, 0]
