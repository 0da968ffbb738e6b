"""What a protocol's functions are shown."""

from typing import NamedTuple

from aloha_env.support.arrays import FloatArray


class Slot(NamedTuple):
    """What one user knows when it decides.

    It decides only when it may start. With long packets or carrier sense, "the last slot" is all since it last did.
    """

    now: int
    """How often it has decided so far."""
    user: int
    """Its index among the agents who share its copy of the protocol."""
    users: int
    """How many those are."""
    queue: int
    state: int
    """Of its channel."""
    ready: bool
    """Whether it has a packet, and its budget lets it use this channel state."""
    sent: bool
    """In the last slot."""
    heard: int
    """Of the last slot: 0 idle, 1 an ACK, 2 a collision."""
    random: float
    """Uniform in [0, 1), and new for each user and slot."""
    common: FloatArray
    """What `listen` keeps."""
    prepared: FloatArray
    """What `prepare` gave."""
    band: int = 0
    """Of the last slot."""
    bands: int = 1
    clock: int = 0
    """The number of slots since it was switched on. In a slotted network that is `now`."""
    turn_clock: int = 0
    """The same, except under carrier sense without a common clock. Each ACK then sets it, so that turns line up."""
    gave_up: bool = False
    """Whether its last attempt reached the retry limit."""
    slots_left: int = 0
    """In which its head packet may still start, or 0 without a deadline."""


class Broadcast(NamedTuple):
    """What `listen` knows."""

    now: int
    users: int
    heard: int
    prepared: FloatArray
