"""First-come first-served splitting."""

from typing import Any

from aloha_env.agents.protocols.decisions import Broadcast, Slot
from aloha_env.baselines.protocols.definition import Grid, protocol
from aloha_env.dynamics.fields import COLLISION, IDLE
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import records


class _Window:
    """The stamps that are enabled."""

    start: Real
    end: Real
    parent_end: Real  # later than `end` if this is the left part of a window that was split


_WINDOW = record_type(_Window)


def narrow(window: Any, heard: int, left: float, can_split: bool) -> bool:
    """Move on by the feedback. Returns whether all is resolved, and then leaves an empty window."""
    has_right_part = window.parent_end > window.end
    if heard == COLLISION and can_split:  # any right part goes back among the unresolved
        window.parent_end = window.end
        window.end = window.start + left * (window.end - window.start)
        return False
    window.start = window.end
    if has_right_part and heard == IDLE and can_split:  # the right part would collide, so it is split at once
        window.end += left * (window.parent_end - window.end)
    else:
        window.end = window.parent_end
    return not has_right_part


def _listen(broadcast: Broadcast, common: FloatArray, settings: Any) -> None:
    window = records(common, _WINDOW)[0]
    # Users who collided may since have faded. A window too narrow to hold two users is split no further.
    can_split = (window.end - window.start) * broadcast.users > 0.05
    if narrow(window, broadcast.heard, settings.left, can_split):
        window.end = window.parent_end = min(window.start + settings.window, broadcast.now)


def _grid(scenario: Scenario) -> Grid:
    if scenario.is_slotted:
        return {"window": [2.6, 1.5, 2.0, 3.2, 4.0, 6.0], "left": [0.5, 0.4, 0.45]}
    # Under carrier sense an idle window costs far less than a collision, so narrow ones pay.
    return {"window": [1.0, 0.25, 0.5, 1.5, 2.6, 4.0], "left": [0.3, 0.2, 0.4, 0.5]}


@protocol(
    name="splitting",
    memory=lambda scenario: 1 + scenario.buffer_size,
    settings=_grid,
    feedback="exact",
    listen=_listen,
    common=field_count(_WINDOW),
)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """A packet's stamp is its arrival slot plus a fraction that parts the users. Those in the enabled window are sent.

    A new window is at most `window` slots wide, and after a collision its first share `left` is enabled. A packet that
    the window has passed takes a new stamp. The memory holds the number of stamps, and then the stamps, oldest first.
    """
    window = records(slot.common, _WINDOW)[0]
    count = int(memory[0])
    stamps = memory[1:]
    while count > 0 and (stamps[0] < window.start or count > slot.queue):
        count -= 1
        for place in range(count):
            stamps[place] = stamps[place + 1]
    for place in range(count, slot.queue):
        turn = (slot.user + slot.now) % slot.users  # the users' order rotates
        stamps[place] = slot.now - 1 + (turn + 0.5) / slot.users
    memory[0] = slot.queue
    return window.start <= stamps[0] < window.end


splitting = rule.tuned
