"""How close a policy comes to the optimum of each network that a family draws."""

import math
from dataclasses import dataclass

import numpy as np

from aloha_env.benchmark.evaluation.statistics import Estimate, mean_estimate
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.policies.bounds.cold_start import yardsticks
from aloha_env.scenarios.family import GROUP
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy, simulator
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray, IntArray

_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)


@dataclass(frozen=True, eq=False)
class Adaptation:
    ends: tuple[int, ...]
    ratios: FloatArray
    """(ends, networks): the ratio that each would have had, if its run had ended after so many slots."""
    agents: IntArray
    """(networks,): how many each has."""

    @property
    def ratio(self) -> Estimate:
        return self.ratio_after(-1)

    def ratio_after(self, end: int) -> Estimate:
        """Without enough whole groups the networks count as independent, which only widens the interval."""
        whole_groups = self.ratios.shape[1] % GROUP == 0 and self.ratios.shape[1] >= 8 * GROUP
        return geometric_estimate(self.by_group(end) if whole_groups else self.ratios[end])

    def by_group(self, end: int = -1) -> FloatArray:
        return np.exp(np.log(self.ratios[end]).reshape(-1, GROUP).mean(axis=1))


def geometric_estimate(ratios: FloatArray) -> Estimate:
    logs = mean_estimate(np.log(ratios))
    value = math.exp(logs.value)
    return Estimate(value, math.exp(logs.low), math.exp(logs.high), logs.standard_error * value)


def adapt(
    policy: AnyPolicy, family: Scenario, runs: int, seed: int, slots: int, threads: int | None = None
) -> tuple[Totals, Adaptation]:
    """One run from a cold start in each of `runs` networks."""
    objective = objective_of(family)
    ends = tuple(sorted({math.ceil(share * slots) for share in _SHARES}))
    with progress.task("Simulating", slots):
        simulation = simulator(policy, family, runs, seed, threads)
        totals = simulation.run(ends[0])
        figures = [objective.by_run(totals)]
        for end in ends[1:]:
            totals += simulation.run(end - totals.slots)
            figures.append(objective.by_run(totals))
    with progress.shown_on(None):
        best = yardsticks(family, runs, seed, ends)
    least = objective.least_figure(np.array(ends)[:, None], totals.present.sum(axis=1))
    ratios = np.maximum(figures, least) / np.maximum(best, least)
    agents = totals.present[:, family.agents].sum(axis=1)
    return totals, Adaptation(ends, ratios if objective.is_a_cost else 1 / ratios, agents)
