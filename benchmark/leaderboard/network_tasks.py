"""A task of protocol 2 on one known network. Nothing here may change."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aloha_env.benchmark.evaluation.plans import Plan
from aloha_env.benchmark.evaluation.results import Evaluation, evaluation_of
from aloha_env.benchmark.evaluation.statistics import MOST_POWER
from aloha_env.benchmark.leaderboard.charge import energy_per_arrival, overspending
from aloha_env.benchmark.leaderboard.entries import RUNS
from aloha_env.benchmark.leaderboard.rules import BoardTask, is_feasible
from aloha_env.dynamics.streams import derive_seed
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy, simulator
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray

_WARMUP_WINDOWS = 16
_WINDOWS = 32


@dataclass(frozen=True)
class Task(BoardTask):
    scenario: Scenario
    warmup: int
    slots: int
    seed: int
    bound: float
    price: float = 1.5
    """Overspending by a share x multiplies the queue by exp(price · x).

    That is well above what x buys. A higher price would turn calibration error into ranks.
    """

    runs: int = RUNS

    def shortened(self) -> "Task":
        return replace(self, runs=RUNS // 4, slots=self.slots // 8)

    def run(self, policy: AnyPolicy, seed: int | None = None) -> tuple[Evaluation, dict[str, Any]]:
        chosen = self.seed if seed is None else seed
        totals, surplus, first_queue = self._play(policy, chosen)
        outcome = evaluation_of(totals, self.scenario, Plan(self.runs, self.warmup, totals.slots), chosen, settled=True)
        measured, whole = (overspending(self.scenario, rows, totals) for rows in (surplus[_WARMUP_WINDOWS:], surplus))
        # Power in the warm-up can buy only a head start, so its charge stops at twice the head start that there is.
        head_start = max(math.log((outcome.mean_queue.value + 1e-9) / (first_queue + 1e-9)), 0.0)
        exponent = self.price * measured + min(self.price * (whole - measured), 2 * head_start)
        return outcome, {
            "run_queues": steadied_queues(self.scenario, totals).tolist(),
            "feasible": is_feasible(outcome) and 1 + exponent / self.price <= MOST_POWER,
            "charge": math.exp(min(max(exponent, 0.0), 50.0)),
        }

    def _play(self, policy: AnyPolicy, seed: int) -> tuple[Totals, FloatArray, float]:
        """The measured slots' totals, the surplus that `overspending` takes, and the mean queue after the warm-up."""
        runs = simulator(policy, self.scenario, self.runs, derive_seed("evaluation", seed))
        spans = [self.warmup // _WARMUP_WINDOWS] * _WARMUP_WINDOWS + [self.slots // _WINDOWS] * _WINDOWS
        energies = []
        arrivals = []
        totals: Any = None
        with progress.task("Simulating", sum(spans)):
            for window, span in enumerate(spans):
                part = runs.run(1 if window == _WARMUP_WINDOWS else span)
                if window == _WARMUP_WINDOWS:
                    first_queue = float(part.queue.mean())
                    part = part + runs.run(span - 1)
                energies.append(part.energy.mean(axis=0) / self.scenario.power_budget - span)
                arrivals.append(part.arrivals.mean(axis=0))
                totals = part if window <= _WARMUP_WINDOWS else totals + part
        extra_arrivals = np.array(arrivals) - np.outer(spans, self.scenario.arrivals)
        surplus = np.array(energies) - extra_arrivals * energy_per_arrival(self.scenario, totals)
        return totals, surplus / totals.slots, first_queue


def steadied_queues(scenario: Scenario, totals: Totals) -> FloatArray:
    """Each run's mean queue, less what its chance arrivals explain. Their mean is known, whatever the policy."""
    queues = totals.queue.mean(axis=1) / totals.slots
    extra_arrivals = totals.arrivals.sum(axis=1) - totals.slots * scenario.arrivals.sum()
    return np.maximum(queues - np.polyfit(extra_arrivals, queues, 1)[0] * extra_arrivals, 0.0)
