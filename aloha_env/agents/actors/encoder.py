"""What wrappers do to observations and actions, as data.

A *row* is the user's role, its observation and the phase of the clock, followed by its record of outcomes if it
keeps one. Users have the same role if the wrappers treat them alike.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from aloha_env.dynamics import fields
from aloha_env.dynamics.fields import ROUNDING
from aloha_env.errors import AlohaError, NotApplicableError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
from aloha_env.support.arrays import Array, FloatArray, IntArray

OUTCOME_NAMES = ("idle", "heard_ack", "own_ack", "heard_collision", "own_collision")
OUTCOMES = len(OUTCOME_NAMES)
LONGEST = 32


def outcome(heard: Any, passed: Any) -> Any:
    """0 idle; 1 an ACK and 3 a collision below the user's threshold; 2 and 4 if it `passed` that."""
    return (heard != fields.IDLE) * (2 * heard - 1 + passed)


def last_outcome(observations: IntArray) -> IntArray:
    passed = observations[..., fields.PREVIOUS_STATE] >= observations[..., fields.PREVIOUS_THRESHOLD]
    return outcome(observations[..., fields.FEEDBACK], passed)


def is_a_repeat(newest: Any, before: Any) -> Any:
    """Of an ACK."""
    return (newest == before) & ((newest == 1) | (newest == 2))


def remembered(record: IntArray, observations: IntArray, skip_repeats: bool) -> IntArray:
    """The (..., slots) record, newest first, once the outcome that `observations` shows has joined it."""
    newest = last_outcome(observations)[..., None]
    longer = np.concatenate([newest, record[..., :-1]], axis=-1)
    return np.where(is_a_repeat(newest, record[..., :1]), record, longer) if skip_repeats else longer


if TYPE_CHECKING:
    from aloha_env.features.selection import FeatureSet

CHANNEL_STATE = 1 + fields.STATE
BAND_DIMENSION = fields.ACTION_WIDTH  # of a continuous action
GAUSSIANS = ("gaussian", "tanh-gaussian")


class FlatLookup(NamedTuple):
    """A `Lookup` for compiled code, with its parts end to end. A *term* is a column that a part reads."""

    values: Array
    positions: Array
    columns: Array
    strides: Array
    first_value: Array
    first_position: Array
    first_term: Array


@dataclass(frozen=True, eq=False)
class Lookup:
    """A function of rows. Each part gives some of its outputs, from a table over the few columns that they depend on.

    A part is (positions of the outputs, table). The table has an axis for each column, of length 1 if that column
    does not matter, and a last one for the outputs.
    """

    sizes: Sequence[int]
    parts: Sequence[tuple[IntArray, FloatArray]]

    def __post_init__(self) -> None:
        for positions, table in self.parts:
            fits = table.ndim == len(self.sizes) + 1 and positions.shape == table.shape[-1:]
            if not fits or any(length not in (1, size) for length, size in zip(table.shape, self.sizes, strict=False)):
                raise AlohaError("A table of the wrappers' description does not fit the observations.")
            if positions.dtype.kind not in "iu" or not np.isfinite(table).all():
                raise AlohaError("The wrappers' description holds NaN, infinity or fractional positions.")
        if not self.width or sorted(np.concatenate([p for p, _ in self.parts])) != list(range(self.width)):
            raise AlohaError("The wrappers' description must give each output once.")
        limits.require("features", self.width, limits.NETWORK_WIDTH, "Use narrower observations.")

    @property
    def width(self) -> int:
        return sum(len(positions) for positions, _ in self.parts)

    def __call__(self, rows: IntArray) -> FloatArray:
        outputs = np.empty((len(rows), self.width), np.float32)
        for positions, table in self.parts:
            outputs[:, positions] = table[tuple(c if n > 1 else 0 for c, n in zip(rows.T, table.shape, strict=False))]
        return outputs

    def moved(self, columns: slice, old: Sequence[str], new: Mapping[str, int]) -> "Lookup":
        """With `new` fields and sizes in place of the `old` ones in these columns. It must read none that changed."""
        sizes = [*self.sizes[: columns.start], *new.values(), *self.sizes[columns.stop :]]
        parts = []
        for positions, table in self.parts:
            lengths = dict(zip(old, table.shape[columns], strict=True))
            if any(length not in (1, new.get(name)) for name, length in lengths.items()):
                raise NotApplicableError("The network's observations do not fit that buffer, channel or packet.")
            kept = [lengths.get(name, 1) for name in new]
            parts.append((positions, table.reshape(*table.shape[: columns.start], *kept, *table.shape[columns.stop :])))
        return Lookup(sizes, parts)

    @cached_property
    def flat(self) -> FlatLookup:
        tables = [np.ascontiguousarray(table, np.float32) for _, table in self.parts]
        strides = np.array([np.array(t.strides[:-1]) // t.itemsize * (np.array(t.shape[:-1]) > 1) for t in tables])
        part_of_term, columns = strides.nonzero()
        indices = {
            "positions": np.concatenate([positions for positions, _ in self.parts]),
            "columns": columns,
            "strides": strides[part_of_term, columns],
            "first_value": np.cumsum([0, *(table.size for table in tables)]),
            "first_position": np.cumsum([0, *(len(positions) for positions, _ in self.parts)]),
            "first_term": part_of_term.searchsorted(np.arange(len(tables) + 1)),
        }
        values = np.concatenate([table.ravel() for table in tables])
        return FlatLookup(values, **{name: each.astype(np.uint64) for name, each in indices.items()})


def from_unit_box(actions: Array, silent: Any, peak_power: float, curve: float, bands: int = 1) -> list[Array]:
    """The thresholds, powers and perhaps bands that actions in [-1, 1] stand for."""
    unit = (np.clip(actions, -1.0, 1.0) + 1.0) / 2
    threshold = np.minimum(np.floor(unit[..., fields.THRESHOLD] * (silent + 1)), silent)
    band = [np.minimum(np.floor(unit[..., BAND_DIMENSION] * bands), bands - 1)] if bands > 1 else []
    return [threshold, peak_power * unit[..., min(fields.POWER, unit.shape[-1] - 1)] ** curve, *band]


@dataclass(frozen=True, eq=False)
class Encoder:
    features: Lookup
    """What the network sees."""
    choices: Lookup
    """The environment's action for each discrete one, end to end. With a continuous power alone, the threshold."""
    branches: Sequence[int]
    """The sizes of a discrete action's parts, or nothing for a continuous action."""
    dimensions: int = 0
    """Of a continuous action: as many as the environment's has, or 1 for the power alone."""
    curve: float | None = None
    """For `from_unit_box`, or None if a continuous action is the threshold and the power themselves."""
    peak_power: float = 0.0
    skip_repeats: bool = False
    bands: int = 1
    observation_width: int = fields.OBSERVATION_WIDTH
    action_width: int = fields.ACTION_WIDTH
    named: "FeatureSet | None" = None
    """Those of `wrappers.features`. They come first in what the network sees, where `features` gives zeros."""
    needs_a_packet: bool = False
    """Whether a user without a packet stays silent on its band whatever the actor says, as `skip_to_decisions` has it.

    It is set only where the action of such a user would show.
    """

    def __post_init__(self) -> None:
        is_power_alone = self.dimensions == 1 and self.action_width == fields.ACTION_WIDTH
        is_continuous = is_power_alone or self.dimensions == self.action_width
        if is_continuous == bool(self.branches) or min(self.branches, default=1) < 1:
            raise AlohaError("The wrappers' description must give either discrete or continuous actions.")
        outcomes = set(self.memory_sizes[1:])
        fits = (
            self.choices.width == self.action_width * math.prod(self.branches)
            and outcomes <= {OUTCOMES}
            and self.history_slots >= 0
            and self.named_width <= self.features.width
        )
        if not fits or tuple(self.choices.sizes) != tuple(self.features.sizes):
            raise AlohaError("The parts of the wrappers' description do not fit together.")
        if any(table.min() < 0 for _, table in self.choices.parts):
            raise AlohaError("The wrappers' description holds a negative threshold or power.")

    @property
    def named_width(self) -> int:
        return len(self.named.names) if self.named else 0

    @property
    def shows_empty_actions(self) -> bool:
        """Whether the action of a user without a packet can change what it sees or does later."""
        tables = [table for lookup in (self.features, self.choices) for _, table in lookup.parts]
        thresholds = (table.shape[1 + fields.PREVIOUS_THRESHOLD] for table in tables)
        reads_its_threshold = self.history_slots or any(count > 1 for count in thresholds)
        return bool(reads_its_threshold) or self.bands > 1

    def examples(self, count: int) -> FloatArray:
        """(count, width): what a network may be shown."""
        random = np.random.default_rng(0)
        shown = self.features(random.integers(self.features.sizes, size=(count, len(self.features.sizes))))
        shown[:, : self.named_width] = random.integers(3, size=(count, self.named_width)) / 2
        return shown

    @property
    def observed(self) -> slice:
        """A row's columns that hold the observation."""
        return slice(1, 1 + self.observation_width)

    @property
    def remembered(self) -> slice:
        """Those that hold the phase and the record."""
        return slice(self.observed.stop, None)

    @property
    def power_dimension(self) -> int:
        return min(fields.POWER, self.dimensions - 1)

    @property
    def history_slots(self) -> int:
        return len(self.memory_sizes) - 1

    @property
    def memory_sizes(self) -> list[int]:
        """The clock's period, which is 1 without one, and the size of each place in the record."""
        return list(self.features.sizes[self.remembered])

    def next_memory(self, memory: IntArray, observations: IntArray) -> IntArray:
        """The (..., phase and record) that follow these observations."""
        record = memory[..., 1:]
        record = remembered(record, observations, self.skip_repeats) if self.history_slots else record
        return np.concatenate([(memory[..., :1] + 1) % self.memory_sizes[0], record], axis=-1)

    def output_width(self, output: str) -> int:
        """How many numbers an actor gives for each row."""
        if self.branches:
            return len(self.branches) if output == "actions" else sum(self.branches)
        return self.dimensions * (2 if output in GAUSSIANS else 1)

    def choice_index(self, actions: Array) -> IntArray:
        """(rows,) from discrete (rows, branches) actions."""
        if not ((actions >= 0) & (actions < np.array(self.branches)) & (actions == np.floor(actions))).all():
            raise AlohaError(f"The actor's actions must be whole numbers from 0 up to below {list(self.branches)}.")
        return np.asarray(np.ravel_multi_index(tuple(actions.T.astype(np.intp)), tuple(self.branches)))

    def box(self, silent: Any) -> tuple[Array, Array]:
        """The lowest and the highest continuous action, (..., dimensions), where `silent` is the highest threshold."""
        highs = (silent, self.peak_power, self.bands)[: self.action_width]
        high = np.stack(np.broadcast_arrays(*highs), axis=-1)[..., -self.dimensions :]
        return (np.zeros_like(high), high) if self.curve is None else (-np.ones_like(high), np.ones_like(high))

    def outside(self, actions: Array, silent: Any) -> Array:
        """Which parts of continuous actions the environment would refuse."""
        low, high = self.box(silent)
        return (actions < low - ROUNDING) | (actions > high * (1 + ROUNDING))

    def squashed(self, draws: Array, silent: Any) -> Array:
        """The actions that tanh makes of unbounded draws."""
        low, high = self.box(silent)
        return low + (high - low) * (np.tanh(draws) + 1) / 2

    def threshold_edges(self, silent: int) -> FloatArray:
        """(silent,): the continuous actions at which the threshold rises by one."""
        return np.arange(float(silent)) if self.curve is None else np.linspace(-1, 1, silent + 2)[1:-1]

    def band_edges(self) -> FloatArray:
        """(bands - 1,): likewise."""
        return np.arange(1.0, self.bands) if self.curve is None else np.linspace(-1, 1, self.bands + 1)[1:-1]

    def action_for_power(self, power: Array) -> Array:
        return power if self.curve is None else 2 * (power / self.peak_power) ** (1 / self.curve) - 1

    def continuous(self, actions: Array, given_threshold: Array, silent: Any) -> list[Array]:
        """Thresholds, powers and perhaps bands from (..., dimensions) actions, which are clipped to their space."""
        if self.curve is None:
            threshold = np.ceil(actions[..., fields.THRESHOLD]).clip(0, silent)
            power = actions[..., self.power_dimension].clip(0, self.peak_power)
            band = [np.floor(actions[..., BAND_DIMENSION]).clip(0, self.bands - 1)] if self.bands > 1 else []
        else:
            threshold, power, *band = from_unit_box(actions, silent, self.peak_power, self.curve, self.bands)
        return [threshold if self.dimensions > 1 else np.broadcast_to(given_threshold, power.shape), power, *band]


def layout_of(scenario: Scenario) -> dict[str, Any]:
    """The arguments of an `Encoder` that the scenario tells, and a policy file therefore leaves out."""
    widths = {
        "observation_width": len(fields.observation_fields(scenario)),
        "action_width": len(fields.action_fields(scenario)),
    }
    return {"bands": scenario.bands, **widths}
