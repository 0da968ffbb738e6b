"""The learning curve of a run, as a table and a picture."""

import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from aloha_env.errors import AlohaError
from aloha_env.objectives import objective_of
from aloha_env.policies import objective_bound, reference_policy
from aloha_env.policies.learned.curve_points import curve_point, figure_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.files import PathLike, write_csv
from aloha_env.support.plotting import new_figure, save_figure, style_of

_SECONDS_BETWEEN_PICTURES = 20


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
            plot_curve(self._folder / "curve.png", curve, self._scenario, self._name, self._landmark, self._teacher)


def _landmark(scenario: Scenario, effort: float) -> float | None:
    """For a line in the picture: the paper's policy, or for another objective the bound."""
    try:
        if not objective_of(scenario).is_the_papers:
            return objective_bound(scenario)
        return curve_point(reference_policy(scenario, effort=effort / 10), scenario, effort)["mean_queue"]
    except AlohaError:  # a scenario may be beyond the solver's limits and still be fine to learn in
        return None


def plot_curve(
    path: PathLike,
    curve: Sequence[Mapping[str, float]],
    scenario: Scenario,
    name: str,
    reference: float | None,
    teacher: str = "",
) -> None:
    figure, (progress, power) = new_figure(f"{name} on {scenario}", columns=2, size=(9, 3.6))
    objective = objective_of(scenario)
    steps = [point["steps"] / 1e6 for point in curve]
    progress.plot(
        steps,
        [figure_of(point) for point in curve],
        ms=4,
        label=name + f", after imitating {teacher}" * bool(teacher),
        **style_of(name),
    )
    if reference is not None:
        label = "reference" if objective.is_the_papers else objective.bound_label
        colour = style_of(label)["color"] if objective.is_the_papers else "black"
        progress.axhline(reference, color=colour, ls="--", label=label)
    worst = objective.worst_figure(scenario.buffer_size)
    span = (1 if objective.axis_scale == "log" else 0, 1.03 * worst if math.isfinite(worst) else None)
    progress.set(ylabel=objective.heading, yscale=objective.axis_scale, ylim=span)
    power.plot(steps, [p["mean_power"] / scenario.power_budget for p in curve], ms=4, **style_of(name))
    power.axhline(1, color="black", ls=":", label="budget")
    power.set_ylabel("mean power / budget, before calibration")
    power.set_ylim(bottom=0, top=max(1.3, power.get_ylim()[1]))
    for axis in (progress, power):
        axis.set_xlabel("agent-steps (millions)")
        axis.legend()
    save_figure(figure, path)
