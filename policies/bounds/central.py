"""`central-optimal`: the best central scheduler that can be found."""

import itertools
import math
import warnings
from dataclasses import replace
from functools import lru_cache

import numpy as np

from aloha_env.agents.scheduler import Scheduler
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import CalibrationWarning
from aloha_env.policies.bounds.max_weight import weighted_scheduler
from aloha_env.policies.bounds.optimum import solve_optimum, why_not_solvable
from aloha_env.policies.bounds.selection import seen_centrally
from aloha_env.policies.budget.calibration import calibrated
from aloha_env.policies.budget.penalty import PowerPenalty
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.simulation import measure, settling_slots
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
    sums, queue = np.ogrid[
        : min(_LARGEST_SUM, scenario.num_users * scenario.buffer_size) + 1, : scenario.buffer_size + 1
    ]
    return ((queue > 0) * queue**own * sums**crowd)[:, None, :, None]


@lru_cache(maxsize=8)
def _best_weighted(scenario: Scenario, calibrate: bool, effort: float) -> Scheduler:
    exponents = list(itertools.product((1.0, 0.6) if scenario.has_fixed_packets else (0.1, 0.01), (0.0, 0.25, 0.5)))
    if calibrate and scenario.budget_can_bind:
        fast = scenario.accelerated()
        losses = []
        slots = int(effort * 1e7 / scenario.num_users) + 100
        with progress.task("Tuning the scheduler", len(exponents)) as advance, warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)
            for pair in exponents:
                rival = weighted_scheduler(fast, _weight(fast, *pair), True, effort / 50)
                (totals,) = measure(
                    rival, fast, 4, derive_seed("scheduler tuning"), min(settling_slots(fast), slots), slots
                )
                excess = math.log(totals.energy.mean() / (slots * scenario.power_budget) + 1e-9)
                losses.append(fast.loss(totals) + PowerPenalty(2.0 if scenario.has_fixed_packets else 0.3).of(excess))
                advance(1)
        exponents = [exponents[int(np.argmin(losses))]]
    return weighted_scheduler(scenario, _weight(scenario, *exponents[0]), calibrate, effort / 2)
