"""Settings that take minutes to tune come with the package, for the tasks of the leaderboard.

Each file is the output of one command, which `make tunings` runs.
"""

from collections.abc import Callable
from typing import Any

from aloha_env.agents.protocols.compiled import CompiledProtocol
from aloha_env.baselines.protocols.definition import Protocol
from aloha_env.errors import positive_number
from aloha_env.policies.shipped import FOLDER
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario, load_task
from aloha_env.support.files import read_json


def stored_settings(name: str, task: Scenario) -> dict[str, float]:
    """Empty if there are none."""
    for path in FOLDER.glob(f"settings/{name}.*.json"):
        if load_scenario(path.stem.partition(".")[2]) == task:
            return read_json(path, "evaluation")["settings"]
    return {}


def with_stored_settings(rule: Protocol) -> Callable[..., CompiledProtocol]:
    def tuned(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0, **settings: Any) -> CompiledProtocol:
        """For a built-in task its settings are the stored ones, unless `effort` is above 1."""
        task = load_task(scenario)
        stored = stored_settings(rule.name, task) if positive_number("effort", effort) <= 1 else {}
        return rule.tuned(task, calibrate, effort, **(stored | settings))

    return tuned
