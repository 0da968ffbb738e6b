"""Learning curves: from run folders, sweeps and a user's own loop, to one figure and marl-eval's JSON.

marl-eval takes the names of the runs, their number and their steps from the first method of the first task, and assumes
that all others have the same.
"""

import csv
import json
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock
from pydantic import BaseModel, ConfigDict, Field

from aloha_env.agents.python.policy import playable
from aloha_env.benchmark.evaluation.records import provenance
from aloha_env.benchmark.evaluation.scoring import scoring_of
from aloha_env.benchmark.evaluation.statistics import mean_estimate
from aloha_env.errors import AlohaError, notice, validated, whole_number
from aloha_env.objectives import objective_of
from aloha_env.policies import reference_policy
from aloha_env.policies.bounds.cold_start import yardstick_name
from aloha_env.policies.bounds.selection import bound_or_reason
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario, scenario_from_dict
from aloha_env.support.files import PathLike, make_folder, read_json, read_text, write_atomically, write_csv, write_json
from aloha_env.training.trainers.curve import curve_point

_MANY_TIMES = 20  # more steps, beside which a shorter training would not show
Groups = dict[Scenario, dict[str, list["_Curve"]]]


class Run(NamedTuple):
    seed: int
    steps: Sequence[float]
    mean_queues: Sequence[float]
    returns: Sequence[float] | None = None
    """The objective, with the sign that makes higher better. By default, minus the queues."""


Tasks = Mapping[str, Mapping[str, Sequence[Run]]]


def marl_eval_document(tasks: Tasks) -> dict[str, Any]:
    """Tasks with the same methods form one of its environments."""
    groups: dict[frozenset[str], dict[str, Any]] = {}
    for task, methods in tasks.items():
        groups.setdefault(frozenset(methods), {})[task] = methods
    names = ["aloha", *(f"aloha-{number}" for number in range(2, len(groups) + 1))]
    if len(groups) > 1:
        notice(f"The tasks have different methods, so marl-eval.json has them as the environments {', '.join(names)}.")
    environments = {
        name: _environment(_equally_many(group)) for name, group in zip(names, groups.values(), strict=True)
    }
    return {name: content for name, content in environments.items() if content}


def _equally_many(tasks: Tasks) -> Tasks:
    """Each method's runs by seed, cut to the fewest that any has."""
    count = min(len(runs) for methods in tasks.values() for runs in methods.values())
    kept: dict[str, dict[str, list[Run]]] = {task: {} for task in tasks}
    for task, methods in tasks.items():
        for name, runs in methods.items():
            ordered = sorted(runs, key=lambda run: run.seed)
            kept[task][name] = ordered[:count]
            if extra := [str(run.seed) for run in ordered[count:]]:
                notice(
                    f"marl-eval needs equally many seeds of each method, so marl-eval.json leaves out seed "
                    f"{', '.join(extra)} of {name} on {task}."
                )
    return kept


def _environment(tasks: Tasks) -> dict[str, Any]:
    methods = [runs for task in tasks.values() for runs in task.values()]
    every = [run for runs in methods for run in runs]
    first = max(run.steps[0] for run in every)
    last = min(run.steps[-1] for run in every)
    if first > last:
        notice(f"The runs on {', '.join(tasks)} share no span of steps, so marl-eval.json leaves them out.")
        return {}
    if max(run.steps[-1] for run in every) > 1.05 * last:
        notice(f"marl-eval has one axis for all runs, so marl-eval.json ends at {last:,.0f} steps, with the shortest.")
    grid = np.linspace(first, last, min(len(run.steps) for run in every))
    same_seeds = len({tuple(run.seed for run in runs) for runs in methods}) == 1

    def written(runs: Sequence[Run]) -> dict[str, Any]:
        return {f"seed_{run.seed}" if same_seeds else f"run_{n}": _steps(run, grid) for n, run in enumerate(runs, 1)}

    return {
        task.replace(",", ""): {name.replace(",", " "): written(runs) for name, runs in own.items()}
        for task, own in tasks.items()
    }


def _steps(run: Run, grid: Any) -> dict[str, Any]:
    queues = np.interp(grid, run.steps, run.mean_queues).tolist()
    returns = np.interp(grid, run.steps, run.returns or np.negative(run.mean_queues)).tolist()
    metrics = [{"return": [gain], "mean_queue": [queue]} for gain, queue in zip(returns, queues, strict=True)]
    steps = {f"step_{i + 1}": {"step_count": round(step), **metrics[i]} for i, step in enumerate(grid.tolist())}
    return {**steps, "absolute_metrics": metrics[-1]}


class _Point(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    steps: float = Field(ge=0)
    mean_queue: float
    mean_power: float
    objective: float | None = None
    """If the scenario's is not the queue."""
    ratio: float | None = None
    """For a family. Curves of 0.3.0 lack it."""

    @property
    def figure(self) -> float:
        return self.mean_queue if self.objective is None else self.objective


class _Curve(BaseModel):
    scenario: dict[str, Any]
    name: str
    seed: int
    points: list[_Point] = Field(min_length=1)
    teacher: str = ""
    """What it imitated before the first point."""


class LearningCurve:
    """One training seed's curve, for a training loop of your own. It is saved after each point."""

    def __init__(self, path: PathLike, name: str, scenario: ScenarioLike = DEFAULT_SCENARIO, seed: int = 0) -> None:
        self._path = Path(path)
        self._scenario = load_scenario(scenario)
        self._about = {**provenance(self._scenario), "name": str(name), "seed": whole_number("seed", seed, 0)}
        make_folder(self._path.parent)
        self._stored()

    def _stored(self) -> list[dict[str, float]]:
        if not self._path.exists():
            return []
        curve = validated(_Curve, read_json(self._path, "curve"), f"{self._path} holds no valid curve, at")
        own = (self._about["name"], self._about["seed"], self._scenario)
        if (curve.name, curve.seed, scenario_from_dict(curve.scenario)) != own:
            raise AlohaError(f"{self._path} holds the curve of another name, seed or scenario. Choose another file.")
        return [point.model_dump(exclude_none=True) for point in curve.points]

    def add(self, agent_steps: int, policy: Any) -> dict[str, float]:
        """Measure a policy briefly, as it is, and return the point. It replaces one at the same number of steps."""
        steps = whole_number("agent_steps", agent_steps, 0)
        fitted = playable(policy).fitted(self._scenario)
        point = {"steps": steps, **curve_point(fitted, self._scenario)}
        with FileLock(self._path.parent / ".lock"):
            by_steps = {each["steps"]: each for each in (*self._stored(), point)}
            write_json(self._path, "curve", {**self._about, "points": [by_steps[key] for key in sorted(by_steps)]})
        return point


def run_points(folder: Path) -> list[dict[str, float]]:
    rows = csv.DictReader(read_text(folder / "curve.csv").splitlines())
    try:
        return [
            {key: float(row[key]) for key, field in _Point.model_fields.items() if field.is_required() or row.get(key)}
            for row in rows
        ]
    except (KeyError, TypeError, ValueError) as error:
        raise AlohaError(f"{folder / 'curve.csv'} is damaged. Restore it.") from error


def _read(path: Path) -> list[_Curve]:
    if (path / "sweep.json").is_file():
        rows = [row for row in read_json(path / "sweep.json", "sweep")["rows"] if row.get("curve")]
        found = [
            {
                "scenario": r["scenario"],
                "name": r["policy"].removeprefix("train:"),
                "seed": r["training_seed"],
                "points": r["curve"],
                "teacher": r.get("imitated", ""),
            }
            for r in rows
        ]
    elif (path / "config.json").is_file():
        run = read_json(path / "config.json", "run")
        name = run["recipe"]["algorithm"] + "-memory" * bool(run["recipe"].get("history"))
        found = [{**run, "name": name, "points": run_points(path), "teacher": run["recipe"].get("imitate", "")}]
    else:
        found = [read_json(path, "curve")] if not path.is_dir() else []
    if not found:
        raise AlohaError(
            f"{path} holds no learning curve. Name a run folder, a sweep that trained, or a LearningCurve's file."
        )
    return [validated(_Curve, content, f"{path} holds no valid curve, at") for content in found]


def _on_grid(curves: Sequence[_Curve], count: int, as_ratios: bool) -> tuple[Any, Any]:
    """Steps over the span that all seeds cover, and (seeds, steps) figures, interpolated if their steps differ."""
    own = [np.array([[p.steps, p.ratio if as_ratios else p.figure] for p in curve.points]).T for curve in curves]
    steps = own[0][0]
    if any(len(x) != count or not np.array_equal(x, steps) for x, _ in own):
        steps = np.linspace(max(x[0] for x, _ in own), min(x[-1] for x, _ in own), count)
    return steps, np.array([np.interp(steps, x, y) for x, y in own])


def draw_curves(sources: Sequence[PathLike], out: PathLike) -> list[Path]:
    """Write curves.png, .pdf, .csv and marl-eval.json from run folders, sweeps and `LearningCurve` files."""
    from aloha_env.support.plotting import draw_with_band, new_figure, plain_label, save_png_and_pdf, styles_of

    groups: Groups = {}
    for curve in (curve for source in sources for curve in _read(Path(source))):
        seeds = groups.setdefault(scenario_from_dict(curve.scenario), {}).setdefault(curve.name, [])
        if curve.seed in {other.seed for other in seeds}:
            raise AlohaError(f"Two curves are seed {curve.seed} of {curve.name!r} on one scenario. Leave one out.")
        seeds.append(curve)
    if not groups:
        raise AlohaError("Name at least one run folder, sweep or curve file.")
    folder = make_folder(out)
    rows = []
    figure, axes = new_figure("Learning curves, with 95% bands over seeds", len(groups), (1 + 6 * len(groups), 4.2))
    styles = styles_of(name for methods in groups.values() for name in methods)
    for axis, (scenario, methods) in zip(axes, groups.items(), strict=True):
        as_ratios = _has_ratios(scenario, methods)
        last_steps = [curves[0].points[-1].steps for curves in methods.values()]
        for name, curves in methods.items():
            steps, figures = _on_grid(curves, max(len(curve.points) for curve in curves), as_ratios)
            bands = [astuple(mean_estimate(each))[:3] if len(each) > 1 else [each[0]] * 3 for each in figures.T]
            teacher = curves[0].teacher
            label = f"{plain_label(name)} ({len(curves)} seed{'s' * (len(curves) > 1)})"
            label += f", after imitating {plain_label(teacher)}" * bool(teacher)
            draw_with_band(axis, steps / 1e6, bands, ms=4, label=label, **styles[name])
            if max(curve.points[-1].mean_power for curve in curves) > 1.1 * scenario.power_budget:
                notice(f"{name} ends over the power budget on {scenario}, so its curve flatters it.")
            rows += [
                {"scenario": scenario.name, "name": name, "seed": curve.seed, **point.model_dump(exclude_none=True)}
                for curve in curves
                for point in curve.points
            ]
        _label_axes(axis, scenario, as_ratios, max(line.get_ydata().max() for line in axis.get_lines()))
        if max(last_steps) > _MANY_TIMES * min(last_steps) > 0:
            axis.set_xscale("log")
        axis.set_title(str(scenario), fontsize=10, parse_math=False)
        axis.legend()
    paths = [folder / name for name in ("curves.png", "curves.csv", "marl-eval.json")]
    paths.append(save_png_and_pdf(figure, folder / "curves")[1])
    write_csv(paths[1], rows)
    write_atomically(paths[2], json.dumps(marl_eval_document(_as_runs(groups)), indent=1))
    return paths


def _has_ratios(scenario: Scenario, methods: dict[str, list[_Curve]]) -> bool:
    has_all = all(point.ratio for curves in methods.values() for curve in curves for point in curve.points)
    if scenario.starts_cold and not has_all:
        notice(f"Some curves on {scenario} are from a release that kept no ratios, so the objective is drawn.")
    return has_all


def _label_axes(axis: Any, scenario: Scenario, as_ratios: bool, highest: float) -> None:
    from aloha_env.support.plotting import ratio_ticks

    objective = objective_of(scenario)
    landmarks = [(yardstick_name(scenario), 1.0, ":")] if as_ratios else _landmarks(scenario)
    for label, level, line in landmarks:
        axis.axhline(level, color="black", ls=line, lw=1.1, label=f"{label}, {level:.3g}")
    if as_ratios:
        axis.set(ylabel=scoring_of(scenario).label, yscale="log", ylim=(0.95, 1.1 * max(highest, 1.5)))
        ratio_ticks(axis.yaxis)
    else:
        top = min(axis.get_ylim()[1], 1.05 * objective.worst_figure(scenario.buffer_size))
        axis.set(ylabel=objective.heading, ylim=(0, top))
    axis.set_xlabel("agent-steps (millions)")


def _as_runs(groups: Groups) -> dict[str, dict[str, list[Run]]]:
    def run(curve: _Curve, scenario: Scenario) -> Run:
        steps, queues, figures = zip(*((p.steps, p.mean_queue, p.figure) for p in curve.points), strict=True)
        return Run(curve.seed, steps, queues, [-objective_of(scenario).cost(figure) for figure in figures])

    return {
        str(scenario): {name: [run(curve, scenario) for curve in curves] for name, curves in methods.items()}
        for scenario, methods in groups.items()
    }


def _landmarks(scenario: Scenario) -> list[tuple[str, float, str]]:
    lines = []
    try:
        if objective_of(scenario).is_the_papers:
            reference = curve_point(reference_policy(scenario, effort=0.1), scenario, 5)
            lines.append(("reference", reference["mean_queue"], "--"))
    except AlohaError as error:
        notice(f"The figure has no line for the reference. {error}")
    bound, _ = bound_or_reason(scenario)
    return lines + ([(objective_of(scenario).bound_label, float(bound), ":")] if bound is not None else [])
