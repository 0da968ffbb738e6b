"""Round robin among users who come and go. The order of one round's ACKs is the order of the next round."""

from typing import Any

from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import Grid, protocol
from aloha_env.baselines.protocols.turns import TurnState, begins_a_turn, turn_length
from aloha_env.dynamics.fields import ACK, IDLE
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import inlined, records


class _State(TurnState):
    # Of this round.
    members: Real
    turns: Real
    acks: Real
    empty_turns: Real  # in a row
    # Its own places count from 1, and 0 is none.
    place: Real
    next_place: Real
    reluctance: Real  # to join: 1 minus the probability that it tries in a round


_STATE = record_type(_State)


def _grid(scenario: Scenario) -> Grid:
    return {
        "turn": turn_length(scenario, "rounds"),
        "hidden": int(bool(scenario.hidden)),
        "gap": [3, 1, 2, 4],
        "slack": [0, 1],
        "caution": [0.7, 0.5],
        "recovery": [1.5, 1.2],
    }


@inlined
def _count_turn(state: Any, settings: Any) -> None:
    """Hidden users disagree on collisions. So they go by ACKs alone, and any other turn is empty."""
    if state.sent and state.heard == ACK:
        state.next_place = state.acks + 1
        state.reluctance = 0.0
    elif state.sent and state.turns >= state.members:
        state.reluctance = 1 - (1 - state.reluctance) * settings.caution
    is_empty = state.heard != ACK if settings.hidden else state.heard == IDLE
    state.turns += 1
    state.acks += state.heard == ACK
    state.empty_turns = state.empty_turns + 1 if is_empty else 0


@inlined
def _round_is_over(state: Any, settings: Any) -> bool:
    """A user who has lost count falls into step again at the next long gap."""
    all_had_their_turn = state.turns >= state.members + settings.gap
    return bool(state.empty_turns >= settings.gap + (0 if all_had_their_turn else settings.slack))


@inlined
def _begin_round(state: Any, settings: Any) -> None:
    state.members = state.acks
    state.place = state.next_place
    state.next_place = state.turns = state.acks = state.empty_turns = 0
    if not state.sent:
        state.reluctance = max(1 - (1 - state.reluctance) * settings.recovery, 0.0)


@protocol(name="rounds", memory=field_count(_STATE), settings=_grid, feedback="ternary")
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Members send in their order. Then newcomers try at random, until `gap` empty turns in a row end the round."""
    state = records(memory, _STATE)[0]
    if not begins_a_turn(state, slot, settings.turn):
        return False
    if slot.now:
        _count_turn(state, settings)
    if _round_is_over(state, settings):
        _begin_round(state, settings)
    if not slot.queue:
        state.place = state.next_place = state.reluctance = 0
        return False
    if state.turns < state.members:
        return state.place == state.turns + 1
    turns_left = settings.gap - min(state.empty_turns, state.turns - state.members)
    return not state.next_place and slot.random * turns_left < 1 - state.reluctance


rounds = rule.tuned
