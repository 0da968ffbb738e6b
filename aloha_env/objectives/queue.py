"""The paper's objective."""

from typing import Any, ClassVar

import numpy as np

from aloha_env.objectives.base import ColdStarts, Limits, Objective
from aloha_env.objectives.bound import Bound
from aloha_env.objectives.totals import ARRIVALS, Totals
from aloha_env.support.arrays import Array, FloatArray


class Queue(Objective):
    name = "queue"
    label = "mean queue"
    unit = "packets"
    has_known_optimum = True
    metric: ClassVar[str | None] = "mean_queue"
    is_the_papers = True
    needs_arrival_rates = True
    needs_fixed_packets = False
    steady_parts_label = "queues"
    weighs_queues = True
    reward_for_packets = "raw"

    def in_scenario(self, scenario: Any) -> Objective:
        return CHARGED_QUEUE if scenario.gives_up else self

    def by_run(self, totals: Totals) -> FloatArray:
        return totals.mean(totals.queue) / totals.slots

    def steady_parts(self, totals: Totals) -> FloatArray:
        return totals.queue / totals.slots

    def warmup_slots(self, users: int) -> float:
        return 0.0

    def worst_figure(self, buffer_size: int) -> float:
        return buffer_size

    def pooled_loss(self, totals: Totals) -> float:
        return float(np.log(self.by_run(totals).mean() + 1e-3))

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


class ChargedQueue(Queue):
    """Where users give packets up. That shortens a queue, so each such packet costs N/λ. Drops stay free."""

    label = "mean queue with a charge for giving up"
    metric = None

    def by_run(self, totals: Totals) -> FloatArray:
        return totals.mean(totals.charged_queue(totals.given_up)) / totals.slots

    def worst_figure(self, buffer_size: int) -> float:
        return np.inf

    @staticmethod
    def set_costs(users: Array, states: Array) -> None:
        for k, user in enumerate(users):
            record = states[k]
            has_arrivals = record.supply == ARRIVALS
            user.cost = user.queue_before + has_arrivals * user.given_up * record.buffer_size * record.weight


CHARGED_QUEUE = ChargedQueue()
