"""From users' observations, slot after slot, to their features. Wrappers and policies both go through this."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics import fields
from aloha_env.dynamics.chances import rest_of_a_slot
from aloha_env.dynamics.state import Listener
from aloha_env.dynamics.streams import INCREMENT, scramble
from aloha_env.features.counts import COUNTS, NOISE_LEVELS, CountRules, Experience, recent_outcome, take_in
from aloha_env.features.selection import FeatureSet, range_of, row_reader
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, Bits, Flag, IntArray, Long, record_type
from aloha_env.support.compiled import entry_point, inlined, kernel, signed, unsigned

_read_rows = row_reader(range(len(COUNTS)))


class Tracked(Listener, Experience):
    """It holds nothing that the user cannot know. Its `clock` is below -1 until it is switched on."""

    rest_of_a_slot: Long
    noise_counter: Bits
    stands_still: Flag


TRACKED = record_type(Tracked)


class _Plan(NamedTuple):
    """A sparse matrix with a row for each value of each count, and a column for each feature."""

    first_rows: IntArray
    """Of each count, and then of the recent outcomes up to the last one that is read."""
    first_entries: IntArray
    """Of each row."""
    columns: IntArray
    values: Array
    rules: CountRules
    band_column: int
    on_air_column: int
    gave_up_column: int
    slots_left_column: int


@lru_cache(maxsize=16)
def _plan_of(features: FeatureSet, scenario: Scenario) -> _Plan:
    tables = features.tables(scenario)
    while len(tables) > len(COUNTS) and not tables[-1].keys() & features.names:
        tables = tables[:-1]
    first_rows = np.cumsum([0, *map(range_of, tables)])
    matrix = np.zeros((first_rows[-1], len(features.names)), np.float32)
    for first, own in zip(first_rows, tables, strict=False):
        for name in own.keys() & features.names:
            matrix[first : first + range_of(own), features.names.index(name)] = own[name]
    rows, columns = np.nonzero(matrix)
    observed = fields.observation_fields(scenario)
    return _Plan(
        first_rows=first_rows[:-1],
        first_entries=np.searchsorted(rows, np.arange(len(matrix) + 1)).astype(np.uint64),
        columns=columns.astype(np.uint64),
        values=matrix[rows, columns],
        rules=features.count_rules(scenario),
        band_column=observed.column("previous_band"),
        on_air_column=observed.column("on_air"),
        gave_up_column=observed.column("gave_up"),
        slots_left_column=observed.column("slots_left"),
    )


class Tracking(NamedTuple):
    """A `Tracker` for compiled code."""

    users: Array
    """Its `state`, flat."""
    plan: _Plan


class Tracker:
    """For some users of a scenario. `users` and the `seeds` of their noise broadcast to the shape of `state`."""

    def __init__(self, features: FeatureSet, scenario: Scenario, users: IntArray, seeds: Array) -> None:
        self.plan = _plan_of(features, scenario)
        self.state = np.zeros(np.broadcast_shapes(users.shape, seeds.shape), TRACKED)
        self.state["may_start"] = True
        self.state["noise_counter"] = seeds * (2 * users.astype(np.uint64) + 1)
        self.state["rest_of_a_slot"] = np.array([*map(rest_of_a_slot, scenario.kinds)])[scenario.kind_of_user[users]]
        self._filler: Callable[..., None] | None = None
        features.start(self.state, scenario, users)

    @property
    def tracking(self) -> Tracking:
        return Tracking(self.state.reshape(-1), self.plan)

    def fill(self, observations: IntArray, out: Array) -> None:
        """Once in each slot. The features go to the first columns of `out`: (users, ...) zeros of 32 bits."""
        rows = np.ascontiguousarray(observations, np.int64).reshape(self.state.size, -1)
        arguments = (self.tracking, rows, out)
        if self._filler is None:
            self._filler = entry_point(_fill, *arguments)
        self._filler(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_filler": None}

    def catch_up(self, observations: IntArray, spans: IntArray, slots: IntArray, earlier_slots: IntArray) -> None:
        """For a `state` of (networks, users). Each network has rows for `slots`, after `earlier_slots` in this step.

        It has seen the step's first row. One that has no rows stands still, and the next `fill` leaves it as it is.
        """
        _observe_rows(self.state, observations, spans, slots, earlier_slots, self.plan)


@kernel
def _fill(tracking: Tracking, observations: IntArray, out: Array) -> None:
    for row in range(unsigned(len(out))):
        user = tracking.users[row]
        if not user.stands_still:
            observe(user, observations[row], tracking.plan)
        if user.clock >= 0:
            write_features(user, tracking.plan, out[row])


@kernel
def _observe_rows(
    users: Array, seen: IntArray, spans: IntArray, slots: IntArray, earlier: IntArray, plan: _Plan
) -> None:
    row = 0
    for network, count in enumerate(slots):
        for user in users[network]:
            user.stands_still = earlier[network] + count == 0
        done = 0
        while done < count:
            for k, user in enumerate(users[network]):
                for _ in range(spans[row] if earlier[network] + done else 0):
                    observe(user, seen[unsigned(row), k], plan)
            done += spans[row]
            row += 1


@inlined
def write_features(user: Tracked, plan: _Plan, out: Array) -> None:
    user.noise = signed(scramble(user.noise_counter) % np.uint64(NOISE_LEVELS))
    rows = _read_rows(user, user, plan.rules, plan.first_rows)
    for row in rows:
        _write_row(unsigned(row), plan, out)
    for place in range(len(rows), len(plan.first_rows)):
        _write_row(unsigned(plan.first_rows[place] + recent_outcome(user, place - len(rows))), plan, out)


@inlined
def _write_row(row: int, plan: _Plan, out: Array) -> None:
    for entry in range(plan.first_entries[row], plan.first_entries[row + unsigned(1)]):
        out[plan.columns[entry]] = plan.values[entry]


@inlined
def observe(user: Tracked, seen: IntArray, plan: _Plan) -> None:
    if user.clock < -1:
        user.clock += 1
        return
    user.queue = seen[fields.QUEUE]
    user.heard = seen[fields.FEEDBACK]
    user.state = seen[fields.STATE]
    user.band = 0 if plan.band_column == fields.NO_COLUMN else seen[plan.band_column]
    user.on_air = 0 if plan.on_air_column == fields.NO_COLUMN else seen[plan.on_air_column]
    user.gave_up = plan.gave_up_column != fields.NO_COLUMN and seen[plan.gave_up_column] > 0
    user.slots_left = 0 if plan.slots_left_column == fields.NO_COLUMN else seen[plan.slots_left_column]
    take_in(user, user, plan.rules, seen[fields.PREVIOUS_STATE] >= seen[fields.PREVIOUS_THRESHOLD], user.rest_of_a_slot)
    if user.may_start:
        user.noise_counter += INCREMENT
