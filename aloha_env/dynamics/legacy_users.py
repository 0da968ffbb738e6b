"""What legacy users decide. Their rules are described in `scenarios/legacy.py`. Protocols share their backoff."""

from typing import Protocol

from aloha_env.dynamics.chances import gave_up_since_chance, heard_since_chance, sent_since_chance
from aloha_env.dynamics.fields import ACK
from aloha_env.dynamics.state import ALOHA, TDMA, Catalogue, LegacyState, Parameters, UserState
from aloha_env.support.compiled import inlined, unsigned


class BackoffState(Protocol):
    """A record of binary exponential backoff. The timer counts down to an attempt, and is 0 if no wait is drawn."""

    stage: int
    timer: int


@inlined
def update_stage(state: BackoffState, is_done: bool, stages: int) -> None:
    """After an attempt. The user `is_done` with a packet that got through, or that it gave up."""
    state.stage = 0 if is_done else min(state.stage + 1, stages)


@inlined
def window_at_stage(state: BackoffState, first_window: float) -> float:
    return first_window * (1 << int(state.stage))


@inlined
def count_down(state: BackoffState, window: float, draw: float) -> bool:
    """In a slot in which the user could send: whether its wait is over. A wait is uniform below `window`."""
    if state.timer == 0:
        state.timer = 1 + int(draw * window)
    state.timer -= 1
    return state.timer == 0


@inlined
def least_power(user: UserState, catalogue: Catalogue) -> float:
    """The power that delivers a fixed packet in the user's present channel state."""
    kind = catalogue.kinds[unsigned(user.kind)]
    return kind.least_signal / catalogue.gains[unsigned(kind.first_row + user.state)]


@inlined
def decide_by_rule(
    user: UserState, state: LegacyState, draw: float, catalogue: Catalogue, parameters: Parameters
) -> None:
    """1. A user that has a packet sends when its rule says so, at the least power that delivers, if the peak allows."""
    kind = catalogue.kinds[unsigned(user.kind)]
    is_slotted = parameters.is_slotted
    power = least_power(user, catalogue)
    is_ready = (user.queue > 0) & (power <= parameters.peak_power)
    if kind.rule == ALOHA:
        is_due = draw < kind.probability
    elif kind.rule == TDMA:
        is_due = catalogue.turns[kind.first_turn + state.timer]
        state.timer = state.timer + 1 if state.timer + 1 < kind.period else 0
    else:
        if sent_since_chance(user, is_slotted) and user.may_start:
            is_done = heard_since_chance(user, is_slotted) == ACK or gave_up_since_chance(user, is_slotted)
            update_stage(state, is_done, kind.stages)
        is_due = is_ready and user.may_start and count_down(state, window_at_stage(state, kind.period), draw)
    sends = is_due & is_ready
    user.threshold = 0 if sends else kind.states
    user.power = power if sends else 0.0
