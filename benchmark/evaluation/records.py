"""Results as JSON values and as flat CSV rows."""

from collections.abc import Mapping
from typing import Any

from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import scenario_to_dict
from aloha_env.support.numbers import with_interval
from aloha_env.version import ENVIRONMENT_VERSION, __version__


def provenance(scenario: Scenario) -> dict[str, Any]:
    """The keys that say what a result is about, and what made it."""
    return {
        "package_version": __version__,
        "environment": ENVIRONMENT_VERSION,
        "scenario": scenario_to_dict(scenario),
    }


def settings_text(settings: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in settings.items())


def plus_minus(estimate: Mapping[str, Any]) -> str:
    return "none" if estimate["value"] is None else with_interval(estimate["value"], *estimate["ci95"])


def flat_row(record: Mapping[str, Any]) -> dict[str, Any]:
    """The record's plain values and its settings, with three columns for each estimate."""
    row: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, Mapping) and "ci95" in value:
            row |= {key: value["value"], f"{key}_low": value["ci95"][0], f"{key}_high": value["ci95"][1]}
            row |= {f"{key}_name": value["name"]} if "name" in value else {}
        elif key == "settings":
            row[key] = settings_text(value)
        elif not isinstance(value, Mapping | list):
            row[key] = value
    return row
