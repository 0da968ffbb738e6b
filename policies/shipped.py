"""Policies that come with the package, because making them takes minutes."""

from contextlib import suppress
from functools import cache
from pathlib import Path

from aloha_env.agents.interface import SavedPolicy
from aloha_env.agents.policy_files import load_policy
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.errors import AlohaError, NotApplicableError, notice
from aloha_env.scenarios.builtin import FAMILIES
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_task

FOLDER = Path(__file__).parent / "data"


@cache
def _loaded(path: Path) -> TablePolicy:
    return load_policy(path)


def _paths(name: str, scenario: Scenario) -> list[Path]:
    """A family's serves that family alone. Some are networks, which need an extra even to be read."""
    paths = sorted(FOLDER.glob(f"{name}.*.npz"))
    if not scenario.is_known:
        return [path for path in paths if path.stem.partition(".")[2] == scenario.name]
    return [path for path in paths if path.stem.partition(".")[2] not in FAMILIES]


def find_shipped(name: str, scenario: Scenario) -> TablePolicy | None:
    """The files are called NAME.TASK.npz. Each holds its scenario, and the command that made it."""
    paths = sorted(_paths(name, scenario), key=lambda path: (path.name != f"{name}.{scenario.name}.npz", path))
    return next((policy for policy in map(_loaded, paths) if policy.scenario == scenario), None)


def _likeness(own: Scenario, wanted: Scenario) -> tuple[float, ...]:
    channels = {kind.channel for kind in own.kinds} == {kind.channel for kind in wanted.kinds}
    keys = ("packet_model", "feedback", "name", "users", "num_users", "slot_seconds", "capture_margin")
    return channels, *(getattr(own, key) == getattr(wanted, key) for key in keys), -abs(own.snr_db - wanted.snr_db)


def pretrained_ppo(scenario: ScenarioLike, memory: bool = False) -> TablePolicy:
    """The PPO policy that was trained for this scenario, or else the closest that fits it. It needs no torch."""
    return _pretrained("ppo-memory" if memory else "ppo", load_task(scenario))


def evolved(scenario: ScenarioLike, seed: int | None = None) -> SavedPolicy:
    """The cell that was evolved for this scenario, or else the closest that fits it.

    By default it is the median of the task's training seeds. `seed` chooses one of them.
    """
    return _of_seed("evolved", load_task(scenario), seed)


def ppo_features(scenario: ScenarioLike, seed: int | None = None) -> SavedPolicy:
    """Like `evolved`, for the actor of `aloha-env train --features`. It needs the extra onnx."""
    return _of_seed("ppo-features", load_task(scenario), seed)


def _of_seed(name: str, task: Scenario, seed: int | None) -> SavedPolicy:
    if seed is None:
        return _pretrained(name, task)
    paths = [*FOLDER.glob(f"{name}.*.npz"), *FOLDER.glob(f"seeds/{name}.*.npz")]
    by_seed = {each.metadata["seed"]: each for each in map(_loaded, paths) if each.scenario == task}
    if seed not in by_seed:
        seeds = f"the seeds {sorted(by_seed)}" if by_seed else "no seed"
        raise AlohaError(f"{name} was trained with {seeds} on {task}. Train seed {seed!r} with `aloha-env train`.")
    return by_seed[seed]


def _pretrained(name: str, scenario: Scenario) -> TablePolicy:
    policy = closest_shipped(name, scenario)
    if policy.scenario == scenario:
        return policy
    notice(
        f"{name} was not trained for this network, so its policy for {policy.scenario} runs, at the powers "
        "that it has there. Use --scale-to-budget, or train your own with `aloha-env train`."
    )
    return policy.fitted(scenario)


def closest_shipped(name: str, scenario: Scenario) -> TablePolicy:
    """The scenario's own, or else the most similar that fits it."""
    if policy := find_shipped(name, scenario):
        return policy
    alike = [each for each in map(_loaded, _paths(name, scenario)) if each.scenario.objective == scenario.objective]
    for policy in sorted(alike, key=lambda each: _likeness(each.scenario, scenario), reverse=True):
        with suppress(NotApplicableError):
            policy.fitted(scenario)
            return policy
    trained = ", ".join(path.stem.partition(".")[2] for path in sorted(FOLDER.glob(f"{name}.*.npz")))
    raise NotApplicableError(
        f"{name} was not trained for {scenario}, and none of its policies fits it. It ships for the tasks {trained}. "
        "Name one with --tuned-on, or train your own with `aloha-env train`."
    )
