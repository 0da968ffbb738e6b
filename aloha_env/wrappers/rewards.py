"""Rewards that a learner can feel in every slot, and a price that steers it to the power budget."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aloha_env.agents.sharing import labels
from aloha_env.errors import AlohaError, positive_number, real_number, whole_number
from aloha_env.objectives import objective_of
from aloha_env.objectives.base import Outcome
from aloha_env.support.arrays import Array, IntArray
from aloha_env.wrappers.base import Transform
from aloha_env.wrappers.forms import wrap
from aloha_env.wrappers.kernels import add_columns, weigh_service
from aloha_env.wrappers.specs import in_spec


class _WeightedService(Transform):
    """The dense reward of an objective that `weighs_queues`."""

    needs_every_slot = True

    def __init__(self, env: Any, queue_exponent: float, room_exponent: float) -> None:
        super().__init__(env)
        queue = np.arange(1.0, self.scenario.buffer_size + 1)
        weights = queue ** real_number("queue_exponent", queue_exponent, 0, 4)
        weights *= queue[::-1] ** real_number("room_exponent", room_exponent, 0, 4)
        self._shares = np.append(0.0, weights / weights.mean())
        self._played: object = None

    def rewards(self, rewards: Array, seen: IntArray, infos: Mapping[str, Array]) -> Array:
        base = self.base
        if self._played is not base.played_scenario:
            self._played = base.played_scenario
            self._weights = self._shares / base.played_scenario.service_scale
        amounts = (infos["expected_service"], infos["power_spent"], self.present_in(infos))
        dense = np.empty(rewards.shape)
        weigh_service(seen, *amounts, self._weights, base.power_price, base.local_ratio, dense)
        return dense


class _DenseReward(Transform):
    """Gathers what any other objective's `dense_reward` needs."""

    needs_every_slot = True

    def restart(self) -> None:
        if objective_of(self.scenario).keeps_ages:
            self._ages = self.base.ages()

    def rewards(self, rewards: Array, seen: IntArray, infos: Mapping[str, Array]) -> Array:
        objective = objective_of(self.scenario)
        ages = waits = None
        if objective.keeps_ages:
            after = infos["final_ages"] if "final_ages" in infos else self.base.ages()
            ages = (infos.get("first_ages", self._ages), after, self.scenario.agents)
            self._ages = after
        if objective.keeps_waits:
            wait, service, tally = infos["final_waits"] if "final_waits" in infos else self.base.waits()
            deliveries = service if self.scenario.has_fixed_packets else service / self.scenario.service_scale
            waits = (wait, deliveries, tally, self.scenario.agents)
        power_costs = self.base.power_price * infos["power_spent"]
        outcome = Outcome(rewards, self.present_in(infos), power_costs, self.base.local_ratio, ages, waits)
        return objective.dense_reward(outcome)


class _AdaptivePrice(Transform):
    needs_every_slot = True

    def __init__(self, env: Any, step_size: float, interval: int, pool_identical: bool) -> None:
        super().__init__(env)
        if not self.base.power_price.all():
            raise AlohaError("The adaptive price moves by factors, so start it from a power_price above 0.")
        self._step_size = positive_number("step_size", step_size, 1)
        self._interval = whole_number("interval", interval, 1)
        agents = self.scenario.agents
        self._group = labels((self.scenario.kind_of_user if pool_identical else self.scenario.identities)[agents])
        self._energy = np.zeros(len(agents))
        self._slots = 0

    def rewards(self, rewards: Array, seen: IntArray, infos: Mapping[str, Array]) -> Array:
        share_present = 1.0 if self.scenario.has_fixed_users else self.present_in(infos).mean()
        add_columns(infos["power_spent"], 1 / share_present, self._energy)
        self._slots += len(rewards)
        if self._slots >= self._interval:
            budget = self.scenario.power_budget
            power = np.bincount(self._group, self._energy) / (np.bincount(self._group) * self._slots)
            factor = np.exp(self._step_size * np.minimum(power / budget - 1, 1.0))[self._group]
            self.base.power_price = np.clip(self.base.power_price * factor, 1e-6 / budget, 1e6 / budget)
            self._energy = np.zeros_like(self._energy)
            self._slots = 0
        return rewards


@in_spec
def dense_reward(env: Any, queue_exponent: float = 0.0, room_exponent: float = 0.0) -> Any:
    """Reward the team's mean of w(Q) · rate − ξ·P, where rate is log2(1 + P·H) if a packet is decoded, else 0.

    w(Q) is proportional to Q^queue_exponent · (N + 1 − Q)^room_exponent, and averages 1 over Q = 1..N.
    With both exponents 1 it is what a departure saves in future queueing when service just matches arrivals.

    This optimises weighted throughput less the cost of power. It stands in for the mean queue and is
    not the same thing, so score a policy with `evaluate`, never by its return.

    Under another objective each delivery earns about 1, and more the more it is needed: for the age, the age that it
    removes over the mean age, and likewise for the wait. That scale suits networks of any size.
    """
    if objective_of(Transform(env).scenario).weighs_queues:
        return wrap(env, _WeightedService(env, queue_exponent, room_exponent))
    if queue_exponent or room_exponent:
        raise AlohaError("queue_exponent and room_exponent weigh queues, which are not the objective. Leave them out.")
    return wrap(env, _DenseReward(env))


@in_spec
def adaptive_power_price(env: Any, step_size: float = 0.05, interval: int = 4096, pool_identical: bool = False) -> Any:
    """Take dual steps on each user's price ξ, which the raw and the dense reward both use.

    After every `interval` slots, summed over networks, ξ is multiplied by
    exp(step_size · min(mean power / budget − 1, 1)). Prices outlast `reset`. Apply this wrapper after
    `dense_reward`. With `pool_identical`, identical users share a price, which suits a shared policy.
    """
    return wrap(env, _AdaptivePrice(env, step_size, interval, pool_identical))
