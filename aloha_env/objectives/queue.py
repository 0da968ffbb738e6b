"""The paper's objective."""

import numpy as np

from aloha_env.objectives.base import ColdStarts, Limits, Objective
from aloha_env.objectives.bound import Bound
from aloha_env.objectives.totals import Totals
from aloha_env.support.arrays import Array, FloatArray


class Queue(Objective):
    name = "queue"
    label = "mean queue"
    unit = "packets"
    has_known_optimum = True
    metric = "mean_queue"
    is_the_papers = True
    needs_arrival_rates = True
    steady_parts_label = "queues"
    weighs_queues = True
    reward_for_packets = "raw"

    def by_run(self, totals: Totals) -> FloatArray:
        return totals.mean(totals.queue) / totals.slots

    def steady_parts(self, totals: Totals) -> FloatArray:
        return totals.queue / totals.slots

    def warmup_slots(self, users: int) -> float:
        return 0.0

    def worst_figure(self, buffer_size: int) -> float:
        return buffer_size

    def pooled_loss(self, totals: Totals, is_saturated: Array) -> float:
        """Nothing moves a saturated user's queue, so those count with their mean log throughput."""
        loss = 0.0
        if not is_saturated.all():
            loss += np.log(totals.queue[:, ~is_saturated].mean() / totals.slots + 1e-3)
        if is_saturated.any():
            loss -= np.log(totals.departures[:, is_saturated] + 1.0).mean()
        return float(loss)

    @staticmethod
    def set_costs(users: Array, states: Array) -> None:
        for user in users:
            user.cost = user.queue_before

    def default_price(self, power_budget: float) -> float:
        return 0.5 / power_budget

    def bound(self, limits: Limits) -> Bound:
        return limits.least_queue()

    def yardstick(self, networks: ColdStarts) -> FloatArray:
        return networks.pooled_queues()
