"""One user's table in a Python loop."""

import bisect
import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.agents.sharing import checked_agent
from aloha_env.agents.tables.table import require_table_fields
from aloha_env.dynamics.fields import OF_GIVING_UP
from aloha_env.dynamics.layout import OBSERVATION_WIDTH, STATE
from aloha_env.dynamics.spaces import checked_observations, observation_sizes
from aloha_env.errors import whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, IntArray

_ARRAY = np.ndarray
_INT64 = np.dtype(np.int64)
_REMEMBERED_CHOICES = 200_000  # by all agents of a network
_Answer = tuple[FloatArray, int, Any]


class TableAgent:
    """Plays one user's table in a Python loop. It samples its choices; `seed` fixes them."""

    def __init__(self, policy: Any, user: int, scenario: Scenario | None = None, seed: int | None = None) -> None:
        scenario = scenario or policy.scenario
        user = whole_number("user", user, 0, min(scenario.num_users, policy.scenario.num_users) - 1)
        self._table = policy.tables[policy.table_of_user[checked_agent(scenario, user)]]
        require_table_fields(scenario, OF_GIVING_UP)
        self._table.check(scenario, user)
        self._sizes = observation_sizes(scenario, user)
        self._arrays = self._table.expanded(scenario.buffer_size, self._sizes[STATE])
        self._user = user
        self._initial_memory = int(policy.initial_memory[user])
        self._most_answers = max(_REMEMBERED_CHOICES // (scenario.num_users * self._table.shape[3]), 8)
        self._forget()
        self.reset(seed)

    def reset(self, seed: int | None = None) -> None:
        """Clear the private memory. Call it whenever the environment is reset."""
        self._memory: Any = self._initial_memory
        self._random = np.random.default_rng(None if seed is None else [seed, self._user])

    def distribution(self, observations: ArrayLike) -> tuple[FloatArray, IntArray, FloatArray]:
        """The probability, threshold and power of each choice: (..., choices) for (..., 5) observations."""
        _, threshold, power, probability, _ = self._arrays
        cell = self._cell(observations)
        return probability[cell], threshold[cell], power[cell]

    def act(self, observation: ArrayLike) -> FloatArray:
        """(threshold, power) for one observation, or (..., 2) for one in each of several networks."""
        if type(observation) is not _ARRAY or observation.dtype is not _INT64 or observation.ndim != 1:
            return TableAgent.act_batch(self, observation)
        try:
            known = self._answers[self._memory].get(observation.tobytes())
        except KeyError:
            known = None
        except TypeError:  # the memory is that of several networks
            return TableAgent.act_batch(self, observation)
        action, self._memory, others = known or self._answer(observation)
        if others:
            edges, actions, memories = others
            choice = bisect.bisect_right(edges, self._random.random() * edges[-1])
            action = actions[choice]
            self._memory = memories[choice]
        return action.__copy__()

    def _answer(self, observation: IntArray) -> _Answer:
        """NumPy's indexing takes longer than a step of the environment, so answers are kept.

        A first visit matters too. Many pasts lead to one cell, whose answer they share.
        """
        values = observation.tolist()
        context = self._arrays[0]
        if len(values) != len(self._sizes) or min(values) < 0 or any(map(operator.ge, values, self._sizes)):
            checked_observations(observation, self._sizes)
        queue, previous_state, previous_threshold, feedback, state = values[:OBSERVATION_WIDTH]
        cell = (context.item(self._memory, previous_state, previous_threshold, feedback), queue, state)
        if self._room == 0:
            self._forget()
        self._room -= 1
        answer = self._by_cell.get(cell) or self._by_cell.setdefault(cell, self._cell_answer(cell))
        self._answers.setdefault(self._memory, {})[observation.tobytes()] = answer
        return answer

    def _cell_answer(self, cell: tuple[int, int, int]) -> _Answer:
        _, threshold, power, probability, memories = self._arrays
        if self._table.shape[3] == 1:
            entry = (*cell, 0)
            return np.array((threshold.item(entry), power.item(entry)), np.float32), memories.item(entry), None
        actions = np.stack([threshold[cell], power[cell]], axis=-1).astype(np.float32)
        return actions[0], 0, (probability[cell].cumsum(dtype=np.float64).tolist(), actions, memories[cell].tolist())

    def _forget(self) -> None:
        self._answers: dict[int, dict[bytes, _Answer]] = {}
        self._by_cell: dict[tuple[int, int, int], _Answer] = {}
        self._room = self._most_answers

    def act_batch(self, observation: ArrayLike) -> FloatArray:
        """(..., 2) for (..., 5) observations, one in each network."""
        _, threshold, power, probability, next_memory = self._arrays
        cell = self._cell(observation)
        choice: Any = 0
        if self._table.shape[3] > 1:
            edges = probability[cell].cumsum(axis=-1, dtype=np.float64)
            choice = (self._random.random((*edges.shape[:-1], 1)) * edges[..., -1:] >= edges).sum(axis=-1)
        entry = (*cell, choice)
        if self._table.memory_size > 1:
            self._memory = next_memory[entry]
        action = np.empty((*np.shape(cell[0]), 2), np.float32)
        action[..., 0] = threshold[entry]
        action[..., 1] = power[entry]
        return action

    def _cell(self, observations: ArrayLike) -> tuple[Any, Any, Any]:
        seen = checked_observations(observations, self._sizes)[..., :OBSERVATION_WIDTH]
        queue, previous_state, previous_threshold, feedback, state = (
            seen.tolist() if seen.ndim == 1 else (np.moveaxis(seen, -1, 0))
        )
        return self._arrays[0][self._memory, previous_state, previous_threshold, feedback], queue, state
