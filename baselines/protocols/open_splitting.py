"""First-come first-served splitting for users who know neither their index nor the load."""

import math
from typing import Any

from aloha_env.agents.protocols.decisions import Broadcast, Slot
from aloha_env.baselines.protocols.definition import Grid, protocol
from aloha_env.baselines.protocols.splitting import narrow
from aloha_env.dynamics.fields import ACK
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import records

_NARROWEST = 1e-4


class _Common:
    # The enabled window, as in `splitting`.
    start: Real
    end: Real
    parent_end: Real
    is_held: Real  # whether the last winner has the slot
    wins: Real  # in windows, which tell the rate of new contenders
    offers: Real  # of a further slot to a winner
    offers_taken: Real


class _Own:
    stamp: Real
    has_stamp: Real


_COMMON = record_type(_Common)
_OWN = record_type(_Own)


def _grid(scenario: Scenario) -> Grid:
    if scenario.is_slotted:
        return {"contenders": [1.2, 0.9], "left": 0.47, "hold": [0.6, 0.45, 0.8, 1.2], "lag": [100, 30, 300]}
    # Under carrier sense an idle window costs far less than a collision, so narrow ones pay.
    contenders = [round(each / math.sqrt(scenario.turn_slots), 2) for each in (0.85, 0.6, 1.2)]
    return {"contenders": contenders, "left": [0.3, 0.4], "hold": [0.3, 0.15, 0.45], "lag": [80, 30]}


def _listen(broadcast: Broadcast, common: FloatArray, settings: Any) -> None:
    shared = records(common, _COMMON)[0]
    was_ack = broadcast.heard == ACK
    if shared.is_held:
        shared.offers += 1
        shared.offers_taken += was_ack
        shared.is_held = was_ack
    else:
        narrow(shared, broadcast.heard, settings.left, shared.end - shared.start > _NARROWEST)
        if was_ack:
            shared.wins += 1
            share_taken = (shared.offers_taken + 1) / (shared.offers + 2)
            lag = broadcast.now - shared.end
            shared.is_held = share_taken + lag / settings.lag > settings.hold
    if not shared.is_held and shared.end == shared.start:
        width = settings.contenders * (shared.start + 20) / (shared.wins + 5)  # as if 5 had won in 20 earlier slots
        shared.end = shared.parent_end = min(shared.start + width, broadcast.now)


@protocol(
    name="open-splitting",
    memory=field_count(_OWN),
    settings=_grid,
    feedback="exact",
    listen=_listen,
    common=field_count(_COMMON),
)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """A user has one stamp, a random moment of the slot since which it waits. A window holds `contenders` of them.

    A winner is offered the next slots too, until one is idle. That happens if the share of such offers that were taken,
    plus the window's delay over `lag`, is above `hold`.
    """
    own = records(memory, _OWN)[0]
    shared = records(slot.common, _COMMON)[0]
    has_won = slot.sent and slot.heard == ACK
    if has_won or not slot.queue or own.stamp < shared.start:
        own.has_stamp = 0
    if shared.is_held and has_won:
        return True
    if slot.queue and not own.has_stamp:
        own.stamp = slot.now - 1 + slot.random
        own.has_stamp = 1
    return not shared.is_held and shared.start <= own.stamp < shared.end


open_splitting = rule.tuned
