"""Throughput: in all, or shared fairly."""

import math
from collections.abc import Sequence

import numpy as np

from aloha_env.objectives.base import Limits, Objective
from aloha_env.objectives.bound import Bound
from aloha_env.objectives.totals import Totals
from aloha_env.support.arrays import Array, FloatArray

_PACKETS_FOR_EACH_USER = 200
_REMEMBERED_ROUNDS = 100  # a user's tally forgets over this many slots for each user


class Throughput(Objective):
    name = "throughput"
    label = "throughput"
    unit = "packets a slot"
    has_known_optimum = True
    is_a_cost = False
    adds_up = True
    reward_for_packets = "raw"
    serves_every_user = False

    def by_run(self, totals: Totals) -> FloatArray:
        return totals.departures.sum(axis=1) / totals.slots

    @staticmethod
    def set_costs(users: Array, states: Array) -> None:
        for user in users:
            user.cost = -1.0 * user.departure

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
