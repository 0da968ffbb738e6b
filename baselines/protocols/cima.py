"""Common-information multiple access, which never collides."""

from typing import Any

from aloha_env.agents.protocols.views import Broadcast, Slot
from aloha_env.baselines.protocols.definition import protocol
from aloha_env.dynamics.layout import ACK, IDLE
from aloha_env.support.arrays import FloatArray


def _listen(broadcast: Broadcast, common: FloatArray, settings: Any) -> None:
    """`common` holds whose slot it is, and then each bound less the number of slots so far."""
    bounds = common[1:]
    last_sender = int(common[0])
    if broadcast.now > 0 and broadcast.heard == IDLE:
        bounds[last_sender] = 1.0 - broadcast.now  # a bound of 1
    elif broadcast.now > 0 and broadcast.heard == ACK:
        bounds[last_sender] -= 1  # so that it stays, while the others grow
    common[0] = bounds.argmax()


@protocol(name="cima", feedback="exact", listen=_listen, common=lambda scenario: 1 + scenario.num_users)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """All keep the same upper bound on each queue, and the user with the largest has the slot."""
    return slot.common[0] == slot.user


cima = rule.tuned
