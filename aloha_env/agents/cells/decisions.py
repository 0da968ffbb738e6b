"""One slot's decisions. All users share the weights, and each has its own units and sees only its own observations."""

import math

import numpy as np

from aloha_env.agents.cells.arithmetic import advance, probability
from aloha_env.agents.cells.layout import COLUMNS
from aloha_env.agents.cells.setup import CellState, Setup
from aloha_env.agents.compiled_control import controlled_power, is_admitted
from aloha_env.dynamics.slot import play_slot
from aloha_env.dynamics.state import Batch, UserState
from aloha_env.dynamics.streams import INCREMENT, high_half, low_half, scramble, uniform
from aloha_env.features.cycles import count_cycles, cycle_counts
from aloha_env.features.devices import count_tries, device_counts
from aloha_env.features.experience import Counts, count_chance, counts_of, turn_clock
from aloha_env.features.frames import FrameCounts, count_frames, frame_counts
from aloha_env.loops.closed_loop import SILENT, PolicyState, play_slots
from aloha_env.loops.statistics import Counters, count_slot, counters_of_run
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel, shared, unsigned


@inlined
def _table_rows(first: Counts, counts: Counts) -> tuple[int, ...]:
    return (
        first.outcome + counts.outcome,
        first.queue + counts.queue,
        first.waited + counts.waited,
        first.until_turn + counts.until_turn,
        first.until_poll + counts.until_poll,
        first.channel + counts.channel,
    )


@inlined
def _frame_rows(first: FrameCounts, counts: FrameCounts) -> tuple[int, ...]:
    return (
        first.is_mid_turn + counts.is_mid_turn,
        first.half_a_frame_ago + counts.half_a_frame_ago,
        first.a_frame_ago + counts.a_frame_ago,
        first.two_frames_ago + counts.two_frames_ago,
        first.held + counts.held,
        first.acks + counts.acks,
        first.until_held + counts.until_held,
    )


@inlined
def _power(setup: Setup, k: int, state: int, level: float, draw: float) -> float:
    """Of an attempt, or 0 if the budget withholds it."""
    power = setup.floors[k, state]
    if not setup.fixed_packets:
        power = max(setup.usual_level * math.exp(min(level / 4, 30.0)) - power, 0.0)
    return controlled_power(setup.limits, k, state, power) * is_admitted(setup.limits, k, state, draw)


@inlined
def _start(setup: Setup, k: int, user: UserState, bits: np.uint64) -> None:
    user.band = setup.first_bands[k] if setup.first_bands[k] >= 0 else int(uniform(low_half(bits)) * setup.bands)


@inlined
def _more_rows(setup: Setup, user: UserState, state: CellState, had_packet: bool, clock: int) -> tuple[int, ...]:
    count_cycles(state, state.last_outcome, had_packet)
    count_tries(state, user, state.last_outcome, clock, setup.counting.is_slotted)
    first, cycles = setup.first_cycle_rows, cycle_counts(state)
    later, device = setup.first_device_rows, device_counts(state, user)
    return (
        first.turns_since_success + cycles.turns_since_success,
        first.acks_since_success + cycles.acks_since_success,
        first.turns_over_cycle + cycles.turns_over_cycle,
        first.acks_over_cycle + cycles.acks_over_cycle,
        first.idle_run + cycles.idle_run,
        first.failures + cycles.failures,
        first.place + cycles.place,
        later.slots_left + device.slots_left,
        later.tries + device.tries,
        later.turn_place + device.turn_place,
    )


@inlined
def _think(setup: Setup, user: UserState, state: CellState, clock: int, bits: np.uint64) -> None:
    counting = setup.counting
    had_packet = state.has_packet
    count_chance(state, user, counting)
    rows = _table_rows(setup.first_rows, counts_of(state, user))
    noise = 2 * uniform(low_half(bits)) - 1
    if counting.frame or setup.has_more_inputs:
        time = turn_clock(user, clock, counting)
        if counting.frame:
            count_frames(state, state.last_outcome, state.has_packet, time, counting.frame, counting.common_turn)
        recalled = _frame_rows(setup.first_frame_rows, frame_counts(state, time, counting.frame, counting.common_turn))
        if setup.has_more_inputs:
            more = _more_rows(setup, user, state, had_packet, clock)
            outputs = advance(setup.table, state.units, rows + recalled + more, noise)
        else:
            outputs = advance(setup.table, state.units, rows + recalled, noise)
    else:
        outputs = advance(setup.table, state.units, rows, noise)
    state.send, state.level, state.hop = outputs
    state.bits = bits


@inlined
def _act(setup: Setup, k: int, user: UserState, state: CellState) -> None:
    user.threshold = SILENT
    user.power = 0.0
    if (user.queue > 0) & (uniform(high_half(state.bits)) < probability(state.send)):
        user.power = _power(setup, k, unsigned(user.state), state.level, uniform(high_half(scramble(~state.bits))))
        user.threshold = 0 if user.power > 0 else SILENT
    if setup.bands > 1:
        more_bits = scramble(state.bits)
        if uniform(high_half(more_bits)) < probability(state.hop):
            user.band = int(uniform(low_half(more_bits)) * setup.bands)


@inlined
def _is_asked(user: UserState) -> bool:
    return user.is_agent & user.present & user.may_start


@shared
def decide(setup: Setup, policy_state: PolicyState, users: Array) -> None:
    """All think before any acts. Thinking has no coin tosses, so the processor can overlap several users'."""
    counter = policy_state.counter[0]
    states = policy_state.memory
    now = policy_state.now[0]
    if now <= setup.last_start:
        for k in range(unsigned(len(users))):
            if users[k].is_agent & (users[k].start == now):
                _start(setup, k, users[k], scramble(~scramble(counter + k * INCREMENT)))
    for k in range(unsigned(len(users))):
        if _is_asked(users[k]):
            _think(setup, users[k], states[k], now - users[k].start, scramble(counter + k * INCREMENT))
    for k in range(unsigned(len(users))):
        if _is_asked(users[k]):
            _act(setup, k, users[k], states[k])
    policy_state.counter[0] = counter + unsigned(len(users)) * INCREMENT


@kernel
def play(setup: Setup, policy_state: PolicyState, batch: Batch, counts: Counters, slots: int) -> None:
    play_slots(decide, setup, policy_state, batch, counts, slots)


@kernel
def play_networks(
    setup: Setup, tables: Array, cell_of_run: Array, states: PolicyState, batch: Batch, counts: Counters, slots: int
) -> None:
    """For a search, whose runs are too short for a call each. The states and counters are those of all runs.

    Each cell in turn overwrites the table of `setup` with its own, and has its own histogram of delays.
    """
    for run, cell in enumerate(cell_of_run):
        for row in range(tables.shape[1]):
            for column in range(COLUMNS):
                setup.table[row, column] = tables[cell, row, column]
        policy_state = PolicyState(states.memory[run], states.counter[run : run + 1], states.now[run : run + 1])
        own_counts = counters_of_run(counts, cell_of_run, run)
        for _ in range(slots):
            decide(setup, policy_state, batch.users[run])
            play_slot(batch, run)
            count_slot(own_counts, batch, run)
            policy_state.now[0] += 1
