"""The joint queues of a small network, and the exact Bellman operator of its central scheduler."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from aloha_env.policies.budget.calibration import water_filling
from aloha_env.policies.paper.queue_mdp import solve_directly, water_level
from aloha_env.scenarios import link
from aloha_env.scenarios.link import service_rate
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.compiled import inlined, kernel
from aloha_env.support.workers import thread_count

_STATES_AT_ONCE = 100_000
_service_rate = inlined(link.service_rate)


def busy_users(scenario: Scenario) -> IntArray:
    """The users who have traffic, sorted by kind. The others' queues stay empty."""
    order = np.argsort(scenario.kind_of_user, kind="stable")
    return order[[scenario.users[user].arrival_rate > 0 for user in order]]


def count_vectors(scenario: Scenario) -> int:
    counts = np.bincount(scenario.kind_of_user[busy_users(scenario)], minlength=1)
    return math.prod(math.comb(scenario.buffer_size + count, count) for count in counts.tolist())


class QueueVectors:
    """A *rank* is a position in a sorted vector. Seats of one kind lie together, with rising queues."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.members = busy_users(scenario)
        self.kinds = scenario.kind_of_user[self.members]
        self.channels = [scenario.kinds[kind].channel for kind in self.kinds]
        self.arrivals = scenario.arrivals[self.members]
        self.levels = scenario.buffer_size + 1
        counts = np.unique(self.kinds, return_counts=True)[1]
        groups = [itertools.combinations_with_replacement(range(self.levels), count) for count in counts]
        self.queues = np.array([sum(parts, ()) for parts in itertools.product(*groups)])
        self.radix = self.levels ** np.arange(len(self.kinds))[::-1]
        self.codes = self.queues @ self.radix  # rising
        self._restart = self.arrivals.sum() * 1e-9
        moves = [(np.arange(len(queues)), self.find(queues)[0], weight) for queues, weight in self.after_arrivals()]
        rows, columns, weights = map(np.concatenate, zip(*moves, strict=True))
        self._arriving = sparse.csr_array((weights, (rows, columns)))
        shorter = [self.changed(rank, self.queues[:, rank] - 1) for rank in range(len(self.kinds))]
        self.served = np.stack([self.find(queues)[0] for queues in shorter], axis=1)

    def changed(self, rank: int, lengths: IntArray) -> IntArray:
        queues = self.queues.copy()
        queues[:, rank] = lengths.clip(0, self.levels - 1)
        return queues

    def find(self, queues: IntArray) -> tuple[IntArray, IntArray]:
        """For unsorted vectors: the index of each once sorted, and which of its users has each rank there."""
        order = np.argsort(self.kinds * self.levels + queues, axis=1, kind="stable")
        return np.searchsorted(self.codes, np.take_along_axis(queues, order, axis=1) @ self.radix), order

    def after_arrivals(self) -> Iterable[tuple[IntArray, FloatArray]]:
        """For each set of users who get a packet: every vector's successor, and the probability."""
        chance = self.arrivals * (self.queues < self.levels - 1)
        for arrived in np.ndindex(*[2] * len(self.kinds)):
            yield np.minimum(self.queues + arrived, self.levels - 1), np.where(arrived, chance, 1 - chance).prod(axis=1)

    def evaluate(self, service: FloatArray, cost: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The stationary distribution and the relative values, for (vectors, ranks) departure probabilities."""
        size = len(self.queues)
        rows = np.arange(size).repeat(service.shape[1])
        leaving = sparse.csr_array((service.ravel(), (rows, self.served.ravel())), (size, size))
        matrix = sparse.diags_array(1 + self._restart + service.sum(axis=1)) - self._arriving - leaving
        distribution, values = solve_directly(sparse.csr_array(matrix), cost)
        return distribution, values - values[0]

    def by_kind(self, per_rank: Array) -> FloatArray:
        """Each rank gets the mean over the ranks of its kind."""
        return (np.bincount(self.kinds, per_rank) / np.maximum(np.bincount(self.kinds), 1))[self.kinds]

    def repriced(self, prices: FloatArray, power: FloatArray, step: float) -> FloatArray:
        """A dual step from each rank's mean power. A budget that cannot be spent drives its price to almost nothing."""
        budget = self.scenario.power_budget
        excess = np.log(np.maximum(self.by_kind(power), 1e-3 * budget) / budget).clip(-1, 1)
        return np.maximum(prices * np.exp(step * excess), 1e-9 / budget)

    def solve_averaged(self) -> tuple[FloatArray, FloatArray]:
        """Values and prices if channels were drawn anew in every slot. They are a start, and no bound."""
        values = (self.queues**2 / (2 * self.arrivals)).sum(axis=1) / self.levels
        prices = np.full(len(self.kinds), 0.3 / self.scenario.power_budget)
        steps = np.ones(len(self.kinds))
        before = 0.0
        for _ in range(60):
            for _ in range(2):
                service, power = self._averaged_policy(values, prices)
                distribution, values = self.evaluate(service, self.queues.sum(axis=1) + power @ prices)
            move = np.log(self.repriced(prices, distribution @ power, 1.0) / prices)
            steps = np.where(move * before < 0, steps / 2, np.minimum(steps * 1.2, 4.0))
            if np.abs(move).max() < 1e-3:
                break
            prices = prices * np.exp((steps * move).clip(-2, 2))
            before = move
        return values, prices

    def _averaged_policy(self, values: FloatArray, prices: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each rank's mean departure probability and power, when the slot goes to the largest gain."""
        ranks = np.repeat(np.arange(len(self.kinds)), [channel.num_states for channel in self.channels])
        gains = np.concatenate([channel.gains for channel in self.channels])
        distribution = np.concatenate([channel.stationary for channel in self.channels])
        worth = (values[:, None] - values[self.served])[:, ranks]
        level = water_level(self.scenario, 1 / prices[ranks], worth, 1.0)
        power = water_filling(level, gains, self.scenario.peak_power)
        service = service_rate(power * gains, self.scenario.service_scale)
        order = np.argsort(worth * service - prices[ranks] * power, axis=1, kind="stable")
        wins = distribution[order]
        for rank in range(len(self.kinds)):
            own = ranks[order] == rank
            wins = wins * np.where(own, 1.0, (distribution[order] * own).cumsum(axis=1))
        wins = np.take_along_axis(wins, np.argsort(order, axis=1), axis=1)
        of_rank = ranks[:, None] == np.arange(len(self.kinds))
        return (wins * service) @ of_rank, (wins * power) @ of_rank


def along_each_axis(matrices: Sequence[Array], blocks: Array) -> Array:
    """Multiply each row of `blocks` by the Kronecker product of `matrices`."""
    result = blocks
    after = blocks.shape[1]
    for matrix in matrices:
        after //= len(matrix)
        columns = result.reshape(-1, len(matrix), after)
        result = columns[..., 0] @ matrix.T if after == 1 else matrix @ columns
    return result.reshape(blocks.shape)


class Bellman:
    """A *mixture* is a weighted sum of other queue vectors' values, each with its users back in this vector's ranks."""

    def __init__(self, vectors: QueueVectors) -> None:
        self.vectors = vectors
        self.shape = [channel.num_states for channel in vectors.channels]
        self.strides = np.array([math.prod(self.shape[rank + 1 :]) for rank in range(len(self.shape))])
        self.distribution = np.ones(1)
        for channel in vectors.channels:
            self.distribution = np.kron(self.distribution, channel.stationary)
        self._states = np.indices(self.shape, np.int32).reshape(len(self.shape), -1)
        self._gains = np.array([np.pad(c.gains, (0, max(self.shape) - c.num_states), "edge") for c in vectors.channels])
        self._arrivals = self._mixture(vectors.after_arrivals())
        worths = [self._mixture(self._packet_worth(rank)) for rank in range(len(self.shape))]
        self._worths = tuple(np.stack(part) for part in zip(*worths, strict=True))
        size = (len(vectors.queues), len(self.distribution))
        self.residuals = np.empty(size)
        self._ahead = np.empty(size)
        self.winner = np.empty(size, np.int8)
        self.level = np.empty(size, np.float32)

    def _mixture(self, terms: Iterable[tuple[IntArray, FloatArray]]) -> tuple[Array, Array, Array]:
        """(vectors, terms) sources and weights, and (vectors, terms, ranks) strides in the sources."""
        found = [(*self.vectors.find(queues), weight) for queues, weight in terms]
        sources, orders, weights = (np.stack(part, axis=1) for part in zip(*found, strict=True))
        return sources, weights, self.strides[np.argsort(orders, axis=2)]

    def _packet_worth(self, rank: int) -> Iterable[tuple[IntArray, FloatArray]]:
        """What a departure saves. It excludes the user's own arrival, so that must be undone in the values ahead.

        With W = (1 − λ)·F(Q) + λ·F(Q + 1) and W = F at a full buffer, F is a short series in W.
        """
        vectors = self.vectors
        own = vectors.queues[:, rank]
        full = vectors.levels - 1
        ratio = -vectors.arrivals[rank] / (1 - vectors.arrivals[rank])

        def coefficient(start: IntArray, at: IntArray) -> FloatArray:
            inside = (start <= at) & (at <= full)
            return inside * ratio ** np.maximum(at - start, 0) * np.where(at == full, 1.0, 1 - ratio)

        steepest = (vectors.arrivals / (1 - vectors.arrivals)).max()
        terms = vectors.levels if steepest > 0.5 else min(vectors.levels, 2 + math.ceil(-32 / math.log(steepest)))
        for at in (own + step for step in range(-1, terms - 1)):
            yield vectors.changed(rank, at), (own > 0) * (coefficient(own, at) - coefficient(own - 1, at))

    def in_parts(self, work: Callable[[slice], None]) -> None:
        stride = max(_STATES_AT_ONCE // len(self.distribution), 1)
        with ThreadPoolExecutor(thread_count()) as pool:
            list(pool.map(work, (slice(start, start + stride) for start in range(0, len(self.residuals), stride))))

    def apply(self, values: FloatArray, prices: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Fill `residuals` with Th − h, and `winner` and `level` with the greedy choice.

        Returns each rank's departure probability and power under it, averaged over the channels.
        """
        vectors = self.vectors
        scenario = self.vectors.scenario
        service, power = np.zeros((2, *vectors.queues.shape))
        transitions = [channel.transitions for channel in vectors.channels]
        indices = np.arange(len(values))
        cut = min(range(len(self.shape)), key=lambda rank: abs(math.log(self.strides[rank] * self.shape[rank] / 500)))
        run = self.strides[cut] * self.shape[cut]
        halves = (np.ascontiguousarray(self._states[:, ::run].T), np.ascontiguousarray(self._states[:, :run].T))

        def fade(part: slice) -> None:
            self.residuals[part] = along_each_axis(transitions, values[part])

        def arrive(part: slice) -> None:
            _mix_all(indices[part], self._arrivals, self.residuals, halves, np.empty(run, np.uint64), self._ahead)

        def serve(part: slice) -> None:
            scratch = (np.empty(run, np.uint64), np.empty(len(self.distribution)), np.empty(len(self.distribution)))
            radio = (self._states, self._gains, self.distribution, prices, scenario.service_scale, scenario.peak_power)
            outputs = (self.residuals, self.winner, self.level, service, power)
            _serve(indices[part], vectors.queues, self._worths, self._ahead, values, halves, scratch, radio, outputs)

        for work in (fade, arrive, serve):
            self.in_parts(work)
        return service, power


@inlined
def _mix(
    sources: Array, weights: Array, strides: Array, values: Array, halves: Any, offsets: Array, total: Array
) -> None:
    """The channel states are split into an outer and an inner half, so that the inner offsets can be listed once."""
    outer, inner = halves
    for index in range(len(total)):
        total[index] = 0.0
    for term in range(len(sources)):
        if weights[term] == 0.0:
            continue
        source = values[sources[term]]
        weight = weights[term]
        for low in range(len(inner)):
            offset = 0
            for rank in range(inner.shape[1]):
                offset += inner[low, rank] * strides[term, rank]
            offsets[low] = offset
        for high in range(len(outer)):
            base = 0
            for rank in range(outer.shape[1]):
                base += outer[high, rank] * strides[term, rank]
            first = np.uint64(high * len(inner))
            for low in range(np.uint64(len(inner))):
                total[first + low] += weight * source[np.uint64(base) + offsets[low]]


@kernel
def _mix_all(vectors: Array, mixture: Any, values: Array, halves: Any, offsets: Array, totals: Array) -> None:
    for vector in vectors:
        _mix(mixture[0][vector], mixture[1][vector], mixture[2][vector], values, halves, offsets, totals[vector])


@kernel
def _serve(
    vectors: Array,
    queues: Array,
    worths: Any,
    ahead: Array,
    values: Array,
    halves: Any,
    scratch: Any,
    radio: Any,
    outputs: Any,
) -> None:
    sources, weights, strides = worths
    offsets, worth, best = scratch
    states, gains, distribution, prices, scale, peak = radio
    residuals, winner, level, service, power = outputs
    for vector in vectors:
        backlog = 0
        for index in range(len(best)):
            best[index] = 0.0
            winner[vector, index] = -1
            level[vector, index] = 0.0
        for rank in range(len(prices)):
            backlog += queues[vector, rank]
            if queues[vector, rank] == 0:
                continue
            _mix(sources[rank, vector], weights[rank, vector], strides[rank, vector], ahead, halves, offsets, worth)
            price = prices[rank]
            to_level = scale / (price * np.log(2.0))
            for index in range(np.uint64(len(best))):
                gain = gains[rank, np.uint64(states[rank, index])]
                spent = min(worth[index] * to_level - 1.0 / gain, peak)
                if spent > 0.0:
                    saved = worth[index] * _service_rate(spent * gain, scale) - price * spent
                    if saved > best[index]:
                        best[index] = saved
                        winner[vector, index] = rank
                        level[vector, index] = min(worth[index] * to_level, 1e30)
        for index in range(np.uint64(len(best))):
            residuals[vector, index] = backlog + ahead[vector, index] - best[index] - values[vector, index]
            rank = winner[vector, index]
            if rank >= 0:
                gain = gains[rank, states[rank, index]]
                spent = min(max(level[vector, index] - 1.0 / gain, 0.0), peak)
                service[vector, rank] += distribution[index] * _service_rate(spent * gain, scale)
                power[vector, rank] += distribution[index] * spent
