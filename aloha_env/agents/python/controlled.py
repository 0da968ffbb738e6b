"""A Python agent under a `PowerControl`."""

from typing import Any

import numpy as np

from aloha_env.agents.interface import reset_agent
from aloha_env.agents.power_control import PowerControl, controlled_power, is_admitted
from aloha_env.agents.python.pool import batch_answers
from aloha_env.dynamics.fields import action_fields
from aloha_env.dynamics.layout import POWER, STATE, THRESHOLD
from aloha_env.dynamics.spaces import action_error
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array


class ControlledAgent:
    def __init__(self, agent: Any, scenario: Scenario, control: PowerControl, user: int) -> None:
        self._agent = agent
        self._scenario = scenario
        self._user = user
        self._action_width = len(action_fields(scenario))
        self._limits = control.limits(scenario, np.array([user]))
        self._withholds = self._limits.admission.min() < 1
        self._silent = scenario.users[user].channel.num_states
        self._random = np.random.default_rng()

    def reset(self, seed: int) -> None:
        reset_agent(self._agent, seed)
        self._random = np.random.default_rng(None if seed is None else [seed, 1])

    def act(self, observation: Array) -> Any:
        state = int(observation[STATE])
        action = self._agent.act(observation)
        try:
            threshold, power, *others = action
            power = controlled_power(self._limits, 0, state, float(power))
        except (TypeError, ValueError, RuntimeError) as fault:
            raise action_error(self._scenario, self._user, action) or fault from None
        if self._withholds and not is_admitted(self._limits, 0, state, self._random.random()):
            return self._silent, 0.0, *others
        return threshold, power, *others


class ControlledBatchedAgent(ControlledAgent):
    def act(self, observation: Array) -> Any:
        return super().act(observation) if hasattr(self._agent, "act") else self.act_batch(np.array([observation]))[0]

    def act_batch(self, observations: Array) -> Array:
        states = observations[:, STATE].copy()
        actions = np.array(batch_answers(self._agent, observations), np.float64)
        if actions.shape != (len(states), self._action_width):
            return actions  # the simulator names the fault
        actions[:, POWER] = controlled_power(self._limits, 0, states, actions[:, POWER])
        if self._withholds:
            is_withheld = ~is_admitted(self._limits, 0, states, self._random.random(len(states)))
            actions[is_withheld, THRESHOLD] = self._silent
            actions[is_withheld, POWER] = 0.0
        return actions
