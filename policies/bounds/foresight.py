"""A bound for networks too large to solve: a central scheduler that knows the channels' future.

Along one sampled path of the channels, a dynamic programme over the queues alone is enough. Each further change also
only helps the scheduler: arrivals are lost beyond a cap on the total queue and beyond one in a slot, service is
rounded up, and the logarithm in a slot's gain is replaced by a tangent.

The programme starts from any values h and ends with V, T slots earlier. A policy with the mean queue m that has the
queues q there pays at least V(q) − h(q) on average. So for any slope b the least V(q) − h(q) + b·|q| is on average
below (T + b)·m plus the price of T slots' power. That holds however far h is from the true values.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtrit

from aloha_env.dynamics.fields import STATE
from aloha_env.dynamics.streams import derive_seed
from aloha_env.envs.vector import AlohaVectorEnv
from aloha_env.policies.bounds.bellman import busy_users
from aloha_env.scenarios.link import service_rate
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress
from aloha_env.support.arrays import Array, FloatArray
from aloha_env.support.compiled import kernel
from aloha_env.support.workers import thread_count

CONFIDENCE = 0.999
_MOST_VECTORS = 100_000
_STRIDE = 50  # slots between new tangents
_PATHS = 2
_BATCHES = 10


def total_cap(scenario: Scenario, effort: float) -> int:
    """The largest cap on the total queue that the effort affords. Beyond 1, most of it goes into longer paths."""
    users = len(busy_users(scenario))
    cap = 0
    effort = min(effort, effort**0.25)
    most = 10 * _MOST_VECTORS * effort
    while cap < users * scenario.buffer_size and math.comb(users + cap + 1, users) * max(users, 10) <= most:
        cap += 1
    return cap


def why_no_foresight(scenario: Scenario, effort: float) -> str | None:
    if not 0 < scenario.load < 0.5 or total_cap(scenario, effort) < 3:
        return "it needs at most about 40 users with traffic, and fewer than 0.5 arrivals a slot in all"
    if max(kind.channel.relaxation_slots for kind in scenario.kinds) > 200:
        return "a channel takes over 200 slots to forget its state, which is too long to sample"
    if shared_slot_service(scenario) > 0.5:
        return "its capture margin lets too many packets leave in one slot"
    return None


def shared_slot_service(scenario: Scenario) -> float:
    """With capture, the most service in all that a slot with several decoded users gives, at any power.

    A user with signal S tolerates the interference S / ((1 + S)^β − 1) − 1, which grows with S. The weakest decoded
    user must tolerate the strongest, so all signals together are below twice the S that tolerates itself.
    """
    margin = scenario.capture_margin
    if margin is None or margin == 1:
        return 0.0
    if margin < 0.01:  # the signal would pass 2^100
        return math.inf
    signal = brentq(lambda s: s / math.expm1(margin * math.log1p(s)) - 1 - s, 1e-9, 1e40, maxiter=2000)
    return 2 * signal * scenario.service_scale / math.log(2)


class _Programme:
    def __init__(self, scenario: Scenario, cap: int) -> None:
        self.scenario = scenario
        self.members = busy_users(scenario)
        users = [scenario.users[user] for user in self.members]
        self.channels, self.kinds = [user.channel for user in users], scenario.kind_of_user[self.members]
        self.rates = scenario.arrivals[self.members]
        queues = np.zeros((1, 0), np.int16)
        for _ in users:
            room = np.minimum(cap - queues.sum(axis=1), scenario.buffer_size) + 1
            lengths = np.arange(room.sum()) - np.repeat(np.cumsum(room) - room, room)
            queues = np.column_stack([np.repeat(queues, room, axis=0), lengths.astype(np.int16)])
        self.totals = queues.sum(axis=1).astype(float)
        # An edge joins a vector to the one with a packet less for one user.
        upper, user = np.nonzero(queues)
        lower = queues[upper]
        lower[np.arange(len(upper)), user] -= 1
        keys = [np.ascontiguousarray(q, ">i2").view(f"V{2 * len(users)}").ravel() for q in (queues, lower)]
        self.edges = tuple(part.astype(np.uint32) for part in (upper, np.searchsorted(keys[0], keys[1]), user))
        self.shared = shared_slot_service(scenario)

    def steps(
        self,
        values: FloatArray,
        distribution: FloatArray,
        states: Array,
        prices: FloatArray,
        speed: float,
        forwards: bool,
    ) -> FloatArray:
        """Take `values` back through (slots, users) channel states, with all rates times `speed`.

        With `forwards`, `distribution` also moves under the same choices, and each user's mean power is returned.
        """
        arrivals = speed * self.rates * (1 - (self.rates.sum() - self.rates) / 2)  # of a slot's arrivals, one is kept
        to_level = self.scenario.service_scale / (1 - self.rates) / (prices * math.log(2))
        gains = np.stack([channel.gains[own] for channel, own in zip(self.channels, states.T, strict=True)], axis=1)
        peak = self.scenario.peak_power
        power = np.zeros(len(prices))
        shared = speed * self.shared / (1 - self.rates.max())
        radio = (1 / gains, np.log(gains), np.log1p(peak * gains), to_level, speed * prices, peak, shared)
        size = len(values)
        edges = len(self.edges[0])
        scratch = (np.empty(size), np.empty(size), np.empty(size, np.int64), np.empty((edges, 2)))
        _steps(values, distribution, speed * self.totals, self.edges, arrivals, radio, scratch, forwards, power)
        return power / len(states)


@kernel
def _steps(
    values: Array,
    distribution: Array,
    costs: Array,
    edges: Any,
    arrivals: Array,
    radio: Any,
    scratch: Any,
    forwards: bool,
    power: Array,
) -> None:
    upper, lower, users = edges
    floors, log_gains, peak_rates, to_level, prices, peak, shared = radio
    ahead, best, chosen, tangents = scratch
    for edge in range(len(upper)):
        level = max((values[upper[edge]] - values[lower[edge]]) * to_level[users[edge]], 1e-30)
        tangents[edge, 0] = np.log(level) - 2.0
        tangents[edge, 1] = 1.0 / level
    for slot in range(len(floors)):
        for vector in range(len(values)):
            ahead[vector] = values[vector]
            best[vector] = 0.0
            chosen[vector] = -1
        for edge in range(np.uint64(len(upper))):
            ahead[lower[edge]] += arrivals[users[edge]] * (values[upper[edge]] - values[lower[edge]])
        for edge in range(np.uint64(len(upper))):
            user = users[edge]
            worth = ahead[upper[edge]] - ahead[lower[edge]]
            level = worth * to_level[user]
            saved = level * (tangents[edge, 0] + level * tangents[edge, 1] + log_gains[slot, user]) + floors[slot, user]
            if level * tangents[edge, 1] > 1.5 or level * tangents[edge, 1] < 0.6:  # too far from the tangent's point
                saved = level * (np.log(max(level, 1e-300)) - 1.0 + log_gains[slot, user]) + floors[slot, user]
            if level > peak + floors[slot, user]:
                saved = level * peak_rates[slot, user] - peak
            saved = max(prices[user] * saved if level > floors[slot, user] else 0.0, shared * worth)
            if forwards and saved > best[upper[edge]]:
                chosen[upper[edge]] = edge
            best[upper[edge]] = max(best[upper[edge]], saved)
        for vector in range(len(values)):
            values[vector] = costs[vector] + ahead[vector] - best[vector]
        if forwards:
            for vector in range(len(values)):
                best[vector] = distribution[vector]
            for edge in range(len(upper)):
                user = users[edge]
                flow = arrivals[user] * best[lower[edge]]
                if chosen[upper[edge]] == edge:
                    level = (ahead[upper[edge]] - ahead[lower[edge]]) * to_level[user]
                    spent = min(max(level - floors[slot, user], 0.0), peak)
                    flow -= best[upper[edge]] * prices[user] * to_level[user] * np.log1p(spent / floors[slot, user])
                    power[user] += best[upper[edge]] * spent
                distribution[upper[edge]] += flow
                distribution[lower[edge]] -= flow


def _start(programme: _Programme, advance: Any) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Values, a distribution and prices near the final ones, from fast steps on channels without memory."""
    scenario = programme.scenario
    random = np.random.default_rng(derive_seed("foresight start"))
    budget = scenario.power_budget
    best_gain = max(channel.gains[-1] for channel in programme.channels)
    fastest = 0.95 / (programme.rates.sum() + service_rate(scenario.peak_power * best_gain, scenario.service_scale))
    values = programme.totals * (programme.totals + 1) / (4 * programme.rates.sum())
    distribution = np.eye(1, len(values))[0]
    prices = np.full(len(programme.rates), 0.1 / budget)
    counts = np.bincount(programme.kinds)
    speeds = [1.0] * 24 + [0.5] * 8 + [0.2] * 8
    for round_, slowing in enumerate(speeds):
        # Stratified draws, so that each round sees every user's channel in its right shares.
        draws = [random.permutation((np.arange(_STRIDE) + random.random()) / _STRIDE) for _ in programme.channels]
        states = [np.searchsorted(1 - c.tail[1:-1], d) for c, d in zip(programme.channels, draws, strict=True)]
        speed = max(fastest * slowing, min(fastest, 1.0))
        power = programme.steps(values, distribution, np.stack(states, axis=1), prices, speed, forwards=True)
        spent = (np.bincount(programme.kinds, power) / np.maximum(counts, 1))[programme.kinds]
        prices = prices * np.clip(spent / budget, 0.5, 2) ** (0.7 * slowing * (round_ > 1))
        advance(_STRIDE * 2)
    return values, distribution, prices


def _channel_paths(scenario: Scenario, slots: int) -> Array:
    """(paths and a pilot, slots, K), from the last slot back to the first."""
    env = AlohaVectorEnv(_PATHS + 1, scenario, max_cycles=2**62)
    states = []
    env.reset(derive_seed("foresight"))
    for _ in range(slots):
        states.append(env.step(np.zeros((_PATHS + 1, scenario.num_users, 2)))[0][..., STATE])
    return np.stack(states[::-1], axis=1)


def _best_slope(rise: FloatArray, totals: FloatArray, slots: int) -> float:
    """The b that gives the highest bound if V − h, less the price of power, is `rise`."""
    least = np.array([rise[totals == total].min() for total in range(int(totals.max()) + 1)])
    slopes = slots * np.concatenate([-np.geomspace(1e-3, 0.9, 30), [0], np.geomspace(1e-3, 100, 60)])
    bounds = (least + slopes[:, None] * np.arange(len(least))).min(axis=1) / (slots + slopes)
    return float(slopes[np.argmax(bounds)])


def foresight_bound(scenario: Scenario, effort: float = 1.0) -> float:
    """The lower end of a one-sided interval at `CONFIDENCE`, whose width comes from batches of slots."""
    programme = _Programme(scenario, total_cap(scenario, effort))
    relaxation = max(channel.relaxation_slots for channel in programme.channels)
    affordable = 5e8 * min(effort, 1.0) / _BATCHES / max(len(programme.edges[0]), 5e4)
    strides = math.ceil(max(40 * relaxation, affordable, 200) * max(effort, 1.0) / _STRIDE)
    slots = _BATCHES * strides * _STRIDE
    pilot, *paths = _channel_paths(scenario, slots)[..., programme.members]
    with progress.task("Sampling the bound with foresight", 80 * _STRIDE + 1.5 * slots) as advance:
        guess, distribution, prices = _start(programme, advance)

        def followed(start: FloatArray, path: Array) -> Iterator[FloatArray]:
            values = start.copy()
            for states in path.reshape(-1, _STRIDE, path.shape[1]):
                programme.steps(values, distribution, states, prices, 1.0, forwards=False)
                advance(_STRIDE / _PATHS)
                yield values

        # The pilot's values are averaged, which takes the noise of its channels out of h.
        start = guess * 0
        for index, values in enumerate(followed(guess, pilot[: slots // 2])):
            start += (values - values[0] - start) / max(index + 1 - _BATCHES * strides // 4, 1)
        power_cost = slots * prices.sum() * scenario.power_budget

        def sample(path: Array) -> tuple[FloatArray, FloatArray]:
            """V − h less the price of power, and the growth of the values in each batch."""
            levels = [distribution @ start]
            for values in followed(start, path):
                levels.append(distribution @ values)
            # The programme lets one packet leave in a shared slot. This is the most that a second could be worth.
            worth = max(np.abs(each[programme.edges[0]] - each[programme.edges[1]]).max() for each in (start, values))
            return values - start - power_cost - slots * programme.shared**2 * worth, np.diff(levels[::strides])

        with ThreadPoolExecutor(thread_count()) as pool:
            rises, batches = map(np.array, zip(*pool.map(sample, paths), strict=True))
    # Each path takes its slope from the other, so that no choice depends on the draws that it is applied to.
    slopes = np.array([_best_slope(rise, programme.totals, slots) for rise in rises[::-1]])
    samples = (rises + slopes[:, None] * programme.totals).min(axis=1) / (slots + slopes)
    error = batches.std(ddof=1) * math.sqrt(_BATCHES / _PATHS) / (slots + slopes.min())
    return float(samples.mean() - stdtrit(batches.size - 1, CONFIDENCE) * error) / scenario.num_users
