"""The features by name. Each follows from one small count, so it is written as a table."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from aloha_env.dynamics.fields import observation_fields
from aloha_env.dynamics.layout import ACK, COLLISION, IDLE
from aloha_env.errors import AlohaError, unknown
from aloha_env.features.cycles import RECENT_OUTCOMES, CycleCounts, cycle_tables, one_hot
from aloha_env.features.devices import DeviceCounts, device_tables
from aloha_env.features.experience import LONGEST_QUEUE, LONGEST_WAIT, Counts, round_slots
from aloha_env.features.frames import FAILED, FRAME_INPUTS, NO_PACKET, OUTCOMES, SUCCEEDED, FrameCounts, frame_tables
from aloha_env.objectives import objective_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.turns import TurnRule
from aloha_env.scenarios.user import User
from aloha_env.support.arrays import Array, FloatArray

NOISE_LEVELS = 256
_WAITS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128)
NEED_A_KNOWN_NETWORK = ("own_turn", "until_turn", "own_poll", "until_poll", "load", "strength")
INPUTS = (
    "bias",
    *("heard_idle", "heard_ack", "heard_collision", "succeeded", "failed"),
    *("has_packet", "queue", "waited", "noise", "channel"),
    *NEED_A_KNOWN_NETWORK,
    *FRAME_INPUTS,
)
"""Those that a cell gets by default, where they tell something."""
MORE_INPUTS = tuple(name for inputs in (*cycle_tables(), *device_tables()) for name in inputs)
"""It can have these too, at some cost in speed."""
COUNTS = (
    *Counts._fields,
    *("may_start", "band", "noise"),
    *FrameCounts._fields,
    *CycleCounts._fields,
    *DeviceCounts._fields,
    *(f"recent[{chances_ago}]" for chances_ago in range(RECENT_OUTCOMES)),
)
"""The names of the counts of `all_tables`."""


@lru_cache(maxsize=8)
def input_tables(scenario: Scenario, rule: TurnRule | None = None) -> Counts:
    """For each count: its inputs by name, with a value for each value of the count."""
    outcomes = {"heard_idle": IDLE, "heard_ack": ACK, "heard_collision": COLLISION}
    outcomes |= {"succeeded": SUCCEEDED, "failed": FAILED}
    queues = np.arange(min(scenario.buffer_size, LONGEST_QUEUE) + 1)
    waits = np.arange(LONGEST_WAIT + 1)
    at_least = np.take(_WAITS, np.searchsorted(_WAITS, waits, side="right") - 1)
    places = np.arange(round_slots(scenario, rule))
    return Counts(
        outcome={name: np.arange(len(outcomes)) == outcome for name, outcome in outcomes.items()},
        queue={"bias": queues >= 0, "has_packet": queues > 0, "queue": queues / (queues + 3)},
        waited={"waited": np.log2(1 + waits) / 4} | {f"wait={low}": at_least == low for low in _WAITS},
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


@lru_cache(maxsize=8)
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


def all_tables(scenario: Scenario, rule: TurnRule | None = None) -> list[dict[str, Array]]:
    """For each count, in the order of `tracker._write_counts`: its features, with a value for each of its own."""
    outcomes = np.arange(NO_PACKET + 1)
    return [
        *input_tables(scenario, rule),
        {"may_start": np.arange(2)},
        one_hot("band", range(scenario.bands)),
        {"noise": np.linspace(-1, 1, NOISE_LEVELS)},
        *frame_tables(),
        *cycle_tables(),
        *device_tables(),
        *(
            {f"outcome[{chances_ago}]={name}": outcomes == outcome for name, outcome in OUTCOMES.items()}
            for chances_ago in range(RECENT_OUTCOMES)
        ),
    ]


def default_features(scenario: Scenario) -> list[str]:
    """A cell's inputs but its noise, and for fixed packets the narrow counts of cycles."""
    left_out = ("noise", *FRAME_INPUTS * (not objective_of(scenario).wants_regular_service))
    names = [name for name in telling_inputs(scenario) if name not in left_out]
    names += ["may_start"] * (not scenario.is_slotted) + ["band"] * (scenario.bands > 1)
    if scenario.has_fixed_packets:
        names += ["cycle_turns", "turns_over_cycle", "failures"]
    if scenario.has_fixed_packets and scenario.feedback != "ack":
        names += ["cycle_acks", "acks_over_cycle", "idle_run", "place"]
    return names + device_features(scenario)


def device_features(scenario: Scenario) -> list[str]:
    """Those of `devices.py` that tell something in this scenario."""
    observed = observation_fields(scenario).names
    names = ["time_left", "slots_left"] * ("slots_left" in observed)
    return names + ["tries"] * ("gave_up" in observed) + ["turn_place=0"] * scenario.keeps_time_by_acks


def chosen_features(scenario: Scenario, names: Sequence[str]) -> tuple[str, ...]:
    """A name without its "=value" or "[place]" stands for all of those, and "default" for `default_features`."""
    if isinstance(names, str) or not isinstance(names, Sequence) or not names:
        raise AlohaError(f'Give a list of the features\' names, such as ["default", "outcome"], not {names!r}.')
    meanings: dict[str, list[str]] = {}
    for name in (name for features in all_tables(scenario) for name in features):
        for key in {name, name.partition("=")[0], name.partition("[")[0]}:
            meanings.setdefault(key, []).append(name)
    chosen = []
    for name in (each for given in names for each in (default_features(scenario) if given == "default" else [given])):
        if name not in meanings:
            raise unknown("feature", name, sorted(key for key in meanings if key.isidentifier()))
        if name in NEED_A_KNOWN_NETWORK:
            scenario.require_known(f"The feature {name}", "a user's index or the other users' traffic")
        chosen += meanings[name]
    return tuple(dict.fromkeys(chosen))
