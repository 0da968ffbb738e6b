"""Confidence intervals and tests. The independent unit is the run, or in a family a group of runs."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from aloha_env.policies.budget.calibration import POWER_TOLERANCE
from aloha_env.scenarios.family import Family
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.text import showable, with_interval

MOST_POWER = 1.05
"""Of the budget. Wild swings between runs would widen the error that excuses overspending, so it has a ceiling."""
_FALSE_ALARMS = 0.01
_TAIL = 0.05


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% interval. The value is infinite where a ratio's denominator was never seen."""

    value: float
    low: float
    high: float
    standard_error: float

    def to_dict(self) -> dict[str, Any]:
        if not math.isfinite(self.value):
            return {"value": None, "ci95": [None, None]}
        return {"value": self.value, "ci95": [self.low, self.high]}

    def __mul__(self, factor: float) -> "Estimate":
        return Estimate(*(part * factor for part in vars(self).values()))

    def exp(self) -> "Estimate":
        """From that of a logarithm."""
        value = math.exp(self.value)
        return Estimate(value, math.exp(self.low), math.exp(self.high), self.standard_error * value)

    def at_most(self, limit: float) -> "Estimate":
        """For a quantile, which may lie in a wide bin that reaches past all that is possible."""
        if not math.isfinite(self.value):
            return self
        return Estimate(min(self.value, limit), min(self.low, limit), min(self.high, limit), self.standard_error)

    def __str__(self) -> str:
        if not math.isfinite(self.value):
            return "none"
        return showable(with_interval(self.value, self.low, self.high))


UNDEFINED = Estimate(math.inf, math.inf, math.inf, 0.0)


def mean_estimate(samples: Array) -> Estimate:
    """Student's interval for the mean of (runs,) samples."""
    return _around(float(samples.mean()), samples)


def ratio_estimate(numerators: Array, denominators: Array) -> Estimate:
    """The ratio of two sums, with the delta method's interval. 0/0 is 0."""
    if not denominators.any():
        value = math.inf if numerators.any() else 0.0
        return Estimate(value, value, value, 0.0)
    ratio = float(numerators.sum() / denominators.sum())
    return _around(ratio, (numerators - ratio * denominators) / denominators.mean())


class Runs(NamedTuple):
    """Estimates from (runs,) figures. The runs fall into `groups` equal groups of neighbours, which are independent."""

    size: int
    groups: int

    @classmethod
    def of(cls, scenario: Scenario, count: int) -> "Runs":
        return cls(count, scenario.independent_groups(count))

    def by_group(self, figures: Array) -> Array:
        return figures.reshape(self.groups, -1).mean(axis=1)

    def mean(self, figures: Array, counted: Array | None = None) -> Estimate:
        """Over the runs that are `counted`, or over all."""
        if counted is None:
            return mean_estimate(self.by_group(figures))
        if counted.sum() < 2:
            return UNDEFINED
        return mean_estimate(figures[counted]) if self.groups == self.size else self.ratio(figures * counted, counted)

    def ratio(self, numerators: Array, denominators: Array) -> Estimate:
        return ratio_estimate(self.by_group(numerators), self.by_group(denominators))

    def quantile(self, histograms: Array, edges: Array, share: float) -> Estimate:
        """From histograms that are laid out as `pooling_of` says."""
        if self.groups < self.size:
            histograms = histograms.reshape(-1, self.groups, histograms.shape[1]).sum(axis=0)
        return quantile_estimate(histograms, edges, share)


def quantile_estimate(histograms: Array, edges: Array, share: float) -> Estimate:
    """A quantile of whole numbers from (runs, bins) counts, with Woodruff's interval.

    That takes the interval of the share at or below the quantile, and reads its ends off the pooled distribution.
    Bins wider than 1 are taken as evenly filled.
    """
    below = histograms.cumsum(axis=1, dtype=np.float64)
    pooled = below.sum(axis=0)
    if not pooled[-1]:
        return UNDEFINED

    def quantile(level: float) -> tuple[int, float]:
        rank = min(max(level * pooled[-1], 1e-9), pooled[-1])
        index = int(np.searchsorted(pooled, rank))
        before = pooled[index - 1] if index else 0.0
        inside = (rank - before) / (pooled[index] - before) * (edges[index + 1] - edges[index])
        return index, float(edges[index] + max(math.ceil(inside - 1e-9) - 1, 0))

    index, value = quantile(share)
    reached = ratio_estimate(below[:, index], below[:, -1])
    low, high = (quantile(share + sign * (reached.high - reached.value))[1] for sign in (-1, 1))
    return Estimate(value, low, high, (high - low) / (2 * float(stdtrit(len(below) - 1, 0.975))))


def jain_estimate(amounts: Array, out_of: Array) -> Estimate:
    """Jain's index of the users' ratios of two (runs, K) sums, with the jackknife's interval."""
    counted = out_of.any(axis=0)
    if not amounts[:, counted].any():
        return UNDEFINED
    whole = [np.vstack([sums.sum(axis=0), sums.sum(axis=0) - sums])[:, counted] for sums in (amounts, out_of)]
    ratios = whole[0] / np.maximum(whole[1], 1)
    indices = ratios.mean(axis=1) ** 2 / np.maximum((ratios**2).mean(axis=1), 1e-300)
    estimate = _around(float(indices[0]), (len(amounts) - 1) * indices[1:])
    return replace(estimate, low=max(estimate.low, 0.0), high=min(estimate.high, 1.0))


def _around(value: float, samples: Array) -> Estimate:
    error = float(samples.std(ddof=1)) / math.sqrt(len(samples))
    half = float(stdtrit(len(samples) - 1, 0.975)) * error
    return Estimate(value, value - half, value + half, error)


def _margin(samples: Array, false_alarms: float) -> Array:
    """How far the mean of each column may stray upwards by chance, with Bonferroni's correction."""
    runs, columns = samples.shape
    return stdtrit(runs - 1, 1 - false_alarms / columns) * samples.std(axis=0, ddof=1) / math.sqrt(runs)


def over_budget(power: Array, budget: float) -> Array:
    """(K,): whose (runs, K) mean powers exceed the budget by more than 1%, beyond sampling error.

    Each user gets a one-sided t-test at level 1% / K. A policy with every user right at the tolerance
    is therefore failed at most once in a hundred times, however many users it has.
    """
    return power.mean(axis=0) - _margin(power, _FALSE_ALARMS) > budget * (1 + POWER_TOLERANCE)


def surely_within(power: Array, budget: float) -> Array:
    """(K,): whose (runs, K) mean powers are below `MOST_POWER` times the budget, each with 95% confidence."""
    return power.mean(axis=0) + _margin(power, 0.05 * power.shape[1]) <= budget * MOST_POWER


def has_drifted(early: Array, late: Array) -> bool:
    """Whether some user's (runs, K) mean queue changed by over 1% of itself, at two-sided level 0.1%."""
    change = late - early
    return bool((np.abs(change.mean(axis=0)) - _margin(change, 0.0005) > 0.01 * late.mean(axis=0)).any())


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

    @property
    def tail_ratio(self) -> Estimate:
        """The geometric mean over the 5% of the networks with the highest ratios."""
        logs = np.log(self.ratios[-1])
        edge = np.quantile(logs, 1 - _TAIL, method="inverted_cdf")
        return geometric_estimate(np.exp(_independent(edge + np.maximum(logs - edge, 0) / _TAIL)))

    def ratio_after(self, end: int) -> Estimate:
        return geometric_estimate(np.exp(_independent(np.log(self.ratios[end]))))

    def difference(self, other: "Adaptation") -> Estimate:
        """Of the two ratios, over the first networks of both, by the delta method."""
        count = min(len(self.agents), len(other.agents))
        mine, theirs = (_independent(np.log(each.ratios[-1, :count])) for each in (self, other))
        return mean_estimate(_moved_by_each(mine) - _moved_by_each(theirs))


def _independent(logs: FloatArray) -> FloatArray:
    return Runs(len(logs), Family.independent_groups(len(logs))).by_group(logs)


def _moved_by_each(logs: FloatArray) -> FloatArray:
    """The geometric mean, as each sample would move it to first order."""
    return np.exp(logs.mean()) * (1 + logs - logs.mean())


def geometric_estimate(ratios: FloatArray) -> Estimate:
    return mean_estimate(np.log(ratios)).exp()
