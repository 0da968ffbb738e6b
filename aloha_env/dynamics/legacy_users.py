"""What legacy users decide. Their rules are described in `scenarios/legacy.py`."""

import numpy as np

from aloha_env.dynamics.airtime import has_given_up, since_last_chance
from aloha_env.dynamics.backoff import count_down, update_stage, window_at_stage
from aloha_env.dynamics.layout import ACK
from aloha_env.dynamics.state import ALOHA, TDMA, Catalogue, LegacyState, Parameters, UserState
from aloha_env.dynamics.streams import FOR_A_RULE, INCREMENT, further_draw, scramble
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel, unsigned


@kernel
def decide_for_legacy_users(
    users: Array, states: Array, counter: np.uint64, catalogue: Catalogue, parameters: Parameters
) -> None:
    """1. Each looks ahead to the bits that it will get in this slot, so legacy users take nothing from the stream."""
    for k, user in enumerate(users):
        if user.present:
            counter += INCREMENT
            if not (user.is_agent or user.off_for):
                _decide(user, states[k], further_draw(scramble(counter), FOR_A_RULE), catalogue, parameters)


@inlined
def least_power(user: UserState, catalogue: Catalogue) -> float:
    """That delivers a fixed packet in its present channel state."""
    kind = catalogue.kinds[unsigned(user.kind)]
    return kind.least_signal / catalogue.gains[unsigned(kind.first_row + user.state)]


@inlined
def _decide(user: UserState, state: LegacyState, draw: float, catalogue: Catalogue, parameters: Parameters) -> None:
    """A user that has a packet sends when its rule says so, at the least power that delivers, if the peak allows."""
    kind = catalogue.kinds[unsigned(user.kind)]
    power = least_power(user, catalogue)
    is_ready = (user.queue > 0) & (power <= parameters.peak_power)
    if kind.rule == ALOHA:
        is_due = draw < kind.probability
    elif kind.rule == TDMA:
        is_due = catalogue.turns[kind.first_turn + state.timer]
        state.timer = state.timer + 1 if state.timer + 1 < kind.period else 0
    else:
        has_sent, heard = since_last_chance(user, parameters.is_slotted)
        if has_sent and user.may_start:
            update_stage(state, heard == ACK or has_given_up(user, parameters.is_slotted), kind.stages)
        is_due = is_ready and user.may_start and count_down(state, window_at_stage(state, kind.period), draw)
    sends = is_due & is_ready
    user.threshold = 0 if sends else kind.states
    user.power = power if sends else 0.0
