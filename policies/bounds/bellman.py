"""The exact Bellman operator of the central scheduler, on values shaped (queue vectors, joint channel states)."""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from aloha_env.policies.bounds.queue_vectors import QueueVectors
from aloha_env.scenarios import link
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.compiled import inlined, kernel
from aloha_env.support.threads import thread_count

_STATES_AT_ONCE = 100_000
_service_rate = inlined(link.service_rate)


def along_each_axis(matrices: Sequence[Array], blocks: Array) -> Array:
    """Multiply each row of `blocks` by the Kronecker product of `matrices`."""
    result = blocks
    after = blocks.shape[1]
    for matrix in matrices:
        after //= len(matrix)
        result = (
            result.reshape(-1, len(matrix)) @ matrix.T
            if after == 1
            else matrix @ result.reshape(-1, len(matrix), after)
        )
    return result.reshape(blocks.shape)


class Bellman:
    """A *mixture* is a weighted sum of other queue vectors' values, each with its users back in this vector's ranks."""

    def __init__(self, vectors: QueueVectors) -> None:
        self._vectors = vectors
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
        found = [(*self._vectors.find(queues), weight) for queues, weight in terms]
        sources, orders, weights = (np.stack(part, axis=1) for part in zip(*found, strict=True))
        return sources, weights, self.strides[np.argsort(orders, axis=2)]

    def _packet_worth(self, rank: int) -> Iterable[tuple[IntArray, FloatArray]]:
        """What a departure saves. It excludes the user's own arrival, so that must be undone in the values ahead.

        With W = (1 − λ)·F(Q) + λ·F(Q + 1) and W = F at a full buffer, F is a short series in W.
        """
        vectors = self._vectors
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
        vectors = self._vectors
        scenario = self._vectors.scenario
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
            _mix(
                worths[0][rank, vector], worths[1][rank, vector], worths[2][rank, vector], ahead, halves, offsets, worth
            )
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
