"""ECA for a user who knows nothing of its network. It finds out whether it has hidden neighbours, and a backlog.

A tick is a chance to start, or among hidden users a whole turn since the last ACK.
"""

import math
from typing import Any

from aloha_env.agents.protocols.decisions import Slot, second_draw
from aloha_env.baselines.protocols.definition import Grid, protocol, with_stored_settings
from aloha_env.baselines.protocols.tuning import between
from aloha_env.dynamics.fields import ACK, IDLE
from aloha_env.errors import does_not_apply
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import inlined, records

_KEPT_TICKS = 64
_REMEMBERED_ACKS = 24
_REMEMBERED_TICKS = 12


class _State:
    clock: Real  # of its last chance
    turn: Real  # likewise
    tick: Real
    unheard: Real  # the share of recent ACKs whose packets it did not hear
    pressure: Real  # the share of recent ticks that were in use
    streak: Real  # its successes since its queue was empty
    failures: Real  # in a row
    due: Real  # the tick that it holds, or 0


_STATE = record_type(_State)
_FIELDS = field_count(_STATE)


def _grid(scenario: Scenario) -> Grid:
    if not scenario.senses:
        raise does_not_apply("wary-eca", scenario, "it needs carrier sense")
    if len({*map(scenario.packet_slots_of, scenario.drawn_kinds)}) > 1:
        reason = "to tell hidden users by the time, it needs packets that are equally long"
        raise does_not_apply("wary-eca", scenario, reason)
    return {
        "turn": scenario.turn_slots,
        "suspicion": between(0.04, 0.14),  # the share of unheard packets from which it takes whole turns
        "deep": between(2, 3),  # so many packets in its queue are a backlog
        "long": between(3, 20),  # and so are that many successes in a row
        # Each of the rest has a twin for whole turns. The ticks from a success to the next try:
        "cycle": between(16, 40),
        "hidden_cycle": between(8, 18),
        # That it holds on to its tick after one failure.
        "keep": between(0.5, 1.0),
        "hidden_keep": between(0.4, 1.0),
        # Without a backlog: that it tries in a tick, at first, after a success and after a failure.
        "first": between(0.1, 0.8),
        "hidden_first": between(0.5, 1.0),
        "again": between(0.05, 0.8),
        "hidden_again": between(0.04, 0.8),
        "retry": between(0.1, 0.5),
        "hidden_retry": between(0.1, 0.5),
        # With a backlog: that it tries a tick that was free a cycle ago, and a factor for one that was not.
        "join": between(0.05, 0.7),
        "hidden_join": between(0.2, 0.8),
        "grab": between(0.01, 0.5),
        "hidden_grab": between(0.005, 0.3),
        # How much the pressure deters it.
        "caution": between(0.0, 4.0),
        "hidden_caution": between(0.0, 1.5),
    }


@inlined
def _listen(state: Any, slot: Slot, used: FloatArray, settings: Any) -> None:
    """An ACK that comes sooner than a turn after its last chance ends a packet that it did not hear."""
    if slot.heard == ACK and not slot.sent:
        was_unheard = slot.clock - state.clock < settings.turn
        state.unheard += (was_unheard - state.unheard) / _REMEMBERED_ACKS
    state.clock = slot.clock
    if slot.heard != IDLE and not slot.sent:
        used[int(state.tick) % _KEPT_TICKS] = 1


@inlined
def _pass_ticks(state: Any, used: FloatArray, ticks: int) -> None:
    for _ in range(ticks):
        state.pressure += (used[int(state.tick) % _KEPT_TICKS] - state.pressure) / _REMEMBERED_TICKS
        state.tick += 1
        used[int(state.tick) % _KEPT_TICKS] = 0


@inlined
def _chance(state: Any, has_backlog: bool, was_used: bool, is_hidden: bool, settings: Any) -> float:
    """For a user who holds no tick."""
    if has_backlog:
        chance = settings.hidden_join if is_hidden else settings.join
        chance *= (settings.hidden_grab if is_hidden else settings.grab) if was_used else 1.0
    elif state.failures:
        chance = settings.hidden_retry if is_hidden else settings.retry
    elif state.streak:
        chance = settings.hidden_again if is_hidden else settings.again
    else:
        chance = settings.hidden_first if is_hidden else settings.first
    caution = settings.hidden_caution if is_hidden else settings.caution
    return float(chance * math.exp(-caution * state.pressure))


@protocol(name="wary-eca", memory=_FIELDS + _KEPT_TICKS, settings=_grid)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """With a backlog, send a cycle after each success. Otherwise try at random, and a lone packet almost at once."""
    state = records(memory, _STATE)[0]
    used = memory[_FIELDS:]
    _listen(state, slot, used, settings)
    is_hidden = state.unheard > settings.suspicion
    cycle = min(settings.hidden_cycle if is_hidden else settings.cycle, _KEPT_TICKS - 1)
    has_backlog = slot.queue >= settings.deep or state.streak >= settings.long
    if not slot.queue:
        state.streak = state.failures = state.due = 0
    elif slot.sent and slot.heard == ACK:
        state.streak += 1
        state.failures = 0
        state.due = (state.tick + cycle) * has_backlog
    elif slot.sent:
        keep = settings.hidden_keep if is_hidden else settings.keep
        stays = state.due > 0 and not state.failures and second_draw(slot) < keep
        state.failures += 1
        state.due = (state.tick + cycle) * stays

    turn = slot.turn_clock // settings.turn
    _pass_ticks(state, used, int(turn - state.turn) if is_hidden else 1)
    state.turn = turn
    if not slot.queue or (is_hidden and slot.turn_clock % settings.turn):
        return False
    if state.due:
        return bool(state.tick >= state.due)
    was_used = used[int(state.tick - cycle) % _KEPT_TICKS] > 0
    return slot.random < _chance(state, has_backlog, was_used, is_hidden, settings)


wary_eca = with_stored_settings(rule)
