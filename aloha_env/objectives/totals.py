"""What a simulation counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aloha_env.support.arrays import Array

ARRIVALS, FULL, FRESH = range(3)
"""A user's `supply` of packets, in the order of `scenarios.traffic.SUPPLIES`."""
_OPEN = {"long_sessions": "open_sessions", "unserved": "open_unserved"}


@dataclass(frozen=True)
class Totals:
    """Sums over `slots` slots, each shaped (runs, K). `queue` sums the observed queue lengths."""

    slots: int
    queue: Array
    energy: Array
    arrivals: Array
    drops: Array
    departures: Array
    payload: Array
    """The bits of those, in units of the scenario's `packet_bits`."""
    delivered_slots: Array
    """Their slots on the air."""
    age: Array
    """The sum of each user's age in slots."""
    delays: Array
    """(groups of runs, K, bins): how many delivered packets had a delay in each bin of `statistics.DELAY_EDGES`."""
    group_delays: Array
    """The same for each named group of a family."""
    present: Any
    """Which users there are. In a family's runs some are absent."""
    wait: Array
    """The sum of each user's wait, over the slots in which it had a packet."""
    backlogged: Array
    """The number of those slots."""
    # These are (runs,), and sum over the bands.
    busy: Array
    """The slots with a packet on the air."""
    lone: Array
    """Those with just one, which was strong enough."""
    airtime: Array
    """The slots of all attempts."""
    starts: Array
    """The attempts that began, where the network is not slotted."""
    waits: Array
    """(groups of runs, 1, bins): like `delays`, for the lengths of all users' waits."""
    long_sessions: Array
    unserved: Array
    """How many of those delivered nothing."""
    given_up: Array
    open_sessions: Array
    """The long sessions that still went on at the end. They are among `long_sessions`."""
    open_unserved: Array
    offered: Array
    """The arrivals that were to be expected, λ · slots."""
    full_queue: Array
    """What `queue` would be if the buffer had always been full."""

    def mean(self, sums: Array, users: Any = slice(None)) -> Array:
        """(runs,): the mean of (runs, K) sums over those of `users` who are present."""
        present = self.present[:, users]
        return (sums[:, users] * present).sum(axis=1) / np.maximum(present.sum(axis=1), 1)

    def charged_queue(self, lost: Array) -> Array:
        """Sums of the queue, in which a user who lost a share of its arrivals pays for that share of a full buffer."""
        return self.queue + self.full_queue * lost / np.where(self.offered > 0, self.offered, np.inf)

    def of_runs(self, order: Array) -> "Totals":
        """With its runs in this order. The histograms belong to groups, and stay as they are."""
        kept = ("slots", "delays", "group_delays", "waits")
        return replace(self, **{name: sums[order] for name, sums in vars(self).items() if name not in kept})

    def split(self, count: int) -> list["Totals"]:
        """The inverse of `side_by_side`, into equal parts."""
        parts = {name: np.split(sums, count) for name, sums in vars(self).items() if name != "slots"}
        return [Totals(self.slots, **{name: sums[index] for name, sums in parts.items()}) for index in range(count)]

    def among(self, users: Array) -> "Totals":
        """As if only the users of a (K,) or (runs, K) mask were there. The histograms stay as they are."""
        return replace(self, **{name: sums * users for name, sums in vars(self).items() if np.ndim(sums) == 2})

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
