"""First-come first-served splitting for users who know neither their index nor the load."""

from typing import Any

from aloha_env.agents.protocols.views import Broadcast, Slot
from aloha_env.baselines.protocols.definition import protocol
from aloha_env.dynamics.layout import ACK, COLLISION, IDLE
from aloha_env.support.arrays import FloatArray

# The enabled window as in `splitting`; whether the last winner has the slot; and counts behind two estimates.
_START, _END, _PARENT_END, _HELD, _WINS, _OFFERS, _TAKEN = range(7)
_STAMP, _HAS_STAMP, _WON = range(3)
_NARROWEST = 1e-4


def _listen(broadcast: Broadcast, common: FloatArray, settings: Any) -> None:
    if common[_HELD]:
        common[_OFFERS], common[_TAKEN] = common[_OFFERS] + 1, common[_TAKEN] + (broadcast.heard == ACK)
        common[_HELD] = broadcast.heard == ACK
    else:
        _narrow(common, broadcast.heard, settings.left)
        if broadcast.heard == ACK:
            common[_WINS] += 1
            lag = broadcast.now - common[_END]
            common[_HELD] = (common[_TAKEN] + 1) / (common[_OFFERS] + 2) + lag / settings.lag > settings.hold
    if not common[_HELD] and common[_END] == common[_START]:
        width = settings.contenders * (common[_START] + 20) / (common[_WINS] + 5)
        common[_END] = common[_PARENT_END] = min(common[_START] + width, broadcast.now)


def _narrow(common: FloatArray, heard: int, left: float) -> None:
    """Leaves an empty window once all is resolved."""
    start, end, parent_end = common[_START], common[_END], common[_PARENT_END]
    if heard == COLLISION and end - start > _NARROWEST:
        end, parent_end = start + left * (end - start), end
    elif parent_end > end and heard == IDLE and end - start > _NARROWEST:
        start, end = end, end + left * (parent_end - end)
    else:
        start, end = end, parent_end
    common[_START], common[_END], common[_PARENT_END] = start, end, parent_end


@protocol(
    name="open-splitting",
    memory=3,
    settings={"contenders": [1.2, 0.9], "left": 0.47, "hold": [0.6, 0.45, 0.8, 1.2], "lag": [100, 30, 300]},
    feedback="exact",
    listen=_listen,
    common=7,
)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """A user has one stamp, a random moment of the slot since which it waits. A window holds `contenders` of them.

    A winner is offered the next slots too, until one is idle. That happens if the share of such offers that were taken,
    plus the window's delay over `lag`, is above `hold`.
    """
    memory[_WON] = slot.sent and slot.heard == ACK
    if memory[_WON] or not slot.queue or memory[_STAMP] < slot.common[_START]:
        memory[_HAS_STAMP] = 0
    if slot.common[_HELD] and memory[_WON]:
        return True
    if slot.queue and not memory[_HAS_STAMP]:
        memory[_STAMP], memory[_HAS_STAMP] = slot.now - 1 + slot.random, 1
    return not slot.common[_HELD] and slot.common[_START] <= memory[_STAMP] < slot.common[_END]


open_splitting = rule.tuned
