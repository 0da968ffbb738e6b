"""Counts that need no clock and no frame. A user's cycle runs from one success of its own to the next."""

from functools import cache
from typing import Annotated, Any, NamedTuple

import numpy as np

from aloha_env.dynamics.layout import ACK, IDLE
from aloha_env.features.frames import FAILED, NO_PACKET, SUCCEEDED
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, unsigned
from aloha_env.support.records import Short

RECENT_OUTCOMES = 48
KEPT_OUTCOMES = 64
LONGEST_CYCLE = 63
MOST_DIFFERENCE = 4
LONGEST_RUN = 4
MOST_ROUND_ACKS = 9999
ROUND_GAP = 3  # so many idle turns end a round
NO_PLACE, SERVED, MISSED = range(3)  # the first values of `place`


class CycleState:
    recent: Annotated[Array, (np.int8, KEPT_OUTCOMES)]
    """A ring of outcomes, one for each chance to start."""
    latest: Short  # where the last one lies
    turns_since: Short  # its last success
    acks_since: Short
    cycle_turns: Short  # in the cycle that this success ended
    cycle_acks: Short
    idle_run: Short
    failures: Short
    round_acks: Short  # in this round so far
    place: Short  # from 1, among the successes of the last round, or else 0
    next_place: Short


class CycleCounts(NamedTuple):
    """`cycle_tables` fills the same fields with a table for each count."""

    turns_since_success: Any
    acks_since_success: Any
    turns_over_cycle: Any
    """The turns since its last success, less those of the cycle before."""
    acks_over_cycle: Any
    idle_run: Any
    failures: Any
    """In a row."""
    place: Any
    """How many ACKs came before its own in the last round, less those of this round."""


def one_hot(name: str, values: Any) -> dict[str, Array]:
    return {f"{name}={value}": np.arange(len(values)) == index for index, value in enumerate(values)}


@cache
def cycle_tables() -> CycleCounts:
    lengths = np.arange(LONGEST_CYCLE + 1)
    differences = range(-MOST_DIFFERENCE, MOST_DIFFERENCE + 1)
    return CycleCounts(
        turns_since_success={"cycle_turns": np.log2(1 + lengths) / 3} | one_hot("turns_since_success", lengths),
        acks_since_success={"cycle_acks": np.log2(1 + lengths) / 3} | one_hot("acks_since_success", lengths),
        turns_over_cycle=one_hot("turns_over_cycle", differences),
        acks_over_cycle=one_hot("acks_over_cycle", differences),
        idle_run=one_hot("idle_run", range(LONGEST_RUN + 1)),
        failures=one_hot("failures", range(LONGEST_RUN + 1)),
        place=one_hot("place", ["none", "served", "missed", *range(MOST_DIFFERENCE + 1)]),
    )


@inlined
def count_cycles(state: CycleState, outcome: int, had_packet: bool) -> None:
    """At a chance to start. Each chance is a turn here."""
    state.latest = (state.latest + 1) % KEPT_OUTCOMES
    state.recent[unsigned(state.latest)] = outcome if had_packet or outcome != IDLE else NO_PACKET
    if outcome == SUCCEEDED:
        state.cycle_turns = state.turns_since
        state.cycle_acks = state.acks_since
        state.turns_since = state.acks_since = 0
        state.next_place = state.round_acks + 1
    state.turns_since = min(state.turns_since + 1, LONGEST_CYCLE)
    state.acks_since = min(state.acks_since + (outcome == ACK), LONGEST_CYCLE)
    state.failures = min(state.failures + (outcome == FAILED), LONGEST_RUN) * (had_packet & (outcome != SUCCEEDED))
    state.idle_run = min(state.idle_run + 1, LONGEST_RUN) * (outcome == IDLE)
    state.round_acks = min(state.round_acks + ((outcome == ACK) | (outcome == SUCCEEDED)), MOST_ROUND_ACKS)
    if state.idle_run == ROUND_GAP:
        state.place = state.next_place
        state.next_place = state.round_acks = 0


@inlined
def recent_outcome(state: CycleState, chances_ago: int) -> int:
    """From 0, which is the last."""
    return state.recent[unsigned((state.latest - chances_ago) % KEPT_OUTCOMES)]


@inlined
def _difference(now: int, before: int) -> int:
    return min(max(now - before, -MOST_DIFFERENCE), MOST_DIFFERENCE) + MOST_DIFFERENCE


@inlined
def cycle_counts(state: CycleState) -> CycleCounts:
    acks_until_its_place = min(max(state.place - 1 - state.round_acks, -1), MOST_DIFFERENCE)
    place = MISSED + 1 + acks_until_its_place if state.place else NO_PLACE
    return CycleCounts(
        turns_since_success=state.turns_since,
        acks_since_success=state.acks_since,
        turns_over_cycle=_difference(state.turns_since, state.cycle_turns),
        acks_over_cycle=_difference(state.acks_since, state.cycle_acks),
        idle_run=state.idle_run,
        failures=state.failures,
        place=SERVED if state.next_place else place,
    )
