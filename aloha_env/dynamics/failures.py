"""What a slot adds for packets that are lost on the air, or given up."""

import numpy as np

from aloha_env.dynamics.records import slots_since_arrival
from aloha_env.dynamics.state import Catalogue, Kind, Parameters, UserRecord, UserState
from aloha_env.dynamics.streams import FOR_A_LOSS, INCREMENT, further_draw, scramble
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel, unsigned


@kernel
def lose_packets(users: Array, bands: Array, counter: np.uint64, catalogue: Catalogue, parameters: Parameters) -> None:
    """3. A packet's loss is settled when it starts. Its sender looks ahead to the bits that it gets in this slot."""
    for band in bands:
        band.has_loss = False
    for user in users:
        if user.present:
            counter += INCREMENT
        if user.attempt:
            if parameters.is_slotted or user.on_air == parameters.packet_slots:
                loss = catalogue.kinds[unsigned(user.kind)].packet_loss
                user.is_lost = further_draw(scramble(counter), FOR_A_LOSS) < loss
            bands[unsigned(user.band)].has_loss |= user.is_lost


@inlined
def give_up(user: UserState, record: UserRecord, ring: Array, kind: Kind) -> None:
    """4. After the departure. The record and its ring are still those of the start of the slot."""
    has_failed = user.attempt & (user.on_air == 0) & (not user.decoded)
    keeps_its_head = (user.queue_before > 0) & (not user.departure)
    record.tries = min(record.tries + has_failed, kind.retry_limit) * keeps_its_head
    user.gave_up = 0 < kind.retry_limit <= record.tries
    user.given_up = user.gave_up
    if kind.deadline_slots:
        expire(user, record, ring, kind.deadline_slots)
    if user.given_up and not user.on_air:
        record.tries = 0
    user.queue -= user.given_up


@inlined
def expire(user: UserState, record: UserRecord, ring: Array, deadline: int) -> None:
    """Packets expire in the order in which they came, but one on the air stays."""
    place = int(user.departure | user.gave_up | (user.on_air > 0))
    while place < record.queue and slots_since_arrival(record, ring, place) >= deadline:
        place += 1
        user.given_up += 1
    head = 0 if user.on_air else place
    waited = slots_since_arrival(record, ring, head) if head < record.queue else 0  # or the head may yet arrive
    user.slots_left = max(deadline - waited, 0)
