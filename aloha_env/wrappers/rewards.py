"""Rewards that a learner can feel in every slot, a price that steers it to the budget, and each episode's sums."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aloha_env.agents.interface import labels
from aloha_env.dynamics.fields import QUEUE
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, positive_number, real_number, whole_number
from aloha_env.objectives import objective_of
from aloha_env.objectives.base import Outcome
from aloha_env.support.arrays import Array, IntArray
from aloha_env.wrappers.base import SlotBySlot, Stretches, Transform, in_spec
from aloha_env.wrappers.forms import wrap
from aloha_env.wrappers.kernels import add_columns, weigh_service

_TRIAL_TURNS = 1000
_MOST_TRIAL_SLOTS = 4000


class _WeightedService(SlotBySlot):
    """The dense reward of an objective that `weighs_queues`."""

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


class _DenseReward(SlotBySlot):
    """Gathers what any other objective's `dense_reward` needs."""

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


class _AdaptivePrice(SlotBySlot):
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
        self._count(infos["power_spent"], share_present, len(rewards))
        return rewards

    def over_stretches(self, rewards: Array, stretches: Stretches) -> Array:
        share_present = np.average(self.base.present.mean(axis=1), weights=stretches.slots)
        self._count(stretches.summed(stretches.infos["power_spent"]), share_present, stretches.slots.sum())
        return rewards

    def _count(self, energy: Array, share_present: float, slots: int) -> None:
        add_columns(energy, 1 / share_present, self._energy)
        self._slots += slots
        if self._slots >= self._interval:
            budget = self.scenario.power_budget
            power = np.bincount(self._group, self._energy) / (np.bincount(self._group) * self._slots)
            factor = np.exp(self._step_size * np.minimum(power / budget - 1, 1.0))[self._group]
            self.base.power_price = np.clip(self.base.power_price * factor, 1e-6 / budget, 1e6 / budget)
            self._energy = np.zeros_like(self._energy)
            self._slots = 0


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


class _Centred(SlotBySlot):
    def __init__(self, env: Any, level: float) -> None:
        super().__init__(env)
        self._level = np.array(level)  # which NumPy subtracts more quickly than a float

    def rewards(self, rewards: Array, seen: IntArray, infos: Mapping[str, Array]) -> Array:
        return rewards - (self._level if self.scenario.has_fixed_users else self._level * self.present_in(infos))


def centred(env: Any, level: float) -> Any:
    """With a constant off the reward, so that a critic need not first learn a large one.

    Under a running mean a learner's returns would never rise, and a reward would depend on the past.
    """
    return wrap(env, _Centred(env, level))


def scheduled_reward(env: Any) -> float:
    """An agent's mean reward in a slot, to two digits, if those with a packet take turns at a middling power.

    `env` is a batch with `discrete_actions` or `send_or_wait`. The first half of the trial is a warm-up.
    """
    scenario = env.scenario
    levels = (env.action_spaces[0].n - 1) // scenario.bands
    on_each_band = 1 + levels // 2 + levels * np.arange(min(scenario.bands, env.num_users))
    env.reset(seed=derive_seed("centring"))
    users = env.batch.users
    present = env.present
    last_attempt = np.zeros(present.shape)
    earned = []
    for slot in range(1, min(_TRIAL_TURNS * scenario.turn_slots, _MOST_TRIAL_SLOTS)):
        is_free = ~users["on_air"].any(axis=1, keepdims=True)
        is_ready = is_free & env.may_start & (users["queue"][:, scenario.agents] > 0)
        next_in_turn = np.where(is_ready, last_attempt, np.inf).argsort(axis=1, kind="stable")[:, : len(on_each_band)]
        actions = np.zeros(present.shape, np.int64)
        np.put_along_axis(actions, next_in_turn, on_each_band, axis=1)
        _, rewards, _, _, infos = env.step(actions * is_ready)
        last_attempt[infos["attempt"]] = slot
        earned.append(rewards.sum() / present.sum())
    return float(f"{np.mean(earned[len(earned) // 2 :]):.2g}")


class _EpisodeStatistics(SlotBySlot):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.restart()

    def restart(self) -> None:
        self._sums: Any = 0.0
        self._slots = 0

    def more_infos(self, rewards: Array, seen: IntArray, infos: Mapping[str, Array], ended: bool) -> dict[str, Any]:
        self._sums = self._sums + np.stack([rewards, seen[..., QUEUE], infos["power_spent"]])
        self._slots += 1
        return self._report() if ended else {}

    def infos_of_stretches(self, rewards: Array, stretches: Stretches, ended: bool) -> dict[str, Any]:
        amounts = (rewards, stretches.seen[..., QUEUE], stretches.infos["power_spent"])
        self._sums = self._sums + np.stack([stretches.summed(each) for each in amounts])
        self._slots = self.base.max_cycles
        return self._report() if ended else {}

    def _report(self) -> dict[str, Any]:
        returns, queue, energy = self._sums
        means = {"mean_queue": queue / self._slots, "mean_power": energy / self._slots}
        return {"episode": {"r": returns, "l": np.full(returns.shape, self._slots), **means}}


@in_spec
def episode_statistics(env: Any) -> Any:
    """Add `episode` to the infos of an episode's last step.

    It holds each user's return `r`, the length `l`, `mean_queue` and `mean_power`.
    """
    return wrap(env, _EpisodeStatistics(env))
