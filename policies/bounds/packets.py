"""Bounds for fixed packets."""

import math

import numpy as np
import scipy  # which loads `stats`, half a second, only when it is used
from scipy import sparse
from scipy.optimize import linprog

from aloha_env.policies.paper.policy_evaluation import discounted_distribution
from aloha_env.scenarios.link import DELIVERY_ROUNDING
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User
from aloha_env.support.arrays import FloatArray

_MOST_POOL_ENTRIES = 2e7
_MOST_VARIABLES = 50_000
# The error of the solve is about the precision of a float over the first.
_RESTART = 1e-9
_ROUNDING = 4e-7


def _least_alone(scenario: Scenario, user: User) -> float:
    """A queue is never empty in the slot after an arrival."""
    kept = {"full": scenario.buffer_size * user.traffic.share_on, "fresh": 1.0}
    return kept.get(user.traffic.supply, user.arrival_rate * scenario.slot_seconds)


def pooled_bound(scenario: Scenario) -> float:
    """All arrivals join one buffer that sends a packet on each band in every slot. The real ones hold no fewer.

    Users whose traffic is no on-off chain stay outside, and so do all under capture. Each of them counts as if it
    were always served at once.

    The phases of the traffic may never mix, so the pool starts from their true distribution, and empty.
    Its mean only rises from there, and so a discounted mean is below the long-run one.
    """
    size = min(scenario.buffer_size, 300)
    outside = 0.0
    moves: FloatArray = np.ones((1, 1))
    start: FloatArray = np.ones(1)
    arrivals = np.eye(1, size + 1)  # by phase; more than a bufferful counts as one
    for user, count in zip(scenario.kinds, np.bincount(scenario.kind_of_user), strict=True):
        chain = user.traffic.on_off(user.arrival_rate * scenario.slot_seconds, scenario.slot_seconds)
        phases = 1 if chain is None or chain[1] == 0 else count + 1
        if (
            chain is None
            or scenario.capture_margin is not None
            or (phases * len(moves) * size) ** 2 > _MOST_POOL_ENTRIES
        ):
            outside += count * _least_alone(scenario, user)
            continue
        while_on, ending, starting = chain
        on = np.arange(count + 1)[-phases:]
        rows = [np.convolve(_binomial(n, 1 - ending), _binomial(count - n, starting))[-phases:] for n in on]
        distributions = [np.convolve(earlier, _binomial(n, while_on)) for earlier in arrivals for n in on]
        moves = np.kron(moves, rows)
        arrivals = np.array([[*distribution[:size], distribution[size:].sum()] for distribution in distributions])
        start = np.kron(start, _binomial(count, starting / (starting + ending))[-phases:])
    queue = np.arange(size + 1)
    following = np.minimum(np.maximum(queue - scenario.bands, 0)[:, None] + queue, size).ravel()
    blocks = [
        sparse.csr_array((np.tile(distribution, size + 1), (queue.repeat(size + 1), following)), (size + 1, size + 1))
        for distribution in arrivals
    ]
    kernel = sparse.block_diag(blocks) @ sparse.kron(moves, sparse.eye_array(size + 1))
    lengths = np.tile(queue, len(moves)).astype(float)
    distribution = discounted_distribution(kernel, np.kron(start, queue == 0), _RESTART)
    return (float(distribution @ lengths) * (1 - _ROUNDING) + outside) / scenario.num_users


def _binomial(count: int, probability: float) -> FloatArray:
    return scipy.stats.binom.pmf(np.arange(count + 1), count, probability)


def why_no_packet_relaxation(scenario: Scenario) -> str | None:
    if not scenario.has_bernoulli_traffic:
        return "it needs Bernoulli traffic"
    variables = 2 * (scenario.buffer_size + 1) * sum(kind.channel.num_states for kind in scenario.kinds)
    return (
        f"it would have {variables:,} variables, and {_MOST_VARIABLES:,} is the most"
        if variables > _MOST_VARIABLES
        else None
    )


def relaxed_packet_bound(scenario: Scenario) -> float:
    """Users share the slots only on average, and each waits or sends at the least power that delivers.

    It is a linear programme over the shares of slots that each kind of user spends in each (action, Q, H).
    """
    levels = scenario.buffer_size + 1
    counts = np.bincount(scenario.kind_of_user)
    balances = []
    queues = []
    powers = []
    airtimes = []
    allowed = []
    for user, count in zip(scenario.kinds, counts, strict=True):
        rate = user.arrival_rate * scenario.slot_seconds
        power = scenario.delivering_power(user)
        sends, queue, state = np.indices((2, levels, len(power))).reshape(3, -1)
        left = [np.maximum(np.arange(levels) - sent, 0) for sent in (0, 1)]
        unit = sparse.eye_array(levels, format="csr")
        moves = [(1 - rate) * unit[rest] + rate * unit[np.minimum(rest + 1, levels - 1)] for rest in left]
        flows = [sparse.kron(move, user.channel.transitions) - sparse.eye_array(levels * len(power)) for move in moves]
        # In units of the arrival rate, so that the solver's tolerance is small beside rare traffic too.
        balances.append(sparse.vstack([sparse.vstack(flows).T / max(rate, 1e-6), np.ones((1, len(sends)))]))
        queues.append(count * queue)
        powers.append([sends * power[state] * (1 - DELIVERY_ROUNDING) / scenario.power_budget * (not user.legacy)])
        airtimes.append(count * sends * (scenario.capture_margin is None) / scenario.bands)
        allowed.append(~(sends & ((queue == 0) | (power[state] == 0))).astype(bool))
    targets = np.concatenate([np.eye(1, part.shape[0], part.shape[0] - 1)[0] for part in balances])
    limits = sparse.vstack([sparse.block_diag(list(map(sparse.coo_array, powers))), np.concatenate(airtimes)[None]])
    ranges = np.stack([np.zeros(limits.shape[1]), np.concatenate(allowed)], axis=1)
    cost = np.concatenate(queues)
    balance = sparse.block_diag(balances)
    found = linprog(cost, limits, np.ones(limits.shape[0]), balance, targets, ranges)
    if not found.success:
        return -math.inf
    # Any prices on the constraints give a bound, so the solver's tolerances decide only how tight it is.
    values = found.eqlin.marginals
    prices = np.minimum(found.ineqlin.marginals, 0.0)
    reduced = np.where(np.concatenate(allowed), cost - balance.T @ values - limits.T @ prices, np.inf)
    least = np.minimum.reduceat(reduced, np.cumsum([0, *map(len, queues[:-1])]))
    return float(targets @ values + prices.sum() + least.sum()) * (1 - 1e-9) / scenario.num_users
