"""How many users attempt in two successive slots, and what that says about the next feedback.

Counts are capped at 2, as the feedback is. Everything is in logarithms, because with a thousand
users the probability of a lone attempt underflows.
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from aloha_env.channels.channel import Channel
from aloha_env.dynamics.layout import ACK, COLLISION, IDLE
from aloha_env.support.arrays import FloatArray, IntArray, frozen

NOBODY = frozen(np.where(np.arange(9).reshape(3, 3) == 0, 0.0, -np.inf))


def log(values: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore"):
        return np.log(values)


@lru_cache(maxsize=64)
def attempt_distribution(channel: Channel) -> FloatArray:
    """(J + 1, J + 1, 3, 3): for thresholds [γ_prev, γ], the log chance of one user's [previous, current] count."""
    flow = channel.stationary[:, None] * channel.transitions
    above = np.arange(channel.num_states) >= np.arange(channel.num_states + 1)[:, None]
    sides = (~above * 1.0, above * 1.0)
    distribution = np.zeros((len(above), len(above), 3, 3))
    for before, now in np.ndindex(2, 2):
        distribution[..., before, now] = sides[before] @ flow @ sides[now].T
    return frozen(log(distribution))


def _add(first: FloatArray, second: FloatArray) -> FloatArray:
    """The distribution of the counts of two independent groups together."""
    total = np.full(np.broadcast_shapes(first.shape, second.shape), -np.inf)
    for a, b, c, d in np.ndindex(3, 3, 3, 3):
        cell = (..., min(a + c, 2), min(b + d, 2))
        total[cell] = np.logaddexp(total[cell], first[..., a, b] + second[..., c, d])
    return total


def count_distribution(groups: Iterable[tuple[FloatArray, int]]) -> FloatArray:
    """(..., 3, 3): the log chance of [previous, current] counts, from (one user's, the number of such users)."""
    total: FloatArray = NOBODY
    for distribution, users in groups:
        total = np.broadcast_to(total, distribution.shape)
        while users:
            if users & 1:
                total = _add(total, distribution)
            users >>= 1
            if users:
                distribution = _add(distribution, distribution)
    return total


def conditioned(distribution: FloatArray, previous_counts: list[int]) -> tuple[FloatArray, IntArray]:
    """The log distribution of the current count given that the previous one is in the list, and whether it can be."""
    joint = np.logaddexp.reduce(distribution[..., previous_counts, :], axis=-2)
    evidence = np.logaddexp.reduce(joint, axis=-1, keepdims=True)
    possible = np.isfinite(evidence)
    return joint - np.where(possible, evidence, 0.0), possible[..., 0]


_OTHERS_BEFORE = {
    (IDLE, 0): [0],
    (IDLE, 1): [0],  # only the actual system shows this: the user had nothing to send, so it was silent
    (ACK, 0): [1],
    (ACK, 1): [0],
    (COLLISION, 0): [2],
    (COLLISION, 1): [1, 2],
}


def feedback_kernel(others: FloatArray) -> FloatArray:
    """(..., 3, 2, 3): the distribution of the other users' count now, given [Z_prev, whether H_prev ≥ γ_prev].

    `others` is their `count_distribution`. A past that cannot happen tells nothing about them.
    """
    kernel = np.empty((*others.shape[:-2], 3, 2, 3))
    blind, _ = conditioned(others, [0, 1, 2])
    for (heard, attempted), counts in _OTHERS_BEFORE.items():
        distribution, possible = conditioned(others, counts)
        kernel[..., heard, attempted, :] = np.exp(np.where(possible[..., None], distribution, blind))
    return kernel
