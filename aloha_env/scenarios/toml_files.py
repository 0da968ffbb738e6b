"""Scenarios by name, from TOML and back, and the classes of a user's own that a file may name."""

import itertools
import json
import os
import pkgutil
import re
import sys
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import tomli_w

from aloha_env.channels.channel import CHANNEL_NAMES, PAPER_CHANNELS
from aloha_env.channels.specs import channel_to_spec, checked_keys
from aloha_env.errors import AlohaError, errors_in, unknown, whole_number
from aloha_env.objectives import BUILT_IN, OBJECTIVES, add_objective
from aloha_env.scenarios.builtin import BUILTIN_SCENARIOS, DEFAULT_SCENARIO, FAMILIES, FAMILIES_IN_CODE, named_family
from aloha_env.scenarios.draws import Mixture
from aloha_env.scenarios.family import Family, family_of, mixture_of, stored_family, with_open_peak
from aloha_env.scenarios.models import model_to_spec
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import PAPER_SETTINGS, SETTINGS
from aloha_env.scenarios.traffic import BERNOULLI, REGISTERED, Traffic, add_traffic
from aloha_env.scenarios.user import OWN_AIRTIME
from aloha_env.scenarios.user_tables import FileDraw, describes_a_family, network_of, table_name
from aloha_env.scenarios.zones import check_zones, empty_zones, zones_unchecked
from aloha_env.support.code import class_fingerprint
from aloha_env.support.files import FORMAT_VERSION, PathLike, check_version, read_text
from aloha_env.support.text import is_one_line

ScenarioLike = Scenario | PathLike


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
        return _built_in_family(name)
    path = Path(source)
    if isinstance(source, str) and re.fullmatch(r"[^\W\d][\w.]*:[^\W\d]\w*", source) and not path.is_file():
        return _imported(source)
    if not path.suffix and len(path.parts) <= 1 and not path.is_file():
        raise unknown("scenario", os.fspath(source), [*BUILTIN_SCENARIOS, *FAMILIES])
    document = read_toml(path)
    with errors_in(path):
        return scenario_from_dict(document, folder=path.parent, name=path.stem)


@cache
def _built_in_family(name: str) -> Scenario:
    return named_family(name) if name in FAMILIES_IN_CODE else _find(Path(__file__).with_name(f"{name}.toml"))


def _imported(text: str) -> Scenario:
    sys.path[:0] = [] if os.getcwd() in sys.path else [os.getcwd()]
    try:
        found = pkgutil.resolve_name(text)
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
    others = ("radio", "name", "format_version", "family", "draws")
    values = checked_keys(document, ("users", "buffer_size"), (*SETTINGS, *others))
    check_version(values.pop("format_version", FORMAT_VERSION), "The scenario")
    name = values.pop("name", name)
    if not isinstance(name, str) or not is_one_line(name):
        raise AlohaError(f"name must be one line of text, not {name!r}.")
    if not isinstance(values["users"], list):
        raise AlohaError("users must be a list of tables. Start each with [[users]], in double brackets.")
    family = checked_keys(values.pop("family", {}), (), ("slots", "digest", "file", "mix"))
    if "digest" not in family and (family or describes_a_family(values)):
        return family_of(FileDraw(values, folder), family.get("slots"), name)

    groups = {table_name(position): [group] for position, group in enumerate(values.pop("users"), 1)}
    if folder is None:  # a stored copy keeps its objective, and up to version 5 it names any but the queue
        values.setdefault("objective", "queue")
    scenario = network_of(groups, values, folder, name)
    if folder is not None and not family:  # or else it is a stored copy, which may have lost users by resizing
        if empty := empty_zones(scenario):
            raise AlohaError(f"hidden names the zone {empty[0]!r}, and no user is in it. Give a group that zone.")
        check_zones(name, scenario.hidden, (kind.zone for kind in scenario.kinds))
    return _stored_family(scenario, family) if family else scenario


def _stored_family(places: Scenario, table: Mapping[str, Any]) -> Scenario:
    """It gets back its draw, unless that is somebody's code."""
    stored = stored_family(places, whole_number("slots", table.get("slots"), 4, 10**7), str(table["digest"]))
    with zones_unchecked():
        own = _source_of(table, stored)
        if own is None:
            return stored
        keys = (*SETTINGS, "slots", "name")
        changes = {key: getattr(stored, key) for key in keys if getattr(stored, key) != getattr(own, key)}
        own = own.replace(**changes) if changes else own
    return own if own == stored else stored


def _source_of(table: Mapping[str, Any], stored: Family) -> Scenario | None:
    if "file" in table:
        values = checked_keys(table["file"], ("users", "buffer_size"), (*SETTINGS, "radio", "draws"))
        return family_of(FileDraw(values, None), stored.slots, stored.name)
    if not isinstance(table.get("mix"), list):
        return _built_in_family(stored.name) if stored.name in FAMILIES else None
    listed = [checked_keys(part, ("scenario", "weight")) for part in table["mix"]]
    parts = [(scenario_from_dict(part["scenario"]), part["weight"]) for part in listed]
    is_whole = all(part.draw_code for part, _ in parts if part.is_family)
    return mixture_of(parts, stored.slots, stored.name) if is_whole else None


def _family_to_dict(family: Family) -> dict[str, Any]:
    table: dict[str, Any] = {"slots": family.slots, "digest": family.digest}
    source = family.draw.source
    if isinstance(source, FileDraw):
        table["file"] = source.document
    elif isinstance(source, Mixture):
        parts = (scenario_to_dict(with_open_peak(part)) for part in source.parts)
        table["mix"] = [{"weight": each, "scenario": part} for part, each in zip(parts, source.weights, strict=True)]
    return table


def format_version_of(scenario: Scenario) -> int:
    """The lowest that can hold it."""
    has_names = any(user.name for user in scenario.users)
    is_data = isinstance(scenario, Family) and isinstance(scenario.draw.source, FileDraw | Mixture)
    if scenario.objective == "delay" or has_names or is_data or set(OWN_AIRTIME).intersection(scenario.device_keys):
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
    for (user, name), run in itertools.groupby(scenario.users, lambda user: (user, user.name)):
        group: dict[str, Any] = {"name": name} if name else {}
        group["count"] = len(list(run))
        if user.traffic.has_rate:
            group["arrival_rate"] = user.arrival_rate
        if user.traffic != BERNOULLI:
            group["traffic"] = model_to_spec(user.traffic)
        if user.legacy:
            group["legacy"] = model_to_spec(user.legacy)
        if user.zone:
            group["zone"] = user.zone
        groups.append({**group, **user.packet_settings, "channel": channel_to_spec(user.channel, names)})
    settings = {**scenario.settings(), "bandwidth_hz": scenario.bandwidth_hz, "objective": scenario.objective}
    written = {key: value for key, value in settings.items() if value != PAPER_SETTINGS.get(key)}
    if scenario.fits_any_packet:
        del written["bandwidth_hz"]
    if scenario.has_saturated_users:  # for whom the queue is not the default
        written["objective"] = scenario.objective
    if scenario.hidden:
        written["hidden"] = [list(pair) for pair in scenario.hidden]
    if isinstance(scenario, Family):
        written["family"] = _family_to_dict(scenario)
    return {"format_version": version, "name": scenario.name, **written, "users": groups}


def scenario_key(scenario: Scenario) -> list[Any]:
    """For results that are kept: all that they rest on, with the code that a file only names."""
    return [scenario_to_dict(scenario), scenario.draw_code, class_fingerprint(*own_classes())]


def scenario_to_toml(scenario: Scenario) -> str:
    """A scenario file to edit. It has no `name`, so a copy is known by its file's name."""
    if isinstance(scenario, Family) and isinstance(scenario.draw, FileDraw):
        return _to_toml({**scenario.draw.document, "family": {"slots": scenario.slots}})
    if isinstance(scenario, Family):
        return f"# One draw of {scenario}.\n{scenario_to_toml(scenario.network(0))}"
    empty = empty_zones(scenario)
    hidden = [pair for pair in scenario.hidden if not set(pair).intersection(empty)]
    document = scenario_to_dict(scenario.replace(hidden=hidden) if empty else scenario)
    del document["name"]
    return _to_toml(document)


def _to_toml(document: dict[str, Any]) -> str:
    """With dotted keys. tomli_w would open a table for each, and put each number of a matrix on its own line."""
    tables = [("[[users]]", group) for group in document.pop("users")]
    tables[:0] = [(f"[{key}]", document.pop(key)) for key in ("family", "draws") if key in document]
    text = tomli_w.dumps(document)
    for heading, table in tables:
        text += f"\n{heading}\n"
        for key, value in table.items():
            for inner, part in value.items() if isinstance(value, dict) else [(None, value)]:
                rows = (key, inner) == ("channel", "transitions")
                written = "[\n" + "".join(f"    {row},\n" for row in part) + "]" if rows else inline_toml(part)
                text += f"{'.'.join(map(_key, filter(None, (key, inner))))} = {written}\n"
    return text


def _key(key: str) -> str:
    return key if key.isidentifier() and key.isascii() else inline_toml(key)


def inline_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {inline_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(inline_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)


def own_classes() -> list[type]:
    return [*(type(each) for each in OBJECTIVES.values() if each not in BUILT_IN), *REGISTERED.values()]


def add_classes(classes: Iterable[type]) -> None:
    for own in classes:
        add = add_traffic if issubclass(own, Traffic) else add_objective
        add(own)
