"""The delay of users with arrivals and without, in one figure that no harm to either can lower."""

import numpy as np

from aloha_env.objectives.base import Objective, Outcome
from aloha_env.objectives.totals import ARRIVALS, Totals
from aloha_env.support.arrays import Array, FloatArray


class Delay(Objective):
    """The mean over users of (mean queue + N · lost share)/λ, or for one without arrivals of its mean wait."""

    name = "delay"
    label = "mean delay"
    unit = "slots"
    needs_fixed_packets = False
    keeps_waits = True
    wants_regular_service = True
    axis_scale = "log"  # it is huge until every user is served

    def by_run(self, totals: Totals) -> FloatArray:
        """A user who had no session in a run has no delay, and is left out."""
        has_arrivals = totals.offered > 0
        queueing = totals.charged_queue(totals.drops + totals.given_up) / np.where(has_arrivals, totals.offered, 1)
        delays = np.where(has_arrivals, queueing, totals.wait / np.maximum(totals.backlogged, 1))
        counted = (has_arrivals | (totals.backlogged > 0)) & totals.present
        return (delays * counted).sum(axis=1) / np.maximum(counted.sum(axis=1), 1)

    def least_figure(self, slots: Array, users: Array) -> Array:
        return 1 / users + 0 * slots

    @staticmethod
    def set_costs(users: Array, states: Array) -> None:
        """A wait is weighed by how seldom its user has packets, so that its mean over all slots is the user's delay."""
        for k, user in enumerate(users):
            record = states[k]
            if record.supply == ARRIVALS:
                record.tally = user.queue_before * record.weight
                user.cost = record.tally + (user.drop + user.given_up) * record.buffer_size * record.weight**2
            else:
                record.tally = user.cost = record.wait * record.weight

    def dense_reward(self, outcome: Outcome) -> Array:
        """A delivery earns its user's present delay, over the mean of those who have a packet."""
        return outcome.by_need(outcome.waits[2])
