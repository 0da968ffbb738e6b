"""Binary tree splitting, with a stack counter for each user."""

from typing import Any

from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import protocol
from aloha_env.dynamics.layout import COLLISION, IDLE
from aloha_env.support.arrays import FloatArray

# The place on the stack is 1 for a user who sends now, and 0 for one who takes no part.
_PLACE, _OPEN_SUBSETS, _JUST_SPLIT = range(3)


@protocol(name="tree", memory=3, settings={"skip": [0, 1], "free_access": [0, 1]}, feedback="ternary")
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Users who collide toss a coin, and those with heads are resolved before those with tails.

    With `skip` = 1 a subset that is sure to collide splits at once. With `free_access` = 1 a new packet joins at once,
    and with 0 it waits until the collision under way is resolved.
    """
    place, tails = 0.0 if memory[_PLACE] == 1 and not slot.sent else memory[_PLACE], slot.random < 0.5
    if slot.heard == COLLISION:
        place += tails if place == 1 else place > 1
        memory[_OPEN_SUBSETS] += 1
        memory[_JUST_SPLIT] = 1
    elif slot.heard == IDLE and memory[_JUST_SPLIT] and settings.skip:
        place = 1.0 + tails if place == 2 else place
    else:
        place, memory[_OPEN_SUBSETS], memory[_JUST_SPLIT] = max(place - 1, 0.0), memory[_OPEN_SUBSETS] - 1, 0
    resolved = memory[_OPEN_SUBSETS] <= 0
    if resolved:
        memory[_OPEN_SUBSETS] = 1
    memory[_PLACE] = 1.0 if place == 0 and slot.ready and (resolved or settings.free_access != 0) else place
    return memory[_PLACE] == 1


tree = rule.tuned
