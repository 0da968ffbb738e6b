"""Scores, their intervals, and ranks under protocol 1."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # which loads `stats`, half a second, only when it is used

from aloha_env.benchmark.leaderboard.entries import CLASSES, RUNS, Entry, Result
from aloha_env.benchmark.leaderboard.rules import FAILED_FRESH, Tables, under_ceiling
from aloha_env.support.arrays import FloatArray, IntArray

OVERALL = "overall"
_RESAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Standing:
    """One row of a table. `score` and `queue` hold the estimate, then its bootstrap replicates."""

    name: str
    policy_class: str
    feasible: bool
    seeds: int
    score: FloatArray
    queue: FloatArray
    worst_user_queue: float
    drop_probability: float
    failed_fresh_check: bool
    rank: int | None = None

    @property
    def status(self) -> str:
        if self.failed_fresh_check:
            return FAILED_FRESH
        return "infeasible" if not self.feasible else "not ranked" if self.policy_class == "centralised" else "ranked"

    def to_dict(self) -> dict[str, Any]:
        return {
            "rank": self.rank,
            "name": self.name,
            "class": self.policy_class,
            "status": self.status,
            "seeds": self.seeds,
            "score": _with_interval(self.score),
            "mean_queue": _with_interval(self.queue),
            "worst_user_queue": self.worst_user_queue,
            "drop_probability": self.drop_probability,
        }


def _with_interval(values: FloatArray) -> dict[str, Any]:
    return {"value": float(values[0]), "ci95": np.quantile(values[1:], [0.025, 0.975]).tolist()}


def _resampled(label: str, count: int) -> IntArray:
    """Rows of indices: first each once, then the bootstrap's draws, which `label` fixes."""
    draws = np.random.default_rng(zlib.crc32(label.encode())).integers(count, size=(_RESAMPLES, count))
    return np.vstack([np.arange(count), draws])


def _queues(name: str, task: str, results: Sequence[Result]) -> FloatArray:
    """The interquartile mean over training seeds of the mean over runs.

    All entries resample a task's runs alike, which pairs them. Each resamples its own seeds.
    """
    runs = _resampled(task, RUNS)
    means = np.stack([np.array(result.run_queues)[runs].mean(axis=1) for result in results], axis=1)
    seeds = _resampled(f"{task} {name}", len(results))
    return scipy.stats.trim_mean(np.take_along_axis(means, seeds, axis=1), 0.25, axis=1)


def _on_task(entry: Entry, task: str, reference: FloatArray, bound: float) -> Standing | None:
    results = [result for result in entry.results if result.task == task]
    if not results:
        return None
    queue = _queues(entry.name, task, results)
    return Standing(
        name=entry.name,
        policy_class=max((result.policy_class for result in results), key=CLASSES.index),
        feasible=all(under_ceiling(result.feasible, result.highest_power) for result in results),
        seeds=len(results),
        score=(reference - queue) / (reference - bound),
        queue=queue,
        worst_user_queue=max(result.worst_user_queue for result in results),
        drop_probability=float(scipy.stats.trim_mean([result.drop_probability for result in results], 0.25)),
        failed_fresh_check=any(result.failed_fresh_check for result in results),
    )


def _overall(rows: Sequence[Standing]) -> Standing:
    return Standing(
        name=rows[0].name,
        policy_class=max((row.policy_class for row in rows), key=CLASSES.index),
        feasible=all(row.feasible for row in rows),
        seeds=min(row.seeds for row in rows),
        score=np.mean([row.score for row in rows], axis=0),
        queue=np.mean([row.queue for row in rows], axis=0),
        worst_user_queue=max(row.worst_user_queue for row in rows),
        drop_probability=float(np.mean([row.drop_probability for row in rows])),
        failed_fresh_check=any(row.failed_fresh_check for row in rows),
    )


def _ranked(rows: Sequence[Standing]) -> list[Standing]:
    """A row shares the rank of the best row above it in its group, until their paired interval excludes zero."""
    table: list[Standing] = []
    leader: Standing | None = None
    for row in sorted(rows, key=lambda row: (row.status != "ranked", not row.feasible, -row.score[0], row.name)):
        if row.status == "ranked":
            if leader is None or _with_interval(leader.score - row.score)["ci95"][0] > 0:
                leader = replace(row, rank=len(table) + 1)
            row = replace(row, rank=leader.rank)
        table.append(row)
    return table


def standings(entries: Sequence[Entry], reference: Entry, bounds: Mapping[str, float]) -> Tables:
    """A score is (reference − entry) / (reference − bound)."""
    tables: dict[str, list[Standing]] = {}
    for task in bounds:
        anchor = _queues(reference.name, task, [result for result in reference.results if result.task == task])
        tables[task] = [row for entry in entries if (row := _on_task(entry, task, anchor, bounds[task]))]
    by_entry = [[row for rows in tables.values() for row in rows if row.name == entry.name] for entry in entries]
    tables = {OVERALL: [_overall(rows) for rows in by_entry if len(rows) == len(bounds)], **tables}
    bounds = {**bounds, OVERALL: float(np.mean(list(bounds.values())))}
    return {
        task: {"lower_bound": bounds[task], "rows": [row.to_dict() for row in _ranked(rows)]}
        for task, rows in tables.items()
    }
