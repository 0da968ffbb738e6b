"""A table for every user, as a policy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aloha_env.agents.interface import Simulator
from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.saved import SavedPolicy
from aloha_env.agents.sharing import donors, labels, of_all_users, require_same_users
from aloha_env.agents.tables.agent import TableAgent
from aloha_env.agents.tables.table import Table, check_entries, checked_numbers, require_table_fields, rounded
from aloha_env.dynamics.fields import OF_GIVING_UP
from aloha_env.errors import AlohaError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
from aloha_env.support.arrays import Array, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class TablePolicy(SavedPolicy):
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
        kinds = of_all_users(self.scenario, labels(self.scenario.kind_of_user[self.scenario.agents]))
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
        require_table_fields(scenario, OF_GIVING_UP)
        require_same_users(self.scenario, scenario, self.behaviour)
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
        return labels(self.table_of_user, self.initial_memory)

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> "TablePolicy":
        """This policy for a scenario with another number of users, load or budget. Powers stop at its peak."""
        require_table_fields(scenario, OF_GIVING_UP)
        users = donors(self.scenario, scenario, self.behaviour)
        agents = scenario.agents
        control = control or PowerControl(np.ones(scenario.num_users))
        by_state = [] if control.share is None else [control.share, scenario.kind_of_user]
        table_of_agent = labels(*(column[agents] for column in (self.table_of_user[users], control.scale, *by_state)))
        table_of_user = of_all_users(scenario, table_of_agent)
        first = agents[np.unique(table_of_agent, True)[1]]
        check_entries(sum(math.prod(self.tables[self.table_of_user[users[user]]].shape) for user in first))
        tables = [self.tables[self.table_of_user[users[user]]].controlled(control, scenario, user) for user in first]
        return TablePolicy(scenario, tables, table_of_user, self.initial_memory[users], self.metadata)

    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> Simulator:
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
        return groups[donors(self.scenario, scenario, self.behaviour)]

    def compacted(self) -> "TablePolicy":
        return replace(self, tables=list(map(rounded, self.tables))) if self.has_memory else self

    def _file_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"table_of_user": self.table_of_user, "initial_memory": self.initial_memory}
        for index, table in enumerate(self.tables):
            arrays |= {f"{name}_{index}": array for name, array in table.arrays().items()}
        return {"tables": len(self.tables)}, arrays

    def with_scaled_power(self, factors: FloatArray) -> "TablePolicy":
        """A copy with each table's powers multiplied by its factor, up to the peak."""
        control = PowerControl(np.asarray(factors, float)[self.table_of_user])
        tables = list(self.tables)
        for index, user in zip(*np.unique(self.table_of_user, return_index=True), strict=True):
            tables[index] = tables[index].controlled(control, self.scenario, user)
        return replace(self, tables=tables)

    def __call__(self, scenario: Scenario, user: int) -> TableAgent:
        return TableAgent(self, user, scenario)
