"""The paper's reduced MDP: one user of the dominant system, with its queue and the phase (Γ_prev, Z_prev, H_prev)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from aloha_env.dynamics.fields import ACK, COLLISION, IDLE
from aloha_env.policies.paper import queue_mdp
from aloha_env.policies.paper.queue_mdp import Chances, QueueMDP, Solution
from aloha_env.policies.paper.thresholds import ThresholdRule, attempt_distribution, count_distribution, feedback_kernel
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
        queue_mdp.check_size(scenario, size, len(own) * len(state))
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
            weight * float(queue_mdp.stationary_distribution(self.kernel[phases][:, phases]) @ self._attempting[phases])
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


@dataclass(frozen=True)
class Prediction:
    """What the reduced model expects for one user. `multiplier` is the power price ξ."""

    multiplier: float
    mean_queue: float
    drop_probability: float
    mean_power: float


@dataclass(frozen=True, eq=False)
class _RecurrentClass:
    phases: IntArray
    weight: float
    """The probability of ending up in this class."""
    mdp: QueueMDP
    on_budget: Solution

    def resolved(self, generosity: float) -> Solution:
        """Always from the same start, so that the result does not depend on earlier calls."""
        if generosity == 1:
            return self.on_budget
        return self.mdp.solve(self.on_budget.multiplier / generosity, start=self.on_budget)


class ReducedModel:
    """The solved model of one kind of user."""

    def __init__(self, scenario: Scenario, rule: ThresholdRule, kind: int) -> None:
        self._scenario = scenario
        self._rule = rule
        self._user = scenario.kinds[kind]
        self._chain = PhaseChain(scenario, rule, kind)
        self._classes = self._solve_classes() if self._user.arrival_rate > 0 else []

    @property
    def prediction(self) -> Prediction:
        """Averaged over the recurrent classes, by the probability of ending up in each."""
        totals = np.zeros(4)
        for recurrent in self._classes:
            best = recurrent.on_budget
            figures = [best.multiplier, best.mean_queue, best.occupancy[-1].sum(), best.mean_power]
            totals += recurrent.weight * np.array(figures)
        return Prediction(*totals.tolist())

    def water_levels(self, generosity: float = 1.0) -> FloatArray:
        """(nodes, 3, 2, N + 1, J): the level for [Γ_prev, Z_prev, H_prev ≥ γ_prev, Q, H].

        The model is solved again with each class's ξ divided by `generosity`.
        """
        levels = self._scenario.buffer_size + 1
        worth = np.zeros((levels, int(np.prod(self._chain.shape))))  # a packet's value over ξ
        if not self._classes:  # no packet ever arrives; should one be there, send it at once
            worth[1:] = 1e200
        solved = [recurrent.resolved(generosity) for recurrent in self._classes]
        # Transient phases have no bearing on the long run. They get a packet's mean value.
        for recurrent, best in zip(self._classes, solved, strict=True):
            worth += recurrent.weight * (best.packet_value @ best.occupancy.sum(axis=0))[:, None] / best.multiplier
        for recurrent, best in zip(self._classes, solved, strict=True):
            worth[:, recurrent.phases] = best.packet_value / best.multiplier
        after_success = worth.reshape(levels, *self._chain.shape)[:, self._rule.successor, ACK].transpose(1, 2, 0, 3)
        return queue_mdp.water_level(
            self._scenario, self._chain.others[..., 0, None, None], after_success[:, :, None], 1.0
        )

    def _solve_classes(self) -> list[_RecurrentClass]:
        kernel = self._chain.kernel
        chances = self._chain.chances
        classes = []
        for phases, weight in self._chain.classes:
            position = np.full(kernel.shape[0], -1)
            position[phases] = np.arange(len(phases))
            inside = position[chances.source] >= 0
            source, target, *rest = (column[inside] for column in vars(chances).values())
            own = Chances(position[source], position[target], *rest)
            mdp = QueueMDP(self._scenario, self._user, kernel[phases][:, phases], own, phases % self._chain.shape[-1])
            classes.append(_RecurrentClass(phases, weight, mdp, mdp.solve_on_budget(blend=True)))
        return classes
