"""The arrival slots of a user's waiting packets, oldest first, in a ring as long as its buffer.

A record with a `head` tells where the oldest lies. The rewards and the statistics each keep such rings.
"""

from typing import Any

from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, unsigned


@inlined
def take_oldest(ring: Array, owner: Any, remaining: int) -> int:
    """The arrival slot of the packet that leaves. `remaining` packets stay behind."""
    arrival = ring[unsigned(owner.head)]
    # An empty ring starts over, so that a long buffer touches only the memory that it needs.
    goes_on = (owner.head + 1 < len(ring)) & (remaining > 0)
    owner.head = owner.head + 1 if goes_on else 0
    return arrival


@inlined
def add_newest(ring: Array, owner: Any, waiting: int, slot: int) -> None:
    """Behind the `waiting` packets."""
    tail = owner.head + waiting
    ring[unsigned(tail - len(ring) if tail >= len(ring) else tail)] = slot
