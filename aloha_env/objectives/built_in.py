"""The objectives that come with the package."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from aloha_env.objectives.base import Bound, ColdStarts, Limits, Objective, Outcome
from aloha_env.objectives.totals import ARRIVALS, Totals
from aloha_env.support.arrays import Array, FloatArray

_PACKETS_FOR_EACH_USER = 200
_REMEMBERED_ROUNDS = 100  # a user's tally forgets over this many slots for each user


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


class Throughput(Objective):
    """A packet counts by its bits, in units of the scenario's `packet_bits`."""

    name = "throughput"
    label = "throughput"
    unit = "packets a slot"
    has_known_optimum = True
    is_a_cost = False
    adds_up = True
    reward_for_packets = "raw"
    serves_every_user = False

    def by_run(self, totals: Totals) -> FloatArray:
        return totals.payload.sum(axis=1) / totals.slots

    @staticmethod
    def set_costs(users: Array, states: Array) -> None:
        for k, user in enumerate(users):
            user.cost = -states[k].packet_size * user.departure

    def bound(self, limits: Limits) -> Bound:
        return limits.most_throughput()


class FairThroughput(Objective):
    """The geometric mean of the users' throughputs in a run. A user who delivered nothing counts as one packet."""

    name = "fair-throughput"
    label = "fair throughput"
    unit = "packets a slot and user"
    has_known_optimum = True
    is_a_cost = False
    needs_traffic_from_all = True

    def by_run(self, totals: Totals) -> FloatArray:
        return np.exp(totals.mean(np.log(np.maximum(totals.departures, 1)))) / totals.slots

    def steady_parts(self, totals: Totals) -> FloatArray:
        return totals.departures.sum(axis=1, keepdims=True) / totals.slots

    def least_figure(self, slots: Array, users: Array) -> Array:
        return np.ones_like(users) / slots

    def starved_share(self, totals: Totals) -> float:
        return float((totals.departures[totals.present] == 0).mean())

    def slots_needed(self, users: int, bands: int) -> int:
        """The geometric mean of random counts near m is too low by 1/(2m). Slotted ALOHA carries 1/e on a band."""
        return math.ceil(_PACKETS_FOR_EACH_USER * math.e * users / bands)

    def shortfall(self, parts: Sequence[Totals]) -> FloatArray:
        """It is inversely proportional to a run's length, so that of n parts is n times that of the whole."""
        whole = sum(parts[1:], parts[0])
        of_parts = sum(part.slots / whole.slots * np.log(self.by_run(part)) for part in parts)
        return (np.log(self.by_run(whole)) - of_parts) / (len(parts) - 1)

    @staticmethod
    def set_costs(users: Array, states: Array) -> None:
        """A delivery earns the objective's slope: the geometric mean of 1 + tally, over its sender's 1 + tally."""
        present = 0
        logarithms = 0.0
        product = 1.0
        for k, user in enumerate(users):
            if user.present:
                present += 1
                product *= 1.0 + states[k].tally
                if product > 1e200:  # logarithms are slow, so one is taken only before an overflow
                    logarithms += math.log(product)
                    product = 1.0
        geometric_mean = math.exp((logarithms + math.log(product)) / present)
        for k, user in enumerate(users):
            if user.present:
                record = states[k]
                user.cost = -geometric_mean * user.departure / (1.0 + record.tally)
                record.tally += user.departure - record.tally / (_REMEMBERED_ROUNDS * present)

    def bound(self, limits: Limits) -> Bound:
        rates = limits.fairest_rates()
        return Bound(float(np.exp(np.log(rates.of_users).mean())), rates.method)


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


class Wait(Objective):
    """Averaged over the slots in which a user waits. So one long stall weighs more than many short ones."""

    name = "wait"
    label = "mean wait"
    unit = "slots"
    metric = "mean_wait_slots"
    keeps_waits = True
    wants_regular_service = True
    axis_scale = "log"  # it is huge until every user is served

    def by_run(self, totals: Totals) -> FloatArray:
        """1 is the least that a wait can be, and is that of a run without packets."""
        return np.maximum(totals.wait.sum(axis=1) / np.maximum(totals.backlogged.sum(axis=1), 1), 1.0)

    @staticmethod
    def set_costs(users: Array, states: Array) -> None:
        for k, user in enumerate(users):
            user.cost = states[k].wait

    def dense_reward(self, outcome: Outcome) -> Array:
        """A delivery earns the wait that it ends, over the mean wait."""
        return outcome.by_need(outcome.waits[0])


class Age(Objective):
    name = "age"
    label = "mean age"
    unit = "slots"
    has_known_optimum = True
    needs_traffic_from_all = True
    keeps_ages = True
    wants_regular_service = True
    axis_scale = "log"  # it is huge until every user is heard from

    def by_run(self, totals: Totals) -> FloatArray:
        return totals.mean(totals.age) / totals.slots

    @staticmethod
    def set_costs(users: Array, states: Array) -> None:
        for k, user in enumerate(users):
            user.cost = states[k].age

    def bound(self, limits: Limits) -> Bound:
        """A user is youngest if its deliveries are evenly spaced."""
        rates = limits.evenest_rates()
        return Bound(float((1 / rates.of_users + 1).mean() / 2), rates.method)

    def yardstick(self, networks: ColdStarts) -> FloatArray:
        return networks.ages_in_turns()

    def dense_reward(self, outcome: Outcome) -> Array:
        """A delivery earns the age that it removes, over the mean age. Absent users have an age of 0."""
        before, after, agents = outcome.ages
        mean_age = before.mean(axis=1, keepdims=True, where=before > 0)
        gains = (before > 0) * (before + 1 - after) / mean_age
        return outcome.shared_out(gains, agents)
