"""How far a policy went over its power budget, under protocol 2. Nothing here may change."""

import numpy as np

from aloha_env.objectives.totals import Totals, group_means
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray

_MOST_USER_NOISE = 0.015


def energy_per_arrival(scenario: Scenario, totals: Totals) -> FloatArray:
    """(K,): by how many slots' budget a chance arrival raises a user's energy, so that chance is not charged."""
    energy, arrivals = (group_means(each, scenario.kind_of_user) for each in (totals.energy, totals.arrivals))
    slopes = np.array([np.polyfit(x, y, 1)[0] for x, y in zip(arrivals.T, energy.T, strict=True)])
    return np.clip(slopes[scenario.kind_of_user] / scenario.power_budget, 0, 2 / scenario.arrivals)


def overspending(scenario: Scenario, surplus: FloatArray, totals: Totals) -> float:
    """How far users went over budget, as a share of the measured slots' budget.

    `surplus` is (windows, K): each user's energy less its budget, as such a share.
    Each kind of user counts with its worst stretch of windows, so saving at one time never pays for another. A user
    who is further over than its kind, beyond noise, counts with that. Users weigh 1/K, or their share of the queue.
    """
    kinds = _worst_stretch(group_means(surplus, scenario.kind_of_user))[scenario.kind_of_user]
    noise = (totals.energy / (totals.slots * scenario.power_budget)).std(axis=0, ddof=1) / np.sqrt(len(totals.energy))
    excess = np.maximum(kinds, _worst_stretch(surplus) - np.minimum(3 * noise, _MOST_USER_NOISE))
    return float(excess @ np.maximum(totals.queue.sum(axis=0) / max(totals.queue.sum(), 1), 1 / scenario.num_users))


def _worst_stretch(surplus: FloatArray) -> FloatArray:
    """For each column, the largest sum over consecutive rows, or 0."""
    sums = np.pad(surplus, ((1, 0), (0, 0))).cumsum(axis=0)
    return (sums - np.minimum.accumulate(sums, axis=0)).max(axis=0)
