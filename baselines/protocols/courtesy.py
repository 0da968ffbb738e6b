"""Newcomers beside legacy users: listen first, count each other, and then take a fair part of the free slots."""

import math
from typing import Any

from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import Grid, protocol, require_small_and_saturated
from aloha_env.dynamics.fields import ACK, IDLE
from aloha_env.errors import does_not_apply
from aloha_env.objectives import objective_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import records

_LONGEST_FRAME = 12
_MISHEARD = 0.01
_RESERVED_BELOW = 0.12  # a phase that is idle more seldom belongs to a TDMA user
_COST_OF_A_PHASE = 0.7  # in log likelihood, so that a frame beats its own multiples
# The multiples of these fall evenly on [0, 1), and in step with no frame.
_GOLDEN = (5**0.5 - 1) / 2
_SILVER = 2**0.5 - 1


class _State:
    frame: Real  # of the TDMA user
    rivals: Real  # an estimate of the ALOHA users
    quiet: Real  # the share of the free slots that were idle
    reservation: Real  # counts from 1, and 0 means none
    others: Real  # how many agents it has counted
    rank: Real  # how many of those come before it
    failures: Real  # in a row


_STATE = record_type(_State)
_FIELDS = field_count(_STATE)
# After those, for each frame and each of its phases, how often it was idle. Then a score for each place.
_SCORES = _FIELDS + _LONGEST_FRAME * (_LONGEST_FRAME + 1) // 2


def _grid(scenario: Scenario) -> Grid:
    require_small_and_saturated(scenario, "courtesy")
    if scenario.bands > 1:
        raise does_not_apply("courtesy", scenario, "it listens to one band")
    chairs = scenario.num_agents
    care = 8 if scenario.is_known else 1  # in a long run, time spent at the start is free
    return {
        "chairs": chairs,
        "listen": [care * slots for slots in (120, 80, 180)],
        "seat": [care * rounds * chairs for rounds in (20, 10, 15, 30)],
        "count": [care * rounds * chairs for rounds in (6, 3, 10)],
        "chance": [0.3, 0.15, 0.5],
        "each": 0.22 if objective_of(scenario).serves_every_user else 1e9,
    }


def _idle_counts(memory: FloatArray, frame: int) -> FloatArray:
    """By phase."""
    first = _FIELDS + frame * (frame - 1) // 2
    return memory[first : first + frame]


def _is_tdmas(memory: FloatArray, frame: int, now: int, listened: int) -> bool:
    return _idle_counts(memory, frame)[now % frame] < _RESERVED_BELOW * listened / frame


def _fit_neighbours(state: Any, memory: FloatArray, listened: int, each: float) -> None:
    """Keep the frame that best explains the idle slots, as phases that a TDMA user holds and others that are free."""
    best = -math.inf
    for frame in range(1, _LONGEST_FRAME + 1):
        free = free_idle = 0.0
        log_likelihood = -_COST_OF_A_PHASE * frame
        for phase, idle in enumerate(_idle_counts(memory, frame)):
            if _is_tdmas(memory, frame, phase, listened):
                log_likelihood += idle * math.log(_MISHEARD)
            else:
                free += (listened - phase - 1) // frame + 1
                free_idle += idle
        quiet = (free_idle + 0.5) / (free + 1)
        log_likelihood += free_idle * math.log(quiet) + (free - free_idle) * math.log(1 - quiet)
        if log_likelihood > best and free:
            best = log_likelihood
            state.frame = frame
            state.quiet = quiet
    has_rivals = state.quiet <= 0.94 and each <= 1
    state.rivals = max(-math.log(state.quiet) / each, 1.0) if has_rivals else 0.0


def _place_of(now: int, places: float) -> int:
    """Slots are dealt out to the places evenly, whatever the TDMA user's frame."""
    return int(now * _GOLDEN % 1 * places)


def _note_place(slot: Slot, state: Any, scores: FloatArray, place: int) -> None:
    """A score is the log odds that the last slot's place is taken."""
    evidence = math.log(_MISHEARD / state.quiet) if slot.heard == IDLE else -math.log(1.01 - state.quiet)
    scores[place] = min(max(scores[place] + evidence, -5.0), 12.0)
    if slot.sent and slot.heard == ACK and not state.reservation:
        state.reservation = 1 + place


def _count_others(state: Any, scores: FloatArray) -> None:
    for place, score in enumerate(scores):
        if place + 1 != state.reservation and score > 0:
            state.others += 1
            state.rank += place + 1 < state.reservation


@protocol(
    name="courtesy", memory=lambda scenario, settings: _SCORES + settings["chairs"], settings=_grid, feedback="ternary"
)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """`listen` for a TDMA user's slots, and for ALOHA users, each of whom is taken to fill about `each` of the slots.

    The other slots are dealt out to `chairs` places. For `seat` slots a user tries them with the probability `chance`,
    and reserves that of its first success. For `count` more, a place that is seldom idle counts as taken. Then each
    agent sends in as many free slots as it leaves to each ALOHA user.
    """
    state = records(memory, _STATE)[0]
    scores = memory[_SCORES:]
    now = slot.now
    reserved_at = settings.listen + settings.seat
    counted_at = reserved_at + settings.count

    if 0 < now <= settings.listen and slot.heard == IDLE:
        for frame in range(1, _LONGEST_FRAME + 1):
            _idle_counts(memory, frame)[(now - 1) % frame] += 1
    if now == settings.listen:
        _fit_neighbours(state, memory, now, settings.each)
    if now < settings.listen:
        return False

    frame = max(int(state.frame), 1)
    if settings.listen < now <= counted_at and not _is_tdmas(memory, frame, now - 1, settings.listen):
        _note_place(slot, state, scores, _place_of(now - 1, settings.chairs))
    if slot.sent:
        state.failures = 0 if slot.heard == ACK else state.failures + 1
    seems_shared = state.failures * state.quiet > (3 if now < reserved_at else 12)
    if seems_shared and slot.random < 0.3:
        state.reservation = state.failures = 0
    if now == counted_at:
        _count_others(state, scores)

    if _is_tdmas(memory, frame, now, settings.listen):
        return False
    if now < counted_at:
        place = _place_of(now, settings.chairs)
        chance = settings.chance * (1 if scores[place] < 6 else 0.25)  # less where it is surely taken
        contends = not state.reservation and now < reserved_at and slot.random < chance
        return contends or place + 1 == state.reservation
    agents = state.others + 1
    if not state.reservation:
        return slot.random * (agents + state.rivals) < 1
    is_for_agents = now * _SILVER % 1 * (agents + state.rivals) < agents
    return is_for_agents and _place_of(now, agents) == state.rank


courtesy = rule.tuned
