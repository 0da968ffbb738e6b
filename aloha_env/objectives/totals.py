"""What a simulation counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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
    """(groups of runs, K, bins): how many delivered packets had a delay in each bin of `statistics.DELAY_EDGES`."""
    present: Any = None
    """Which users there are. In a family's runs some are absent."""

    def __post_init__(self) -> None:
        if self.present is None:
            object.__setattr__(self, "present", np.ones(self.queue.shape, bool))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # pickles of 0.2.0 lack `present`

    def mean(self, sums: Array, users: Any = slice(None)) -> Array:
        """(runs,): the mean of (runs, K) sums over those of `users` who are present."""
        present = self.present[:, users]
        return (sums[:, users] * present).sum(axis=1) / np.maximum(present.sum(axis=1), 1)

    def of_runs(self, order: Array) -> "Totals":
        """With its runs in this order. The delays belong to groups, and stay as they are."""
        return replace(
            self, **{name: sums[order] for name, sums in vars(self).items() if name not in ("slots", "delays")}
        )

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


def side_by_side(parts: Sequence[Totals]) -> Totals:
    """The totals of different runs over the same slots, as one."""
    columns = zip(*(list(vars(part).values())[1:] for part in parts), strict=True)
    return Totals(parts[0].slots, *map(np.concatenate, columns))


def group_means(per_user: Array, groups: Array) -> Array:
    """(runs, K) averaged over the users of each group, to (runs, groups)."""
    return np.stack([per_user[:, groups == group].mean(axis=1) for group in range(groups.max() + 1)], axis=1)
