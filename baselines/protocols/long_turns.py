"""Whoever wins the channel keeps it for a while. That suits users who come and go, since nobody keeps a list."""

from typing import Any

from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import protocol
from aloha_env.dynamics.layout import ACK
from aloha_env.support.arrays import FloatArray

_LEFT, _FAILURES, _BUSY, _OPEN_FOR, _DELIVERED = range(5)


@protocol(
    name="long-turns",
    memory=5,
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
    won = slot.sent and slot.heard == ACK
    memory[_DELIVERED] += won
    if memory[_LEFT] > 0 or not slot.queue:
        memory[_FAILURES] = 0 if won else memory[_FAILURES] + 1
        gives_up = not slot.queue or (memory[_FAILURES] > 2 and slot.random < 0.5)
        memory[_LEFT], memory[_BUSY] = 0 if gives_up else memory[_LEFT] - 1, settings.patience
        return memory[_LEFT] > 0
    if won:
        memory[_LEFT], memory[_FAILURES] = settings.turn, 0
        return True
    memory[_BUSY] = min(memory[_BUSY] + 1, settings.patience) if slot.heard == ACK else max(memory[_BUSY] - 1, 0)
    memory[_OPEN_FOR] = 0 if memory[_BUSY] else memory[_OPEN_FOR] + 1
    waited = memory[_OPEN_FOR] > settings.fairness * memory[_DELIVERED] / (slot.now + 2 * settings.turn)
    return waited and slot.random < settings.chance * min(1.0, 20 / memory[_OPEN_FOR])


long_turns = rule.tuned
