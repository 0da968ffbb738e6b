"""The folder of one training run."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from aloha_env.agents.interface import Playable
from aloha_env.errors import AlohaError, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import scenario_from_dict, scenario_to_dict
from aloha_env.support import limits
from aloha_env.support.arrays import Array
from aloha_env.support.files import PathLike, make_folder, read_bytes, read_json, unpack, write_json
from aloha_env.training.evolution.settings import EvolutionRecipe
from aloha_env.training.trainers.recipes import Recipe, recipe_from_dict
from aloha_env.version import ENVIRONMENT_VERSION, __version__

_LOCK = ".lock"


@dataclass(frozen=True)
class RunConfig:
    scenario: Scenario
    recipe: Recipe | EvolutionRecipe
    seed: int
    command: str | None


class Trained(NamedTuple):
    policy: Playable
    """Not yet on the power budget."""
    agent_steps: int
    shaped_reward: bool


@contextmanager
def opened_checkpoint(path: PathLike) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Its header and its arrays. An error in using them is taken to mean that it is another run's."""
    header, arrays = unpack(read_bytes(path, limits.POLICY_FILE_BYTES), "checkpoint", path)
    try:
        yield header, arrays
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise AlohaError(f"{path} does not fit this run's settings. Remove it, and an earlier one resumes.") from error


class RunFolder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.config = self.path / "config.json"
        self.policy = self.path / "policy.npz"

    def checkpoint(self, steps: int) -> Path:
        return self.path / "checkpoints" / f"{steps:012d}.npz"

    def latest_checkpoint(self) -> Path | None:
        return max((self.path / "checkpoints").glob("[0-9]*.npz"), default=None)

    def require_unused(self) -> None:
        if self.path.is_dir() and any(child.name != _LOCK for child in self.path.iterdir()):
            way_on = "Continue that run with --resume, or choose" if self.config.exists() else "Choose"
            raise AlohaError(f"{self.path} is not empty, and training never overwrites. {way_on} another folder.")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second process out. The system frees the lock if this one is killed."""
        lock = FileLock(make_folder(self.path) / _LOCK)
        try:
            lock.acquire(timeout=0)
        except Timeout as error:
            raise AlohaError(f"Another process is training in {self.path}. Wait, or choose another folder.") from error
        try:
            yield
        finally:
            lock.release()

    def write_config(self, config: RunConfig) -> None:
        versions = {"aloha-env": __version__, "environment": ENVIRONMENT_VERSION, "python": platform.python_version()}
        scenario = scenario_to_dict(config.scenario)
        content = {
            "format_version": max(scenario["format_version"], config.recipe.format_version),
            "command": config.command,
            "seed": config.seed,
            "recipe": config.recipe.to_dict(),
            "scenario": scenario,
            "versions": versions | {name: version(name) for name in (*config.recipe.libraries, "numpy", "numba")},
        }
        write_json(self.config, "run", content)

    def read_config(self) -> RunConfig:
        if not self.config.is_file():
            raise AlohaError(f"{self.path} holds no run to resume. Check the path, or start one without --resume.")
        content = read_json(self.config, "run")
        try:
            scenario = scenario_from_dict(content["scenario"])
            recipe = recipe_from_dict(content["recipe"])
            return RunConfig(scenario, recipe, whole_number("seed", content["seed"], 0), content["command"])
        except KeyError as error:
            raise AlohaError(f"{self.config} lacks {error}. Restore the file, or start a new run.") from error
