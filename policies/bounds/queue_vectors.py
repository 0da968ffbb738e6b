"""The joint queue lengths of a small network, with equal users kept sorted, and the chain over them alone."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from aloha_env.policies.budget.water_filling import water_filling
from aloha_env.policies.paper.policy_evaluation import solve_directly
from aloha_env.policies.paper.queue_mdp import water_level
from aloha_env.scenarios.link import service_rate
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray, IntArray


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
        rows = []
        columns = []
        weights = []
        for queues, weight in self.after_arrivals():
            rows.append(np.arange(len(queues)))
            columns.append(self.find(queues)[0])
            weights.append(weight)
        self._arriving = sparse.csr_array((np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))))
        self.served = np.stack(
            [self.find(self.changed(rank, self.queues[:, rank] - 1))[0] for rank in range(len(self.kinds))], axis=1
        )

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
        leaving = sparse.csr_array(
            (service.ravel(), (np.arange(size).repeat(service.shape[1]), self.served.ravel())), (size, size)
        )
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
        gains, distribution = (
            np.concatenate([getattr(c, name) for c in self.channels]) for name in ("gains", "stationary")
        )
        worth = (values[:, None] - values[self.served])[:, ranks]
        power = water_filling(
            water_level(self.scenario, 1 / prices[ranks], worth, 1.0), gains, self.scenario.peak_power
        )
        service = service_rate(power * gains, self.scenario.service_scale)
        order = np.argsort(worth * service - prices[ranks] * power, axis=1, kind="stable")
        wins = distribution[order]
        for rank in range(len(self.kinds)):
            own = ranks[order] == rank
            wins = wins * np.where(own, 1.0, (distribution[order] * own).cumsum(axis=1))
        wins = np.take_along_axis(wins, np.argsort(order, axis=1), axis=1)
        of_rank = ranks[:, None] == np.arange(len(self.kinds))
        return (wins * service) @ of_rank, (wins * power) @ of_rank
