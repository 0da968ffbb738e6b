"""Policies as data: tables from an observation and a small private memory to a random action."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.sharing import donors, labels, require_same_users
from aloha_env.dynamics.spaces import checked_observations, observation_sizes
from aloha_env.errors import AlohaError, NotApplicableError, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
from aloha_env.support.arrays import Array, FloatArray, IntArray, frozen

TABLE_FIELDS = ("context", "threshold", "power", "probability", "next_memory")
_ARRAY, _INT64 = np.ndarray, np.dtype(np.int64)
_REMEMBERED_CHOICES = 200_000  # by all agents of a network
_Answer = tuple[FloatArray, int, Any]


def _numbers(name: str, values: ArrayLike, dtype: type, dimensions: int) -> Array:
    array = np.asarray(values)
    whole = np.issubdtype(dtype, np.integer)
    if array.dtype.kind not in ("iu" if whole else "iuf") or array.ndim not in (0, dimensions) or not array.size:
        raise AlohaError(f"{name} must hold {'whole ' if whole else ''}numbers in {dimensions} dimensions.")
    if not (array.min() >= 0 and array.max() <= (2**31 - 1 if whole else 1e38)):
        raise AlohaError(f"{name} must be finite and not negative.")
    return frozen(np.array(array, dtype, order="C", ndmin=dimensions))


def check_entries(entries: int) -> None:
    fix = "Use fewer channel states, kinds of user or actions, or a smaller buffer."
    limits.require("table entries", entries, limits.TABLE_ENTRIES, fix)


@dataclass(frozen=True, init=False, eq=False)
class Table:
    """One user's policy, in two look-ups.

    `context[memory, H_prev, γ_prev, Z_prev]` sums up the past. The other arrays are indexed
    `[context, Q, H, choice]`: a choice is drawn by `probability`, and gives the `threshold`, the
    `power` and the `next_memory`. An axis of length 1, or a scalar, stands for every value.
    """

    context: IntArray
    threshold: IntArray
    power: FloatArray
    probability: FloatArray
    next_memory: IntArray
    shape: tuple[int, ...]

    def __init__(
        self,
        context: ArrayLike,
        threshold: ArrayLike,
        power: ArrayLike,
        probability: ArrayLike = 1.0,
        next_memory: ArrayLike = 0,
    ) -> None:
        vars(self).update(
            context=_numbers("context", context, np.int32, 4),
            threshold=_numbers("threshold", threshold, np.int32, 4),
            power=_numbers("power", power, np.float32, 4),
            probability=_numbers("probability", probability, np.float32, 4),
            next_memory=_numbers("next_memory", next_memory, np.int32, 4),
        )
        shapes = [getattr(self, name).shape for name in TABLE_FIELDS[1:]]
        try:
            vars(self)["shape"] = np.broadcast_shapes(*shapes)
        except ValueError as error:
            raise AlohaError(f"The shapes of a table's arrays do not fit together: {shapes}.") from error
        check_entries(math.prod(self.shape))
        if self.context.max() >= self.shape[0]:
            raise AlohaError(f"context names row {self.context.max()}, but the table has {self.shape[0]} rows.")
        if self.next_memory.max() >= self.memory_size:
            raise AlohaError(f"next_memory goes beyond the table's {self.memory_size} memory states.")
        each = np.broadcast_to(self.probability, (*self.probability.shape[:3], self.shape[3]))
        if np.abs(each.sum(axis=-1, dtype=np.float64) - 1).max() > 1e-4:
            raise AlohaError("probability must sum to 1 over the choices for every observation.")

    @property
    def memory_size(self) -> int:
        return len(self.context)

    def arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in TABLE_FIELDS}

    def expanded(self, buffer_size: int, states: int) -> tuple[Array, ...]:
        """Views of the five arrays, in the order of the constructor, with every axis at full length."""
        shape = (self.shape[0], buffer_size + 1, states, self.shape[3])
        context = np.broadcast_to(self.context, (self.memory_size, states, states + 1, 3))
        return context, *(np.broadcast_to(getattr(self, name), shape) for name in TABLE_FIELDS[1:])

    def controlled(self, control: PowerControl, scenario: Scenario, user: int) -> "Table":
        power = np.minimum(self.power * control.scale[user], scenario.peak_power)
        if control.share is None:
            return Table(**{**self.arrays(), "power": power})
        (highest,), (going,) = control.by_state(scenario, np.array([user]))
        power = np.minimum(power, highest[:, None])
        if going.min() == 1:
            return Table(**{**self.arrays(), "power": power})

        def doubled(ahead: Any, withheld: Any) -> Array:
            """Each choice gets a twin that stays silent."""
            shape = np.broadcast_shapes(np.shape(ahead), np.shape(withheld), (1, 1, 1, self.shape[3]))
            return np.concatenate([np.broadcast_to(ahead, shape), np.broadcast_to(withheld, shape)], axis=-1)

        probability = doubled(self.probability * going[:, None], self.probability * (1 - going[:, None]))
        following = self.next_memory if self.next_memory.shape[3] == 1 else doubled(self.next_memory, self.next_memory)
        return Table(self.context, doubled(self.threshold, len(going)), doubled(power, 0.0), probability, following)

    def check(self, scenario: Scenario, user: int) -> None:
        """Raise unless this table answers every observation of the user with an allowed action."""
        states = scenario.users[user].channel.num_states
        try:
            self.expanded(scenario.buffer_size, states)
        except ValueError as error:
            raise NotApplicableError(
                f"The shape of user_{user}'s table does not fit {scenario}, with its buffer of "
                f"{scenario.buffer_size} and {states} channel states."
            ) from error
        if self.threshold.max() > states:
            raise NotApplicableError(f"user_{user}'s table has a threshold above {states}, the highest.")
        if self.power.max() > scenario.peak_power * (1 + 1e-6):
            raise NotApplicableError(
                f"user_{user}'s table has a power of {self.power.max():g}, above the peak power of "
                f"{scenario.peak_power:g} in {scenario}."
            )


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """A table for every user of a scenario. Calling it with (scenario, user) gives that user's agent.

    `table_of_user` defaults to one table for each kind of user, and `initial_memory` to 0.
    `metadata` is JSON data that is saved with the policy, such as the command that made it.
    """

    scenario: Scenario
    tables: Sequence[Table]
    table_of_user: Any = None
    initial_memory: Any = None
    metadata: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        users = self.scenario.num_users
        defaults = {"table_of_user": self.scenario.kind_of_user, "initial_memory": np.zeros(users, int)}
        for name, default in defaults.items():
            values = _numbers(name, default if getattr(self, name) is None else getattr(self, name), np.int32, 1)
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
        """Raise unless the policy can run in `scenario`, which need not be the one it was made for."""
        require_same_users(self.scenario, scenario)
        entries = 0
        for user in self.roles(scenario)[0]:
            table = self.tables[self.table_of_user[user]]
            table.check(scenario, user)
            cells = (scenario.buffer_size + 1) * scenario.users[user].channel.num_states
            entries += table.shape[0] * cells * table.shape[3]
        check_entries(entries)

    @property
    def behaviour(self) -> IntArray:
        """(K,): equal for users who act alike."""
        return labels(self.table_of_user, self.initial_memory)

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> "TablePolicy":
        """This policy for a scenario with another number of users, load or budget. Powers stop at its peak."""
        users = donors(self.scenario, scenario, self.behaviour)
        control = control or PowerControl(np.ones(scenario.num_users))
        by_state = [] if control.share is None else [control.share, scenario.kind_of_user]
        table_of_user = labels(self.table_of_user[users], control.scale, *by_state)
        first = np.unique(table_of_user, return_index=True)[1]
        check_entries(sum(math.prod(self.tables[self.table_of_user[users[user]]].shape) for user in first))
        tables = [self.tables[self.table_of_user[users[user]]].controlled(control, scenario, user) for user in first]
        return TablePolicy(scenario, tables, table_of_user, self.initial_memory[users], self.metadata)

    def with_scaled_power(self, factors: FloatArray) -> "TablePolicy":
        """A copy with each table's powers multiplied by its factor, up to the peak."""
        tables = [
            Table(**{**table.arrays(), "power": np.minimum(table.power * factor, self.scenario.peak_power)})
            for table, factor in zip(self.tables, factors, strict=True)
        ]
        return replace(self, tables=tables)

    def __call__(self, scenario: Scenario, user: int) -> "TableAgent":
        return TableAgent(self, user, scenario)


class TableAgent:
    """Plays one user's table in a Python loop. It samples its choices; `seed` fixes them."""

    def __init__(
        self, policy: TablePolicy, user: int, scenario: Scenario | None = None, seed: int | None = None
    ) -> None:
        scenario = scenario or policy.scenario
        user = whole_number("user", user, 0, min(scenario.num_users, policy.scenario.num_users) - 1)
        self._table = policy.tables[policy.table_of_user[user]]
        self._table.check(scenario, user)
        self._sizes = observation_sizes(scenario, user)
        self._arrays = self._table.expanded(scenario.buffer_size, self._sizes[-1])
        self._user, self._initial_memory = user, int(policy.initial_memory[user])
        self._most_answers = max(_REMEMBERED_CHOICES // (scenario.num_users * self._table.shape[3]), 8)
        self._forget()
        self.reset(seed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_most_answers": 1000, **state})  # pickles of 0.1.0 lack it
        self._forget()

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
            action, self._memory, others = self._answers[self._memory][observation.tobytes()]
        except KeyError:
            action, self._memory, others = self._answer(observation)
        except TypeError:  # the memory is that of several networks
            return TableAgent.act_batch(self, observation)
        if others:
            edges, actions, memories = others
            choice = bisect.bisect_right(edges, self._random.random() * edges[-1])
            action, self._memory = actions[choice], memories[choice]
        return action.__copy__()

    def _answer(self, observation: IntArray) -> _Answer:
        """NumPy's indexing takes longer than a step of the environment, so answers are kept, and equal ones shared."""
        cell = self._cell(observation)
        threshold, power, probability, memories = (array[cell] for array in self._arrays[1:])
        actions = np.stack([threshold, power], axis=-1).astype(np.float32)
        others = (
            (probability.cumsum(dtype=np.float64).tolist(), actions, memories.tolist()) if len(actions) > 1 else None
        )
        if self._room == 0:
            self._forget()
        self._room -= 1
        answer = (actions[0], int(memories[0]), others)
        answer = answer if others else self._distinct.setdefault((actions.tobytes(), answer[1]), answer)
        self._answers.setdefault(self._memory, {})[observation.tobytes()] = answer
        return answer

    def _forget(self) -> None:
        self._answers: dict[int, dict[bytes, _Answer]] = {}
        self._distinct: dict[tuple[bytes, int], _Answer] = {}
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
        action[..., 0], action[..., 1] = threshold[entry], power[entry]
        return action

    def _cell(self, observations: ArrayLike) -> tuple[Any, Any, Any]:
        seen = checked_observations(observations, self._sizes)
        queue, previous_state, previous_threshold, feedback, state = (
            seen.tolist() if seen.ndim == 1 else (np.moveaxis(seen, -1, 0))
        )
        return self._arrays[0][self._memory, previous_state, previous_threshold, feedback], queue, state
