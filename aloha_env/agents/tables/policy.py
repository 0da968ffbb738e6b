"""A table for every user, as a policy and as agents for a Python loop."""

import bisect
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.agents import interface
from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.tables.table import (
    Table,
    check_entries,
    checked_numbers,
    compact_table,
    require_table_fields,
    rounded,
)
from aloha_env.dynamics import fields
from aloha_env.errors import AlohaError, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
from aloha_env.support.arrays import Array, FloatArray, IntArray

_ARRAY = np.ndarray
_INT64 = np.dtype(np.int64)
_REMEMBERED_CHOICES = 200_000  # by all agents of a network
_Answer = tuple[FloatArray, int, Any]


class TableAgent:
    """Plays one user's table in a Python loop. It samples its choices; `seed` fixes them."""

    def __init__(self, policy: Any, user: int, scenario: Scenario | None = None, seed: int | None = None) -> None:
        scenario = scenario or policy.scenario
        user = whole_number("user", user, 0, min(scenario.num_users, policy.scenario.num_users) - 1)
        self._table = policy.tables[policy.table_of_user[interface.checked_agent(scenario, user)]]
        require_table_fields(scenario, fields.OF_GIVING_UP)
        self._table.check(scenario, user)
        self._sizes = fields.observation_sizes(scenario, user)
        self._arrays = self._table.expanded(scenario.buffer_size, self._sizes[fields.STATE])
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
            fields.checked_observations(observation, self._sizes)
        queue, previous_state, previous_threshold, feedback, state = values[: fields.OBSERVATION_WIDTH]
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
        seen = fields.checked_observations(observations, self._sizes)[..., : fields.OBSERVATION_WIDTH]
        columns = seen.tolist() if seen.ndim == 1 else np.moveaxis(seen, -1, 0)
        queue, previous_state, previous_threshold, feedback, state = columns
        return self._arrays[0][self._memory, previous_state, previous_threshold, feedback], queue, state


@dataclass(frozen=True, eq=False)
class TablePolicy(interface.SavedPolicy):
    """A table for every user of a scenario. Calling it with (scenario, user) gives that user's agent.

    `table_of_user` defaults to one table for each kind of agent, and `initial_memory` to 0.
    `metadata` is JSON data that is saved with the policy, such as the command that made it.
    """

    scenario: Scenario
    tables: Sequence[Table]
    table_of_user: Any = None
    initial_memory: Any = None
    metadata: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        users = self.scenario.num_users
        kind_of_agent = interface.labels(self.scenario.kind_of_user[self.scenario.agents])
        kinds = interface.of_all_users(self.scenario, kind_of_agent)
        defaults = {"table_of_user": kinds, "initial_memory": np.zeros(users, int)}
        for name, default in defaults.items():
            values = checked_numbers(name, default if getattr(self, name) is None else getattr(self, name), np.int32, 1)
            if len(values) != users:
                raise AlohaError(f"{name} must have one value for each of the {users} users.")
            object.__setattr__(self, name, values)
        object.__setattr__(self, "tables", tuple(self.tables))
        if self.table_of_user.max() >= len(self.tables):
            raise AlohaError(f"The users need {self.table_of_user.max() + 1} tables, but there are {len(self.tables)}.")
        if (self.initial_memory >= np.array([t.memory_size for t in self.tables])[self.table_of_user]).any():
            raise AlohaError("initial_memory goes beyond a table's memory states.")
        self.check(self.scenario)

    @property
    def has_memory(self) -> bool:
        return any(table.memory_size > 1 for table in self.tables)

    def roles(self, scenario: Scenario) -> tuple[IntArray, IntArray]:
        """Group users who share a table and a kind: one user of each group, and each user's group."""
        pairs = np.stack([self.table_of_user, scenario.kind_of_user], axis=1)
        _, first_user, role_of_user = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        return first_user, role_of_user.ravel()

    def check(self, scenario: Scenario) -> None:
        require_table_fields(scenario, fields.OF_GIVING_UP)
        interface.require_same_users(self.scenario, scenario, self.behaviour)
        entries = 0
        first = self.roles(scenario)[0]
        for user in first[scenario.is_agent[first]]:
            table = self.tables[self.table_of_user[user]]
            table.check(scenario, user)
            cells = (scenario.buffer_size + 1) * scenario.users[user].channel.num_states
            entries += table.shape[0] * cells * table.shape[3]
        check_entries(entries)

    @property
    def behaviour(self) -> IntArray:
        return interface.labels(self.table_of_user, self.initial_memory)

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> "TablePolicy":
        """This policy for a scenario with another number of users, load or budget. Powers stop at its peak."""
        require_table_fields(scenario, fields.OF_GIVING_UP)
        users = interface.donors(self.scenario, scenario, self.behaviour)
        agents = scenario.agents
        control = control or PowerControl(np.ones(scenario.num_users))
        by_state = [] if control.share is None else [control.share, scenario.kind_of_user]
        columns = (self.table_of_user[users], control.scale, *by_state)
        table_of_agent = interface.labels(*(column[agents] for column in columns))
        table_of_user = interface.of_all_users(scenario, table_of_agent)
        first = agents[np.unique(table_of_agent, True)[1]]
        check_entries(sum(math.prod(self.tables[self.table_of_user[users[user]]].shape) for user in first))
        tables = [self.tables[self.table_of_user[users[user]]].controlled(control, scenario, user) for user in first]
        return TablePolicy(scenario, tables, table_of_user, self.initial_memory[users], self.metadata)

    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> interface.Simulator:
        from aloha_env.agents.tables.runs import Role, table_simulator  # it brings in Numba

        self.check(scenario)
        first, role_of_user = self.roles(scenario)
        members = [np.flatnonzero(role_of_user == role) for role in np.flatnonzero(scenario.is_agent[first])]
        roles = [Role(self.tables[self.table_of_user[own[0]]], own, self.initial_memory[own]) for own in members]
        return table_simulator(roles, scenario, runs, seed, threads)

    def knob_groups(self, scenario: Scenario) -> IntArray:
        """Each knob needs a copy of a table. Where that is too much, users who share a table share a knob."""
        rows = max(table.shape[0] * table.shape[3] for table in self.tables) * (self.behaviour.max() + 1)
        entries = rows * (scenario.buffer_size + 1) * max(kind.channel.num_states for kind in scenario.kinds)
        groups = self.table_of_user if entries > limits.TABLE_ENTRIES / 10 else self.behaviour
        return groups[interface.donors(self.scenario, scenario, self.behaviour)]

    def compacted(self) -> "TablePolicy":
        return replace(self, tables=list(map(rounded, self.tables))) if self.has_memory else self

    def _file_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"table_of_user": self.table_of_user, "initial_memory": self.initial_memory}
        for index, table in enumerate(self.tables):
            arrays |= {f"{name}_{index}": array for name, array in table.arrays().items()}
        return {"tables": len(self.tables)}, arrays

    def __call__(self, scenario: Scenario, user: int) -> TableAgent:
        return TableAgent(self, user, scenario)


def memoryless_table(threshold: Array, power: Array, probability: Array) -> Table:
    """A compact table from arrays shaped (J, J + 1, 3, N + 1, J, choices), like `all_observations`."""
    arrays = np.broadcast_arrays(threshold, power, probability)
    pasts = arrays[0].shape[:3]
    return compact_table(np.arange(math.prod(pasts)).reshape(1, *pasts), *(a.reshape(-1, *a.shape[3:]) for a in arrays))


def tabulate(policy: interface.Policy, scenario: Scenario) -> TablePolicy:
    """Ask a policy about every observation once, so that it can run in the table simulator.

    This is right only for a policy with no memory and no randomness. Its answers are checked in
    a second pass in reverse order, which catches most policies that have either.
    """
    require_table_fields(scenario)
    tables: dict[bytes, Table] = {}
    keys = []
    for user in scenario.agents:
        check_entries(math.prod(fields.observation_sizes(scenario, user)))
        agent = policy(*scenario.told(user))
        grid = fields.all_observations(scenario, user)
        answers = [np.array(agent.act(seen)) for seen in grid.reshape(-1, grid.shape[-1]).copy()]
        for answer in answers:
            if error := fields.action_error(scenario, user, answer):
                raise error
        again = [np.array(agent.act(seen)) for seen in grid.reshape(-1, grid.shape[-1])[::-1].copy()]
        if not np.array_equal(answers, again[::-1]):
            raise AlohaError("The policy has memory or randomness, so it cannot be tabulated. Evaluate it as it is.")
        actions = np.array(answers, np.float64).reshape(*grid.shape[:-1], 1, 2)
        threshold = np.ceil(actions[..., 0]).clip(0, grid.shape[0]).astype(int)
        keys.append(actions.tobytes())
        tables[keys[-1]] = memoryless_table(threshold, actions[..., 1].clip(0, scenario.peak_power), np.ones(1))
    table_of_agent = np.array([list(tables).index(key) for key in keys])
    return TablePolicy(scenario, list(tables.values()), interface.of_all_users(scenario, table_of_agent))
