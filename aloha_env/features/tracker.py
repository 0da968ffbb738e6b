"""From users' observations, slot after slot, to their features. Wrappers and policies both go through this."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import literal_unroll

from aloha_env.dynamics.airtime import access_of, update_chance
from aloha_env.dynamics.fields import observation_fields
from aloha_env.dynamics.layout import FEEDBACK, NO_COLUMN, PREVIOUS_STATE, PREVIOUS_THRESHOLD, QUEUE, STATE
from aloha_env.dynamics.state import Access, UserState
from aloha_env.dynamics.streams import INCREMENT, scramble
from aloha_env.errors import AlohaError, NotApplicableError, whole_number
from aloha_env.features.cycles import RECENT_OUTCOMES, CycleState, count_cycles, cycle_counts, recent_outcome
from aloha_env.features.devices import DeviceState, count_tries, device_counts
from aloha_env.features.experience import Counting, Experience, count_chance, counting_of, counts_of, tell, turn_clock
from aloha_env.features.frames import FRAME_INPUTS, LONGEST_FRAME, count_frames, frame_counts
from aloha_env.features.tables import NOISE_LEVELS, all_tables, chosen_features
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.turns import TurnRule
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.compiled import entry_point, inlined, kernel, unsigned
from aloha_env.support.records import Bits, Flag, Long, record_type


class Tracked(UserState, Experience, CycleState, DeviceState):
    """Of `UserState` it uses just what a user observes."""

    clock: Long  # below 0 until it is switched on
    noise: Bits
    stands_still: Flag


TRACKED = record_type(Tracked)


@dataclass(frozen=True)
class FeatureSet:
    """All that a policy file must say of its features. The tables follow from the scenario that it plays."""

    names: tuple[str, ...]
    frame: int
    whole_turns: bool = False
    turn_rule: TurnRule | None = None
    """That of the scenario which it was made for, if it has moved to one with another."""

    def access(self, scenario: Scenario) -> Access:
        reads_place = any(name.startswith("turn_place") for name in self.names)
        return access_of(scenario, self.whole_turns, reads_place, self.turn_rule)

    def check(self, scenario: Scenario) -> None:
        whole_number("frame", self.frame, 2, LONGEST_FRAME)
        try:
            if chosen_features(scenario, self.names) != self.names:
                raise AlohaError("Each feature must be named once, and in full.")
        except AlohaError as error:
            raise NotApplicableError(f"{scenario.name} cannot supply the features. {error}") from error


class _Plan(NamedTuple):
    """A sparse matrix with a row for each value of each count that is read, and a column for each feature."""

    read: IntArray
    first_rows: IntArray
    """Of each of those counts."""
    first_entries: IntArray
    """Of each row."""
    columns: IntArray
    values: Array
    counting: Counting
    access: Access
    band_column: int
    on_air_column: int
    gave_up_column: int
    slots_left_column: int


@lru_cache(maxsize=16)
def _plan_of(features: FeatureSet, scenario: Scenario) -> _Plan:
    read = []
    blocks = []
    for count, tables in enumerate(all_tables(scenario, features.turn_rule)):
        block = np.zeros((len(next(iter(tables.values()))), len(features.names)), np.float32)
        for name in tables.keys() & features.names:
            block[:, features.names.index(name)] = tables[name]
        if tables.keys() & features.names:
            read.append(count)
            blocks.append(block)
    matrix = np.vstack(blocks)
    rows, columns = np.nonzero(matrix)
    fields = observation_fields(scenario)
    frame = features.frame * any(name in FRAME_INPUTS for name in features.names)
    return _Plan(
        read=np.array(read, np.uint64),
        first_rows=np.cumsum([0, *map(len, blocks)]),
        first_entries=np.searchsorted(rows, np.arange(len(matrix) + 1)).astype(np.uint64),
        columns=columns.astype(np.uint64),
        values=matrix[rows, columns],
        counting=counting_of(scenario, frame, features.whole_turns, features.turn_rule),
        access=features.access(scenario),
        band_column=fields.column("previous_band"),
        on_air_column=fields.column("on_air"),
        gave_up_column=fields.column("gave_up"),
        slots_left_column=fields.column("slots_left"),
    )


class Tracking(NamedTuple):
    """A `Tracker` for compiled code."""

    users: Array
    """Its `state`, flat."""
    plan: _Plan
    counts: IntArray
    """Room to work in."""


class Tracker:
    """For some users of a scenario. `users` and the `seeds` of their noise broadcast to the shape of `state`."""

    def __init__(self, features: FeatureSet, scenario: Scenario, users: IntArray, seeds: Array) -> None:
        self.plan = _plan_of(features, scenario)
        self.state = np.zeros(np.broadcast_shapes(users.shape, seeds.shape), TRACKED)
        self.state["may_start"] = self.state["is_agent"] = True
        self.state["noise"] = seeds * (2 * users.astype(np.uint64) + 1)
        self._counts = np.zeros(len(all_tables(scenario)), np.int64)
        self._filler: Callable[..., None] | None = None
        tell(self.state, scenario, users, features.turn_rule)

    @property
    def tracking(self) -> Tracking:
        return Tracking(self.state.reshape(-1), self.plan, self._counts)

    def fill(self, observations: IntArray, out: Array) -> None:
        """Once in each slot. The features go to the first columns of `out`: (users, ...) zeros of 32 bits."""
        rows = np.ascontiguousarray(observations, np.int64).reshape(self.state.size, -1)
        arguments = (self.tracking, rows, out)
        if self._filler is None:
            self._filler = entry_point(_fill, *arguments)
        self._filler(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_filler": None}

    def catch_up(self, observations: IntArray, slots: IntArray, earlier_slots: IntArray) -> None:
        """For a `state` of (networks, users). Each network has `slots` rows, after `earlier_slots` in the same step.

        It has seen the step's first row. One that has no rows stands still, and the next `fill` leaves it as it is.
        """
        _observe_rows(self.state, observations, slots, earlier_slots, self.plan)


@kernel
def _fill(tracking: Tracking, observations: IntArray, out: Array) -> None:
    for row in range(unsigned(len(out))):
        user = tracking.users[row]
        if not user.stands_still:
            observe(user, observations[row], tracking.plan)
        if user.clock > 0:
            write_features(user, tracking.plan, tracking.counts, out[row])


@kernel
def _observe_rows(users: Array, observations: IntArray, slots: IntArray, earlier: IntArray, plan: _Plan) -> None:
    first = 0
    for network, count in enumerate(slots):
        for k, user in enumerate(users[network]):
            user.stands_still = earlier[network] + count == 0
            for row in range(first + (earlier[network] == 0), first + count):
                observe(user, observations[unsigned(row), k], plan)
        first += count


@inlined
def write_features(user: Tracked, plan: _Plan, counts: IntArray, out: Array) -> None:
    _write_counts(user, plan, counts)
    for index in range(unsigned(len(plan.read))):
        place = unsigned(plan.first_rows[index] + counts[plan.read[index]])
        for entry in range(plan.first_entries[place], plan.first_entries[place + unsigned(1)]):
            out[plan.columns[entry]] = plan.values[entry]


@inlined
def observe(user: Tracked, seen: IntArray, plan: _Plan) -> None:
    if user.clock >= 0:
        _take_in(user, seen, plan)
    user.clock += 1


@inlined
def _take_in(user: Tracked, seen: IntArray, plan: _Plan) -> None:
    user.queue = seen[QUEUE]
    user.previous_state = seen[PREVIOUS_STATE]
    had_no_choice = user.may_start & (not user.has_packet)  # so that its action then leaves no trace
    user.previous_threshold = seen[PREVIOUS_STATE] + 1 if had_no_choice else seen[PREVIOUS_THRESHOLD]
    user.heard = seen[FEEDBACK]
    user.state = seen[STATE]
    user.band = 0 if plan.band_column == NO_COLUMN else seen[plan.band_column]
    user.on_air = 0 if plan.on_air_column == NO_COLUMN else seen[plan.on_air_column]
    user.gave_up = plan.gave_up_column != NO_COLUMN and seen[plan.gave_up_column] > 0
    user.slots_left = 0 if plan.slots_left_column == NO_COLUMN else seen[plan.slots_left_column]
    counting = plan.counting
    if user.clock and not counting.is_slotted:
        update_chance(user, plan.access)
    if user.may_start:
        had_packet = user.has_packet
        count_chance(user, user, counting)
        if counting.frame:
            clock = turn_clock(user, user.clock, counting)
            count_frames(user, user.last_outcome, user.has_packet, clock, counting.frame, counting.common_turn)
        count_cycles(user, user.last_outcome, had_packet)
        count_tries(user, user, user.last_outcome, user.clock, counting.is_slotted)
        user.noise += INCREMENT


@inlined
def _write_counts(user: Tracked, plan: _Plan, out: IntArray) -> None:
    counting = plan.counting
    end = _written(counts_of(user, user), out, 0)
    end = _written((user.may_start, user.band, scramble(user.noise) % np.uint64(NOISE_LEVELS)), out, end)
    clock = turn_clock(user, user.clock - 1, counting)
    end = _written(frame_counts(user, clock, counting.frame, counting.common_turn), out, end)
    end = _written(cycle_counts(user), out, end)
    end = _written(device_counts(user, user), out, end)
    for chances_ago in range(RECENT_OUTCOMES if plan.read[-1] >= end else 0):
        out[end + chances_ago] = recent_outcome(user, chances_ago)


@inlined
def _written(counts: tuple[Any, ...], out: IntArray, first: int) -> int:
    """Returns where the next ones go."""
    for count in literal_unroll(counts):
        out[first] = count
        first += 1
    return first
