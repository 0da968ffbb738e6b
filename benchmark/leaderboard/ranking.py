"""Figures, intervals and ranks."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtrit

from aloha_env.benchmark.leaderboard.entries import CLASSES, HIDDEN_COSTS, SIGHTS, Entry, Result
from aloha_env.benchmark.leaderboard.tasks import FAILED_FRESH, Tables, overall_name, under_ceiling
from aloha_env.support.arrays import FloatArray

RANK_MARGIN = 0.01
# An entry's own spread between seeds shields it from better entries only this far.
MOST_SHIELD = 0.03
ENOUGH_SEEDS = 3
_NO_FIGURE = {"value": None, "ci95": [None, None]}
_SAME_POLICY = 1e-3  # two results whose runs all agree this closely are one policy


@dataclass(frozen=True, eq=False)
class Figure:
    """A value with its two sources of error. Combined figures pair their runs; their seeds are independent."""

    value: float
    by_run: FloatArray
    """(tasks, runs): how each run moves the value, to first order."""
    seed_margin: float
    """Half the 95% interval that the spread between training seeds gives."""

    @cached_property
    def margin(self) -> float:
        runs = self.by_run.shape[1]
        run_error = math.sqrt(self.by_run.var(axis=1, ddof=1).sum() / runs)
        return math.hypot(float(stdtrit(runs - 1, 0.975)) * run_error, self.seed_margin)

    def less(self, other: "Figure") -> "Figure":
        """Their difference, without the margins of seeds. A preview has fewer runs, so those are not paired."""
        if self.by_run.shape == other.by_run.shape:
            return Figure(self.value - other.value, self.by_run - other.by_run, 0.0)
        few, many = sorted((self.by_run, other.by_run), key=lambda runs: runs.shape[1])
        same_error = many[:, : few.shape[1]] * math.sqrt(few.shape[1] / many.shape[1])
        return Figure(self.value - other.value, np.vstack([few, same_error]), 0.0)

    def log(self) -> "Figure":
        value = max(self.value, 1e-12)
        return Figure(math.log(value), self.by_run / value, self.seed_margin / value)

    def to_dict(self, shown: Any = float) -> dict[str, Any]:
        return {"value": shown(self.value), "ci95": [shown(self.value + sign * self.margin) for sign in (-1, 1)]}


def over_seeds(figures: FloatArray) -> Figure:
    """The mean of (seeds, runs) figures. Student's interval over the seeds holds even for three."""
    means = figures.mean(axis=1)
    count = len(figures)
    margin = float(stdtrit(count - 1, 0.975) * means.std(ddof=1)) / math.sqrt(count) if count > 1 else 0.0
    return Figure(float(means.mean()), figures.mean(axis=0)[None], margin)


def _mean(figures: Sequence[Figure]) -> Figure:
    count = len(figures)
    margin = math.hypot(*(figure.seed_margin for figure in figures)) / count
    return Figure(sum(f.value for f in figures) / count, np.vstack([f.by_run for f in figures]) / count, margin)


def is_better(first: Figure, second: Figure) -> bool:
    """For logarithms: whether the first is lower beyond sampling error, and by more than the margin."""
    gap = second.value - first.value
    if gap <= -math.log1p(-RANK_MARGIN):
        return False
    if gap > first.margin + second.margin and first.by_run.shape == second.by_run.shape:  # no pairing can err by more
        return True
    seeds = math.hypot(first.seed_margin, min(second.seed_margin, MOST_SHIELD))
    return gap > replace(second.less(first), seed_margin=seeds).margin


def distinct(results: Sequence[Result]) -> list[Result]:
    """One policy counts once, whatever its files' names and metadata."""
    kept: list[Result] = []
    for result in results:
        if not any(np.allclose(result.run_figures, other.run_figures, rtol=_SAME_POLICY, atol=0) for other in kept):
            kept.append(result)
    return kept


@dataclass(frozen=True, eq=False)
class _Row:
    name: str
    results: list[list[Result]]
    """For each task, the distinct training seeds."""
    queue: Figure | None
    """None for families."""
    log_ratio: Figure
    score: Figure | None
    has_bound: bool = True
    """Or else its ratio is to a yardstick, which may be passed."""

    @cached_property
    def all_results(self) -> list[Result]:
        return [result for seeds in self.results for result in seeds]

    @property
    def policy_class(self) -> str:
        return max((result.policy_class for result in self.all_results), key=CLASSES.index)

    @property
    def status(self) -> str:
        if not all(under_ceiling(result.feasible, result.highest_power) for result in self.all_results):
            return "infeasible"
        if any(result.failed_fresh_check for result in self.all_results):
            return FAILED_FRESH
        if self.has_bound and self.log_ratio.value + 2 * self.log_ratio.margin < 0:
            return "below the bound"
        return "not ranked" if self.policy_class == "centralised" else "ranked"

    def _mean_of(self, key: str) -> float | None:
        values = [[getattr(result, key) for result in seeds] for seeds in self.results]
        return None if any(None in own for own in values) else float(np.mean([np.mean(own) for own in values]))

    def _family_figures(self) -> dict[str, float | None]:
        objective = self._mean_of("objective") if len(self.results) == 1 else None
        worst = {key: self._worst_of(key) for key in HIDDEN_COSTS}
        return {"objective": objective, "mean_wait_slots": self._mean_of("mean_wait_slots"), **worst}

    def _worst_of(self, key: str) -> float | None:
        """Over its tasks and training seeds. None if a result is too old to have such figures."""
        if any(result.worst_ratio is None for result in self.all_results):
            return None
        return max((value for result in self.all_results if (value := getattr(result, key)) is not None), default=None)

    def to_dict(self, rank: int | None) -> dict[str, Any]:
        results = self.all_results
        seeds = min(map(len, self.results))
        steps = [r.agent_steps for r in results if r.agent_steps is not None]
        shaped = {r.shaped_reward for r in results}
        may_be_learned = bool(steps) or any(result.source != "name" and result.settings is None for result in results)
        sights: list[Any] = [result.sees for result in results]
        drops: list[Any] = [result.worst_user_drops if result.drop_probability else 0.0 for result in results]
        return {
            "rank": rank,
            "name": self.name,
            "class": self.policy_class,
            "sees": None if None in sights else max(sights, key=SIGHTS.index),
            "status": self.status,
            "seeds": seeds,
            "few_seeds": may_be_learned and seeds < ENOUGH_SEEDS,
            "ratio": self.log_ratio.to_dict(lambda value: math.exp(min(value, 700))),
            "score": self.score.to_dict() if self.score else dict(_NO_FIGURE),
            "mean_queue": self.queue.to_dict(lambda value: max(value, 0.0)) if self.queue else dict(_NO_FIGURE),
            "below_bound": self.has_bound and self.log_ratio.value < 0,
            **({} if self.queue else self._family_figures()),
            "charge": self._mean_of("charge"),
            "worst_user_queue": max(result.worst_user_queue for result in results),
            "drop_probability": self._mean_of("drop_probability"),
            "lost_share": self._mean_of("lost_share"),
            "worst_user_drops": None if None in drops else max(drops),
            "delay_p99_seconds": self._mean_of("delay_p99_seconds"),
            "fairness": self._mean_of("fairness"),
            "agent_steps": max(steps, default=None),
            "shaped_reward": True if True in shaped else False if shaped == {False} else None,
        }


def _charged(results: Sequence[Result]) -> Figure:
    return over_seeds(np.array([np.array(result.run_queues) * result.charge for result in results]))


def _on_task(entry: Entry, task: str, bound: float | None, reference: Entry) -> _Row | None:
    results = distinct([result for result in entry.results if result.task == task])
    if not results:
        return None
    if results[0].run_ratios or bound is None:
        log_ratio = over_seeds(np.log([result.run_figures for result in results]))
        return _Row(entry.name, [results], None, log_ratio, None, has_bound=bound is not None)
    charged = _charged(results)
    score = None
    if anchors := [result for result in reference.results if result.task == task]:
        anchor = _charged(anchors)
        gap = anchor.value - bound
        value = (anchor.value - charged.value) / gap
        by_run = replace(anchor, by_run=(1 - value) * anchor.by_run).less(charged).by_run
        score = Figure(value, by_run / gap, charged.seed_margin / gap)
    ratio = Figure(charged.value / bound, charged.by_run / bound, charged.seed_margin / bound)
    return _Row(entry.name, [results], over_seeds(np.array([r.run_queues for r in results])), ratio.log(), score)


def _overall(rows: Sequence[_Row]) -> _Row:
    scores = [row.score for row in rows if row.score]
    queues = [row.queue for row in rows if row.queue]
    means = (_mean(queues) if queues else None, _mean([row.log_ratio for row in rows]))
    score = _mean(scores) if scores else None
    return _Row(rows[0].name, [row.results[0] for row in rows], *means, score, rows[0].has_bound)


def _table(rows: Sequence[_Row], bound: float | None) -> dict[str, Any]:
    """A rank is 1 plus the number of ranked entries that are better, and never above that of a better figure."""
    rivals = sorted((row for row in rows if row.status == "ranked"), key=lambda row: row.log_ratio.value)
    places = (1 + sum(is_better(other.log_ratio, row.log_ratio) for other in rivals) for row in rivals)
    ranks = dict(zip(rivals, itertools.accumulate(places, max), strict=True))

    def place(row: _Row) -> tuple[Any, ...]:
        return ranks.get(row, math.inf), row.status in ("infeasible", FAILED_FRESH), row.log_ratio.value, row.name

    return {"lower_bound": bound, "rows": [row.to_dict(ranks.get(row)) for row in sorted(rows, key=place)]}


def standings(entries: Sequence[Entry], reference: Entry, bounds: Mapping[str, Mapping[str, Any]]) -> Tables:
    """`bounds` are by suite and task, and None for a yardstick."""
    tables = {}
    for suite, tasks in bounds.items():
        grid = [[_on_task(entry, task, bound, reference) for task, bound in tasks.items()] for entry in entries]
        complete = [_overall([row for row in rows if row]) for rows in grid if all(rows)]
        mean_bound = None if None in tasks.values() else float(np.mean([*tasks.values()]))
        tables[overall_name(suite)] = _table(complete, mean_bound)
        for position, task in enumerate(tasks):
            tables[task] = _table([row for rows in grid if (row := rows[position])], tasks[task])
    return tables
