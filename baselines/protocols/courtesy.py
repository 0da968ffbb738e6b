"""Newcomers beside legacy users: listen first, count each other, and then take a fair part of the free slots."""

import math
from typing import Any

from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import Grid, protocol, require_small_and_saturated
from aloha_env.dynamics.layout import ACK, IDLE
from aloha_env.errors import NotApplicableError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray

_LONGEST_FRAME = 12
# From _IDLE_SLOTS on: for each frame and each of its phases, how often it was idle. Then, for each chair, a score.
_FRAME, _RIVALS, _QUIET, _CHAIR, _OTHERS, _RANK, _FAILURES, _IDLE_SLOTS = range(8)
_SCORES = _IDLE_SLOTS + _LONGEST_FRAME * (_LONGEST_FRAME + 1) // 2
_MISHEARD = 0.01
_GOLDEN, _SILVER = (5**0.5 - 1) / 2, 2**0.5 - 1  # their multiples fall evenly, and in step with no frame


def _grid(scenario: Scenario) -> Grid:
    require_small_and_saturated(scenario, "courtesy")
    if scenario.bands > 1:
        raise NotApplicableError(f"courtesy does not apply to {scenario.name}: it listens to one band.")
    chairs, care = scenario.num_agents, 1 if scenario.is_family else 8  # in a long run, time spent at the start is free
    return {
        "chairs": chairs,
        "listen": [care * slots for slots in (120, 80, 180)],
        "seat": [care * rounds * chairs for rounds in (20, 10, 15, 30)],
        "count": [care * rounds * chairs for rounds in (6, 3, 10)],
        "chance": [0.3, 0.15, 0.5],
        "each": 0.22 if scenario.objective != "throughput" else 1e9,
    }


def _first_phase(frame: int) -> int:
    return _IDLE_SLOTS + frame * (frame - 1) // 2


def _is_reserved(memory: FloatArray, frame: int, phase: int, listened: int) -> bool:
    return memory[_first_phase(frame) + phase] < 0.12 * listened / frame


def _explain(memory: FloatArray, listened: int, each: float) -> None:
    """Keep the frame that best explains the idle slots, as phases that a TDMA user holds and others that are free."""
    best = -math.inf
    for frame in range(1, _LONGEST_FRAME + 1):
        free, free_idle, fit = 0.0, 0.0, -0.7 * frame
        for phase in range(frame):
            slots, idle = (listened - phase - 1) // frame + 1, memory[_first_phase(frame) + phase]
            if _is_reserved(memory, frame, phase, listened):
                fit += idle * math.log(_MISHEARD)
            else:
                free, free_idle = free + slots, free_idle + idle
        quiet = (free_idle + 0.5) / (free + 1)
        fit += free_idle * math.log(quiet) + (free - free_idle) * math.log(1 - quiet)
        if fit > best and free:
            best, memory[_FRAME], memory[_QUIET] = fit, frame, quiet
    memory[_RIVALS] = 0.0 if memory[_QUIET] > 0.94 or each > 1 else max(-math.log(memory[_QUIET]) / each, 1.0)


@protocol(
    name="courtesy", memory=lambda scenario, settings: _SCORES + settings["chairs"], settings=_grid, feedback="ternary"
)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """`listen` for a TDMA user's slots, and for ALOHA users, each of whom is taken to fill about `each` of the slots.

    The other slots are dealt out to `chairs`. For `seat` slots a user tries them with the probability `chance`, and
    keeps that of its first success. For `count` more, a chair that is seldom idle counts as taken. Then each agent
    sends in as many free slots as it leaves to each ALOHA user.
    """
    now, seated_at = slot.now, settings.listen + settings.seat
    for frame in range(1, _LONGEST_FRAME + 1 if 0 < now <= settings.listen else 0):
        memory[_first_phase(frame) + (now - 1) % frame] += slot.heard == IDLE
    if now == settings.listen:
        _explain(memory, now, settings.each)
    if now < settings.listen:
        return False
    frame, counted_at = max(int(memory[_FRAME]), 1), seated_at + settings.count
    if settings.listen < now <= counted_at and not _is_reserved(memory, frame, (now - 1) % frame, settings.listen):
        last = int((now - 1) * _GOLDEN % 1 * settings.chairs)
        evidence = math.log(_MISHEARD / memory[_QUIET]) if slot.heard == IDLE else -math.log(1.01 - memory[_QUIET])
        memory[_SCORES + last] = min(max(memory[_SCORES + last] + evidence, -5.0), 12.0)
        if slot.sent and slot.heard == ACK and not memory[_CHAIR]:
            memory[_CHAIR] = 1 + last
    if slot.sent:
        memory[_FAILURES] = 0 if slot.heard == ACK else memory[_FAILURES] + 1
    if memory[_FAILURES] * memory[_QUIET] > (3 if now < seated_at else 12) and slot.random < 0.3:  # it shares a chair
        memory[_CHAIR], memory[_FAILURES] = 0, 0
    if now == counted_at:
        for chair in range(settings.chairs):
            if chair + 1 != memory[_CHAIR] and memory[_SCORES + chair] > 0:
                memory[_OTHERS], memory[_RANK] = memory[_OTHERS] + 1, memory[_RANK] + (chair + 1 < memory[_CHAIR])
    if _is_reserved(memory, frame, now % frame, settings.listen):
        return False
    if now < counted_at:
        chair = int(now * _GOLDEN % 1 * settings.chairs)
        tries = (
            not memory[_CHAIR]
            and now < seated_at
            and slot.random < settings.chance * (1 if memory[_SCORES + chair] < 6 else 0.25)
        )
        return tries or chair + 1 == memory[_CHAIR]
    agents = memory[_OTHERS] + 1
    if not memory[_CHAIR]:
        return slot.random * (agents + memory[_RIVALS]) < 1
    return int(now * _GOLDEN % 1 * agents) == memory[_RANK] and now * _SILVER % 1 * (agents + memory[_RIVALS]) < agents


courtesy = rule.tuned
