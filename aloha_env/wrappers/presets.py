"""What a learner gets by default. `ready_to_learn` and the recipes of `aloha-env train` both start from it."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from aloha_env.envs.vector import AlohaVectorEnv
from aloha_env.errors import AlohaError, choose
from aloha_env.objectives import objective_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.variants import QUICK_ARRIVALS
from aloha_env.wrappers import actions, observations, rewards
from aloha_env.wrappers.base import Transform, in_spec
from aloha_env.wrappers.rewards import centred, scheduled_reward

_TRIAL_USERS = 64
_AGENT_STEPS_AT_A_PRICE = 20_480  # as in `train`. A quicker price outruns the learner, and overshoots.


def dense_price(scenario: Scenario) -> float:
    """Under the dense reward this price makes K·P0 the best power, about what a lone transmitter can afford."""
    return 1 / (scenario.num_users * scenario.power_budget * math.log(2))


@dataclass(frozen=True, kw_only=True)
class Preset:
    """Which wrappers a learner gets. The fields are named as in a `Recipe`, which describes them."""

    reward: str
    queue_exponent: float = 0.6
    room_exponent: float = 0.9
    centre: bool = True
    arrival_probability: float = QUICK_ARRIVALS
    features: bool | Sequence[str] = False
    whole_turns: bool = False
    previous_threshold: bool = False
    history: int = 0
    skip_repeats: bool = True
    clock: int = 0
    user_id: bool = False
    prices_power: bool = True
    """Whether power gets a price, under an objective that gives it none."""
    price_step: float = 0.04
    price_interval: int = 2048

    def around(self, env: Any) -> Any:
        base = Transform(env).base
        scenario = base.scenario
        base.play_in_place(scenario.accelerated(self.arrival_probability))
        self._set_price(base)
        env = self._with_actions(env)
        if self.features is False:
            env = observations.one_hot_observations(env, self.previous_threshold, previous_state=not self.history)
        else:
            env = observations.features(env, None if self.features is True else self.features, self.whole_turns)
        if self.history:
            env = observations.history(env, self.history, self.skip_repeats)
        if self.clock:
            env = observations.clock(env, self.clock)
        if self.user_id:
            env = observations.user_id(env)
        env = self._with_reward(env)
        if self.centre:
            env = centred(env, self._usual_reward(base.played_scenario, tuple(base.power_price), base.local_ratio))
        if self.price_step and base.power_price.all():  # a price of 0 cannot adapt
            env = rewards.adaptive_power_price(env, self.price_step, self.price_interval, not self.user_id)
        return env

    def _with_actions(self, env: Any) -> Any:
        return actions.send_or_wait(env) if env.scenario.has_fixed_packets else actions.discrete_actions(env)

    def _with_reward(self, env: Any) -> Any:
        if self.reward == "raw":
            return env
        exponents = (self.queue_exponent, self.room_exponent) if objective_of(env.scenario).weighs_queues else ()
        return rewards.dense_reward(env, *exponents)

    def _set_price(self, base: Any) -> None:
        """A price that the user chose stays. An objective's own suits the environment's reward, and not a dense one."""
        default = objective_of(base.scenario).default_price(base.scenario.power_budget)
        needs_another = self.reward == "dense" if default else self.prices_power
        if needs_another and (base.power_price == default).all():
            base.power_price = dense_price(base.scenario)

    def _usual_reward(self, scenario: Scenario, prices: tuple[float, ...], local_ratio: float) -> float:
        """It depends on nothing but the reward, so every form and every size of batch has the same."""
        rewarding = Preset(reward=self.reward, queue_exponent=self.queue_exponent, room_exponent=self.room_exponent)
        return _trial_reward(rewarding, scenario, scenario.draw_code, prices, local_ratio)


@lru_cache(maxsize=64)
def _trial_reward(
    preset: Preset, scenario: Scenario, draw_code: str, prices: tuple[float, ...], local_ratio: float
) -> float:
    networks = math.ceil(_TRIAL_USERS / scenario.num_users) if scenario.has_fixed_users else 8
    env = AlohaVectorEnv(networks, scenario, max_cycles=2**62, power_price=np.array(prices), local_ratio=local_ratio)
    return scheduled_reward(preset._with_reward(preset._with_actions(env)))


def default_preset(scenario: Scenario, features: bool | Sequence[str] = False) -> Preset:
    """The choices that follow from the scenario's kind."""
    objective = objective_of(scenario)
    has_features = features is not False
    preset = Preset(
        reward="dense",
        features=features if isinstance(features, bool | str) else tuple(features),
        whole_turns=has_features and scenario.common_turn > 1,
        prices_power=scenario.budget_can_bind,
    )
    if not scenario.budget_can_bind:  # an adaptive price would vanish, and with it a reason to stop jamming
        preset = replace(preset, price_step=0.0)
    if not scenario.has_fixed_packets:
        return preset
    if has_features:  # every delivery earns the same
        return replace(preset, queue_exponent=0.0, room_exponent=0.0)
    return replace(preset, reward=objective.reward_for_packets)


@in_spec
def ready_to_learn(
    env: Any,
    reward: str | None = None,
    history: int = 0,
    user_id: bool = False,
    adaptive_price: bool = True,
    features: bool | Sequence[str] = False,
    *,
    quick_queues: bool = True,
    centre: bool = True,
    whole_turns: bool | None = None,
) -> Any:
    """Discrete actions, one-hot observations and state, and the defaults with which `aloha-env train` learns.

    Args:
        env: a parallel, batched or single-user environment. Its price, its slot and its turns are set in place.
        reward: "dense" or "raw". It is dense by default, except for the queue on fixed packets without features.
        history, user_id: add those wrappers.
        adaptive_price: whether the price of power steers the users to their budget.
        features: true or a list of names, for `wrappers.features` in place of the one-hot observations.
        quick_queues: whether slots last longer where queues move slowly, so that they move more often.
            `env.scenario` stays the one that you named, and so does that of `as_policy`.
        centre: whether a constant is taken off the reward: what a slot earns under a simple central scheduler.
        whole_turns: whether agents start only when a turn begins. With features they do by default, wherever long
            packets can overlap.

    `state()` gives a critic all agents' observations end to end, as they are encoded here. It holds nothing of
    legacy users, and nothing that no agent sees.
    """
    base = Transform(env).base
    if whole_turns and features is False:
        raise AlohaError("whole_turns goes with features, which count the turns. Pass features=True too.")
    usual = default_preset(base.scenario, features)
    preset = replace(
        usual,
        reward=choose("reward", reward or usual.reward, ("dense", "raw")),
        history=history,
        user_id=user_id,
        centre=bool(centre),
        arrival_probability=usual.arrival_probability if quick_queues else 0.0,
        whole_turns=usual.whole_turns if whole_turns is None else bool(whole_turns),
        price_step=usual.price_step if adaptive_price else 0.0,
        price_interval=max(32 * getattr(base, "num_envs", 1), _AGENT_STEPS_AT_A_PRICE // base.scenario.num_agents),
    )
    return observations.encoded_state(preset.around(env))


def split_settings(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `ready_to_learn` among these, and the others."""
    own = inspect.signature(ready_to_learn).parameters
    others = {key: value for key, value in settings.items() if key not in own}
    return {key: settings[key] for key in settings.keys() - others.keys()}, others
