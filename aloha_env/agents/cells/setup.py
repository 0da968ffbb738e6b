"""A cell's numbers for one scenario, in the form that compiled code reads."""

from collections.abc import Mapping
from itertools import islice
from typing import Annotated, NamedTuple

import numpy as np

from aloha_env.agents.cells.layout import COLUMNS, UNITS, Layout
from aloha_env.agents.power_control import PowerControl, PowerLimits
from aloha_env.features.cycles import CycleCounts, CycleState, cycle_tables
from aloha_env.features.devices import DeviceCounts, DeviceState, device_tables
from aloha_env.features.experience import Counting, Counts, Experience, counting_of, tell
from aloha_env.features.frames import FrameCounts, frame_tables
from aloha_env.features.tables import input_tables
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.turns import TurnRule
from aloha_env.support.arrays import Array, FloatArray, IntArray, aligned
from aloha_env.support.records import Bits, Single, record_type


class CellState(Experience, CycleState, DeviceState):
    """What one user keeps."""

    units: Annotated[Array, (np.float32, UNITS)]
    # This slot's outputs and random bits.
    send: Single
    level: Single
    hop: Single
    bits: Bits


_CELL_STATE = record_type(CellState)


class Setup(NamedTuple):
    table: Array
    """As `table_of` gives it."""
    first_rows: Counts
    """Where each count's rows begin in that table."""
    first_frame_rows: FrameCounts
    first_cycle_rows: CycleCounts
    first_device_rows: DeviceCounts
    has_more_inputs: bool
    first_bands: IntArray
    """(K,): -1 for one that is drawn."""
    floors: FloatArray
    """(K, J): the power that delivers a fixed packet, or else 1/H, from which water-filling starts."""
    limits: PowerLimits
    fixed_packets: bool
    usual_level: float
    bands: int
    counting: Counting
    last_start: int
    """No user is switched on later."""

    def copies(self, scenario: Scenario, layout: Layout, user: int, count: int) -> tuple["Setup", Array]:
        """For a network of so many copies of this user, with their first states."""
        own = np.full(count, user)
        limits = PowerLimits(*(table[own] for table in self.limits))
        setup = self._replace(first_bands=self.first_bands[own], floors=self.floors[own], limits=limits)
        return setup, new_states(scenario, layout, 1, own)[0]


def new_states(scenario: Scenario, layout: Layout, runs: int, users: IntArray | None = None) -> Array:
    """(runs, users), by default for all of them."""
    users = np.arange(scenario.num_users) if users is None else users
    states = np.zeros((runs, len(users)), _CELL_STATE)
    tell(states, scenario, users, layout.turn_rule)
    return states


def setup_of(scenario: Scenario, layout: Layout, weights: Array, control: PowerControl) -> Setup:
    """Only `table` depends on the weights."""
    limits = control.limits(scenario, np.arange(scenario.num_users))
    floors = np.zeros(limits.highest.shape)
    for index, kind in enumerate(scenario.kinds):
        own = (scenario.kind_of_user == index, slice(kind.channel.num_states))
        floors[own] = scenario.delivering_power(kind) if scenario.has_fixed_packets else 1 / kind.channel.gains
    lengths = [
        _length(inputs) for inputs in (*input_tables(scenario, layout.turn_rule), *frame_tables(), *_more_tables())
    ]
    dealt_bands = (scenario.is_agent.cumsum() - 1) % scenario.bands
    rows = iter(np.cumsum([UNITS + 1, *lengths[:-1]]).tolist())
    return Setup(
        table=table_of(scenario, layout, weights),
        first_rows=Counts(*islice(rows, len(Counts._fields))),
        first_frame_rows=FrameCounts(*islice(rows, len(FrameCounts._fields))),
        first_cycle_rows=CycleCounts(*islice(rows, len(CycleCounts._fields))),
        first_device_rows=DeviceCounts(*rows),
        has_more_inputs=layout.has_more_inputs,
        first_bands=dealt_bands if scenario.is_known else np.full_like(dealt_bands, -1),
        floors=floors,
        limits=limits,
        fixed_packets=scenario.has_fixed_packets,
        usual_level=(layout.turn_rule or TurnRule.of(scenario)).agents * scenario.power_budget,
        bands=scenario.bands,
        counting=counting_of(scenario, layout.frame, layout.whole_turns, layout.turn_rule),
        last_start=max(scenario.start_spread - 1, 0),
    )


def table_of(scenario: Scenario, layout: Layout, weights: Array) -> Array:
    """The rows of the units and the noise. Then a row for each value of each count: its inputs times their weights.

    A matrix of `weights` gives a table for each of its rows.
    """
    rows = layout.rows(weights)
    cells = weights.shape[:-1]
    parts = [rows["units"], rows.get("noise", np.zeros((*cells, 1, COLUMNS)))]
    tables = [*input_tables(scenario, layout.turn_rule), *frame_tables() * bool(layout.frame or layout.has_more_inputs)]
    for inputs in tables + _more_tables() * layout.has_more_inputs:
        weighted = (values[:, None] * rows[name] for name, values in inputs.items() if name in rows)
        parts.append(sum(weighted, np.zeros((*cells, _length(inputs), COLUMNS))))
    return aligned(np.concatenate(parts, axis=-2, dtype=np.float32))


def _more_tables() -> list[Mapping[str, Array]]:
    return [*cycle_tables(), *device_tables()]


def _length(inputs: Mapping[str, Array]) -> int:
    return len(next(iter(inputs.values())))
