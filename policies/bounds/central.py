"""Central schedulers, which show what coordination would be worth: max-weight, and the best that can be found."""

import itertools
import math
import warnings
from dataclasses import replace
from functools import lru_cache

import numpy as np

from aloha_env.agents.scheduler import Scheduler
from aloha_env.agents.tables.table import check_entries
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import CalibrationWarning, does_not_apply, positive_number
from aloha_env.policies.bounds.optimum import solve_optimum, why_not_solvable
from aloha_env.policies.bounds.selection import seen_centrally
from aloha_env.policies.budget.calibration import PowerPenalty, calibrated, throttled, water_filling
from aloha_env.scenarios.link import service_rate
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import ANY, ONE_SLOT_PACKETS
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.simulation import measure
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray

_LARGEST_SUM = 40


def central_optimal(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> Scheduler:
    """The scheduler that is greedy for the solved values, where `lower_bound` can solve the optimum.

    Elsewhere it is the best of a few max-weight rules whose weights also grow with the sum of all queues. With fixed
    packets and power to spare that is longest queue first, which never wastes a slot.
    """
    loaded = load_scenario(scenario)
    solvable = not loaded.has_fixed_packets and loaded.has_bernoulli_traffic and not why_not_solvable(loaded)
    if not solvable or not (optimum := solve_optimum(seen_centrally(loaded))).converged:
        return _best_weighted(loaded, calibrate, effort)
    greedy = replace(optimum.scheduler, scenario=loaded)
    return calibrated(lambda knobs: replace(greedy, knobs=knobs), loaded, effort / 2) if calibrate else greedy


def _weight(scenario: Scenario, own: float, crowd: float) -> FloatArray:
    largest = min(_LARGEST_SUM, scenario.num_users * scenario.buffer_size)
    sums, queue = np.ogrid[: largest + 1, : scenario.buffer_size + 1]
    return ((queue > 0) * queue**own * sums**crowd)[:, None, :, None]


@lru_cache(maxsize=8)
def _best_weighted(scenario: Scenario, calibrate: bool, effort: float) -> Scheduler:
    exponents = list(itertools.product((1.0, 0.6) if scenario.has_fixed_packets else (0.1, 0.01), (0.0, 0.25, 0.5)))
    if calibrate and scenario.budget_can_bind:
        fast = scenario.accelerated()
        losses = []
        slots = int(effort * 1e7 / scenario.num_users) + 100
        with (
            progress.task("Tuning the scheduler", len(exponents)) as advance,
            warnings.catch_warnings(action="ignore", category=CalibrationWarning),
        ):
            for pair in exponents:
                rival = weighted_scheduler(fast, _weight(fast, *pair), True, effort / 50)
                warmup = min(fast.warmup_slots, slots)
                (totals,) = measure(rival, fast, 4, derive_seed("scheduler tuning"), warmup, slots)
                excess = math.log(totals.energy.mean() / (slots * scenario.power_budget) + 1e-9)
                losses.append(fast.loss(totals) + PowerPenalty(2.0 if scenario.has_fixed_packets else 0.3).of(excess))
                advance(1)
        exponents = [exponents[int(np.argmin(losses))]]
    return weighted_scheduler(scenario, _weight(scenario, *exponents[0]), calibrate, effort / 2)


def max_weight(
    scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0, queue_exponent: float = 0.1
) -> Scheduler:
    """Each slot goes to the user and power with the largest Q^queue_exponent · log2(1 + P·H) − ξ·P.

    The textbook exponent is 1. A smaller one follows the fading more closely and gives shorter queues.
    A fixed packet counts 1 in place of the logarithm. Calibration tunes ξ for each kind of user.
    """
    loaded = load_scenario(scenario)
    exponent = positive_number("queue_exponent", queue_exponent, 4)
    return weighted_scheduler(loaded, np.arange(loaded.buffer_size + 1)[:, None] ** exponent, calibrate, effort)


def weighted_scheduler(scenario: Scenario, weight: FloatArray, calibrate: bool, effort: float) -> Scheduler:
    """The scheduler for which a departure is worth `weight`, shaped (N + 1, 1) or (sums of queues, 1, N + 1, 1)."""
    scenario.require_known("A central scheduler", "every user's queue")
    ONE_SLOT_PACKETS.plus(packet_model=ANY).require(scenario, "A central scheduler")
    for key in {"legacy", "objective"}.intersection(dict(scenario.settings_in_use)):
        reason = f"it commands all users and shortens their queues, so it cannot follow the key {key}"
        raise does_not_apply("A central scheduler", scenario, f"{reason}. `aloha-env bound` tells what is possible")
    states = max(kind.channel.num_states for kind in scenario.kinds)
    ones = np.ones(len(scenario.kinds))
    check_entries(len(scenario.kinds) * weight.size * states)

    def padded(by_kind: list[FloatArray]) -> FloatArray:
        return np.array([np.pad(values, (0, states - len(values)), "edge") for values in by_kind])[:, None]

    gains = padded([kind.channel.gains for kind in scenario.kinds])

    def build(knobs: FloatArray) -> Scheduler:
        unit_level = knobs[:, None, None] * (scenario.num_users * scenario.power_budget + 1 / gains[..., -1:])
        power = water_filling(unit_level * weight, gains, scenario.peak_power)
        return Scheduler(scenario, service_rate(power * gains, weight) - power / (unit_level * math.log(2)), power)

    def build_for_packets(shares: FloatArray) -> Scheduler:
        """At a share of 1 power is free, and at 0 no attempt is worth it."""
        power = padded([scenario.delivering_power(kind) for kind in scenario.kinds])
        price = ((1 - shares) / shares)[:, None, None] / np.maximum(power[..., -1:], 1e-300)
        priority = (weight - price * power) * (power > 0)
        return Scheduler(scenario, priority, np.broadcast_to(power, priority.shape).copy())

    if scenario.has_fixed_packets:
        must_save = calibrate and scenario.budget_can_bind
        return throttled(build_for_packets, scenario, effort) if must_save else build_for_packets(ones)
    return calibrated(build, scenario, effort) if calibrate else build(ones)
