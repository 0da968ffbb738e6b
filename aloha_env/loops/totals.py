"""What a simulation counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array


@dataclass(frozen=True)
class Totals:
    """Sums over `slots` slots, each shaped (runs, K). `queue` sums the observed queue lengths."""

    slots: int
    queue: Array
    energy: Array
    arrivals: Array
    drops: Array
    departures: Array
    age: Array
    """The sum of each user's age in slots."""
    delays: Array
    """(groups of runs, K, bins): how many delivered packets had a delay in each bin of `ledger.DELAY_EDGES`."""

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


def side_by_side(parts: Sequence[Totals]) -> Totals:
    """The totals of different runs over the same slots, as one."""
    columns = zip(*(list(vars(part).values())[1:] for part in parts), strict=True)
    return Totals(parts[0].slots, *map(np.concatenate, columns))


def group_means(per_user: Array, groups: Array) -> Array:
    """(runs, K) averaged over the users of each group, to (runs, groups)."""
    return np.stack([per_user[:, groups == group].mean(axis=1) for group in range(groups.max() + 1)], axis=1)


def badness(scenario: Scenario, totals: Totals) -> float:
    """What tuning minimises: the log mean queue. For saturated users, minus their mean log throughput."""
    full = np.array([kind.traffic.keeps_buffer_full for kind in scenario.kinds])[scenario.kind_of_user]
    queues = np.log(totals.queue[:, ~full].mean() / totals.slots + 1e-3) if not full.all() else 0.0
    return float(queues - (np.log(totals.departures[:, full] + 1.0).mean() if full.any() else 0.0))
