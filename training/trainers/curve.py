"""The picture of a training run."""

import math
from collections.abc import Mapping, Sequence

from aloha_env.objectives import objective_of
from aloha_env.policies.learned.curve_points import figure_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.files import PathLike
from aloha_env.support.plotting import new_figure, save_figure, style_of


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
