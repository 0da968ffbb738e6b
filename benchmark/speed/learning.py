"""Evolution beside PPO: in agent-steps a second, and in the time that whole commands take."""

import tempfile
from collections.abc import Iterable
from typing import Any, NamedTuple

from aloha_env.benchmark.leaderboard.suites import SUITES
from aloha_env.benchmark.speed.commands import Row, timed_command
from aloha_env.benchmark.speed.races import Work
from aloha_env.policies.shipped import find_shipped
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.support import progress
from aloha_env.support.threads import threads_limited
from aloha_env.training import load_recipe
from aloha_env.training.evolution.search import Search

_TASKS = ("churn", "any-load", "crowd-100")
_BUDGETS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)  # of the default steps


class _Training(NamedTuple):
    seconds: float
    figure: float
    """A family's ratio, or else the mean queue."""


def ppo_work(scenario: Scenario) -> Work:
    """One rollout of the default recipe with its update, on one core as in `train`."""
    import torch

    from aloha_env.policies.learned.torch_actors import unvalidated
    from aloha_env.training.trainers.models import make_env, make_model

    torch.set_num_threads(1)
    recipe = load_recipe("ppo", scenario)
    model = make_model(recipe, make_env(recipe, scenario), 0)

    def work() -> float:
        before = model.num_timesteps
        with unvalidated():
            model.learn(1, reset_num_timesteps=False)
        return model.num_timesteps - before

    return work


def learning_works(task: str) -> tuple[Work, Work]:
    """A generation of the search on one core, and PPO's work."""
    scenario = load_scenario(task)
    search = Search(scenario, load_recipe("evolve", scenario), seed=0)

    def evolve() -> float:
        before = search.steps
        with threads_limited(1):
            search.step()
        return search.steps - before

    return evolve, ppo_work(scenario)


def _command(*arguments: str) -> tuple[float, Any]:
    with tempfile.TemporaryDirectory() as folder:
        return timed_command(folder, *arguments)


def _trained(task: str, algorithm: str, *options: str) -> _Training:
    seconds, result = _command("train", "--scenario", task, "--algorithm", algorithm, "--out", "run", *options)
    return _Training(seconds, result.get("ratio", result["mean_queue"])["value"])


def _has_evolved(tasks: Iterable[Any]) -> bool:
    return all(find_shipped("evolved", task.scenario) for task in tasks)


def measure_learning() -> list[dict[str, Any]]:
    """Evolution's steps are doubled until it ends at least as well as `ppo-memory`, or up to its default."""
    rows = []
    with progress.task("Training with both learners", expected_seconds=900):
        for task in _TASKS:
            ppo = _trained(task, "ppo-memory")
            for share in _BUDGETS:
                steps = int(share * load_recipe("evolve", task).steps)
                evolved = _trained(task, "evolve", "--steps", str(steps))
                if evolved.figure <= ppo.figure:
                    break
            rows.append(Row(f"train on {task}", f"ppo-memory, to {ppo.figure:.4g}", ppo.seconds, "s"))
            rows.append(
                Row(f"train on {task}", f"evolve for {steps:,} steps, to {evolved.figure:.4g}", evolved.seconds, "s")
            )
        for suite in (name for name, tasks in SUITES.items() if _has_evolved(tasks.values())):
            seconds, _ = _command("leaderboard", "add", "timed", "--policy", "evolved", "--suite", suite)
            rows.append(Row("adding evolved to a board", suite, seconds, "s"))
    return [row._asdict() for row in rows]
