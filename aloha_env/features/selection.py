"""Which features a policy gets, their tables, and compiled code that finds their rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from aloha_env.dynamics.chances import access_of
from aloha_env.dynamics.fields import observation_fields
from aloha_env.dynamics.state import Listener
from aloha_env.errors import AlohaError, NotApplicableError, unknown, whole_number
from aloha_env.features import counts
from aloha_env.objectives import objective_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.turns import TurnRule
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.compiled import inlined, signed

TIER_OF_FEATURE = {
    name: each.tier for each in counts.COUNTS if isinstance(each.features, dict) for name in each.features
}
"""Of those that are the same in every scenario. The others need only the basic counts."""
FRAME_INPUTS = tuple(name for name, tier in TIER_OF_FEATURE.items() if tier == counts.FRAMES)
NEED_A_KNOWN_NETWORK = ("own_turn", "until_turn", "own_poll", "until_poll", "load", "strength")
INPUTS = (
    "bias",
    *("heard_idle", "heard_ack", "heard_collision", "succeeded", "failed"),
    *("has_packet", "queue", "waited", "noise", "channel"),
    *NEED_A_KNOWN_NETWORK,
    *FRAME_INPUTS,
)
"""Those that a cell gets by default, where they tell something."""
MORE_INPUTS = tuple(name for name, tier in TIER_OF_FEATURE.items() if tier > counts.FRAMES)
"""It can have these too, at some cost in speed."""
Reader = Callable[[counts.Experience, Listener, counts.CountRules, Any], tuple[int, ...]]


def usual_frame(scenario: Scenario) -> int:
    """An even number of turns. Seldom are more users than that on a band at once."""
    shares = np.array([user.traffic.share_on for user in scenario.users])
    mean = shares.sum() / scenario.bands
    deviation = math.sqrt((shares * (1 - shares)).sum() / scenario.bands)
    return min(2 * math.ceil((mean + 1.5 * deviation) / 2), counts.LONGEST_FRAME)


def has_arrivals(scenario: Scenario) -> bool:
    return any(kind.traffic.has_rate for kind in scenario.drawn_kinds if not kind.legacy)


def telling_inputs(scenario: Scenario) -> tuple[str, ...]:
    """Those that can tell a user something in this scenario."""
    agents = [kind for kind in scenario.drawn_kinds if not kind.legacy]
    has_queues = has_arrivals(scenario)
    hears_others = scenario.feedback != "ack"
    takes_turns = scenario.is_known and scenario.has_fixed_packets and scenario.num_agents > scenario.bands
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
    """Those for real devices that tell something in this scenario."""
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


@dataclass(frozen=True)
class FeatureSet:
    """All that a policy file must say of its features. The tables follow from the scenario that it plays."""

    names: tuple[str, ...]
    frame: int
    whole_turns: bool = False
    turn_rule: TurnRule | None = None
    """That of the scenario which it was made for, if it has moved to one with another."""

    def rule(self, scenario: Scenario) -> TurnRule:
        return self.turn_rule or TurnRule.of(scenario)

    @property
    def reads_situations(self) -> bool:
        return any(TIER_OF_FEATURE.get(name) == counts.SITUATIONS for name in self.names)

    def tables(self, scenario: Scenario) -> list[counts.Features]:
        return _tables(scenario, self.rule(scenario))

    def count_rules(self, scenario: Scenario) -> counts.CountRules:
        rule = self.rule(scenario)
        common_turn = rule.common_turn(scenario)
        reads_place = any(name.startswith("turn_place") for name in self.names)
        return counts.CountRules(
            access=access_of(scenario, self.whole_turns, reads_place, rule, self.reads_situations),
            is_slotted=scenario.is_slotted,
            round_slots=rule.round_slots(scenario),
            common_turn=common_turn,
            frame=self.frame * any(name in FRAME_INPUTS for name in self.names),
            follows_acks=(rule.by_acks or (self.whole_turns and common_turn > 1)) and not scenario.is_slotted,
        )

    def start(self, experiences: Array, scenario: Scenario, users: IntArray) -> None:
        """Fill in zeroed records of `Experience`. `users` holds the index of each one's user, or broadcasts to that."""
        first_states = np.cumsum([0, *(kind.channel.num_states for kind in scenario.kinds)])
        first_turns = np.searchsorted(scenario.agents, users) // scenario.bands * scenario.is_known
        experiences["first_state"] = first_states[scenario.kind_of_user[users]]
        experiences["until_turn"] = np.minimum(first_turns + 1, self.rule(scenario).round_slots(scenario))
        experiences["until_poll"] = experiences["until_turn"]
        experiences["clock"] = -1


def check_features(features: FeatureSet, scenario: Scenario) -> None:
    whole_number("frame", features.frame, 2, counts.LONGEST_FRAME)
    try:
        if chosen_features(scenario, features.names) != features.names:
            raise AlohaError("Each feature must be named once, and in full.")
    except AlohaError as error:
        raise NotApplicableError(f"{scenario.name} cannot supply the features. {error}") from error


def all_tables(scenario: Scenario) -> list[counts.Features]:
    """The features of each of `COUNTS`, and then those of each recent outcome."""
    return _tables(scenario, TurnRule.of(scenario))


@lru_cache(maxsize=8)
def _tables(scenario: Scenario, rule: TurnRule) -> list[counts.Features]:
    own = [
        each.features if isinstance(each.features, dict) else each.features(scenario, rule) for each in counts.COUNTS
    ]
    names = [f"outcome[{chances_ago}]={{}}" for chances_ago in range(counts.RECENT_OUTCOMES)]
    return own + [counts.outcome_features(name) for name in names]


def range_of(features: counts.Features) -> int:
    """How many values their count takes."""
    return len(next(iter(features.values())))


def row_reader(places: Sequence[int]) -> Reader:
    """Compiled code that gives a row for each of these `COUNTS`: its value, after its entry in `first_rows`."""
    if len(places) == 1:
        place = places[0]
        value = _COMPILED_VALUES[place]
        return inlined(lambda own, user, rules, first_rows: (first_rows[place] + signed(value(own, user, rules)),))
    earlier = row_reader(places[: len(places) // 2])  # by halves, since Numba's compiler recurses for each call
    later = row_reader(places[len(places) // 2 :])

    def read(own: counts.Experience, user: Listener, rules: counts.CountRules, first_rows: Any) -> tuple[int, ...]:
        return earlier(own, user, rules, first_rows) + later(own, user, rules, first_rows)

    return inlined(read)


_COMPILED_VALUES = [inlined(each.value) for each in counts.COUNTS]
