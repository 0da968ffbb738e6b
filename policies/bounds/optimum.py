"""The centralised optimum of a small network, with a certificate.

For any values h and power prices ξ, the least Bellman residual over all states is below the optimal priced cost. So
the bound holds however h was found, and the iteration only decides how tight it is.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.scheduler import Scheduler
from aloha_env.dynamics.streams import derive_seed
from aloha_env.loops.closed_loop import SILENT, PolicyState, decider
from aloha_env.policies.bounds.bellman import Bellman, QueueVectors, along_each_axis, busy_users, count_vectors
from aloha_env.policies.bounds.relaxation import relaxed_bound
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import measure
from aloha_env.support import progress
from aloha_env.support.arrays import Array, FloatArray

MOST_STATES = 32_000_000  # of 29 bytes each
_MOST_VECTORS = 20_000
_MOST_USERS = 8
_MOST_ROUNDS = 80
_TOLERANCE = 5e-4
_USABLE_GAP = 0.02
_SECONDS_PER_STATE = 1.5e-6


def why_not_solvable(scenario: Scenario, effort: float = 1.0) -> str | None:
    """Checked before anything is allocated."""
    users = [scenario.users[user] for user in busy_users(scenario)]
    if scenario.capture_margin is not None or not users:
        return "it needs a collision channel without capture, and some traffic"
    if len(users) > _MOST_USERS:
        return f"it takes at most {_MOST_USERS} users with traffic"
    vectors = count_vectors(scenario)
    most = int(MOST_STATES * effort)
    states = vectors * math.prod(user.channel.num_states for user in users)
    if states > most or vectors > _MOST_VECTORS or vectors * 2 ** len(users) > 1e6:
        most_text = f"{_MOST_VECTORS:,} and {most:,}"
        return f"it has {vectors:,} queue vectors and {states:,} states, and the most are {most_text}"
    busiest = scenario.arrivals.max()
    if busiest > 0.5 and scenario.buffer_size * math.log(busiest / max(1 - busiest, 1e-300)) > 7:
        return "packets arrive in over half of the slots, which makes its arithmetic inexact"
    return None


@dataclass(frozen=True, eq=False)
class GreedyScheduler(Scheduler):
    """`priority` holds the rank that is served in each solved state, or -1, and `power` its water level."""

    vectors: QueueVectors
    strides: Array
    knobs: FloatArray
    """By kind of user, a factor on the water level."""

    def compiled(self) -> tuple[Any, Any]:
        vectors = self.vectors
        most = max(channel.num_states for channel in self.vectors.channels)
        floors = np.array([np.pad(1 / channel.gains, (0, most - channel.num_states)) for channel in vectors.channels])
        first, end = (np.searchsorted(vectors.kinds, vectors.kinds, side) for side in ("left", "right"))
        places = (vectors.members, first, end, vectors.radix, vectors.codes, self.strides)
        knobs = self.knobs[vectors.kinds]
        return _decide, _Rule(*places, self.priority, self.power, floors, knobs, self.scenario.peak_power)

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> Scheduler:
        if control is None:
            return self
        return replace(self, scenario=scenario, knobs=self.knobs * control.scale[scenario.first_of_kind])


class _Rule(NamedTuple):
    members: Array
    first: Array
    """For each rank, the first of its kind, and in `end` the one after the last."""
    end: Array
    radix: Array
    codes: Array
    strides: Array
    winner: Array
    level: Array
    floors: Array
    knobs: Array
    peak: float


@decider
def _decide(rule: _Rule, policy_state: PolicyState, users: Array) -> None:
    """Equal users with equal queues take turns at the first rank, so that they spend alike."""
    ranked = policy_state.memory
    ranks = len(rule.members)
    for rank in range(ranks):
        first = rule.first[rank]
        user = rule.members[first + (rank + policy_state.now[0]) % (rule.end[rank] - first)]
        place = rank
        while place > first and users[ranked[place - 1]].queue > users[user].queue:
            ranked[place] = ranked[place - 1]
            place -= 1
        ranked[place] = user
    code = state = 0
    for rank in range(ranks):
        code += users[ranked[rank]].queue * rule.radix[rank]
        state += users[ranked[rank]].state * rule.strides[rank]
    vector = ranked[-1]  # the last slot's, which is nearly always still right
    while rule.codes[vector] != code:
        vector += 1 if rule.codes[vector] < code else -1
    ranked[-1] = vector
    for each in users:
        each.threshold = SILENT
        each.power = 0.0
    rank = rule.winner[vector, state]
    if rank >= 0:
        served = users[ranked[rank]]
        power = rule.knobs[rank] * rule.level[vector, state] - rule.floors[rank, served.state]
        served.threshold = 0
        served.power = min(max(power, 0.0), rule.peak)


class Optimum(NamedTuple):
    bound: float
    """On the mean queue. It holds whether or not the iteration converged."""
    scheduler: GreedyScheduler
    """Greedy for the values behind the bound."""
    converged: bool


@lru_cache(maxsize=2)
def solve_optimum(scenario: Scenario) -> Optimum:
    channels = [scenario.users[user].channel for user in busy_users(scenario)]
    states = count_vectors(scenario) * math.prod(channel.num_states for channel in channels)
    expected = 2 + states * _SECONDS_PER_STATE
    # The work is split over our own threads, which those of BLAS would only get in the way of.
    with progress.task("Solving the centralised optimum", expected_seconds=expected), threadpool_limits(1, "blas"):
        vectors = QueueVectors(scenario)
        bellman = Bellman(vectors)
        (start, prices) = vectors.solve_averaged()
        values = np.repeat(start[:, None], len(bellman.distribution), axis=1)
        knobs = np.ones(len(scenario.kinds))
        greedy = GreedyScheduler(scenario, bellman.winner, bellman.level, vectors, bellman.strides, knobs)
        relaxation = max(channel.relaxation_slots for channel in vectors.channels)
        best = 0.0
        repricings = 4 if vectors.arrivals.sum() * relaxation > 0.2 else 0
        for _ in range(_MOST_ROUNDS):
            service, _ = bellman.apply(values, prices)
            means = bellman.residuals @ bellman.distribution
            least = bellman.residuals.min()
            distribution, correction = vectors.evaluate(service, means)
            rounding = 1e-11 * max(values.max(), -values.min())
            total = least - rounding - prices.sum() * scenario.power_budget
            best = max(best, total / scenario.num_users)
            gap = (distribution @ means - least) / max(abs(total), 1e-9)
            if not math.isfinite(gap) or (gap < _TOLERANCE and not repricings):
                break
            _correct(values, bellman, means, correction, service)
            if repricings and gap < 0.1 / (5 - repricings) ** 2:
                # Where queues move as fast as channels the two are correlated, and the averaged chain's prices are off.
                better = vectors.repriced(prices, _simulated_power(greedy, repricings), 2.2)
                settled = np.abs(np.log(better / prices)).max() < 0.04
                prices = prices if settled else better
                repricings = 0 if settled else repricings - 1
    return Optimum(best, greedy, bool(gap < _USABLE_GAP and best > (1 - _USABLE_GAP) * relaxed_bound(scenario)))


def _simulated_power(greedy: GreedyScheduler, attempt: int) -> FloatArray:
    slots = min(max(20 * greedy.scenario.warmup_slots, 50_000), 400_000)
    (totals,) = measure(greedy, greedy.scenario, 8, derive_seed("optimum prices", attempt), slots // 10, slots)
    return totals.energy.mean(axis=0)[greedy.vectors.members] / slots


def _correct(values: FloatArray, bellman: Bellman, means: FloatArray, slow: FloatArray, service: FloatArray) -> None:
    """Add the slow chain's correction, and for each queue vector the solution of a Poisson equation in the channels.

    That is the sum of (γT)^n applied to the residual, where γ is the probability that the queues stay as they are.
    It equals the product of 1 + (γT)^(2^i), and each of those powers is again a Kronecker product.
    """
    vectors = bellman.vectors
    no_arrival = (1 - vectors.arrivals * (vectors.queues < vectors.levels - 1)).prod(axis=1)
    staying = np.maximum(no_arrival - service.sum(axis=1), 0)
    slowest = max(np.sort(np.abs([0, *np.linalg.eigvals(c.transitions)]))[-2] for c in vectors.channels) * staying.max()
    powers = [[channel.transitions for channel in vectors.channels]]
    while slowest**2 ** len(powers) > 0.02 and len(powers) < 20:
        powers.append([matrix @ matrix for matrix in powers[-1]])
    single = [[np.where(matrix > 1e-12, matrix, 0).astype(np.float32) for matrix in matrices] for matrices in powers]

    def correct(part: slice) -> None:
        fast = (bellman.residuals[part] - means[part, None]).astype(np.float32)
        for doubling, matrices in enumerate(single):
            fast += (staying[part, None] ** 2**doubling).astype(np.float32) * along_each_axis(matrices, fast)
        values[part] += fast
        values[part] += slow[part, None]

    bellman.in_parts(correct)
