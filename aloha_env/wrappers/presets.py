"""The wrappers that most learners need, in the right order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from aloha_env.errors import choose
from aloha_env.objectives import objective_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.wrappers import actions, named_features, observations, rewards
from aloha_env.wrappers.base import Transform
from aloha_env.wrappers.specs import in_spec


def dense_price(scenario: Scenario) -> float:
    """Under the dense reward this price makes K·P0 the best power, about what a lone transmitter can afford."""
    return 1 / (scenario.num_users * scenario.power_budget * math.log(2))


@dataclass(frozen=True, kw_only=True)
class Stack:
    """Which wrappers a learner gets. `ready_to_learn` and the recipes of `aloha-env train` each fill one in."""

    reward: str
    queue_exponent: float = 0.6
    room_exponent: float = 0.9
    features: bool | Sequence[str] = False
    whole_turns: bool = False
    previous_threshold: bool = False
    history: int = 0
    skip_repeats: bool = True
    clock: int = 0
    user_id: bool = False
    prices_power: bool
    """Whether power gets a price, under an objective that gives it none."""
    price_step: float
    """0 keeps the price fixed."""
    price_interval: int

    def around(self, env: Any) -> Any:
        base = Transform(env).base
        scenario = base.scenario
        env = actions.send_or_wait(env) if scenario.has_fixed_packets else actions.discrete_actions(env)
        if self.features is False:
            env = observations.one_hot_observations(env, self.previous_threshold, previous_state=not self.history)
        else:
            env = named_features.features(env, None if self.features is True else self.features, self.whole_turns)
        if self.history:
            env = observations.history(env, self.history, self.skip_repeats)
        if self.clock:
            env = observations.clock(env, self.clock)
        if self.user_id:
            env = observations.user_id(env)
        if self.reward == "dense":
            exponents = (self.queue_exponent, self.room_exponent) if objective_of(scenario).weighs_queues else ()
            env = rewards.dense_reward(env, *exponents)
        self._set_price(base)
        if self.price_step and base.power_price.all():  # a price of 0 cannot adapt
            env = rewards.adaptive_power_price(env, self.price_step, self.price_interval, not self.user_id)
        return env

    def _set_price(self, base: Any) -> None:
        """A price that the user chose stays. An objective's own suits the environment's reward, and not a dense one."""
        default = objective_of(base.scenario).default_price(base.scenario.power_budget)
        needs_another = self.reward == "dense" if default else self.prices_power
        if needs_another and (base.power_price == default).all():
            base.power_price = dense_price(base.scenario)


@in_spec
def ready_to_learn(
    env: Any,
    reward: str | None = None,
    history: int = 0,
    user_id: bool = False,
    adaptive_price: bool = True,
    features: bool | Sequence[str] = False,
) -> Any:
    """Discrete actions, one-hot observations and state, and a power price that steers to the budget.

    `reward` is "dense" or "raw". The default is raw for fixed packets and otherwise dense, with the weights of
    `aloha-env train`. On fixed packets that command takes the dense reward for fair throughput, the age and the
    wait, so pass `reward="dense"` to match it. A `history` above 0 and `user_id` add those wrappers.

    With `features`, true or a list of names, `wrappers.features` takes the place of the one-hot observations.

    `state()` gives a critic all agents' observations end to end, as they are encoded here. It holds nothing of
    legacy users, and nothing that no agent sees.
    """
    base = Transform(env).base
    scenario = base.scenario
    default_reward = "raw" if scenario.has_fixed_packets else "dense"
    stack = Stack(
        reward=choose("reward", reward or default_reward, ("dense", "raw")),
        features=features,
        history=history,
        user_id=user_id,
        prices_power=scenario.budget_can_bind,
        price_step=0.04 if adaptive_price and scenario.budget_can_bind else 0.0,
        price_interval=max(32 * getattr(base, "num_envs", 1), 2048),
    )
    return observations.encoded_state(stack.around(env))
