"""A quick measurement of a policy in training."""

from collections.abc import Mapping

import numpy as np

from aloha_env.dynamics.streams import derive_seed
from aloha_env.objectives import objective_of
from aloha_env.policies.bounds.cold_start import ratios_to_yardsticks
from aloha_env.scenarios.family import GROUP
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy, measure, pace, settling_slots

_RUNS_AND_USER_SLOTS = {"compiled": (8, 4e7), "batched": (32, 6e6), "one by one": (2, 8e5)}


def curve_point(policy: AnyPolicy, scenario: Scenario, effort: float = 1.0) -> dict[str, float]:
    """The mean queue, power, any other `objective` and a family's `ratio`, on seeds that evaluation never uses."""
    runs, user_slots = _RUNS_AND_USER_SLOTS[pace(policy, scenario)]
    slots = max(int(effort * user_slots / (runs * scenario.num_users)), 1000)
    runs, slots = scenario.split_into_runs(runs, slots, fewest_draws=min(runs, GROUP))
    seed = derive_seed("learning curve")
    (totals,) = measure(policy, scenario, runs, seed, min(settling_slots(scenario), slots), slots)
    figures = objective_of(scenario).by_run(totals)
    sums = {"mean_queue": totals.mean(totals.queue), "mean_power": totals.mean(totals.energy, scenario.agents)}
    point = {key: float(values.mean() / slots) for key, values in sums.items()}
    if objective_of(scenario).metric not in point:
        point["objective"] = float(figures.mean())
    if scenario.starts_cold:
        ratios = ratios_to_yardsticks(scenario, figures[None], totals.present, seed, (slots,))
        point["ratio"] = float(np.exp(np.log(ratios).mean()))
    return point


def figure_of(point: Mapping[str, float]) -> float:
    return point.get("objective", point["mean_queue"])


def loss_of(point: Mapping[str, float], scenario: Scenario) -> float:
    """Less is better."""
    if "ratio" in point:
        return point["ratio"]
    return figure_of(point) if objective_of(scenario).is_a_cost else 1 / max(figure_of(point), 1e-300)
