"""Users own slots in turn, and borrow each other's. Evolution found the idea, and each case has its own probability."""

import math
from typing import Any

from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import Grid, protocol, with_stored_settings
from aloha_env.baselines.protocols.tuning import between
from aloha_env.dynamics.fields import ACK, COLLISION
from aloha_env.errors import does_not_apply
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import inlined, records


class _State:
    waited: Real  # slots with a packet since its last success
    collisions: Real  # a fading count of those that it heard
    has_failed: Real  # since its last success


_STATE = record_type(_State)


def _grid(scenario: Scenario) -> Grid:
    if not scenario.has_fixed_packets:
        raise does_not_apply("borrowing", scenario, "it needs fixed packets")
    return {
        # For a packet in its first slot, by what was heard last.
        "new_after_idle": between(1.0, 100.0),
        "new_after_ack": between(0.5, 50.0),
        "new_after_collision": between(0.002, 2.0),
        # For one that has waited.
        "old_after_idle": between(0.05, 10.0),
        "old_after_ack": between(0.002, 2.0),
        "old_after_collision": between(0.0001, 0.1),
        # After an attempt of its own.
        "after_success": between(1.0, 200.0),
        "owner_again": between(2.0, 1000.0),
        "borrower_again": between(0.0002, 0.2),
        # Exponents: on the share of a round until its own slot, on its queue, and on its wait.
        "distance": between(0.0, 3.0),
        "backlog": between(0.0, 3.0),
        "patience": between(-1.5, 1.0),
        # How much recent collisions deter it, and how quickly those fade.
        "fear_of_collisions": between(0.1, 3.0),
        "forgetting": between(0.01, 0.4),
        # A factor on all of those, once it has failed.
        "after_failure": between(0.05, 20.0),
        # That it uses its own slot just after a collision of others, and of its own.
        "owner_after_collision": between(0.0, 1.0),
        "owner_after_own_failure": between(0.0, 1.0),
    }


@inlined
def _chance(slot: Slot, is_new: bool, owned_the_last: bool, settings: Any) -> float:
    if slot.sent and slot.heard == ACK:
        return float(settings.after_success)
    if slot.sent:
        return float(settings.owner_again if owned_the_last else settings.borrower_again)
    if is_new:
        return float((settings.new_after_idle, settings.new_after_ack, settings.new_after_collision)[slot.heard])
    return float((settings.old_after_idle, settings.old_after_ack, settings.old_after_collision)[slot.heard])


@protocol(name="borrowing", memory=field_count(_STATE), settings=_grid)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Send in its own slots. Try another's with a new packet, and less if its own is near or the band is busy."""
    state = records(memory, _STATE)[0]
    state.collisions = state.collisions * (1 - settings.forgetting) + (slot.heard == COLLISION)
    if slot.sent or not slot.queue:
        state.has_failed = slot.queue > 0 and slot.heard != ACK
    if not slot.queue:
        state.waited = 0
        return False
    state.waited = 1 if slot.sent and slot.heard == ACK else state.waited + 1
    until_own = (slot.user - slot.now) % slot.users
    if until_own == 0:
        chance = settings.owner_after_own_failure if slot.sent else settings.owner_after_collision
        return bool(slot.heard != COLLISION or slot.random < chance)
    chance = _chance(slot, state.waited == 1, until_own == slot.users - 1, settings)
    chance *= (until_own / slot.users) ** settings.distance
    chance *= slot.queue**settings.backlog / state.waited**settings.patience
    chance *= math.exp(-settings.fear_of_collisions * state.collisions)
    return bool(slot.random < chance * (settings.after_failure if state.has_failed else 1.0))


borrowing = with_stored_settings(rule)
