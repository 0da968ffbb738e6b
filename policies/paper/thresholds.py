"""The paper's threshold rules, LCSIHP and the product-fair one, from how many users attempt in successive slots.

Counts are capped at 2, as the feedback is. Everything is in logarithms, because with a thousand
users the probability of a lone attempt underflows.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import xlogy

from aloha_env.channels.channel import Channel
from aloha_env.dynamics.fields import ACK, COLLISION, IDLE
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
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


@dataclass(frozen=True, eq=False)
class ThresholdRule:
    """An automaton that the common feedback drives. Its node is the vector of last thresholds, Γ_prev."""

    thresholds: IntArray
    """(nodes, kinds of user)."""
    successor: IntArray
    """(nodes, 3): the next node after each feedback."""
    origin: int
    """The node before the first slot, in which every threshold is J."""


def first_best(log_scores: FloatArray) -> IntArray:
    """The argmax over the last axis. Scores within rounding of each other tie, and the lowest index wins."""
    return np.argmax(log_scores >= log_scores.max(axis=-1, keepdims=True) - 1e-10, axis=-1)


def log_alone(attempt: FloatArray, silent: FloatArray, users: int) -> FloatArray:
    """log(p·(1 − p)^(K − 1)) from p and 1 − p."""
    return log(attempt) + xlogy(users - 1, silent)


def start_threshold(channel: Channel, users: int) -> int:
    return int(first_best(log_alone(channel.tail[:-1], 1 - channel.tail[:-1], users)))


def lone_attempt_distribution(channel: Channel, users: int) -> tuple[FloatArray, IntArray]:
    """The log probability that exactly one of K identical users attempts, indexed [γ_prev, Z_prev, γ].

    Also, indexed [γ_prev, Z_prev], whether that feedback can follow that threshold.
    """
    distribution = count_distribution([(attempt_distribution(channel)[:-1, :-1], users)])
    distributions, possible = zip(*(conditioned(distribution, [heard]) for heard in range(3)), strict=True)
    return np.stack(distributions, axis=1)[..., ACK], np.stack(possible, axis=1)[..., 0]


@lru_cache(maxsize=64)
def lcsihp_thresholds(channel: Channel, users: int) -> IntArray:
    """(J + 1, 3): the threshold after [γ_prev, Z_prev] that makes a lone attempt likeliest."""
    scores, possible = lone_attempt_distribution(channel, users)
    table = np.where(possible, first_best(scores), np.arange(channel.num_states)[:, None])
    return frozen(np.vstack([table, np.full(3, start_threshold(channel, users))]))


def product_fair_rule(channels: Sequence[Channel], counts: Sequence[int]) -> ThresholdRule:
    """The rule that maximises the product of the users' chances to attempt alone, on the vectors it reaches."""
    users = sum(counts)
    # scores[kind][γ_prev, attempted, γ]: how well a threshold does after a silent slot, or after an attempt.
    scores = []
    for channel in channels:
        distribution = attempt_distribution(channel)[:-1, :-1]
        rows = [np.exp(conditioned(distribution, [attempted])[0]) for attempted in (0, 1)]
        scores.append(np.stack([log_alone(row[..., 1], row[..., 0], users) for row in rows], axis=1))
    start = tuple(start_threshold(channel, users) for channel in channels)
    vectors = [tuple(channel.num_states for channel in channels), start]
    nodes = {start: 1}
    successor = [[1, 1, 1]]
    while len(successor) < len(vectors):
        vector = vectors[len(successor)]
        shares = _attempt_shares(np.array([c.tail[g] for c, g in zip(channels, vector, strict=True)]), counts)
        row = []
        for share in shares:
            following = vector
            if share is not None:
                following = tuple(
                    int(first_best(np.logaddexp(*(log(np.array([[1 - rho], [rho]])) + score[previous]))))
                    for score, previous, rho in zip(scores, vector, share, strict=True)
                )
            if following not in nodes:
                fix = "Use fewer channel states or fewer kinds of user."
                limits.require("reachable threshold vectors", len(nodes) + 1, limits.THRESHOLD_VECTORS, fix)
                nodes[following] = len(vectors)
                vectors.append(following)
            row.append(nodes[following])
        successor.append(row)
    return ThresholdRule(np.array(vectors), np.array(successor), origin=0)


def _attempt_shares(attempt: FloatArray, counts: Sequence[int]) -> list[FloatArray | None]:
    """For each feedback, each kind's probability ρ of having attempted, or None if it cannot happen."""
    # Row i counts the users other than one of kind i.
    others = np.asarray(counts) - np.eye(len(counts))
    silent = xlogy(others, 1 - attempt)
    none = silent.sum(axis=1)
    certain = attempt == 1
    finite = np.where(certain, 0.0, silent).sum(axis=1)
    odds = (others * np.where(certain, 0.0, attempt / np.where(certain, 1.0, 1 - attempt))).sum(axis=1)
    sure = (others * certain).sum(axis=1)
    one = np.where(sure == 0, finite + log(odds), np.where(sure == 1, finite, -np.inf))
    some = -np.expm1(none)
    several = np.where(others.sum(axis=1) > 1, np.maximum(some - np.exp(one), 0.0), 0.0)
    shares: list[FloatArray | None] = [None if certain.any() else np.zeros(len(counts)), None, None]
    for heard, mine, theirs in ((ACK, none, one), (COLLISION, log(some), log(several))):
        mine = log(attempt) + mine
        theirs = log(1 - attempt) + theirs
        evidence = np.logaddexp(mine, theirs)
        if np.isfinite(evidence).all():
            shares[heard] = np.exp(mine - evidence)
    return shares


@lru_cache(maxsize=32)
def threshold_rule(scenario: Scenario) -> ThresholdRule:
    """The reference's rule. In a symmetric network a node is simply the last threshold."""
    channels = [kind.channel for kind in scenario.kinds]
    if scenario.is_symmetric_on_average:
        table = lcsihp_thresholds(channels[0], scenario.num_users)
        return ThresholdRule(np.arange(len(table))[:, None].repeat(len(channels), axis=1), table, origin=len(table) - 1)
    return product_fair_rule(channels, np.bincount(scenario.kind_of_user).tolist())
