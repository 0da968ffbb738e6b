"""One user's queue beside a Markov environment that it cannot influence, and its optimal power control.

Both solvers take the matrix (1 + ε)·I − P, where ε is the tiny probability of a restart in state 0,
and a cost for each state. They return the stationary distribution, and the relative values up to a constant.

The reference's reduced MDP and the relaxed MDP behind the lower bound are both of this kind.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, gmres, splu

from aloha_env.errors import AlohaError
from aloha_env.policies.budget.calibration import water_filling
from aloha_env.scenarios.link import service_rate
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User
from aloha_env.support import limits
from aloha_env.support.arrays import FloatArray, IntArray

Solver = Callable[[sparse.csr_array, FloatArray], tuple[FloatArray, FloatArray]]
_MOST_ITERATIONS = 100
_MOST_PHASES_FOR_DIRECT = 256
# The queue is emptied once in this many arrivals. That is far too rare to show in a result, yet it bounds
# the values of a long overloaded buffer, whose two ends would otherwise be astronomically far apart.
_ARRIVALS_PER_RESTART = 1e9
_BLEND_GAP = 1e-3
_JUMP = 100.0  # the power's slope in log ξ, in budgets
_PRICE_RANGE = 25.0  # the search on ξ stays within this many powers of e of 1/P0


def _factorised(matrix: Any) -> Any:
    """The matrix is diagonally dominant, so it needs no pivoting, which would spoil its sparsity."""
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _first(size: int) -> FloatArray:
    return np.eye(1, size)[0]


def stationary_distribution(kernel: sparse.csr_array) -> FloatArray:
    """Of an irreducible chain, by one step of inverse iteration."""
    return discounted_distribution(kernel, np.ones(kernel.shape[0]), 1e-12)


def discounted_distribution(kernel: Any, start: FloatArray, restart: float) -> FloatArray:
    """The stationary distribution of a chain that starts again from `start`, with the odds `restart` in each step."""
    distribution = _factorised(sparse.eye_array(len(start)) * (1 + restart) - kernel).solve(start, trans="T")
    return distribution / distribution.sum()


def solve_directly(matrix: sparse.csr_array, cost: FloatArray) -> tuple[FloatArray, FloatArray]:
    """One sparse factorisation. Its work is linear in N, but about cubic in the number of phases."""
    factors = _factorised(matrix)
    distribution = factors.solve(_first(len(cost)), trans="T")
    distribution /= distribution.sum()
    return distribution, factors.solve(cost - distribution @ cost)


class TwoScaleSolver:
    """GMRES for many phases, preconditioned by the chain's two time scales.

    Fast errors, among the phases of one queue length, yield to a factorisation of the phases alone,
    which no policy changes. Slow errors yield to a small chain over (Q, group of phases).
    """

    def __init__(self, kernel: sparse.csr_array, groups: IntArray, levels: int, arrival: float) -> None:
        phases = kernel.shape[0]
        identity = sparse.eye_array(phases)
        distribution = np.maximum(stationary_distribution(kernel), 1e-30)
        groups = np.unique(groups, return_inverse=True)[1]
        spread = sparse.csr_array((np.ones(phases), (np.arange(phases), groups)))
        within_group = distribution / np.bincount(groups, distribution)[groups]
        gather = sparse.csr_array((within_group, (groups, np.arange(phases))))
        self._spread, self._gather = (sparse.kron(sparse.eye_array(levels), part, "csr") for part in (spread, gather))
        self._fast = _factorised(identity * (1 + 2 * arrival) - kernel)
        self._levels = levels
        self._arrival = arrival

    def __call__(self, matrix: sparse.csr_array, cost: FloatArray) -> tuple[FloatArray, FloatArray]:
        size = len(cost)
        # A constant column moves the eigenvalue ε away from zero, and changes neither answer.
        column = (np.full(size, self._arrival), (np.arange(size), np.zeros(size, int)))
        shifted = matrix + sparse.csr_array(column, matrix.shape)
        slow = splu(sparse.csc_array(self._gather @ shifted @ self._spread))
        values = self._solve(shifted, cost, slow, "N")
        distribution = np.maximum(self._solve(shifted.T, self._arrival * _first(size), slow, "T"), 0.0)
        return distribution / distribution.sum(), values

    def _solve(self, matrix: Any, target: FloatArray, slow: Any, trans: str) -> FloatArray:
        down, up = (self._gather, self._spread) if trans == "N" else (self._spread.T, self._gather.T)

        def approximate(residual: FloatArray) -> FloatArray:
            step = up @ slow.solve(down @ residual, trans)
            rest = (residual - matrix @ step).reshape(self._levels, -1)
            return step + self._fast.solve(rest.T, trans).T.ravel()

        operator = LinearOperator(matrix.shape, lambda vector: matrix @ approximate(vector), dtype=float)
        inner, failed = gmres(operator, target, rtol=1e-9, restart=80, maxiter=5)
        if failed and np.linalg.norm(operator @ inner - target) > 1e-6 * np.linalg.norm(target):
            raise AlohaError("The reduced model is too stiff to solve. Use a smaller buffer or fewer channel states.")
        return approximate(inner)


@dataclass(frozen=True, eq=False)
class Chances:
    """The ways in which a user may come to transmit. Each array has one value for each chance."""

    source: IntArray
    """The phase before the slot."""
    target: IntArray
    """The phase after it, if the attempt succeeds."""
    probability: FloatArray
    """Of getting this chance, given the source."""
    success: FloatArray
    """Of being decoded."""
    gain: FloatArray


@dataclass(frozen=True, eq=False)
class Solution:
    """The values and long-run averages of an optimal policy for the cost Q + ξ·P + ν·[P > 0]."""

    multiplier: float
    packet_value: FloatArray
    """(N + 1, phases): V(Q) − V(Q − 1), and 0 for an empty queue."""
    occupancy: FloatArray
    """(N + 1, phases): the stationary distribution."""
    average_cost: float
    mean_power: float
    airtime: float
    values: FloatArray
    """(N + 1, phases): V, up to a constant."""

    @property
    def mean_queue(self) -> float:
        return float(self.occupancy.sum(axis=1) @ np.arange(len(self.occupancy)))


def check_size(scenario: Scenario, phases: int, phase_transitions: int) -> None:
    levels = scenario.buffer_size + 1
    fix = "Use a smaller buffer or fewer channel states."
    limits.require("solver states", levels * phases, limits.SOLVER_STATES, fix)
    limits.require("solver transitions", levels * phase_transitions, limits.SOLVER_TRANSITIONS, fix)


class QueueMDP:
    """States are (Q, phase). `kernel` is the phases' irreducible transition matrix, and `states` is
    the channel state in each phase. The arrival rate is above 0.

    The queue moves once in about a thousand slots, where value iteration crawls. So this is policy
    iteration.
    """

    def __init__(
        self, scenario: Scenario, user: User, kernel: sparse.csr_array, chances: Chances, states: IntArray
    ) -> None:
        self._scenario = scenario
        self._user = user
        self._kernel = kernel
        self._chances = chances
        self._levels = scenario.buffer_size + 1
        self._phases = kernel.shape[0]
        check_size(scenario, self._phases, kernel.nnz)
        size = self._levels * self._phases
        arrival = user.arrival_rate * scenario.slot_seconds
        stay = np.append(np.full(self._levels - 1, 1 - arrival), 1.0)
        queue = sparse.diags_array([stay, np.full(self._levels - 1, arrival)], offsets=[0, 1])
        self._restart = restart = arrival / _ARRIVALS_PER_RESTART
        self._unserved = sparse.csr_array(sparse.eye_array(size) * (1 + restart) - sparse.kron(queue, kernel))
        offsets = np.arange(1, self._levels)[:, None] * self._phases
        sources = (offsets + chances.source).ravel()
        targets = (offsets + chances.target).ravel()
        self._served = (np.concatenate([sources, sources]), np.concatenate([targets, targets - self._phases]))
        self._by_source = sparse.csr_array(
            (chances.probability, (chances.source, np.arange(len(chances.source)))),
            shape=(self._phases, len(chances.source)),
        )
        self._solver: Solver = solve_directly
        if self._phases > _MOST_PHASES_FOR_DIRECT:
            self._solver = TwoScaleSolver(kernel, states, self._levels, arrival)
        self._first_guess = np.outer(np.arange(self._levels), np.ones(self._phases)) / arrival

    def solve(
        self, price: float, slot_price: float = 0.0, start: Solution | None = None, hasty: bool = False
    ) -> Solution:
        """The optimal policy for a power price ξ and a price ν on each slot used. A `start` nearby saves steps.

        If `hasty`, a policy far from the budget is left unpolished. The error in its cost is the square of the last
        step.
        """
        power = self._improve(self._first_guess if start is None else start.packet_value, price, slot_price)
        last_cost = math.inf
        for _ in range(_MOST_ITERATIONS + 2 * self._levels):
            solution = self._evaluate(power, price, slot_price)
            better = self._improve(solution.packet_value, price, slot_price)
            change = np.abs(better - power).max(initial=0.0) / max(better.max(initial=0.0), 1e-300)
            stalled = change < 1e-4 and solution.average_cost >= last_cost
            is_far = hasty and abs(solution.mean_power / self._scenario.power_budget - 1) > 0.5
            if change < (3e-3 if is_far else 1e-7) or stalled:
                return solution
            power = better
            last_cost = solution.average_cost
        raise AlohaError(f"Policy iteration did not converge for {self._scenario}. Try a smaller buffer.")

    def solve_on_budget(
        self, slot_price: float = 0.0, tolerance: float = 1e-7, start: Solution | None = None, blend: bool = False
    ) -> Solution:
        """Search ξ until the mean power is the budget. If it cannot be spent, ξ ends up negligible.

        A long overloaded buffer is best kept either short or full, and the power jumps where ξ tips that choice. The
        result is then the side that keeps the budget, or with `blend` a policy between the two that spends it.
        """
        budget = self._scenario.power_budget
        may_jump = blend and self._levels > 64
        if start is None and self._phases > 1:
            start = self._averaged().solve_on_budget(slot_price, 1e-3)
        solutions: dict[float, Solution] = {}

        def excess(log_price: float) -> float:
            if log_price not in solutions:
                nearest = solutions[min(solutions, key=lambda point: abs(point - log_price))] if solutions else start
                solutions[log_price] = self.solve(math.exp(log_price), slot_price, nearest, may_jump)
            return solutions[log_price].mean_power / budget - 1

        lowest = -math.log(budget) - _PRICE_RANGE
        near = max(math.log(0.5 / budget if start is None else start.multiplier), lowest)
        step = math.copysign(0.008 if may_jump else 0.02, excess(near))
        while excess(near + step) * step > 0:
            near = near + step
            step = 3 * step
            if near <= lowest:
                return solutions[near]
        cheap, dear = sorted((near, near + step))
        if blend and not slot_price and excess(cheap) - excess(dear) > _JUMP * (dear - cheap):
            return self._between(solutions[cheap], solutions[dear])
        brentq(excess, near, near + step, xtol=tolerance)
        return solutions[min(point for point in solutions if excess(point) <= 10 * tolerance)]

    def _between(self, lavish: Solution, frugal: Solution) -> Solution:
        """A blend that spends the budget. Each solved price bounds the optimum, which says when it is near enough."""
        budget = self._scenario.power_budget
        for _ in range(_MOST_ITERATIONS):
            blend = self._blend(lavish, frugal)
            floor = max(side.average_cost - side.multiplier * budget for side in (lavish, frugal))
            if blend.mean_queue <= floor * (1 + _BLEND_GAP):
                break
            tipping = (frugal.mean_queue - lavish.mean_queue) / (lavish.mean_power - frugal.mean_power)
            middle = self.solve(tipping, start=blend, hasty=True)
            lavish, frugal = (middle, frugal) if middle.mean_power > budget else (lavish, middle)
        return blend

    def _blend(self, lavish: Solution, frugal: Solution) -> Solution:
        found = {0.0: lavish, 1.0: frugal}

        def excess(share: float) -> float:
            if share not in found:
                price = (1 - share) * lavish.multiplier + share * frugal.multiplier
                value = (1 - share) * lavish.packet_value + share * frugal.packet_value
                found[share] = replace(self._evaluate(self._improve(value, price, 0.0), price, 0.0), packet_value=value)
            miss = math.log(max(found[share].mean_power / self._scenario.power_budget, 1e-12))
            return 0.0 if abs(miss) < 1e-4 else miss

        return found[brentq(excess, 0.0, 1.0)]

    def _averaged(self) -> "QueueMDP":
        """The limit in which phases change infinitely faster than the queue. It is tiny, and a good first guess."""
        weights = stationary_distribution(self._kernel)[self._chances.source]
        merged = np.zeros(len(weights), int)
        chances = replace(self._chances, source=merged, target=merged, probability=weights * self._chances.probability)
        return QueueMDP(self._scenario, self._user, sparse.csr_array([[1.0]]), chances, np.zeros(1, int))

    def _service(self, power: FloatArray) -> FloatArray:
        return service_rate(power * self._chances.gain, self._chances.success * self._scenario.service_scale)

    def _improve(self, packet_value: FloatArray, price: float, slot_price: float) -> FloatArray:
        value = np.broadcast_to(packet_value, (self._levels, self._phases))[:, self._chances.target]
        level = water_level(self._scenario, self._chances.success, value, price)
        power = water_filling(level, self._chances.gain, self._scenario.peak_power)
        if slot_price > 0:
            power *= value * self._service(power) - price * power > slot_price
        return power

    def certified_cost(self, solution: Solution, slot_price: float) -> float:
        """The least Bellman residual: below every policy's average cost at these prices, however poor the solution."""
        values = (solution.values - solution.values[0, 0]).ravel()
        greedy = self._improve(solution.packet_value, solution.multiplier, slot_price)
        matrix, spent, used = self._chain(greedy)
        cost = np.arange(self._levels)[:, None] + solution.multiplier * spent + slot_price * used
        residuals = cost.ravel() - matrix @ values + self._restart * values
        return float((residuals - 8 * np.finfo(float).eps * (abs(matrix) @ np.abs(values))).min())

    def _chain(self, power: FloatArray) -> tuple[sparse.csr_array, FloatArray, FloatArray]:
        """The matrix that the solvers take, and each state's mean power and share of slots used."""
        size = self._levels * self._phases
        departure = (self._chances.probability * self._service(power))[1:].ravel()
        matrix = self._unserved + sparse.csr_array((np.append(departure, -departure), self._served), (size, size))
        return matrix, (self._by_source @ power.T).T, (self._by_source @ (power.T > 0)).T

    def _evaluate(self, power: FloatArray, price: float, slot_price: float) -> Solution:
        matrix, spent, used = self._chain(power)
        cost = np.arange(self._levels)[:, None] + price * spent + slot_price * used
        occupancy, relative = (part.reshape(cost.shape) for part in self._solver(matrix, cost.ravel()))
        average = float((occupancy * cost).sum())
        packet_value = np.diff(relative, axis=0, prepend=relative[:1])
        mean_power = float((occupancy * spent).sum())
        airtime = float((occupancy * used).sum())
        return Solution(price, packet_value, occupancy, average, mean_power, airtime, relative)


def water_level(scenario: Scenario, success: FloatArray, packet_value: FloatArray, price: float) -> FloatArray:
    """The level at which the last unit of power buys just its price ξ in service."""
    return success * packet_value * (scenario.service_scale / (price * math.log(2)))
