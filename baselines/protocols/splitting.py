"""First-come first-served splitting."""

from typing import Any

from aloha_env.agents.protocols.views import Broadcast, Slot
from aloha_env.baselines.protocols.definition import protocol
from aloha_env.dynamics.layout import COLLISION, IDLE
from aloha_env.support.arrays import FloatArray

_START, _END, _PARENT_END = range(3)  # of the enabled window. A left part has a parent that ends later.


def _listen(broadcast: Broadcast, common: FloatArray, settings: Any) -> None:
    start, end, parent_end = common[_START], common[_END], common[_PARENT_END]
    # Users who collided may since have faded. A window too narrow to hold two users is split no further.
    can_split = (end - start) * broadcast.users > 0.05
    if broadcast.heard == COLLISION and can_split:  # any right part goes back among the unresolved
        end, parent_end = start + settings.left * (end - start), end
    elif parent_end > end and broadcast.heard == IDLE and can_split:  # the right part would collide
        start, end = end, end + settings.left * (parent_end - end)
    elif parent_end > end:
        start, end = end, parent_end
    else:
        start = end
        end = parent_end = min(start + settings.window, broadcast.now)
    common[_START], common[_END], common[_PARENT_END] = start, end, parent_end


@protocol(
    name="splitting",
    memory=lambda scenario: 1 + scenario.buffer_size,
    settings={"window": [2.6, 1.5, 2.0, 3.2, 4.0, 6.0], "left": [0.5, 0.4, 0.45]},
    feedback="exact",
    listen=_listen,
    common=3,
)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """A packet's stamp is its arrival slot plus a fraction that parts the users. Those in the enabled window are sent.

    A new window is at most `window` slots wide, and after a collision its first share `left` is enabled. A packet that
    the window has passed takes a new stamp. The memory holds the number of stamps, and then the stamps, oldest first.
    """
    count = int(memory[0])
    while count > 0 and (memory[1] < slot.common[_START] or count > slot.queue):
        count -= 1
        for place in range(1, count + 1):
            memory[place] = memory[place + 1]
    for place in range(count + 1, slot.queue + 1):
        memory[place] = slot.now - 1 + ((slot.user + slot.now) % slot.users + 0.5) / slot.users  # the order rotates
    memory[0] = slot.queue
    return slot.common[_START] <= memory[1] < slot.common[_END]


splitting = rule.tuned
