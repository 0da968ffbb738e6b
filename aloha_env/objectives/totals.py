"""What a simulation counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aloha_env.support.arrays import Array

ARRIVALS = 0
"""The `supply` of a user whose packets arrive at a rate."""
_OPEN = {"long_sessions": "open_sessions", "unserved": "open_unserved"}
_ZERO_BY_DEFAULT = ("wait", "backlogged", "given_up", "offered", "full_queue", *_OPEN, *_OPEN.values())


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
    wait: Any = None
    """The sum of each user's wait, over the slots in which it had a packet."""
    backlogged: Any = None
    """The number of those slots."""
    # These are (runs,), and sum over the bands.
    busy: Any = None
    """The slots with a packet on the air."""
    lone: Any = None
    """Those with just one, which was strong enough."""
    airtime: Any = None
    """The slots of all attempts."""
    waits: Any = None
    """(groups of runs, 1, bins): like `delays`, for the lengths of all users' waits."""
    long_sessions: Any = None
    unserved: Any = None
    """How many of those delivered nothing."""
    given_up: Any = None
    open_sessions: Any = None
    """The long sessions that still went on at the end. They are among `long_sessions`."""
    open_unserved: Any = None
    offered: Any = None
    """The arrivals that were to be expected, λ · slots."""
    full_queue: Any = None
    """What `queue` would be if the buffer had always been full."""

    def __post_init__(self) -> None:
        for name in ("busy", "lone", "airtime"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(len(self.queue), np.nan))
        if self.waits is None:
            object.__setattr__(self, "waits", np.zeros_like(self.delays[:, :1]))
        for name in _ZERO_BY_DEFAULT:
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.zeros(self.queue.shape))
        if self.present is None:
            object.__setattr__(self, "present", np.ones(self.queue.shape, bool))

    def mean(self, sums: Array, users: Any = slice(None)) -> Array:
        """(runs,): the mean of (runs, K) sums over those of `users` who are present."""
        present = self.present[:, users]
        return (sums[:, users] * present).sum(axis=1) / np.maximum(present.sum(axis=1), 1)

    def charged_queue(self, lost: Array) -> Array:
        """Sums of the queue, in which a user who lost a share of its arrivals pays for that share of a full buffer."""
        return self.queue + self.full_queue * lost / np.where(self.offered > 0, self.offered, np.inf)

    def of_runs(self, order: Array) -> "Totals":
        """With its runs in this order. The histograms belong to groups, and stay as they are."""
        kept = ("slots", "delays", "waits")
        return replace(self, **{name: sums[order] for name, sums in vars(self).items() if name not in kept})

    def split(self, count: int) -> list["Totals"]:
        """The inverse of `side_by_side`, into equal parts."""
        parts = {name: sums.reshape(count, -1, *sums.shape[1:]) for name, sums in vars(self).items() if name != "slots"}
        return [Totals(self.slots, **{name: sums[index] for name, sums in parts.items()}) for index in range(count)]

    def among(self, users: Array) -> "Totals":
        """As if only the users of a (K,) mask were there."""
        own = {name: sums * users for name, sums in vars(self).items() if np.ndim(sums) == 2}
        return replace(self, **own, delays=self.delays * users[:, None])

    def __add__(self, other: "Totals") -> "Totals":
        """`other` covers the slots that follow. It counts again the sessions that were still open."""
        sums = {name: mine + getattr(other, name) for name, mine in vars(self).items()}
        for name, still_open in _OPEN.items():
            sums[name] = sums[name] - getattr(self, still_open)
            sums[still_open] = getattr(other, still_open)
        return Totals(**sums)


def side_by_side(parts: Sequence[Totals]) -> Totals:
    """The totals of different runs over the same slots, as one."""
    names = vars(parts[0]).keys() - {"slots"}
    return Totals(parts[0].slots, **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})


def group_means(per_user: Array, groups: Array) -> Array:
    """(runs, K) averaged over the users of each group, to (runs, groups)."""
    return np.stack([per_user[:, groups == group].mean(axis=1) for group in range(groups.max() + 1)], axis=1)
