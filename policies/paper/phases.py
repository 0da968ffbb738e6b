"""The part of the reduced state that power cannot influence: the phase (Γ_prev, Z_prev, H_prev)."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from aloha_env.dynamics.layout import COLLISION, IDLE
from aloha_env.policies.paper.attempt_counts import attempt_distribution, count_distribution, feedback_kernel
from aloha_env.policies.paper.policy_evaluation import stationary_distribution
from aloha_env.policies.paper.queue_mdp import Chances, check_size
from aloha_env.policies.paper.thresholds import ThresholdRule
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray, IntArray

_NEGLIGIBLE = 1e-13  # a rarer transition would only make the linear systems singular


def others_kernel(scenario: Scenario, rule: ThresholdRule, kind: int) -> FloatArray:
    """(nodes, 3, 2, 3): the distribution of the other users' attempt count, given [Γ_prev, Z_prev, H_prev ≥ γ_prev]."""
    counts = np.bincount(scenario.kind_of_user) - (np.arange(len(scenario.kinds)) == kind)
    before = rule.thresholds[:, None]
    now = rule.thresholds[rule.successor]
    groups = [
        (attempt_distribution(other.channel)[before[..., index], now[..., index]], int(counts[index]))
        for index, other in enumerate(scenario.kinds)
    ]
    kernel = feedback_kernel(count_distribution(groups))
    return kernel[:, np.arange(3), np.arange(3)]  # Γ follows from the same feedback that we condition on


class PhaseChain:
    """The Markov chain of one kind of user's phases, numbered in the order of `shape`."""

    def __init__(self, scenario: Scenario, rule: ThresholdRule, kind: int) -> None:
        channel = scenario.kinds[kind].channel
        own = rule.thresholds[:, kind]
        self.shape = (len(own), 3, channel.num_states)
        size = math.prod(self.shape)
        previous, state = np.nonzero(channel.transitions)
        check_size(scenario, size, len(own) * len(state))
        self.others = others_kernel(scenario, rule, kind)

        node, heard, move = np.indices((*self.shape[:2], len(state))).reshape(3, -1)
        previous = previous[move]
        state = state[move]
        following = rule.successor[node, heard]
        fading = channel.transitions[previous, state]
        others = self.others[node, heard, (previous >= own[node]).astype(int)]
        others = np.where(others < _NEGLIGIBLE, 0.0, others)
        others /= others.sum(axis=1, keepdims=True)
        attempt = state >= own[following]
        source = np.ravel_multi_index((node, heard, previous), self.shape)
        next_heard = np.minimum(attempt[:, None] + np.arange(3), COLLISION)
        target = np.ravel_multi_index((following[:, None], next_heard, state[:, None]), self.shape)
        weights = (fading[:, None] * others).ravel()
        self.kernel = sparse.csr_array((weights, (source.repeat(3), target.ravel())), (size, size))
        self.kernel.sum_duplicates()  # SciPy 1.13.0 leaves them, and then hangs in connected_components
        self.kernel.eliminate_zeros()

        useful = attempt & (others[:, 0] > 0)
        columns: tuple[Array, ...] = (source, target[:, 0], fading, others[:, 0], channel.gains[state])
        self.chances = Chances(*(column[useful] for column in columns))
        self._attempting = np.bincount(source, fading * attempt, size)
        start = np.zeros(self.shape)
        start[rule.origin, IDLE] = channel.stationary
        self.classes = recurrent_classes(self.kernel, start.ravel())

    def attempt_probability(self) -> float:
        """The long-run share of slots in which the user's channel reaches its threshold."""
        return sum(
            weight * float(stationary_distribution(self.kernel[phases][:, phases]) @ self._attempting[phases])
            for phases, weight in self.classes
        )


def recurrent_classes(kernel: sparse.csr_array, start: FloatArray) -> list[tuple[IntArray, float]]:
    """The closed classes of a Markov chain, each with the probability of reaching it from the distribution `start`."""
    count, label = connected_components(kernel, connection="strong")
    rows, columns = kernel.nonzero()
    closed = np.setdiff1d(np.arange(count), label[rows[label[rows] != label[columns]]])
    members = [np.flatnonzero(label == index) for index in closed]
    if len(members) == 1:
        return [(members[0], 1.0)]
    transient = np.flatnonzero(~np.isin(label, closed))
    entering = start.copy()
    if len(transient):
        leaving = kernel[transient]
        visits = spsolve((sparse.eye_array(len(transient)) - leaving[:, transient]).T.tocsc(), start[transient])
        entering += leaving.T @ np.atleast_1d(visits)
    weights = np.array([max(entering[phases].sum(), 0.0) for phases in members])
    return list(zip(members, (weights / weights.sum()).tolist(), strict=True))
