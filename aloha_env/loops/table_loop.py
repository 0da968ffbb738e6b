"""Table policies on the one slot."""

from typing import Annotated, NamedTuple

import numpy as np

from aloha_env.dynamics.state import Batch
from aloha_env.dynamics.streams import INCREMENT, high_half, scramble
from aloha_env.loops.closed_loop import PolicyState, play_slots
from aloha_env.loops.statistics import Counters
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.compiled import inlined, kernel
from aloha_env.support.records import Int, record_type


class _Entry:
    threshold: Int
    power: Annotated[float, np.float32]
    next_context: Annotated[Array, (np.uint32, 3)]  # for each feedback
    last_draw: Annotated[int, np.uint32]


ENTRY = record_type(_Entry)


class Automaton(NamedTuple):
    """All of a policy's tables in one array."""

    entries: Array
    """Entry `context + Q·J + H` is an observation's likeliest choice, where `context` is an offset.
    The next choice lies one `stride` further, and is due when the policy's draw passes `last_draw`."""
    start: IntArray
    """(K,): the offset of each user's first context."""
    stride: IntArray
    """(K,): the number of entries that hold one choice of each user's table."""
    states: IntArray
    """(K,): J."""
    is_random: bool
    held_offset: int
    """From an entry to its twin for a user who may not start, and who then observes the threshold of silence."""


@inlined
def _decide(tables: Automaton, policy_state: PolicyState, users: Array) -> None:
    """The memory holds each user's entry of the last slot."""
    counter = policy_state.counter[0]
    for k in range(np.uint64(len(users))):
        user = users[k]
        if not (user.is_agent & user.present & (user.off_for == 0)):
            continue
        context = tables.entries[policy_state.memory[k]].next_context[np.uint16(user.heard)]
        index = np.uint64(context + user.queue * tables.states[k] + user.state)
        if tables.is_random:
            counter += INCREMENT
            while high_half(scramble(counter)) > tables.entries[index].last_draw:
                index += np.uint64(tables.stride[k])
        policy_state.memory[k] = index if user.may_start else index + np.uint64(tables.held_offset)
        user.threshold = tables.entries[index].threshold
        user.power = tables.entries[index].power
    policy_state.counter[0] = counter


@kernel
def play_tables(tables: Automaton, policy_state: PolicyState, batch: Batch, counts: Counters, slots: int) -> None:
    play_slots(_decide, tables, policy_state, batch, counts, slots)
