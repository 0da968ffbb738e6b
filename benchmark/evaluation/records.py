"""Results as JSON values and as flat CSV rows."""

from collections.abc import Mapping
from typing import Any

from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import scenario_to_dict
from aloha_env.support.text import with_interval
from aloha_env.version import ENVIRONMENT_VERSION, __version__

_OF_A_GROUP = {  # the heading of each figure, and its factor
    "delay_seconds": ("delay (ms)", 1000),
    "delay_p99_seconds": ("99th percentile (ms)", 1000),
    "mbps": ("Mb/s", 1),
    "lost_share": ("lost", 1),
    "mean_wait_slots": ("wait (slots)", 1),
    "mean_queue": ("mean queue", 1),
    "mean_power": ("power", 1),
}
GROUP_COLUMNS = ["policy", "group", "users", *(heading for heading, _ in _OF_A_GROUP.values())]


def provenance(scenario: Scenario) -> dict[str, Any]:
    """The keys that say what a result is about, and what made it."""
    return {"package_version": __version__, "environment": ENVIRONMENT_VERSION, "scenario": scenario_to_dict(scenario)}


def settings_text(settings: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in settings.items())


def plus_minus(estimate: Mapping[str, Any], factor: float = 1.0) -> str:
    if estimate["value"] is None:
        return "none"
    return with_interval(*(factor * each for each in (estimate["value"], *estimate["ci95"])))


def group_rows(results: Mapping[str, Mapping[str, Any]]) -> list[list[str]]:
    """For a table with `GROUP_COLUMNS`, from each policy's result."""
    return [
        [policy, name, f"{round(group['num_users'], 1):g}"]
        + [plus_minus(group[key], factor) for key, (_, factor) in _OF_A_GROUP.items()]
        for policy, result in results.items()
        for name, group in result["groups"].items()
    ]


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


def summary(table: Any) -> dict[str, float]:
    """Of one episode, from the table of `record`."""
    waits = table["wait"][table["wait"] > 0]
    lost = table["drop"].sum() + (table["given_up"].sum() if "given_up" in table else 0)
    return {
        "deliveries": int(table["departure"].sum()),
        "lost_share": float(lost / max(table["arrival"].sum(), 1)),
        "mean_queue": float(table["queue"].mean()),
        "mean_wait_slots": float(waits.mean()) if len(waits) else 0.0,
        "longest_wait_slots": int(table["wait"].max()),
    }
