"""A cell in compiled code. All users share the weights, and each has its own units and its own observations."""

import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from aloha_env.agents.cells.arithmetic import advance, probability
from aloha_env.agents.cells.layout import COLUMNS, UNITS, Layout
from aloha_env.agents.compiled_agent import controlled_power, is_admitted
from aloha_env.agents.power_control import PowerControl, PowerLimits
from aloha_env.dynamics.state import UserState
from aloha_env.dynamics.streams import INCREMENT, high_half, low_half, scramble, uniform
from aloha_env.features.counts import BASIC, COUNTS, LAST_TIER, CountRules, Experience, count_chance
from aloha_env.features.selection import range_of, row_reader
from aloha_env.loops.closed_loop import SILENT, PolicyState, decider
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, Bits, FloatArray, Int, IntArray, Single, aligned, record_type
from aloha_env.support.compiled import inlined, kernel, unsigned


class CellState(Experience):
    """What one user keeps."""

    cell: Int  # its place in `Setup.tables`
    units: Annotated[Array, (np.float32, UNITS)]
    # This slot's outputs and random bits.
    send: Single
    level: Single
    hop: Single
    bits: Bits


_CELL_STATE = record_type(CellState)


class Setup(NamedTuple):
    tables: Array
    """As `tables_of` gives them."""
    first_rows: tuple[int, ...]
    """Where the rows of each of `COUNTS` begin in a table."""
    first_bands: IntArray
    """(K,): -1 for one that is drawn."""
    floors: FloatArray
    """(K, J): the power that delivers a fixed packet, or else 1/H, from which water-filling starts."""
    limits: PowerLimits
    fixed_packets: bool
    usual_level: float
    bands: int
    rules: CountRules
    tier: int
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
    layout.features.start(states, scenario, users)
    return states


def setup_of(scenario: Scenario, layout: Layout, weights: Array, control: PowerControl) -> Setup:
    """Only `tables` depends on the weights, which have a row for each cell."""
    limits = control.limits(scenario, np.arange(scenario.num_users))
    floors = np.zeros(limits.highest.shape)
    for index, kind in enumerate(scenario.kinds):
        own = (scenario.kind_of_user == index, slice(kind.channel.num_states))
        floors[own] = scenario.delivering_power(kind) if scenario.has_fixed_packets else 1 / kind.channel.gains
    places = counts_up_to(layout.tier)
    tables = layout.features.tables(scenario)
    first_rows = np.zeros(len(COUNTS), np.int64)
    first_rows[places] = np.cumsum([UNITS + 1, *(range_of(tables[place]) for place in places[:-1])])
    dealt_bands = (scenario.is_agent.cumsum() - 1) % scenario.bands
    return Setup(
        tables=tables_of(scenario, layout, weights),
        first_rows=tuple(first_rows.tolist()),
        first_bands=dealt_bands if scenario.is_known else np.full_like(dealt_bands, -1),
        floors=floors,
        limits=limits,
        fixed_packets=scenario.has_fixed_packets,
        usual_level=layout.features.rule(scenario).agents * scenario.power_budget,
        bands=scenario.bands,
        rules=layout.features.count_rules(scenario),
        tier=layout.tier,
        last_start=max(scenario.start_spread - 1, 0),
    )


def counts_up_to(tier: int) -> list[int]:
    """The places in `COUNTS` of those that a cell of this tier adds up."""
    return [place for place, count in enumerate(COUNTS) if BASIC <= count.tier <= tier]


def tables_of(scenario: Scenario, layout: Layout, weights: Array) -> Array:
    """A table for each row of `weights`.

    It has the rows of the units and the noise. Then comes a row for each value of each count: its inputs times their
    weights.
    """
    rows = layout.rows(weights)
    tables = layout.features.tables(scenario)
    parts = [rows["units"], rows.get("noise", np.zeros((len(weights), 1, COLUMNS)))]
    for inputs in (tables[place] for place in counts_up_to(layout.tier)):
        weighted = (values[:, None] * rows[name] for name, values in inputs.items() if name in rows)
        parts.append(sum(weighted, np.zeros((len(weights), range_of(inputs), COLUMNS))))
    return aligned(np.concatenate(parts, axis=1, dtype=np.float32))


class Draws(NamedTuple):
    """The uniform numbers of one decision."""

    send: float
    budget: float
    noise: float
    hop: float
    new_band: float
    first_band: float


@inlined
def draws_of(bits: np.uint64) -> Draws:
    """Compiled code works out only those that it reads."""
    more = scramble(bits)
    others = scramble(~bits)
    return Draws(
        send=uniform(high_half(bits)),
        budget=uniform(high_half(others)),
        noise=uniform(low_half(bits)),
        hop=uniform(high_half(more)),
        new_band=uniform(low_half(more)),
        first_band=uniform(low_half(others)),
    )


def _thinking(tier: int) -> Callable[[Setup, Array, Array, int, np.uint64], None]:
    """One step of each asked user's cell, which is of this tier or a higher one."""
    read_rows = row_reader(counts_up_to(tier))

    @inlined
    def own(setup: Setup, users: Array, states: Array, now: int, counter: np.uint64) -> None:
        table = setup.tables[unsigned(states[0].cell)]
        for k in range(unsigned(len(users))):
            user = users[k]
            state = states[k]
            if _is_asked(user):
                state.bits = scramble(counter + k * INCREMENT)
                state.clock = now - user.start
                count_chance(state, user, setup.rules, tier)
                rows = read_rows(state, user, setup.rules, setup.first_rows)
                noise = 2 * draws_of(state.bits).noise - 1
                state.send, state.level, state.hop = advance(table, state.units, rows, noise)

    if tier == LAST_TIER:
        return own
    higher = _thinking(tier + 1)

    @inlined
    def either(setup: Setup, users: Array, states: Array, now: int, counter: np.uint64) -> None:
        if setup.tier == tier:
            own(setup, users, states, now, counter)
        else:
            higher(setup, users, states, now, counter)

    return either


_think = _thinking(BASIC)


@inlined
def _power(setup: Setup, k: int, state: int, level: float, draw: float) -> float:
    """Of an attempt, or 0 if the budget withholds it."""
    power = setup.floors[k, state]
    if not setup.fixed_packets:
        power = max(setup.usual_level * math.exp(min(level / 4, 30.0)) - power, 0.0)
    return controlled_power(setup.limits, k, state, power) * is_admitted(setup.limits, k, state, draw)


@inlined
def _start(setup: Setup, k: int, user: UserState, bits: np.uint64) -> None:
    user.band = setup.first_bands[k] if setup.first_bands[k] >= 0 else int(draws_of(bits).first_band * setup.bands)


@inlined
def _act(setup: Setup, k: int, user: UserState, state: CellState) -> None:
    user.threshold = SILENT
    user.power = 0.0
    if (user.queue > 0) & (draws_of(state.bits).send < probability(state.send)):
        user.power = _power(setup, k, unsigned(user.state), state.level, draws_of(state.bits).budget)
        user.threshold = 0 if user.power > 0 else SILENT
    if setup.bands > 1 and draws_of(state.bits).hop < probability(state.hop):
        user.band = int(draws_of(state.bits).new_band * setup.bands)


@inlined
def _is_asked(user: UserState) -> bool:
    return user.is_agent & user.present & user.may_start


@inlined
def _decide(setup: Setup, policy_state: PolicyState, users: Array) -> None:
    """All think before any acts. Thinking has no coin tosses, so the processor can overlap several users'."""
    states = policy_state.memory
    now = policy_state.now[0]
    counter = policy_state.counter[0] + np.uint64(now * len(users)) * INCREMENT
    if now <= setup.last_start:
        for k in range(unsigned(len(users))):
            if users[k].is_agent & (users[k].start == now):
                _start(setup, k, users[k], scramble(counter + k * INCREMENT))
    _think(setup, users, states, now, counter)
    for k in range(unsigned(len(users))):
        if _is_asked(users[k]):
            _act(setup, k, users[k], states[k])


decide_in_loop = decider(_decide)


@kernel
def decide(setup: Setup, policy_state: PolicyState, users: Array) -> None:
    _decide(setup, policy_state, users)
