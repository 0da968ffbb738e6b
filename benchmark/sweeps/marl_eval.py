"""Learning curves in marl-eval's JSON.

marl-eval takes the names of the runs, their number and their steps from the first method of the first task, and assumes
that all others have the same.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aloha_env.errors import notice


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
        notice(
            f"The tasks have different methods, so marl-eval.json holds them as the environments {', '.join(names)}."
        )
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
