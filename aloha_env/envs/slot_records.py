"""What rendering remembers of a slot."""

from typing import NamedTuple

from aloha_env.dynamics.fields import ACK, COLLISION
from aloha_env.support.arrays import Array

SHOWN_SLOTS = 60
SHOWN_USERS = 10
SHOWN_BANDS = 8
ON_AIR = COLLISION + 1
"""One more symbol, for a packet whose fate is still open."""


class Record(NamedTuple):
    """One slot. The later arrays are (users,), and `queue` is as the slot left it."""

    slot: int
    feedback: Array
    """What happened on each band that is shown, whatever users heard."""
    state: Array
    threshold: Array
    attempt: Array
    decoded: Array
    queue: Array
    band: Array
    on_air: Array

    def fate(self, user: int) -> int:
        """Of its attempt, in the symbols of `feedback`."""
        if self.on_air[user]:
            return ON_AIR
        return ACK if self.decoded[user] else COLLISION * int(self.attempt[user])
