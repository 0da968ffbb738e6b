"""How close a policy comes to the optimum of each network that a family draws."""

import math
from dataclasses import dataclass

import numpy as np

from aloha_env.benchmark.evaluation.statistics import Estimate, Runs, mean_estimate
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.policies.bounds.cold_start import ratios_to_yardsticks
from aloha_env.scenarios.family import GROUP, Family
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
        return geometric_estimate(np.exp(_independent(np.log(self.ratios[end]))))

    def difference(self, other: "Adaptation") -> Estimate:
        """Of the two ratios, over the first networks of both, by the delta method."""
        count = min(len(self.agents), len(other.agents))
        mine, theirs = (_independent(np.log(each.ratios[-1, :count])) for each in (self, other))
        return mean_estimate(_moved_by_each(mine) - _moved_by_each(theirs))

    def by_group(self, end: int = -1) -> FloatArray:
        return np.exp(np.log(self.ratios[end]).reshape(-1, GROUP).mean(axis=1))


def _independent(logs: FloatArray) -> FloatArray:
    return Runs(len(logs), Family.independent_groups(len(logs))).by_group(logs)


def _moved_by_each(logs: FloatArray) -> FloatArray:
    """The geometric mean, as each sample would move it to first order."""
    return np.exp(logs.mean()) * (1 + logs - logs.mean())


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
    ratios = ratios_to_yardsticks(family, np.array(figures), totals.present, seed, ends)
    agents = totals.present[:, family.agents].sum(axis=1)
    return totals, Adaptation(ends, ratios, agents)
