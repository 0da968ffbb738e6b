"""What a user recalls of its last frames of turns. A turn has room for one packet."""

import math
from functools import cache
from typing import Annotated, Any, NamedTuple

import numpy as np

from aloha_env.dynamics.layout import ACK, COLLISION, IDLE
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, unsigned
from aloha_env.support.records import Int, Long

SUCCEEDED, FAILED, NO_PACKET = range(COLLISION + 1, COLLISION + 4)
LONGEST_FRAME = 62
KEPT_TURNS = 128  # room for two frames and this turn
OUTCOMES = {"ack": ACK, "collision": COLLISION, "succeeded": SUCCEEDED, "failed": FAILED, "no_packet": NO_PACKET}


class FrameState:
    outcomes: Annotated[Array, (np.int8, KEPT_TURNS)]
    """A ring, by the number of the turn."""
    turn: Long  # that of its last chance to start
    # As in `FrameCounts`.
    held: Int
    acks: Int
    until_held: Int


class FrameCounts(NamedTuple):
    """`frame_tables` fills the same fields with a table for each count."""

    is_mid_turn: Any
    half_a_frame_ago: Any
    """The outcome of that turn."""
    a_frame_ago: Any
    two_frames_ago: Any
    held: Any
    """Its successes in the last frame."""
    acks: Any
    """The others' successes in the last frame."""
    until_held: Any
    """Turns until the next one that comes a frame after a success, or else a whole frame."""


@cache
def frame_tables() -> FrameCounts:
    """For each count: its inputs by name, with a value for each value of the count."""
    turns = np.arange(LONGEST_FRAME + 1)
    scaled = np.log2(1 + turns) / 2

    def recalled(when: str) -> dict[str, Array]:
        return {f"{name}_{when}": np.arange(NO_PACKET + 1) == outcome for name, outcome in OUTCOMES.items()}

    return FrameCounts(
        is_mid_turn={"mid_turn": np.arange(2)},
        half_a_frame_ago=recalled("half_a_frame_ago"),
        a_frame_ago=recalled("a_frame_ago"),
        two_frames_ago=recalled("two_frames_ago"),
        held={"holds_none": turns == 0, "held": scaled},
        acks={"acks": scaled - 1},
        until_held={"until_held": scaled - 1},
    )


FRAME_INPUTS = tuple(name for inputs in frame_tables() for name in inputs)


def usual_frame(scenario: Scenario) -> int:
    """An even number of turns. Seldom are more users than that on a band at once."""
    shares = np.array([user.traffic.share_on for user in scenario.users])
    mean = shares.sum() / scenario.bands
    deviation = math.sqrt((shares * (1 - shares)).sum() / scenario.bands)
    return min(2 * math.ceil((mean + 1.5 * deviation) / 2), LONGEST_FRAME)


@inlined
def _outcome_of(state: FrameState, turn: int) -> int:
    return state.outcomes[unsigned(turn % KEPT_TURNS)]


@inlined
def _note(state: FrameState, outcome: int) -> None:
    state.outcomes[unsigned(state.turn % KEPT_TURNS)] = outcome


@inlined
def _turns_until_held(state: FrameState, frame: int) -> int:
    for turns in range(1, frame):
        if _outcome_of(state, state.turn + turns - frame) == SUCCEEDED:
            return turns
    return frame


@inlined
def _next_turn(state: FrameState, frame: int, has_packet: bool) -> None:
    newest = _outcome_of(state, state.turn)
    oldest = _outcome_of(state, state.turn - frame)
    state.held += int(newest == SUCCEEDED) - int(oldest == SUCCEEDED)
    state.acks += int(newest == ACK) - int(oldest == ACK)
    state.turn += 1
    _note(state, IDLE if has_packet else NO_PACKET)
    if 1 < state.until_held < frame:
        state.until_held -= 1
    else:
        state.until_held = _turns_until_held(state, frame) if state.held else frame


@inlined
def count_frames(state: FrameState, outcome: int, has_packet: bool, clock: int, frame: int, common_turn: int) -> None:
    """At a chance to start. `outcome` tells of all since the last chance, and goes to that chance's turn."""
    if outcome != IDLE:
        _note(state, outcome)
    turn = state.turn + 1 if common_turn == 1 else clock // common_turn + 1
    while state.turn < turn:
        _next_turn(state, frame, has_packet)


@inlined
def frame_counts(state: FrameState, clock: int, frame: int, common_turn: int) -> FrameCounts:
    return FrameCounts(
        is_mid_turn=int(common_turn > 1 and clock % common_turn > 0),
        half_a_frame_ago=_outcome_of(state, state.turn - frame // 2),
        a_frame_ago=_outcome_of(state, state.turn - frame),
        two_frames_ago=_outcome_of(state, state.turn - 2 * frame),
        held=state.held,
        acks=state.acks,
        until_held=state.until_held,
    )
