"""Strangers take chairs, count each other, and then take turns. It rests on all of them starting in the same slot.

Time runs in three phases from a common start: seating, counting and turns. Anyone who was left out jams the first
turns, and then all begin again.
"""

import math
from typing import Any

from aloha_env.agents.protocols.compiled import CompiledProtocol
from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import Grid, protocol, require_small_and_saturated
from aloha_env.dynamics.layout import ACK, COLLISION, IDLE
from aloha_env.errors import NotApplicableError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_task
from aloha_env.support.arrays import FloatArray

# A chair counts from 1, and 0 means none. `_MET` is the chair whose holder a user tried to meet in the last slot.
_START, _CHAIR, _OTHERS, _RANK, _TROUBLE, _BAND, _MET, _STANDING, _ALARM, _SCORES = range(10)
_ALARM_SLOTS = 6


def census(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0, **settings: float) -> CompiledProtocol:
    """Users count by listening where they can, and otherwise by colliding on purpose."""
    loaded = load_task(scenario)
    require_small_and_saturated(loaded, "census")
    can_listen = loaded.feedback == "ternary" and loaded.bands == 1
    if loaded.has_legacy_users or (loaded.feedback_error and not can_listen):
        raise NotApplicableError(
            f"census does not apply to {loaded.name}: it cannot count beside legacy users, nor under feedback errors "
            "unless all hear one band."
        )
    return (by_listening if can_listen else by_colliding).tuned(loaded, calibrate, effort, **settings)


def _chairs(scenario: Scenario, factors: tuple[float, ...], step: int) -> list[int]:
    return [step * math.ceil(factor * scenario.num_agents / step) for factor in factors]


def _colliding_grid(scenario: Scenario) -> Grid:
    return {
        "chairs": _chairs(scenario, (1.0, 1.08), 2 * scenario.bands),
        "frames": [7, 5, 6, 8, 10],
        "eagerness": [1.5, 1.0, 2.2],
        "growth": [6.0, 3.0, 10.0],
    }


def _match(chair: int, round_: int, chairs: int) -> tuple[int, int]:
    """In a tournament of all against all: whom a chair meets in this round, and at which table."""
    last = chairs - 1
    if chair in (last, round_):
        return last + round_ - chair, 0
    return (2 * round_ - chair) % last, min((chair - round_) % last, (round_ - chair) % last)


def _own_band(slot: Slot, memory: FloatArray, settings: Any) -> float:
    return memory[_BAND]


@protocol(name="census", memory=_SCORES, settings=_colliding_grid, bands=_own_band)
def by_colliding(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """For `frames` frames of `chairs` places, a user who stands tries places at random, and keeps its first success.

    It tries `eagerness` places in the first frame, and `growth` times as many in the last. Then each pair of chairs has
    a place of its own, where a collision tells both that the other is taken.
    """
    bands, chairs = slot.bands, settings.chairs
    frame, round_slots = chairs // bands, chairs // (2 * bands)
    seated_at = settings.frames * frame
    counted_at, now = seated_at + (chairs - 1) * round_slots, slot.now - int(memory[_START])
    if slot.sent and now <= seated_at and slot.heard == ACK and not memory[_CHAIR]:
        memory[_CHAIR] = 1 + (now - 1) % frame * bands + slot.band
    elif slot.sent and slot.heard != ACK and seated_at < now <= counted_at:
        memory[_OTHERS], memory[_RANK] = memory[_OTHERS] + 1, memory[_RANK] + (memory[_MET] < memory[_CHAIR])
    elif slot.sent and slot.heard != ACK and now > counted_at:
        memory[_TROUBLE] = 1
    if now == counted_at + chairs and (memory[_TROUBLE] or not memory[_CHAIR]):
        memory[_START], memory[_OTHERS], memory[_RANK], memory[_TROUBLE], now = slot.now, 0, 0, 0, 0
    chair = int(memory[_CHAIR]) - 1
    if chair < 0:
        chance = min(settings.eagerness / frame * settings.growth ** min(now / seated_at, 1.0), 0.7)
        memory[_BAND] = int(slot.random / chance * bands) % bands if now < seated_at else 0
        return slot.random < chance if now < seated_at else now >= counted_at
    if now < seated_at:
        memory[_BAND] = chair % bands
        return now % frame == chair // bands
    if now < counted_at:
        met, table = _match(chair, (now - seated_at) // round_slots, chairs)
        memory[_MET], memory[_BAND] = 1 + met, table % bands
        return (now - seated_at) % round_slots == table // bands
    step = 1 if now < counted_at + chairs else bands  # at first all pass through band 0, where a jam would be
    place = (int(memory[_RANK]) - step * now) % max(int(memory[_OTHERS]) + 1, bands)
    memory[_BAND] = min(place, bands - 1)
    return place < bands


def _listening_grid(scenario: Scenario) -> Grid:
    return {"chairs": _chairs(scenario, (1.1, 1.0, 1.2), 1), "frames": [6, 4, 5, 7], "counts": [1, 0, 2, 3]}


def _note_chair(slot: Slot, memory: FloatArray, chair: int, seating: bool) -> None:
    """Score the last slot's chair, which is taken if above 0, and estimate how many users still stand."""
    score = memory[_SCORES + chair]
    if seating and score < 0:
        change = 1.39 if slot.heard == COLLISION else -1.0
        memory[_STANDING] = max(memory[_STANDING] + change, 1.0)
    if memory[_CHAIR] == chair + 1:
        memory[_TROUBLE] = 0 if slot.heard == ACK else memory[_TROUBLE] + 1
        if memory[_TROUBLE] >= 2 and score <= 0:  # the ACK that seated it was misheard
            memory[_CHAIR], memory[_TROUBLE] = 0, 0
    elif slot.sent and slot.heard == ACK:
        memory[_CHAIR] = chair + 1
    memory[_SCORES + chair] = max(score + (slot.heard == ACK) - (slot.heard == IDLE), -1.0)


@protocol(name="census", memory=lambda scenario, settings: _SCORES + settings["chairs"], settings=_listening_grid)
def by_listening(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """For `frames` frames of `chairs` slots, those who stand contend for the chairs that sound free.

    For `counts` more frames only the seated send, and all listen for which chairs are taken.
    """
    chairs, now = settings.chairs, slot.now - int(memory[_START])
    seated_at, counted_at = settings.frames * chairs, (settings.frames + settings.counts) * chairs
    alarm_at = counted_at + 3 * chairs
    if slot.now == 0:
        memory[_SCORES:], memory[_STANDING] = -1.0, chairs / 2
    elif now <= counted_at:
        _note_chair(slot, memory, (now - 1) % chairs, now <= seated_at)
    elif now <= alarm_at and slot.sent:
        memory[_TROUBLE] += -1 if slot.heard == ACK else 1
    elif alarm_at < now <= alarm_at + _ALARM_SLOTS:
        memory[_ALARM] += slot.heard == COLLISION
    if now == alarm_at + _ALARM_SLOTS and 2 * memory[_ALARM] > _ALARM_SLOTS:
        memory[_START], memory[_ALARM], memory[_TROUBLE], memory[_STANDING], now = slot.now, 0, 0, 1, 0
    chair = int(memory[_CHAIR]) - 1
    if now < counted_at:
        is_free = chair < 0 and now < seated_at and memory[_SCORES + now % chairs] < 0
        return now % chairs == chair or (is_free and slot.random * memory[_STANDING] < 0.9)
    if now == counted_at:
        memory[_OTHERS], memory[_RANK], memory[_TROUBLE] = 0, 0, 0
        for other in range(chairs):
            if other != chair and memory[_SCORES + other] > 0:
                memory[_OTHERS], memory[_RANK] = memory[_OTHERS] + 1, memory[_RANK] + (other < chair)
    if alarm_at <= now < alarm_at + _ALARM_SLOTS and (chair < 0 or memory[_TROUBLE] > 0):
        return True
    return chair >= 0 and (now - counted_at) % (int(memory[_OTHERS]) + 1) == memory[_RANK]
