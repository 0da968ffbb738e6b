"""The fused simulator's kernels. Each plays one run from the slot `now` up to `end`."""

from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from aloha_env.dynamics import slot
from aloha_env.dynamics.layout import (
    ARRIVAL_LIMIT,
    BUFFER_SIZE,
    CAPTURE_MARGIN,
    CONSTANTS,
    FIRST_ROW,
    NUM_STATES,
    SERVICE_SCALE,
)
from aloha_env.dynamics.streams import INCREMENT, high_half, low_half, scramble
from aloha_env.simulation.ledger import Page, book_queue
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel

USER = np.dtype(
    [
        ("offset", np.uint64),  # Q·J minus the channel's first row, modulo 2^64
        ("row", np.uint64),  # the channel's first row plus H
        ("entry", np.uint64),  # of the last slot
        ("stride", np.uint64),
        ("energy", np.float64),
        ("queue", np.int64),
        ("heard", np.int64),
        ("traffic_state", np.float64),
    ],
    align=True,
)


@inlined
def _fill(draws: Array, count: int, counter: np.uint64) -> np.uint64:
    """Draw a block in a loop of its own, which the compiler vectorises."""
    for index in range(count):
        counter += INCREMENT
        draws[index] = scramble(counter)
    return counter


@inlined
def _look_up(user: Any, heard: int, choice_draws: Array, draw: np.uint64, entries: Array, is_random: bool) -> Any:
    """Move a user to the entry of this slot."""
    index = entries[user.entry].next_context[np.uint64(heard)] + user.offset + user.row
    if is_random:
        while high_half(choice_draws[draw]) > entries[index].last_draw:
            index += user.stride
    user.energy += entries[index].power_spent
    user.entry = index
    return entries[index]


@inlined
def _move_queue(own: Array, page: Page, k: Any, now: int, outcome: tuple[int, bool, bool, bool], users: Array) -> None:
    queue, arrival, drop, departure = outcome
    own[k].queue = queue
    own[k].offset = np.uint64(queue * users[k, NUM_STATES] - users[k, FIRST_ROW])
    book_queue(page, k, now, arrival, drop, departure)


@inlined
def _decide(
    own: Array,
    heard: int,
    first_draw: np.uint64,
    draws: Array,
    choice_draws: Array,
    entries: Array,
    is_random: bool,
    guide: Array,
    cumulative: Array,
) -> tuple[int, bool]:
    """The common part of a slot: look up actions and move channels. Returns Z, and whether a queue may move."""
    attempt_count, may_move, all_rows = np.uint64(0), False, np.uint64(0)
    for k in range(np.uint64(len(own))):
        user, bits = own[k], draws[first_draw + k]
        entry = _look_up(user, heard, choice_draws, first_draw + k, entries, is_random)
        attempt_count += entry.attempt
        may_move |= np.uint32(low_half(bits)) <= entry.event_limit
        user.row = slot.guided_state(user.row, high_half(bits), guide)
        all_rows |= user.row
    if all_rows >= np.uint64(slot.UNDECIDED):  # seldom, and the loop above is quicker without a branch
        for k in range(np.uint64(len(own))):
            own[k].row = slot.decided_state(own[k].row, high_half(draws[first_draw + k]), cumulative)
    return slot.feedback(np.int64(attempt_count)), may_move


@inlined
def _move_queues(
    own: Array,
    page: Page,
    heard: int,
    now: int,
    first_draw: np.uint64,
    draws: Array,
    entries: Array,
    received: Array,
    users: Array,
    constants: Array,
) -> None:
    """The rare part of a slot: some user's traffic draw may be an arrival or a departure."""
    all_received = 0.0
    if constants[CAPTURE_MARGIN] != 0.0:
        for k in range(len(own)):
            all_received += received[own[k].entry]
    for k in range(np.uint64(len(own))):
        user, draw = own[k], low_half(draws[first_draw + k])
        if draw > entries[user.entry].event_limit:
            continue
        signal, attempt = received[user.entry], entries[user.entry].attempt != 0
        arrival_limit = np.uint64(users[k, ARRIVAL_LIMIT])
        if draw >= arrival_limit and not (
            attempt and slot.is_decoded(heard, signal, all_received, constants[CAPTURE_MARGIN])
        ):
            continue
        # The entry's limit was made from its service, so a draw below it that is no arrival is a departure.
        departure_probability = (
            1.0
            if draw < entries[user.entry].event_limit
            else slot.service(user.queue, signal, constants[SERVICE_SCALE])
        )
        outcome = slot.queue_event(
            user.queue, np.int64(constants[BUFFER_SIZE]), draw, arrival_limit, departure_probability
        )
        _move_queue(own, page, k, now, outcome, users)


@kernel
def play_papers_model(
    own: Array,
    page: Page,
    counters: Array,
    now: int,
    end: int,
    draws: Array,
    choice_draws: Array,
    entries: Array,
    received: Array,
    is_random: bool,
    users: Array,
    constants: Array,
    gains: Array,
    guide: Array,
    cumulative: Array,
    traffic: Array,
) -> None:
    """All users hear the same, and queues move seldom, so most slots take one pass over the users."""
    world, choices, heard = counters[0], counters[1], own[0].heard
    while now < end:
        count = min(end - now, len(draws) // len(own)) * len(own)
        world = _fill(draws, count, world)
        if is_random:
            choices = _fill(choice_draws, count, choices)
        first = np.uint64(0)
        while first < np.uint64(count):
            if is_random:  # two copies of the loop, so that neither carries the test
                heard, may_move = _decide(own, heard, first, draws, choice_draws, entries, True, guide, cumulative)
            else:
                heard, may_move = _decide(own, heard, first, draws, choice_draws, entries, False, guide, cumulative)
            if may_move:
                _move_queues(own, page, heard, now, first, draws, entries, received, users, constants)
            now += 1
            first += np.uint64(len(own))
    counters[0], counters[1] = world, choices
    for k in range(len(own)):
        own[k].heard = heard


@kernel
def play_general(
    own: Array,
    page: Page,
    counters: Array,
    now: int,
    end: int,
    draws: Array,
    choice_draws: Array,
    entries: Array,
    received: Array,
    is_random: bool,
    users: Array,
    constants: Array,
    gains: Array,
    guide: Array,
    cumulative: Array,
    traffic: Array,
) -> None:
    world, choices = counters[0], counters[1]
    held: Any = to_fixed_tuple(constants, CONSTANTS)  # so that they stay in registers, and their tests leave the loops
    fades = False
    for user_index in range(len(users)):
        fades |= users[user_index, NUM_STATES] > 1
    while now < end:
        count = min(end - now, len(draws) // len(own)) * len(own)
        world = _fill(draws, count, world)
        if is_random:
            choices = _fill(choice_draws, count, choices)
        first = np.uint64(0)
        while first < np.uint64(count):
            attempt_count, all_received = 0, 0.0
            for k in range(np.uint64(len(own))):
                attempt_count += _look_up(own[k], own[k].heard, choice_draws, first + k, entries, is_random).attempt
                all_received += received[own[k].entry]
            overheard = slot.overheard(attempt_count, all_received, held)
            for k in range(np.uint64(len(own))):
                user, bits = own[k], draws[first + k]
                user.heard = overheard
                if np.uint32(low_half(bits)) <= entries[user.entry].event_limit:
                    own_slot = (entries[user.entry].attempt != 0, received[user.entry], user.queue)
                    _, _, user.heard, user.traffic_state, outcome = slot.general_outcome(
                        *own_slot, attempt_count, all_received, bits, traffic[k], user.traffic_state, held
                    )
                    if outcome[1] | outcome[3]:
                        _move_queue(own, page, k, now, outcome, users)
                if fades:
                    user.row = slot.next_state(user.row, high_half(bits), guide, cumulative)
            now += 1
            first += np.uint64(len(own))
    counters[0], counters[1] = world, choices
