"""Whoever wins the channel keeps it for a while. That suits users who come and go, since nobody keeps a list."""

from typing import Any

from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import protocol
from aloha_env.dynamics.fields import ACK
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import records

_EAGER_SLOTS = 20  # after so many open slots without a winner there is a crowd, and the chance falls


class _State:
    turn_left: Real  # slots of its own turn
    failures: Real  # in a row, within its turn
    busy_for: Real  # how many more slots without an ACK would open the channel
    open_for: Real  # slots since it opened
    delivered: Real


_STATE = record_type(_State)


@protocol(
    name="long-turns",
    memory=field_count(_STATE),
    settings={
        "turn": [140, 4, 15, 60, 100, 200],
        "patience": [2, 1],
        "fairness": [80, 0, 40, 130],
        "chance": [0.4, 0.1, 0.6],
    },
    feedback="ternary",
)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """A success starts a turn of `turn` slots. The channel is open again once `patience` slots have brought no ACK.

    A user then waits `fairness` times its share of all slots so far, so that the poorest come first, and contends with
    the probability `chance`.
    """
    state = records(memory, _STATE)[0]
    has_won = slot.sent and slot.heard == ACK
    state.delivered += has_won

    if state.turn_left > 0 or not slot.queue:
        state.failures = 0 if has_won else state.failures + 1
        gives_up = not slot.queue or (state.failures > 2 and slot.random < 0.5)  # two may think that it is their turn
        state.turn_left = 0 if gives_up else state.turn_left - 1
        state.busy_for = settings.patience
        return state.turn_left > 0
    if has_won:
        state.turn_left = settings.turn
        state.failures = 0
        return True

    if slot.heard == ACK:
        state.busy_for = min(state.busy_for + 1, settings.patience)
    else:
        state.busy_for = max(state.busy_for - 1, 0)
    state.open_for = 0 if state.busy_for else state.open_for + 1
    deferral = settings.fairness * state.delivered / (slot.now + 2 * settings.turn)
    if state.open_for <= deferral:
        return False
    return slot.random < settings.chance * min(1.0, _EAGER_SLOTS / state.open_for)


long_turns = rule.tuned
