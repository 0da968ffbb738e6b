"""One kind of yardstick for a whole stress test, so that a figure means the same under every condition.

A family has its own. A fixed network is held against a central scheduler on the same traffic.
"""

import math
from functools import lru_cache

import numpy as np

from aloha_env.benchmark.evaluation import Evaluation, Plan
from aloha_env.benchmark.evaluation.statistics import Estimate, ratio_estimate
from aloha_env.dynamics.streams import derive_seed
from aloha_env.objectives import objective_of
from aloha_env.policies import max_weight
from aloha_env.policies.bounds.cold_start import SCHEDULER, yardstick_name, yardsticks
from aloha_env.policies.bounds.longest_wait import SCHEDULED, longest_wait_first
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import Simulator, simulator
from aloha_env.support.arrays import FloatArray


def ratio_label(scenario: Scenario) -> str:
    """Late starts make a family's optimum that of ideal devices, which is the same figure."""
    if scenario.starts_cold and yardstick_name(scenario) != SCHEDULER:
        return f"ratio to the {yardstick_name(scenario)}"
    return "ratio to a central scheduler"


def require_yardstick(scenario: Scenario) -> None:
    if scenario.starts_cold:
        yardsticks(scenario, 2, 0, (4,))
    elif scenario.has_fixed_packets:
        SCHEDULED.require(scenario, "The scheduler that is the yardstick")
    else:
        max_weight(scenario.replace(objective="queue"), calibrate=False)


def ratio_of(result: Evaluation, effort: float) -> Estimate:
    """How many times worse the objective is than the yardstick's."""
    if result.ratio is not None:
        return result.ratio
    objective = objective_of(result.scenario)
    least = objective.least_figure(np.array(result.plan.slots), np.array(result.scenario.num_users))
    own = np.maximum(objective.by_run(result.totals), least)
    scheduled = np.maximum(_scheduled(result.scenario, result.plan, result.seed, effort), least)
    ratio = ratio_estimate(own, scheduled) if objective.is_a_cost else ratio_estimate(scheduled, own)
    factor = math.exp(ratio.high / ratio.value - 1)  # so that the interval stays above 0
    return Estimate(ratio.value, ratio.value / factor, ratio.value * factor, ratio.standard_error)


@lru_cache(maxsize=4)
def _scheduled(scenario: Scenario, plan: Plan, seed: int, effort: float) -> FloatArray:
    """(runs,). The paper's packets need a scheduler that follows the fading and keeps the budget."""
    stream = derive_seed("evaluation", seed)
    runs: Simulator
    if scenario.has_fixed_packets:
        runs = longest_wait_first(scenario, plan.runs, stream)
    else:
        runs = simulator(max_weight(scenario.replace(objective="queue"), effort=effort), scenario, plan.runs, stream)
    runs.run(plan.warmup)
    return objective_of(scenario).by_run(runs.run(plan.slots))
