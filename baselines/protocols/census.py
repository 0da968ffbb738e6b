"""Strangers each reserve a slot of a frame, count each other, and then take turns. All must start in the same slot.

Time runs in three phases: reserving, counting and turns. Anyone who was left out jams the first turns, and then all
begin again. The setting `chairs` is the number of places that can be reserved.
"""

import math
from typing import Any

from aloha_env.agents.protocols.compiled import CompiledProtocol
from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import Grid, protocol, require_small_and_saturated
from aloha_env.dynamics.fields import ACK, COLLISION, IDLE
from aloha_env.errors import does_not_apply
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_task
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import records

_ALARM_SLOTS = 6
_COLLISION_ADDS = 1.39  # to an estimate of the contenders, as in pseudo-Bayesian control


class _State:
    start: Real  # the slot in which this attempt at a census began
    reservation: Real  # counts from 1, and 0 means none
    others: Real  # how many it has counted
    rank: Real  # how many of those come before it
    trouble: Real  # signs that the census has gone wrong
    # When counting by collisions.
    band: Real
    partner: Real  # the reservation whose holder it tried to meet in the last slot
    # When counting by listening.
    contenders: Real  # an estimate of the users without a reservation
    alarms: Real


_STATE = record_type(_State)
_FIELDS = field_count(_STATE)


def census(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0, **settings: float) -> CompiledProtocol:
    """Users count by listening where they can, and otherwise by colliding on purpose."""
    loaded = load_task(scenario)
    require_small_and_saturated(loaded, "census")
    can_listen = loaded.feedback != "ack" and loaded.bands == 1
    if loaded.has_legacy_users or (loaded.feedback_error and not can_listen):
        reason = "it cannot count beside legacy users, nor under feedback errors unless all hear one band"
        raise does_not_apply("census", loaded, reason)
    return (by_listening if can_listen else by_colliding).tuned(loaded, calibrate, effort, **settings)


def _places(scenario: Scenario, factors: tuple[float, ...], step: int) -> list[int]:
    return [step * math.ceil(factor * scenario.num_agents / step) for factor in factors]


def _colliding_grid(scenario: Scenario) -> Grid:
    return {
        "chairs": _places(scenario, (1.0, 1.08), 2 * scenario.bands),
        "frames": [7, 5, 6, 8, 10],
        "eagerness": [1.5, 1.0, 2.2],
        "growth": [6.0, 3.0, 10.0],
    }


def _match(player: int, round_: int, players: int) -> tuple[int, int]:
    """In a round-robin tournament by the circle method: whom a player meets in this round, and at which table."""
    last = players - 1
    if player in (last, round_):
        return last + round_ - player, 0
    return (2 * round_ - player) % last, min((player - round_) % last, (round_ - player) % last)


def _own_band(slot: Slot, memory: FloatArray, settings: Any) -> float:
    return records(memory, _STATE)[0].band


@protocol(name="census", memory=_FIELDS, settings=_colliding_grid, bands=_own_band)
def by_colliding(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """For `frames` frames of `chairs` places, a user tries places at random, and reserves that of its first success.

    It tries `eagerness` places in the first frame, and `growth` times as many in the last. Then each pair of places has
    a slot of its own, where a collision tells both holders that the other is there.
    """
    state = records(memory, _STATE)[0]
    bands = slot.bands
    places = settings.chairs
    frame = places // bands
    round_slots = places // (2 * bands)
    reserved_at = settings.frames * frame
    counted_at = reserved_at + (places - 1) * round_slots
    confirmed_at = counted_at + places
    now = slot.now - int(state.start)

    has_failed = slot.sent and slot.heard != ACK
    if slot.sent and slot.heard == ACK and now <= reserved_at and not state.reservation:
        state.reservation = 1 + (now - 1) % frame * bands + slot.band
    elif has_failed and reserved_at < now <= counted_at:
        state.others += 1
        state.rank += state.partner < state.reservation
    elif has_failed and now > counted_at:
        state.trouble = 1
    if now == confirmed_at and (state.trouble or not state.reservation):
        state.start = slot.now
        state.others = state.rank = state.trouble = 0
        now = 0

    place = int(state.reservation) - 1
    if place < 0 and now < reserved_at:
        chance = min(settings.eagerness / frame * settings.growth ** (now / reserved_at), 0.7)
        state.band = int(slot.random / chance * bands) % bands  # given that it sends, draw / chance is uniform
        return slot.random < chance
    if place < 0:  # it was left out, and jams band 0 once the turns begin
        state.band = 0
        return now >= counted_at
    if now < reserved_at:
        state.band = place % bands
        return now % frame == place // bands
    if now < counted_at:
        partner, table = _match(place, (now - reserved_at) // round_slots, places)
        state.partner = 1 + partner
        state.band = table % bands
        return (now - reserved_at) % round_slots == table // bands
    step = 1 if now < confirmed_at else bands  # at first all pass through band 0, where a jam would be
    place_in_line = (int(state.rank) - step * now) % max(int(state.others) + 1, bands)
    state.band = min(place_in_line, bands - 1)
    return place_in_line < bands


def _listening_grid(scenario: Scenario) -> Grid:
    return {"chairs": _places(scenario, (1.1, 1.0, 1.2), 1), "frames": [6, 4, 5, 7], "counts": [1, 0, 2, 3]}


def _note_place(slot: Slot, state: Any, scores: FloatArray, place: int, is_reserving: bool) -> None:
    """Score the last slot's place, which is taken if above 0, and estimate how many users still contend."""
    score = scores[place]
    if is_reserving and score < 0:
        change = _COLLISION_ADDS if slot.heard == COLLISION else -1.0
        state.contenders = max(state.contenders + change, 1.0)
    if state.reservation == place + 1:
        state.trouble = 0 if slot.heard == ACK else state.trouble + 1
        if state.trouble >= 2 and score <= 0:  # the ACK that gave it the place was misheard
            state.reservation = state.trouble = 0
    elif slot.sent and slot.heard == ACK:
        state.reservation = place + 1
    scores[place] = max(score + (slot.heard == ACK) - (slot.heard == IDLE), -1.0)


@protocol(name="census", memory=lambda scenario, settings: _FIELDS + settings["chairs"], settings=_listening_grid)
def by_listening(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """For `frames` frames of `chairs` slots, users without a reservation contend for the slots that sound free.

    For `counts` more frames only the holders send, and all listen for which slots are taken.
    """
    state = records(memory, _STATE)[0]
    scores = memory[_FIELDS:]
    places = settings.chairs
    reserved_at = settings.frames * places
    counted_at = (settings.frames + settings.counts) * places
    alarm_at = counted_at + 3 * places
    confirmed_at = alarm_at + _ALARM_SLOTS
    now = slot.now - int(state.start)

    if slot.now == 0:
        scores[:] = -1.0
        state.contenders = places / 2
    elif now <= counted_at:
        _note_place(slot, state, scores, (now - 1) % places, now <= reserved_at)
    elif now <= alarm_at and slot.sent:
        state.trouble += -1 if slot.heard == ACK else 1
    elif alarm_at < now <= confirmed_at:
        state.alarms += slot.heard == COLLISION
    if now == confirmed_at and 2 * state.alarms > _ALARM_SLOTS:
        state.start = slot.now
        state.alarms = state.trouble = 0
        state.contenders = 1
        now = 0

    place = int(state.reservation) - 1
    if now < counted_at:
        may_contend = place < 0 and now < reserved_at and scores[now % places] < 0
        return now % places == place or (may_contend and slot.random * state.contenders < 0.9)
    if now == counted_at:
        state.others = state.rank = state.trouble = 0
        for other in range(places):
            if other != place and scores[other] > 0:
                state.others += 1
                state.rank += other < place
    raises_the_alarm = alarm_at <= now < confirmed_at and (place < 0 or state.trouble > 0)
    if raises_the_alarm:
        return True
    return place >= 0 and (now - counted_at) % (int(state.others) + 1) == state.rank
