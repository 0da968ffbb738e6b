"""What a scenario's `objective` measures, from a simulation's totals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from aloha_env.loops.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray

_PACKETS_FOR_EACH_USER = 200


class Objective(ABC):
    name: str
    label: str
    unit: str
    is_a_cost = True
    """Whether less is better."""

    @abstractmethod
    def by_run(self, totals: Totals) -> FloatArray:
        """(runs,): the figure."""

    @abstractmethod
    def steady_parts(self, totals: Totals) -> FloatArray:
        """(runs, some): rates that stay as they are, once the figure has settled."""

    def least_figure(self, slots: Array, users: Array) -> Array:
        """That of one packet in a run. A ratio's two sides stop there, so that it is neither 0 nor infinite."""
        return 1 / slots / users

    def starved_share(self, totals: Totals) -> float:
        """The share of all runs' users who got nothing through, if the figure counts a packet for them."""
        return 0.0

    def slots_needed(self, scenario: Scenario) -> int:
        """The length below which a run would bias the figure."""
        return 0

    def shortfall(self, parts: Sequence[Totals]) -> FloatArray:
        """(runs,): by about what share the figure is too low because the runs, made of these parts, are short."""
        return np.zeros(len(parts[0].queue))

    def badness(self, scenario: Scenario, totals: Totals) -> float:
        return float(np.log(self.by_run(totals) + 1e-9).mean()) * (1 if self.is_a_cost else -1)

    def cost(self, value: float) -> float:
        """To sort by, best first."""
        return value if self.is_a_cost else -value

    @property
    def heading(self) -> str:
        return f"{self.label} ({self.unit})"

    @property
    def bound_label(self) -> str:
        return "lower bound" if self.is_a_cost else "upper bound"


class _Queue(Objective):
    name, label, unit = "queue", "mean queue", "packets"

    def by_run(self, totals: Totals) -> FloatArray:
        return totals.mean(totals.queue) / totals.slots

    def steady_parts(self, totals: Totals) -> FloatArray:
        return totals.queue / totals.slots

    def badness(self, scenario: Scenario, totals: Totals) -> float:
        """Nothing moves a saturated user's queue, so those count with their mean log throughput."""
        if scenario.is_family:
            return super().badness(scenario, totals)
        full = np.array([not kind.traffic.has_rate for kind in scenario.kinds])[scenario.kind_of_user]
        queues = np.log(totals.queue[:, ~full].mean() / totals.slots + 1e-3) if not full.all() else 0.0
        return float(queues - (np.log(totals.departures[:, full] + 1.0).mean() if full.any() else 0.0))


class _Throughput(Objective):
    name, label, unit, is_a_cost = "throughput", "throughput", "packets a slot", False

    def by_run(self, totals: Totals) -> FloatArray:
        return totals.departures.sum(axis=1) / totals.slots

    def steady_parts(self, totals: Totals) -> FloatArray:
        return totals.departures.sum(axis=1, keepdims=True) / totals.slots


class _FairThroughput(_Throughput):
    name, label, unit = "fair-throughput", "fair throughput", "packets a slot and user"

    def by_run(self, totals: Totals) -> FloatArray:
        return np.exp(totals.mean(np.log(np.maximum(totals.departures, 1)))) / totals.slots

    def least_figure(self, slots: Array, users: Array) -> Array:
        return np.ones_like(users) / slots

    def starved_share(self, totals: Totals) -> float:
        return float((totals.departures[totals.present] == 0).mean())

    def slots_needed(self, scenario: Scenario) -> int:
        """The geometric mean of random counts near m is too low by 1/(2m). Slotted ALOHA carries 1/e on a band."""
        return math.ceil(_PACKETS_FOR_EACH_USER * math.e * scenario.num_users / scenario.bands)

    def shortfall(self, parts: Sequence[Totals]) -> FloatArray:
        """It falls in step with a run's length, so that of n parts is n times that of the whole."""
        whole = sum(parts[1:], parts[0])
        of_parts = sum(part.slots / whole.slots * np.log(self.by_run(part)) for part in parts)
        return (np.log(self.by_run(whole)) - of_parts) / (len(parts) - 1)


class _Age(Objective):
    name, label, unit = "age", "mean age", "slots"

    def by_run(self, totals: Totals) -> FloatArray:
        return totals.mean(totals.age) / totals.slots

    def steady_parts(self, totals: Totals) -> FloatArray:
        return self.by_run(totals)[:, None]


OBJECTIVES = {each.name: each for each in (_Queue(), _Throughput(), _FairThroughput(), _Age())}


def objective_of(scenario: Scenario) -> Objective:
    return OBJECTIVES[scenario.objective]


def badness(scenario: Scenario, totals: Totals) -> float:
    """What tuning minimises: the logarithm of the figure, or of its inverse."""
    return objective_of(scenario).badness(scenario, totals)
