"""Bounds from an easier network: users share the slots only on average, pool their packets, or have a genie.

A genie tells everybody all queues after each slot's service, so that only the newest arrivals are private. The state
is the number of packets that all know of. While there is one, it is served. Otherwise a set of users is told to send
any new packet, and that serves one if just one of them has any.
"""

import math
from contextlib import suppress
from functools import lru_cache

import numpy as np
import scipy  # which loads `stats`, half a second, only when it is used
from scipy import sparse
from scipy.optimize import linprog, minimize_scalar
from scipy.special import gammaln, xlogy

from aloha_env.errors import NotApplicableError, does_not_apply
from aloha_env.policies.paper.queue_mdp import Chances, QueueMDP, Solution, discounted_distribution
from aloha_env.scenarios.link import DELIVERY_ROUNDING
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import ANY, PAPERS_MODEL
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.scenarios.user import User
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray, IntArray

_MOST_POOL_ENTRIES = 2e7
_MOST_VARIABLES = 50_000
# The error of the solve is about the precision of a float over the first.
_RESTART = 1e-9
_ROUNDING = 4e-7
_SUPPORT = PAPERS_MODEL.plus(
    packet_model=("fixed",), capture_margin=(), feedback=("ack",), feedback_error=ANY, legacy=ANY
)
_LARGEST_POOL = 60  # a smaller pool only lowers the bound
_MOST_SETS = 2048
_MOST_STEPS = 20_000


def relaxed_mdp(scenario: Scenario, user: User) -> QueueMDP:
    """A user who is always decoded. Its phase is H_prev."""
    transitions = user.channel.transitions
    previous, state = np.nonzero(transitions)
    chances = Chances(previous, state, transitions[previous, state], np.ones(len(state)), user.channel.gains[state])
    return QueueMDP(scenario, user, sparse.csr_array(transitions), chances, np.arange(len(transitions)))


@lru_cache(maxsize=32)
def relaxed_bound(scenario: Scenario) -> float:
    """Let each user have the channel to itself, at a price ν a slot and ξ a unit of power.

    With θ at or below its least average cost, (Σ(θ − ξ·P0) − ν) / K is a bound for any prices, and this returns the
    best one found. With capture several users can share a slot, so ν is 0.
    """
    counts = np.bincount(scenario.kind_of_user)
    groups = [(relaxed_mdp(scenario, k), n) for k, n in zip(scenario.kinds, counts, strict=True) if k.arrival_rate > 0]
    latest: dict[QueueMDP, Solution] = {}

    @lru_cache
    def bound_at(slot_price: float) -> float:
        """Concave in ν, and a valid bound at every ν."""
        total = -slot_price
        for mdp, count in groups:
            best = latest[mdp] = mdp.solve_on_budget(slot_price, tolerance=1e-5, start=latest.get(mdp))
            total += count * (mdp.certified_cost(best, slot_price) - best.multiplier * scenario.power_budget)
        return float(total / scenario.num_users)

    with progress.task("Computing the lower bound"):
        free = max(bound_at(0.0), 0.0)
        airtime = sum(count * latest[mdp].airtime for mdp, count in groups)
        if scenario.capture_margin is not None or airtime <= 1 + 1e-9:
            return free
        high = 0.25
        while bound_at(high) > bound_at(high / 2):
            high *= 2
        found = minimize_scalar(lambda nu: -bound_at(float(nu)), bounds=(0, high), options={"xatol": 1e-5 * high})
        return max(free, -float(found.fun))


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
        is_too_large = (phases * len(moves) * size) ** 2 > _MOST_POOL_ENTRIES
        if chain is None or scenario.capture_margin is not None or is_too_large:
            outside += count * _least_alone(scenario, user)
            continue
        while_on, ending, starting = chain
        on = np.arange(count + 1)[-phases:]
        rows = [np.convolve(binomial(n, 1 - ending), binomial(count - n, starting))[-phases:] for n in on]
        distributions = [np.convolve(earlier, binomial(n, while_on)) for earlier in arrivals for n in on]
        moves = np.kron(moves, rows)
        arrivals = np.array([_capped(distribution, size) for distribution in distributions])
        start = np.kron(start, binomial(count, starting / (starting + ending))[-phases:])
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


def binomial(count: int, probability: float) -> FloatArray:
    return scipy.stats.binom.pmf(np.arange(count + 1), count, probability)


def why_no_packet_relaxation(scenario: Scenario) -> str | None:
    if not scenario.has_bernoulli_traffic:
        return "it needs Bernoulli traffic"
    variables = 2 * (scenario.buffer_size + 1) * sum(kind.channel.num_states for kind in scenario.kinds)
    if variables > _MOST_VARIABLES:
        return f"it would have {variables:,} variables, and {_MOST_VARIABLES:,} is the most"
    return None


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


def decentralised_bound(scenario: ScenarioLike) -> float:
    """A mean queue that no policy can beat whose users see only their own queues and the feedback.

    It needs fixed packets of one slot on one band, Bernoulli arrivals, and no fading or capture.
    """
    loaded = load_scenario(scenario)
    name = "The bound for users who decide alone"
    loaded.require_known(name, "one network")
    _SUPPORT.require(loaded, name)
    if not loaded.has_fixed_packets or any(kind.channel.num_states > 1 for kind in loaded.kinds):
        raise does_not_apply(name, loaded, "it needs fixed packets and no fading")
    return _least_pool(loaded) / loaded.num_users


def decentralised_or_none(scenario: Scenario) -> float | None:
    with suppress(NotApplicableError):
        return decentralised_bound(scenario)
    return None


@lru_cache(maxsize=32)
def _least_pool(scenario: Scenario) -> float:
    """By relative value iteration. The least rise of the values is a bound at every step."""
    size = min(scenario.buffer_size, _LARGEST_POOL)
    rates, counts = np.unique(scenario.arrivals, return_counts=True)
    arrivals = np.eye(size + 1)[0]
    for rate, count in zip(rates, counts, strict=True):
        arrivals = _capped(np.convolve(arrivals, binomial(count, rate)), size)
    is_small = math.prod(int(count) + 1 for count in counts) <= _MOST_SETS
    served = _of_every_set(rates, counts, size) if is_small else _of_any_set(rates, counts, arrivals)

    pool = np.minimum(np.add.outer(np.arange(size + 1), np.arange(size + 1)), size)
    costs = pool @ arrivals
    values = np.zeros(size + 1)
    for _ in range(_MOST_STEPS):
        following = costs + values[np.maximum(pool - 1, 0)] @ arrivals
        following[0] = costs[0] + values @ arrivals - (served @ np.maximum(np.diff(values), 0)).max()
        rises = following - values
        if np.ptp(rises) <= 1e-9 * rises.max():
            break
        values = following - following[0]
    return max(float(rises.min()) * (1 - 1e-9), 0.0)


def _capped(distribution: FloatArray, size: int) -> FloatArray:
    return np.append(distribution[:size], distribution[size:].sum())


def _of_every_set(rates: FloatArray, counts: IntArray, size: int) -> FloatArray:
    """(sets, size): the probability that just one of the set has an arrival, and that 1, 2, … arrive in all."""
    sets = [(1.0, 0.0, np.eye(size)[0])]  # that none of the set has one, that one has, and the others' arrivals
    for rate, count in zip(rates, counts, strict=True):
        parts = [(np.append(binomial(told, rate), 0), binomial(count - told, rate)) for told in range(count + 1)]
        sets = [
            (none * inside[0], one * inside[0] + none * inside[1], _capped(np.convolve(others, outside), size - 1))
            for none, one, others in sets
            for inside, outside in parts
        ]
    return np.array([one * others for _, one, others in sets])


def _of_any_set(rates: FloatArray, counts: IntArray, arrivals: FloatArray) -> FloatArray:
    """Ceilings on those, with a row for each range of the sum of a set's odds.

    Say that its odds add up to s, and the others' to r. That just one of it and j others have an arrival is at most
    s · r^j / j! times as likely as that nobody has.
    """
    rates = np.minimum(rates, 1 - 1e-12)
    edges = np.linspace(0, counts @ (rates / (1 - rates)), _MOST_SETS + 1)[:, None]
    others = np.arange(len(arrivals) - 1)
    logs = counts @ np.log1p(-rates) + xlogy(1, edges[1:]) + xlogy(others, edges[-1] - edges[:-1]) - gammaln(others + 1)
    logs[:, -1] = 0.0  # which stands for all higher numbers
    return np.minimum(np.exp(np.minimum(logs, 0)), arrivals[1:])
