"""One user's policy as data: a table from an observation and a small private memory to a random action."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.agents.power_control import PowerControl, controlled_power
from aloha_env.dynamics.fields import ACTION_WIDTH, OBSERVATION_WIDTH, action_fields, observation_fields
from aloha_env.errors import AlohaError, NotApplicableError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
from aloha_env.support.arrays import Array, FloatArray, IntArray, frozen

TABLE_FIELDS = ("context", "threshold", "power", "probability", "next_memory")


def checked_numbers(name: str, values: ArrayLike, dtype: type, dimensions: int) -> Array:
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
            context=checked_numbers("context", context, np.int32, 4),
            threshold=checked_numbers("threshold", threshold, np.int32, 4),
            power=checked_numbers("power", power, np.float32, 4),
            probability=checked_numbers("probability", probability, np.float32, 4),
            next_memory=checked_numbers("next_memory", next_memory, np.int32, 4),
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
        own = control.limits(scenario, np.array([user]))
        # Without a share the limit is the same in all states, and the table need not grow an axis for them.
        states = 0 if control.share is None else np.arange(own.highest.shape[1])[:, None]
        power = controlled_power(own, 0, states, self.power)
        admitted = own.admission[0][:, None]
        if admitted.min() == 1:
            return Table(**{**self.arrays(), "power": power})

        def doubled(ahead: Any, withheld: Any) -> Array:
            """Each choice gets a twin that stays silent."""
            shape = np.broadcast_shapes(np.shape(ahead), np.shape(withheld), (1, 1, 1, self.shape[3]))
            return np.concatenate([np.broadcast_to(ahead, shape), np.broadcast_to(withheld, shape)], axis=-1)

        probability = doubled(self.probability * admitted, self.probability * (1 - admitted))
        following = self.next_memory if self.next_memory.shape[3] == 1 else doubled(self.next_memory, self.next_memory)
        return Table(self.context, doubled(self.threshold, len(admitted)), doubled(power, 0.0), probability, following)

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


def compact_table(context: Array, *arrays: Array) -> Table:
    """A `Table` of these arguments in which rows with the same behaviour are one, and constant axes collapse."""
    rows: dict[bytes, int] = {}
    keys = (b"".join(array[row].tobytes() for array in arrays) for row in range(len(arrays[0])))
    merged = np.array([rows.setdefault(key, len(rows)) for key in keys])
    kept = np.unique(merged, return_index=True)[1]
    return Table(merged[context], *(_collapsed(array[kept]) for array in arrays))


def _collapsed(array: Array) -> Array:
    for axis in range(3):
        first = array.take([0], axis)
        if (array == first).all():
            array = first
    return array


def rounded(table: Table) -> Table:
    """With probabilities in whole 4,096ths. A large table then has far fewer distinct rows, and compresses well."""
    edges = np.round(table.probability.cumsum(axis=-1, dtype=np.float64) * 4096)
    arrays = {**table.arrays(), "probability": np.diff(edges, axis=-1, prepend=0) / edges[..., -1:]}
    context = arrays.pop("context")
    return compact_table(context, *(np.broadcast_to(a, (table.shape[0], *a.shape[1:])) for a in arrays.values()))


def can_be_a_table(scenario: Scenario) -> bool:
    """A table is indexed by the fields that every observation has, and holds those that every action has."""
    return (len(observation_fields(scenario)), len(action_fields(scenario))) == (OBSERVATION_WIDTH, ACTION_WIDTH)


def require_table_fields(scenario: Scenario, ignored: Collection[str] = ()) -> None:
    """A table that is only played may have some further fields `ignored`."""
    further = [name for name in observation_fields(scenario).names[OBSERVATION_WIDTH:] if name not in ignored]
    if not further:
        return
    if scenario.bands > 1:
        obstacle = f"A table chooses no band, and {scenario.name} has bands = {scenario.bands}."
    elif scenario.longest_packet > 1:
        length = scenario.longest_packet
        obstacle = f"A table is for packets of one slot, and {scenario.name} has packet_slots = {length}."
    else:
        obstacle = f"A table has no place for {further[0]}, which the users of {scenario.name} observe."
    raise NotApplicableError(f"{obstacle} Use a @protocol, a Python agent, or a network from as_policy.")
