"""A cell's numbers for one scenario, in the form that compiled code reads."""

from collections.abc import Mapping
from typing import Annotated, NamedTuple

import numpy as np

from aloha_env.agents.cells.frames import FrameCounts, FrameState, frame_tables
from aloha_env.agents.cells.inputs import Counts, input_tables, round_slots
from aloha_env.agents.cells.layout import COLUMNS, UNITS, Layout
from aloha_env.agents.power_control import PowerControl, PowerLimits
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray, aligned
from aloha_env.support.records import Bits, Int, Long, Single, record_type


class CellState(FrameState):
    """What one user keeps."""

    units: Annotated[Array, (np.float32, UNITS)]
    # The `Counts` that its observation does not hold.
    waited: Int
    until_turn: Int
    until_poll: Int
    first_state: Int
    # This slot's outputs and random bits.
    send: Single
    level: Single
    hop: Single
    bits: Bits


class Told:
    """What a user is told at the start."""

    first_turn: Long
    first_band: Long  # or -1 to draw one
    first_state: Long  # the count `channel` in its lowest state


_CELL_STATE = record_type(CellState)


class Setup(NamedTuple):
    table: Array
    """As `table_of` gives it."""
    first_rows: Counts
    """Where each count's rows begin in that table."""
    first_frame_rows: FrameCounts
    told: Array
    """(K,) of `Told`."""
    floors: FloatArray
    """(K, J): the power that delivers a fixed packet, or else 1/H, from which water-filling starts."""
    limits: PowerLimits
    fixed_packets: bool
    is_slotted: bool
    usual_level: float
    round_slots: int
    bands: int
    frame: int
    common_turn: int

    def copies(self, user: int, count: int) -> tuple["Setup", Array]:
        """For a network of so many copies of this user, with their first states."""
        own = np.full(count, user)
        limits = PowerLimits(*(table[own] for table in self.limits))
        return self._replace(told=self.told[own], floors=self.floors[own], limits=limits), new_states(count)


def new_states(*shape: int) -> Array:
    return np.zeros(shape, _CELL_STATE)


def setup_of(scenario: Scenario, layout: Layout, weights: Array, control: PowerControl) -> Setup:
    """Only `table` depends on the weights."""
    limits = control.limits(scenario, np.arange(scenario.num_users))
    floors = np.zeros(limits.highest.shape)
    for index, kind in enumerate(scenario.kinds):
        own = (scenario.kind_of_user == index, slice(kind.channel.num_states))
        floors[own] = scenario.delivering_power(kind) if scenario.has_fixed_packets else 1 / kind.channel.gains
    lengths = [_length(inputs) for inputs in (*input_tables(scenario), *frame_tables())]
    first_rows = np.cumsum([UNITS + 1, *lengths[:-1]]).tolist()
    return Setup(
        table=table_of(scenario, layout, weights),
        first_rows=Counts(*first_rows[: len(Counts._fields)]),
        first_frame_rows=FrameCounts(*first_rows[len(Counts._fields) :]),
        told=_told(scenario),
        floors=floors,
        limits=limits,
        fixed_packets=scenario.has_fixed_packets,
        is_slotted=scenario.is_slotted,
        usual_level=scenario.num_agents * scenario.power_budget,
        round_slots=round_slots(scenario),
        bands=scenario.bands,
        frame=layout.frame,
        common_turn=scenario.common_turn,
    )


def table_of(scenario: Scenario, layout: Layout, weights: Array) -> Array:
    """The rows of the units and the noise. Then a row for each value of each count: its inputs times their weights.

    A matrix of `weights` gives a table for each of its rows.
    """
    rows = layout.rows(weights)
    cells = weights.shape[:-1]
    parts = [rows["units"], rows.get("noise", np.zeros((*cells, 1, COLUMNS)))]
    for inputs in (*input_tables(scenario), *(frame_tables() if layout.frame else ())):
        weighted = (values[:, None] * rows[name] for name, values in inputs.items() if name in rows)
        parts.append(sum(weighted, np.zeros((*cells, _length(inputs), COLUMNS))))
    return aligned(np.concatenate(parts, axis=-2, dtype=np.float32))


def _length(inputs: Mapping[str, Array]) -> int:
    return len(next(iter(inputs.values())))


def _told(scenario: Scenario) -> Array:
    told = np.zeros(scenario.num_users, record_type(Told))
    first_states = np.cumsum([0, *(kind.channel.num_states for kind in scenario.kinds)])
    told["first_state"] = first_states[scenario.kind_of_user]
    if scenario.is_known:
        agents = scenario.agents
        told["first_turn"][agents], told["first_band"][agents] = np.divmod(np.arange(len(agents)), scenario.bands)
    else:
        told["first_band"] = -1
    return told
