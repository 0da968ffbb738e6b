"""The picture of a training run."""

from collections.abc import Mapping, Sequence

from aloha_env.loops.objectives import objective_of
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
    figure, (queue, power) = new_figure(f"{name} on {scenario}", columns=2, size=(9, 3.6))
    objective, is_queue = objective_of(scenario), scenario.objective == "queue"
    steps = [point["steps"] / 1e6 for point in curve]
    queue.plot(
        steps,
        [figure_of(point) for point in curve],
        ms=4,
        label=name + f", after imitating {teacher}" * bool(teacher),
        **style_of(name),
    )
    if reference is not None:
        label, colour = ("reference", style_of("reference")["color"]) if is_queue else (objective.bound_label, "black")
        queue.axhline(reference, color=colour, ls="--", label=label)
    queue.set(ylabel=objective.heading, ylim=(0, 1.03 * scenario.buffer_size if is_queue else None))
    if scenario.objective == "age":  # which is huge until every user is heard from
        queue.set(yscale="log", ylim=(1, None))
    power.plot(steps, [p["mean_power"] / scenario.power_budget for p in curve], ms=4, **style_of(name))
    power.axhline(1, color="black", ls=":", label="budget")
    power.set_ylabel("mean power / budget, before calibration")
    power.set_ylim(bottom=0, top=max(1.3, power.get_ylim()[1]))
    for axis in (queue, power):
        axis.set_xlabel("agent-steps (millions)")
        axis.legend()
    save_figure(figure, path)
