"""Polling without a poller."""

from typing import Any

from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import protocol
from aloha_env.dynamics.layout import IDLE
from aloha_env.support.arrays import FloatArray


@protocol(name="polling", memory=1, feedback="exact")
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """A user keeps the channel until a slot is idle, and then the next one has it."""
    if slot.heard == IDLE:
        memory[0] = memory[0] + 1 if memory[0] + 1 < slot.users else 0
    return memory[0] == slot.user


polling = rule.tuned
