"""Scenarios by name, from TOML and back."""

import importlib
import itertools
import json
import os
import re
import sys
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from aloha_env.channels.channel import CHANNEL_NAMES, PAPER_CHANNELS, Channel
from aloha_env.channels.specs import channel_from_spec, channel_to_spec, checked_keys
from aloha_env.errors import AlohaError, positive_number, unknown, whole_number
from aloha_env.scenarios.builtin import BUILTIN_SCENARIOS, DEFAULT_SCENARIO
from aloha_env.scenarios.builtin_families import FAMILIES, named_family
from aloha_env.scenarios.checks import check_all_states, check_users
from aloha_env.scenarios.family import Family, stored_family
from aloha_env.scenarios.models import model_to_spec
from aloha_env.scenarios.own_classes import own_classes
from aloha_env.scenarios.scenario import Scenario, copy_of
from aloha_env.scenarios.settings import PAPER_SETTINGS, SETTINGS
from aloha_env.scenarios.traffic import BERNOULLI, traffic_to_spec
from aloha_env.scenarios.user import PACKET_SETTINGS, User
from aloha_env.scenarios.zones import check_zones, empty_zones
from aloha_env.support.code import class_fingerprint
from aloha_env.support.files import FORMAT_VERSION, PathLike, check_version, read_text
from aloha_env.support.terminal import is_one_line

ScenarioLike = Scenario | PathLike
_USER_KEYS = ("arrival_rate", "count", "traffic", "legacy", "band", "zone", *PACKET_SETTINGS)


def load_scenario(
    scenario: ScenarioLike = DEFAULT_SCENARIO, *, snr_db: float | None = None, system: str | None = None
) -> Scenario:
    """A scenario from a built-in name, a TOML file's path or a `Scenario`, with overrides.

    A family goes by its built-in name, or by module:family, which imports that module.
    """
    if not isinstance(scenario, Scenario):
        scenario = _find(scenario)
    if isinstance(scenario, Family):
        scenario = scenario.as_it_is_now()
    changes = {key: value for key, value in (("snr_db", snr_db), ("system", system)) if value is not None}
    return scenario.replace(**changes) if changes else scenario


def load_task(scenario: ScenarioLike) -> Scenario:
    """For makers of policies. A factory is given a family's outline, and then the policy must suit the family."""
    return load_scenario(scenario).task


def _find(source: PathLike) -> Scenario:
    if not isinstance(source, str | os.PathLike):
        raise AlohaError(f"scenario must be a name, a path or a Scenario, not {source!r}.")
    name = os.fspath(source).strip().lower()
    if isinstance(source, str) and name in BUILTIN_SCENARIOS:
        return Scenario(**BUILTIN_SCENARIOS[name](), name=name)
    if isinstance(source, str) and name in FAMILIES:
        return named_family(name)
    path = Path(source)
    if isinstance(source, str) and re.fullmatch(r"[^\W\d][\w.]*:[^\W\d]\w*", source) and not path.is_file():
        return _imported(source)
    if not path.suffix and len(path.parts) <= 1 and not path.is_file():
        raise unknown("scenario", os.fspath(source), [*BUILTIN_SCENARIOS, *FAMILIES])
    document = read_toml(path)
    try:
        return scenario_from_dict(document, folder=path.parent, name=path.stem)
    except AlohaError as error:
        raise AlohaError(f"{path}: {error}") from error


def _imported(text: str) -> Scenario:
    module, _, attribute = text.partition(":")
    sys.path[:0] = [] if os.getcwd() in sys.path else [os.getcwd()]
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # a user's module can raise anything
        raise AlohaError(f"Cannot import {text}: {error}. Name it as module:family, from its folder.") from error
    if not isinstance(found, Scenario):
        raise AlohaError(f"{text} must be a Family or a Scenario, not {found!r}.")
    return found


def read_toml(path: PathLike) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        fix = "Numbers need a decimal point, and text needs straight quotes."
        if place := re.search(r"line (\d+), column (\d+)", str(error)):
            character = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
            if not character.isascii():
                name = unicodedata.name(character, repr(character)).lower()
                fix = f"That is a {name}. Type it again as a plain character, and put text in straight quotes."
        raise AlohaError(
            f"{path} is not valid TOML: {error}. {fix} `aloha-env scenario` prints a file to start from."
        ) from error


def scenario_from_dict(document: object, folder: Path | None = None, name: str = "custom") -> Scenario:
    """Build a scenario from the content of a scenario file.

    Channel files are looked for in `folder`. Without one they are refused, so that a scenario inside
    somebody else's policy or result cannot make us read a file.
    """
    values = checked_keys(document, ("users", "buffer_size"), (*SETTINGS, "name", "format_version", "family"))
    check_version(values.pop("format_version", FORMAT_VERSION), "The scenario")
    name = values.pop("name", name)
    if not isinstance(name, str) or not is_one_line(name):
        raise AlohaError(f"name must be one line of text, not {name!r}.")
    groups = values.pop("users")
    family = values.pop("family", None)
    if not isinstance(groups, list):
        raise AlohaError("users must be a list of tables. Start each with [[users]], in double brackets.")
    slot_seconds = positive_number("slot_seconds", values.get("slot_seconds", 0.001))
    users: list[User] = []
    channels: dict[Channel, Channel] = {}  # equal channels share one object
    states = 0
    for position, group in enumerate(groups, 1):
        try:
            fields = checked_keys(group, ("channel",), _USER_KEYS)
            count = whole_number("count", fields.get("count", 1), 1)
            check_users(len(users) + count)
            channel = channel_from_spec(fields["channel"], folder, slot_seconds)
            states += channel.num_states * (channel not in channels)
            check_all_states(states)
            rate: Any = fields.get("arrival_rate")
            traffic = fields.get("traffic", BERNOULLI)
            others = {key: fields[key] for key in ("zone", *PACKET_SETTINGS) if key in fields}
            user = User(channels.setdefault(channel, channel), rate, traffic, _legacy_spec(fields), **others)
            users += [user] * count
        except AlohaError as error:
            raise AlohaError(f"[[users]] table {position}: {error}") from error
    if folder is None:  # a stored copy keeps its objective, and up to version 5 it names any but the queue
        values.setdefault("objective", "queue")
    scenario = copy_of(users, name, values)
    if folder is not None:  # or else it is a stored copy, which may have lost users by resizing
        if empty := empty_zones(scenario):
            raise AlohaError(f"hidden names the zone {empty[0]!r}, and no user is in it. Give a group that zone.")
        check_zones(name, scenario.hidden, (kind.zone for kind in scenario.kinds))
    return scenario if family is None else _family(scenario, family)


def _legacy_spec(group: Mapping[str, Any]) -> Any:
    """`band` may stand in the rule's table, or beside it."""
    rule = group.get("legacy")
    if "band" not in group:
        return rule
    if not isinstance(rule, dict) or "band" in rule:
        raise AlohaError("band belongs, once, to a group with a legacy table. Agents choose theirs: leave it out.")
    return {**rule, "band": group["band"]}


def _family(places: Scenario, table: object) -> Family:
    values = checked_keys(table, ("slots", "digest"))
    stored = stored_family(places, whole_number("slots", values["slots"], 4, 10**7), str(values["digest"]))
    if places.name not in FAMILIES:
        return stored
    own = named_family(places.name)
    changes = {key: getattr(stored, key) for key in SETTINGS if getattr(stored, key) != getattr(own, key)}
    own = own.replace(**changes) if changes else own
    return own if own == stored else stored


def format_version_of(scenario: Scenario) -> int:
    """The lowest that can hold it."""
    if scenario.objective == "delay":
        return 6
    if scenario.device_keys:
        return 5
    if not scenario.is_slotted or scenario.objective == "wait":
        return 4
    if scenario.shared_keys or isinstance(scenario, Family):
        return 3
    return 1 if scenario.is_papers_model else 2


def scenario_to_dict(scenario: Scenario) -> dict[str, Any]:
    """The self-contained inverse of `scenario_from_dict`."""
    version = format_version_of(scenario)
    names = PAPER_CHANNELS if version == 1 else CHANNEL_NAMES
    groups = []
    for user, run in itertools.groupby(scenario.users):
        group: dict[str, Any] = {"count": len(list(run))}
        if user.traffic.has_rate:
            group["arrival_rate"] = user.arrival_rate
        if user.traffic != BERNOULLI:
            group["traffic"] = traffic_to_spec(user.traffic)
        if user.legacy:
            group["legacy"] = model_to_spec(user.legacy)
        if user.zone:
            group["zone"] = user.zone
        groups.append({**group, **user.packet_settings, "channel": channel_to_spec(user.channel, names)})
    settings = {**scenario.settings(), "bandwidth_hz": scenario.bandwidth_hz, "objective": scenario.objective}
    written = {key: value for key, value in settings.items() if value != PAPER_SETTINGS.get(key)}
    if scenario.has_saturated_users:  # for whom the queue is not the default
        written["objective"] = scenario.objective
    if scenario.hidden:
        written["hidden"] = [list(pair) for pair in scenario.hidden]
    if isinstance(scenario, Family):
        written["family"] = {"slots": scenario.slots, "digest": scenario.digest}
    return {"format_version": version, "name": scenario.name, **written, "users": groups}


def scenario_key(scenario: Scenario) -> list[Any]:
    """For results that are kept: all that they rest on, with the code that a file only names."""
    return [scenario_to_dict(scenario), scenario.draw_code, class_fingerprint(*own_classes())]


def scenario_to_toml(scenario: Scenario) -> str:
    """A scenario file to edit. It has no `name`, so a copy is known by its file's name."""
    if isinstance(scenario, Family):
        return f"# One draw of {scenario}.\n{scenario_to_toml(scenario.network(0))}"
    empty = empty_zones(scenario)
    hidden = [pair for pair in scenario.hidden if not set(pair).intersection(empty)]
    document = scenario_to_dict(scenario.replace(hidden=hidden) if empty else scenario)
    del document["name"]
    groups = document.pop("users")
    return "\n".join([tomli_w.dumps(document), *map(_group_to_toml, groups)])


def _group_to_toml(group: Mapping[str, Any]) -> str:
    """With dotted keys. tomli_w would open a table for each, and put each number of a matrix on its own line."""
    text = "[[users]]\n"
    for key, value in group.items():
        parts = {f"{key}.{inner}": part for inner, part in value.items()} if isinstance(value, dict) else {key: value}
        for name, part in parts.items():
            rows = name == "channel.transitions"
            text += (
                f"{name} = "
                + (
                    "[\n" + "".join(f"    {row},\n" for row in part) + "]"
                    if rows
                    else json.dumps(part, ensure_ascii=False)
                )
                + "\n"
            )
    return text
