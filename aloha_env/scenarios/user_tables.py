"""From the [[users]] tables of a scenario file to a network, or to the draw of a family."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aloha_env.channels.channel import CHANNEL_NAMES, Channel
from aloha_env.channels.specs import channel_from_spec, channel_to_spec, checked_keys
from aloha_env.errors import AlohaError, errors_in, positive_number, real_number, unknown, whole_number
from aloha_env.scenarios.draws import Drawing, picked
from aloha_env.scenarios.link import RADIO_SETTINGS
from aloha_env.scenarios.scenario import Scenario, copy_of
from aloha_env.scenarios.settings import check_all_states, check_users
from aloha_env.scenarios.user import PACKET_SETTINGS, User
from aloha_env.support import limits
from aloha_env.support.code import fingerprint

Place = tuple[str, ...]
"""The keys that lead to a value. The first names its table."""

_FORMS = ("between", "one_of", "same_as", "for_each_user")
_WHOLE = ("count", "packet_slots", "packet_bytes", "retry_limit", "deadline_slots", "window", "stages", "frame", "band")
_SHARED = "[draws]"
_MOST_DRAWN = 200
_ALMOST_ONE = 1 - 1e-12
_PLAIN_KEYS = ("name", "arrival_rate", "traffic", "zone", *PACKET_SETTINGS, "rate_mbps", "packet_bytes")
_USER_KEYS = ("channel", "count", "legacy", "band", "total_arrival_rate", "probability", *_PLAIN_KEYS)


class _ForEachUser(NamedTuple):
    choices: list[Any]


def is_drawn(value: object) -> bool:
    """Whether it is or holds a drawn value."""
    if isinstance(value, dict):
        return any(key in _FORMS or is_drawn(each) for key, each in value.items())
    return isinstance(value, list) and any(map(is_drawn, value))


def table_name(position: int) -> str:
    return f"[[users]] table {position}"


class DrawnGroups:
    """The [[users]] tables of a family, with the values that they share in [draws]."""

    def __init__(self, groups: list[Any], shared: object) -> None:
        if not isinstance(shared, dict) or not all(isinstance(group, dict) for group in groups):
            raise AlohaError("draws must be a table, [draws], and users a list of tables, [[users]].")
        self._shared = shared
        self._groups = {table_name(position): group for position, group in enumerate(groups, 1)}
        self._choices: dict[Place, list[float]] = {}
        """The weights of each choice. A group's `probability` is one too."""
        self._ranges: list[Place] = []
        self._highest: dict[Place, float] = {}
        """The luck that gives the highest value."""
        for name, table in {_SHARED: shared, **self._groups}.items():
            for key in sorted(table):  # so that the order of a stored copy's keys does not matter
                self._survey(table[key], (name, key))
        limits.require("drawn values", len(self._highest), _MOST_DRAWN, "Merge some groups.")

    def _survey(self, value: Any, place: Place) -> None:
        with errors_in(f"{place[0]}, {place[1]}"):
            inner = self._checked(value, place)
        for key, each in inner.items():
            self._survey(each, (*place, key))

    def _checked(self, value: Any, place: Place) -> dict[str, Any]:
        """Notes one value, and returns those inside it."""
        if place[0] != _SHARED and place[1:] == ("probability",):
            chance = real_number("probability", value, 0, 1)
            self._choices[place] = [1 - chance, chance]
            self._highest[place] = _ALMOST_ONE
        elif place[1] == "channel" and is_drawn(value):
            raise AlohaError("A channel cannot be drawn. Give each a group of its own.")
        elif isinstance(value, dict) and "between" in value:
            ends = checked_keys(value, ("between",))["between"]
            if not isinstance(ends, list) or len(ends) != 2:
                raise AlohaError(f"between takes two numbers, as in [2, 8], not {ends!r}.")
            if real_number("Its low end", ends[0]) > real_number("Its high end", ends[1]):
                raise AlohaError(f"between = {ends} runs backwards. Put the lower number first.")
            self._ranges.append(place)
            self._highest[place] = _ALMOST_ONE
        elif isinstance(value, dict) and "one_of" in value:
            choices = _listed("one_of", checked_keys(value, ("one_of",), ("weights",))["one_of"])
            weights = _listed("weights", value.get("weights", [1] * len(choices)))
            if len(weights) != len(choices):
                raise AlohaError(f"one_of has {len(choices)} choices. Give as many weights, not {len(weights)}.")
            self._choices[place] = [positive_number("Each of weights", weight) for weight in weights]
            self._highest[place] = self._lucks(place)[int(np.argmax([*map(_most, choices)]))]
            return {str(index): choice for index, choice in enumerate(choices)}
        elif isinstance(value, dict) and "same_as" in value:
            name = checked_keys(value, ("same_as",))["same_as"]
            if place[0] == _SHARED:
                raise AlohaError("same_as belongs in a group. Write the value itself here.")
            if not isinstance(name, str) or name not in self._shared:
                raise unknown(f"value in {_SHARED}", name, self._shared)
        elif isinstance(value, dict) and "for_each_user" in value:
            if is_drawn(_listed("for_each_user", checked_keys(value, ("for_each_user",))["for_each_user"])):
                raise AlohaError('for_each_user takes plain values, as in ["west", "east"].')
        elif isinstance(value, dict):
            return dict(sorted(value.items()))
        return {}

    def _lucks(self, place: Place) -> list[float]:
        """One for each choice, or for each end of a range."""
        if place not in self._choices:
            return [0.0, _ALMOST_ONE]
        weights = np.array(self._choices[place])
        return ((weights.cumsum() - weights / 2) / weights.sum()).tolist()

    def drawn(self, random: np.random.Generator) -> dict[str, list[dict[str, Any]]]:
        """By the name of each table, the plain groups that it gives.

        Choices take the first numbers, which a batch of networks spreads most evenly.
        """
        return self._resolved({place: random.random() for place in (*self._choices, *self._ranges)}, random)

    def extremes(self) -> Iterator[dict[str, list[dict[str, Any]]]]:
        """Every choice and every end of a range, with all others at their lowest and at their highest."""
        for others in (dict.fromkeys(self._highest, 0.0), self._highest):
            for changed in [{}, *({place: luck} for place in self._highest for luck in self._lucks(place))]:
                yield self._resolved(others | changed, np.random.default_rng(0))

    def _resolved(self, lucks: Mapping[Place, float], random: np.random.Generator) -> dict[str, list[dict[str, Any]]]:
        found = {}
        for name, group in self._groups.items():
            chance = (name, "probability")
            if chance in self._choices and not picked(self._choices[chance], lucks[chance]):
                continue
            with errors_in(name):
                values = {key: self._value(group[key], (name, key), key, lucks) for key in group.keys() - {chance[1]}}
                found[name] = _plain_groups(values, is_drawn(group.get("traffic")), random)
        return found

    def _value(self, value: Any, place: Place, key: str, lucks: Mapping[Place, float]) -> Any:
        if not isinstance(value, dict):
            return value
        if "between" in value:
            low, high = value["between"]
            return _within(low, high, key, lucks[place])
        if "one_of" in value:
            index = picked(self._choices[place], lucks[place])
            return self._value(value["one_of"][index], (*place, str(index)), key, lucks)
        if "same_as" in value:
            return self._value(self._shared[value["same_as"]], (_SHARED, value["same_as"]), key, lucks)
        if "for_each_user" in value:
            return _ForEachUser(value["for_each_user"])
        return {inner: self._value(each, (*place, inner), inner, lucks) for inner, each in value.items()}


def _listed(key: str, values: object) -> list[Any]:
    if not isinstance(values, list) or not values:
        raise AlohaError(f"{key} takes a list in square brackets that is not empty, not {values!r}.")
    return values


def _most(value: Any) -> float:
    """The highest number in it."""
    if isinstance(value, dict | list):
        inner = value if isinstance(value, list) else [each for key, each in value.items() if key != "weights"]
        return max(map(_most, inner), default=0.0)
    return float(value) if isinstance(value, int | float) else 0.0


def _within(low: float, high: float, key: str, luck: float) -> float:
    if key == "rate_mbps":
        raise AlohaError("Only some rates exist, so rate_mbps cannot lie between two. Use one_of.")
    if key not in _WHOLE:
        return float(f"{low + (high - low) * luck:.9g}")
    return whole_number(key, low, 0) + int((whole_number(key, high, 0) - low + 1) * luck)


def _plain_groups(values: dict[str, Any], has_drawn_traffic: bool, random: np.random.Generator) -> list[dict[str, Any]]:
    count = whole_number("count", values.pop("count", 1), 0, limits.USERS)
    if "total_arrival_rate" in values and "arrival_rate" not in values:
        total = real_number("total_arrival_rate", values.pop("total_arrival_rate"), 0)
        values["arrival_rate"] = total / max(count, 1)
    traffic = values.get("traffic")
    model = traffic.get("model") if isinstance(traffic, dict) else traffic
    if has_drawn_traffic and model in ("saturated", "sessions", "fresh"):
        values.pop("arrival_rate", None)
    own = {key: value.choices for key, value in sorted(values.items()) if isinstance(value, _ForEachUser)}
    users = [{key: each[int(random.random() * len(each))] for key, each in own.items()} for _ in range(count)]
    return [values | user | {"count": len(list(alike))} for user, alike in itertools.groupby(users)]


def network_of(tables: Mapping[str, list[Any]], settings: dict[str, Any], folder: Path | None, name: str) -> Scenario:
    """`tables` has the plain groups that each table gave, by its name."""
    users: list[User] = []
    channels: dict[Channel, Channel] = {}  # equal channels share one object
    states = 0
    required = () if "radio" in settings or "packet_model" in settings else ("channel",)
    for table, group in ((table, group) for table, groups in tables.items() for group in groups):
        with errors_in(table):
            fields = checked_keys(group, required, _USER_KEYS)
            count = whole_number("count", fields.get("count", 1), 1)
            check_users(len(users) + count)
            given = {key: fields[key] for key in _PLAIN_KEYS if key in fields}
            if "total_arrival_rate" in fields:
                if "arrival_rate" in fields:
                    raise AlohaError("Give either arrival_rate or total_arrival_rate.")
                given["arrival_rate"] = real_number("total_arrival_rate", fields["total_arrival_rate"], 0) / count
            if "channel" in fields:
                channel = channel_from_spec(fields["channel"], folder, _slot_seconds(settings))
                states += channel.num_states * (channel not in channels)
                check_all_states(states)
                given["channel"] = channels.setdefault(channel, channel)
            users += [User(legacy=_legacy_spec(fields), **given)] * count
    return copy_of(users, name, settings)


def _slot_seconds(settings: Mapping[str, Any]) -> float:
    usual = RADIO_SETTINGS["slot_seconds"] if "radio" in settings else 0.001
    return positive_number("slot_seconds", settings.get("slot_seconds", usual))


def _legacy_spec(group: Mapping[str, Any]) -> Any:
    """`band` may stand in the rule's table, or beside it."""
    rule = group.get("legacy")
    if "band" not in group:
        return rule
    rule = {"model": rule} if isinstance(rule, str) else rule
    if not isinstance(rule, dict) or "band" in rule:
        raise AlohaError("band belongs, once, to a group with a legacy table. Agents choose theirs: leave it out.")
    return {**rule, "band": group["band"]}


def describes_a_family(document: Mapping[str, Any]) -> bool:
    has_a_chance = any(isinstance(group, dict) and "probability" in group for group in document["users"])
    return has_a_chance or "draws" in document or is_drawn(dict(document))


class FileDraw(Drawing):
    """Its `document` is the file's content, with each channel written out."""

    may_change = False

    def __init__(self, document: Mapping[str, Any], folder: Path | None) -> None:
        self._settings = {key: value for key, value in document.items() if key not in ("users", "draws")}
        for key in filter(lambda key: is_drawn(self._settings[key]), self._settings):
            raise AlohaError(f"Only the values of a group can be drawn, and {key} is the whole network's.")
        DrawnGroups(document["users"], document.get("draws", {}))  # which checks them
        groups = [self._whole(group, place, folder) for place, group in enumerate(document["users"], 1)]
        self.document = {**document, "users": groups}
        self._groups = DrawnGroups(groups, document.get("draws", {}))

    def _whole(self, group: dict[str, Any], position: int, folder: Path | None) -> dict[str, Any]:
        if "channel" not in group:
            return group
        with errors_in(table_name(position)):
            channel = channel_from_spec(group["channel"], folder, _slot_seconds(self._settings))
        return {**group, "channel": channel_to_spec(channel, CHANNEL_NAMES)}

    def __call__(self, random: np.random.Generator) -> Scenario:
        return self._network(self._groups.drawn(random))

    def _network(self, tables: Mapping[str, list[dict[str, Any]]]) -> Scenario:
        if all("legacy" in group for groups in tables.values() for group in groups):
            raise AlohaError("Some networks would have no agent. Let one group of agents always be there.")
        return network_of(tables, self._settings, None, "family")

    @cached_property
    def _examples(self) -> list[Scenario]:
        return [*map(self._network, self._groups.extremes())]

    def examples(self) -> Sequence[Scenario]:
        return self._examples

    def code(self) -> str:
        return fingerprint(json.dumps(self.document, sort_keys=True))
