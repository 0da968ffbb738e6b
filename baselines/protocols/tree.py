"""Binary tree splitting, with a stack counter for each user."""

from typing import Any

from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import Settings, protocol
from aloha_env.dynamics.fields import COLLISION, IDLE
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import records


class _State:
    place: Real  # on the stack: 1 for a user who sends now, and 0 for one who takes no part
    open_subsets: Real  # of the collision under way
    has_just_split: Real


_STATE = record_type(_State)


def _settles(scenario: Scenario, settings: Settings) -> bool:
    """An exponential packet takes hundreds of successes. With free access its sender would join again after each.

    Others then stay on the stack for so long that no calibration can keep every user within its budget.
    """
    return scenario.has_fixed_packets or not settings["free_access"]


@protocol(
    name="tree",
    memory=field_count(_STATE),
    settings={"skip": [0, 1], "free_access": [0, 1]},
    feedback="ternary",
    worth_trying=_settles,
)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Users who collide toss a coin, and those with heads are resolved before those with tails.

    With `skip` = 1 a subset that is sure to collide splits at once. With `free_access` = 1 a new packet joins at once,
    and with 0 it waits until the collision under way is resolved.
    """
    state = records(memory, _STATE)[0]
    tails = slot.random < 0.5
    if state.place == 1 and not slot.sent:  # its budget held it back
        state.place = 0

    if slot.heard == COLLISION:
        if state.place > 1 or (state.place == 1 and tails):
            state.place += 1
        state.open_subsets += 1
        state.has_just_split = 1
    elif slot.heard == IDLE and state.has_just_split and settings.skip:
        if state.place == 2 and not tails:
            state.place = 1
    else:
        state.place = max(state.place - 1, 0.0)
        state.open_subsets -= 1
        state.has_just_split = 0

    is_resolved = state.open_subsets <= 0
    if is_resolved:
        state.open_subsets = 1
    if state.place == 0 and slot.ready and (is_resolved or settings.free_access != 0):
        state.place = 1
    return state.place == 1


tree = rule.tuned
