"""What a cell sees. Each input but the noise follows from one small count, so it is written as a table."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from aloha_env.agents.cells.frames import FAILED, FRAME_INPUTS, SUCCEEDED
from aloha_env.dynamics.layout import ACK, COLLISION, IDLE
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User
from aloha_env.support.arrays import FloatArray

LONGEST_QUEUE = 63
LONGEST_WAIT = 255


class Counts(NamedTuple):
    """What a user knows at the start of a slot. `input_tables` fills the same fields with a table for each count."""

    outcome: Any
    """What it heard if it was silent in the last slot, or else `SUCCEEDED` or `FAILED`."""
    queue: Any
    waited: Any
    """Slots with a packet and without a success."""
    until_turn: Any
    """Slots until a round robin comes to it."""
    until_poll: Any
    """The same for a round robin that stands still while packets get through."""
    channel: Any
    """Its channel state, after the states of all earlier kinds of user."""


NEED_A_KNOWN_NETWORK = ("own_turn", "until_turn", "own_poll", "until_poll", "load", "strength")
INPUTS = (
    "bias",
    *("heard_idle", "heard_ack", "heard_collision", "succeeded", "failed"),
    *("has_packet", "queue", "waited", "noise", "channel"),
    *NEED_A_KNOWN_NETWORK,
    *FRAME_INPUTS,
)


def round_slots(scenario: Scenario) -> int:
    return math.ceil(scenario.num_agents / scenario.bands)


@lru_cache(maxsize=8)
def input_tables(scenario: Scenario) -> Counts:
    """For each count: its inputs by name, with a value for each value of the count."""
    outcomes = {"heard_idle": IDLE, "heard_ack": ACK, "heard_collision": COLLISION}
    outcomes |= {"succeeded": SUCCEEDED, "failed": FAILED}
    queues = np.arange(min(scenario.buffer_size, LONGEST_QUEUE) + 1)
    waits = np.arange(LONGEST_WAIT + 1)
    places = np.arange(round_slots(scenario))
    return Counts(
        outcome={name: np.arange(len(outcomes)) == outcome for name, outcome in outcomes.items()},
        queue={"bias": queues >= 0, "has_packet": queues > 0, "queue": queues / (queues + 3)},
        waited={"waited": np.log2(1 + waits) / 4},
        until_turn={"own_turn": places == 0, "until_turn": places / len(places)},
        until_poll={"own_poll": places == 0, "until_poll": places / len(places)},
        channel=_channel_inputs(scenario),
    )


def _channel_inputs(scenario: Scenario) -> dict[str, FloatArray]:
    channels = [kind.channel for kind in scenario.kinds]
    states = [channel.num_states for channel in channels]
    rates = np.array([kind.arrival_rate for kind in scenario.kinds])
    gains = np.array([channel.stationary @ channel.gains for channel in channels])
    quantiles = [2 * channel.stationary.cumsum() - channel.stationary - 1 for channel in channels]
    return {
        "channel": np.concatenate(quantiles),
        "load": _against_the_agents(rates, scenario).repeat(states),
        "strength": _against_the_agents(gains, scenario).repeat(states),
    }


def _against_the_agents(of_kinds: FloatArray, scenario: Scenario) -> FloatArray:
    mean = of_kinds[scenario.kind_of_user[scenario.agents]].mean()
    return np.log(np.maximum(of_kinds / mean, 0.01)) if mean else np.zeros(len(of_kinds))


def _kinds_of_agent(scenario: Scenario) -> set[User]:
    """For a family, those of some draws."""
    return {kind for network in scenario.networks(np.arange(32)) for kind in network.kinds if not kind.legacy}


def has_arrivals(scenario: Scenario) -> bool:
    return any(kind.traffic.has_rate for kind in _kinds_of_agent(scenario))


def telling_inputs(scenario: Scenario) -> tuple[str, ...]:
    """Those that can tell a user something in this scenario."""
    agents = _kinds_of_agent(scenario)
    has_queues = has_arrivals(scenario)
    hears_others = scenario.feedback != "ack"
    takes_turns = scenario.is_known and scenario.has_fixed_packets and round_slots(scenario) > 1
    can_poll = takes_turns and has_queues and scenario.has_common_feedback
    is_telling = {
        "heard_ack": hears_others,
        "heard_collision": hears_others,
        "has_packet": has_queues or any(kind.traffic.share_on < 1 for kind in agents),
        "queue": has_queues and scenario.buffer_size > 1,
        "waited": scenario.has_fixed_packets,  # it would not carry over from an accelerated scenario
        "noise": not (hears_others or scenario.is_known),  # it would blur what users agree on
        "channel": any(kind.channel.num_states > 1 for kind in agents),
        "mid_turn": scenario.common_turn > 1,
        "own_turn": takes_turns,
        "until_turn": takes_turns,
        "own_poll": can_poll,
        "until_poll": can_poll,
        "load": scenario.is_known and len({kind.arrival_rate for kind in agents}) > 1,
        "strength": scenario.is_known and len({kind.channel for kind in agents}) > 1,
    }
    is_telling |= {name: hears_others for name in FRAME_INPUTS if name.startswith(("ack", "collision"))}
    is_telling |= {name: is_telling["has_packet"] for name in FRAME_INPUTS if name.startswith("no_packet")}
    return tuple(name for name in INPUTS if is_telling.get(name, True))
