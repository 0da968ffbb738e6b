"""One user of a compiled policy, in a Python loop."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.dynamics.airtime import take_note
from aloha_env.dynamics.fields import action_fields, observation_fields
from aloha_env.dynamics.layout import STATE
from aloha_env.dynamics.spaces import checked_observations, observation_sizes
from aloha_env.dynamics.state import USER
from aloha_env.loops.closed_loop import SILENT, PolicyState
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray


class CompiledAgent:
    """Calls `decide(rule, policy_state, users)` as the compiled loop does, with this user as the only one."""

    def __init__(
        self, decide: Callable[..., None], rule: Any, first_memory: Array, scenario: Scenario, user: int
    ) -> None:
        self._decide = decide
        self._rule = rule
        self._first_memory = first_memory
        self._user = int(user)
        self._is_slotted = scenario.is_slotted
        self._senses = scenario.senses
        self._sizes = observation_sizes(scenario, user)
        self._observed = [field.member for field in observation_fields(scenario)]
        self._chosen = [field.member for field in action_fields(scenario)]
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        """Clear the memory. Call it whenever the environment is reset."""
        counter = np.random.PCG64(None if seed is None else [seed, self._user]).random_raw(1)
        self._policy_state = PolicyState(self._first_memory.copy(), counter, np.zeros(1, np.int64))
        self._users = np.zeros(1, USER)
        for name in ("present", "is_agent", "may_start"):
            self._users[name] = True

    def act(self, observation: ArrayLike) -> FloatArray:
        users = self._users
        for name, value in zip(self._observed, checked_observations(observation, self._sizes).tolist(), strict=True):
            users[name] = value
        if not self._is_slotted and self._policy_state.now[0]:
            take_note(users[0], self._senses)
        users["threshold"] = SILENT  # unless it is asked
        users["power"] = 0.0
        self._decide(self._rule, self._policy_state, users)
        self._policy_state.now[0] += 1
        users["threshold"] = min(users[0].threshold, self._sizes[STATE])
        return np.array([users[0][name] for name in self._chosen], np.float32)
