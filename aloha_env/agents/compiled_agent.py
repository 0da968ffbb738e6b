"""What compiled policies share: the power control, and one user's agent for a Python loop."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.agents import power_control
from aloha_env.dynamics.chances import has_just_sent, rest_of_a_slot, update_chance
from aloha_env.dynamics.fields import STATE, action_fields, checked_observations, observation_fields, observation_sizes
from aloha_env.dynamics.state import USER, Access
from aloha_env.errors import AlohaError
from aloha_env.loops.closed_loop import SILENT, PolicyState
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray
from aloha_env.support.compiled import inlined, kernel

controlled_power = inlined(power_control.controlled_power)
is_admitted = inlined(power_control.is_admitted)


class CompiledAgent:
    """Calls `decide(rule, policy_state, users)` as the compiled loop does, with copies of this user as the only ones.

    `for_rows(count)` gives the rule and the first memory of so many copies.
    """

    def __init__(
        self,
        decide: Callable[..., None],
        for_rows: Callable[[int], tuple[Any, Array]],
        scenario: Scenario,
        user: int,
        access: Access,
    ) -> None:
        self._decide = decide
        self._for_rows = for_rows
        self._user = int(user)
        self._is_slotted = scenario.is_slotted
        self._access = access
        self._rest_of_a_slot = rest_of_a_slot(scenario.users[user])
        self._sizes = observation_sizes(scenario, user)
        self._observed = [field.member for field in observation_fields(scenario)]
        self._chosen = [field.member for field in action_fields(scenario)]
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        """Clear the memory. Call it whenever the environment is reset."""
        self._counter = np.random.PCG64(None if seed is None else [seed, self._user]).random_raw(1)
        self._users = np.zeros(0, USER)

    @property
    def memory(self) -> Array:
        """The policy's own, as the last `act` left it."""
        return self._policy_state.memory

    def _begin(self, rows: int) -> None:
        self._rule, memory = self._for_rows(rows)
        self._policy_state = PolicyState(memory, self._counter, np.zeros(1, np.int64))
        self._users = np.zeros(rows, USER)
        for name in ("present", "is_agent", "may_start"):
            self._users[name] = True

    def act(self, observation: ArrayLike) -> FloatArray:
        """The action for one observation, or a row for one in each of several networks."""
        seen = checked_observations(observation, self._sizes)
        rows = seen.reshape(-1, seen.shape[-1])
        if not len(self._users):
            self._begin(len(rows))
        users = self._users
        if len(rows) != len(users):
            raise AlohaError(f"This agent remembers {len(users)} network(s), not {len(rows)}. Call reset() first.")
        for name, values in zip(self._observed, rows.T, strict=True):
            users[name] = values
        if not self._is_slotted and self._policy_state.now[0]:
            _update_chances(users, self._access, self._rest_of_a_slot)
        users["threshold"] = SILENT  # unless it is asked
        users["power"] = 0.0
        self._decide(self._rule, self._policy_state, users)
        self._policy_state.now[0] += 1
        users["threshold"] = np.minimum(users["threshold"], self._sizes[STATE])
        return np.array([users[name] for name in self._chosen], np.float32).T.reshape(*seen.shape[:-1], -1)

    act_batch = act


@kernel
def _update_chances(users: Array, access: Access, rest: int) -> None:
    for user in users:
        update_chance(user, access, rest * has_just_sent(user), True)
