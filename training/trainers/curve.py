"""The learning curve of a run: a quick measurement of a policy in training, and the table and picture of them."""

import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError
from aloha_env.objectives import objective_of
from aloha_env.policies import objective_bound, reference_policy
from aloha_env.policies.bounds.cold_start import ratios_to_yardsticks
from aloha_env.scenarios.family import GROUP
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy, measure, pace
from aloha_env.support.files import write_csv
from aloha_env.support.plotting import new_figure, save_figure, style_of

_RUNS_AND_USER_SLOTS = {"compiled": (8, 4e7), "batched": (32, 6e6), "one by one": (2, 8e5)}
_SECONDS_BETWEEN_PICTURES = 20


def curve_point(policy: AnyPolicy, scenario: Scenario, effort: float = 1.0) -> dict[str, float]:
    """The mean queue, power, any other `objective` and a family's `ratio`, on seeds that evaluation never uses."""
    runs, user_slots = _RUNS_AND_USER_SLOTS[pace(policy, scenario)]
    slots = max(int(effort * user_slots / (runs * scenario.num_users)), 1000)
    runs, slots = scenario.split_into_runs(runs, slots, fewest_draws=min(runs, GROUP))
    seed = derive_seed("learning curve")
    (totals,) = measure(policy, scenario, runs, seed, min(scenario.warmup_slots, slots), slots)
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


class CurveFiles:
    def __init__(self, folder: Path, scenario: Scenario, name: str, effort: float, teacher: str = "") -> None:
        self._folder = folder
        self._scenario = scenario
        self._name = name
        self._teacher = teacher
        self._landmark = _landmark(scenario, effort)
        self._drawn_at = -math.inf

    def write(self, curve: Sequence[Mapping[str, float]], is_final: bool = False) -> None:
        write_csv(self._folder / "curve.csv", [{**point, "steps": int(point["steps"])} for point in curve])
        if is_final or time.monotonic() > self._drawn_at + _SECONDS_BETWEEN_PICTURES:
            self._drawn_at = time.monotonic()
            save_figure(self._picture(curve), self._folder / "curve.png")

    def _picture(self, curve: Sequence[Mapping[str, float]]) -> Figure:
        scenario = self._scenario
        figure, (progress, power) = new_figure(f"{self._name} on {scenario}", columns=2, size=(9, 3.6))
        objective = objective_of(scenario)
        steps = [point["steps"] / 1e6 for point in curve]
        label = self._name + f", after imitating {self._teacher}" * bool(self._teacher)
        progress.plot(steps, [*map(figure_of, curve)], ms=4, label=label, **style_of(self._name))
        if self._landmark is not None:
            label = "reference" if objective.is_the_papers else objective.bound_label
            colour = style_of(label)["color"] if objective.is_the_papers else "black"
            progress.axhline(self._landmark, color=colour, ls="--", label=label)
        worst = objective.worst_figure(scenario.buffer_size)
        span = (1 if objective.axis_scale == "log" else 0, 1.03 * worst if math.isfinite(worst) else None)
        progress.set(ylabel=objective.heading, yscale=objective.axis_scale, ylim=span)
        power.plot(steps, [p["mean_power"] / scenario.power_budget for p in curve], ms=4, **style_of(self._name))
        power.axhline(1, color="black", ls=":", label="budget")
        power.set_ylabel("mean power / budget, before calibration")
        power.set_ylim(bottom=0, top=max(1.3, power.get_ylim()[1]))
        for axis in (progress, power):
            axis.set_xlabel("agent-steps (millions)")
            axis.legend()
        return figure


def _landmark(scenario: Scenario, effort: float) -> float | None:
    """For a line in the picture: the paper's policy, or for another objective the bound."""
    try:
        if not objective_of(scenario).is_the_papers:
            return objective_bound(scenario)
        return curve_point(reference_policy(scenario, effort=effort / 10), scenario, effort)["mean_queue"]
    except AlohaError:  # a scenario may be beyond the solver's limits and still be fine to learn in
        return None
