"""How cost grows with users, slots and buffer size, and how long a new process and whole commands take."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from aloha_env.baselines.names import resolve_policy
from aloha_env.benchmark.leaderboard.rules import SUITES
from aloha_env.benchmark.speed.races import median_rates, table_work
from aloha_env.policies import reference_policy
from aloha_env.policies.paper.reduced import ReducedModel
from aloha_env.policies.paper.thresholds import threshold_rule
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.support import progress
from aloha_env.training.trainers.recipes import load_recipe

_TASKS = ("churn", "any-load", "crowd-100")
_BUDGETS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)  # of the default steps
_FIRST_STEP = (
    "from aloha_env import aloha_v0; env = aloha_v0.parallel_env(); env.reset(seed=0);"
    "env.step({name: (7, 50) for name in env.agents})"
)
_MEMORY = (
    "import sys, psutil; from aloha_env import *; from aloha_env.simulation import simulator; s = load_scenario();"
    "runs = simulator(TablePolicy(s, [Table(0, 7, 50)]), s, 2, 0); totals = runs.run(int(sys.argv[1]));"
    "print(psutil.Process().memory_info().rss // 1024)"
)


class Row(NamedTuple):
    """A measurement that has no peer."""

    what: str
    setting: str
    value: float
    unit: str


def _python(*arguments: str, folder: str | None = None) -> str:
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True, text=True, cwd=folder).stdout


def _start(*arguments: str) -> float:
    _python(*arguments)
    return 1


def _solve(scenario: Scenario) -> float:
    ReducedModel(scenario, threshold_rule(scenario), kind=0)
    return 1


def _user_slots(what: str, policies: Sequence[Any], repeats: int) -> list[Row]:
    rates = median_rates([table_work(policy, policy.scenario, 1, 2e7) for policy in policies], repeats)
    costs = {policy.scenario.num_users: 1e9 / rate for policy, rate in zip(policies, rates, strict=True)}
    return [Row(f"cost of a user-slot, {what}", f"K = {users}", cost, "ns") for users, cost in costs.items()]


def measure_scaling(repeats: int = 9) -> dict[str, Any]:
    """The total traffic stays the same as the users grow."""
    base = load_scenario("symmetric-5")
    few = min(repeats, 3)
    with progress.task("Measuring scaling", expected_seconds=90):
        networks = [base.resized(count, 5 / count) for count in (5, 50, 1000)]
        rows = _user_slots("tables", [reference_policy(each, calibrate=False) for each in networks], repeats)
        crowds = [load_scenario("crowd-100").resized(count, 100 / count) for count in (10, 100, 10_000)]
        for name in ("p-persistent", "backoff", "tree", "cima"):
            rows += _user_slots(name, [resolve_policy(name, each, False) for each in crowds], few)
        on_bands = [resolve_policy("backoff", each.replace(bands=64), False) for each in crowds]
        rows += _user_slots("64 bands", on_bands, few)

        for slots in (100_000, 100_000_000):
            megabytes = int(_python("-c", _MEMORY, str(slots))) / 1024
            rows.append(Row("memory of a process", f"{slots:,} slots", megabytes, "MB"))
        for size in (5, 25, 50, 100):
            (rate,) = median_rates([partial(_solve, base.replace(buffer_size=size))], few)
            rows.append(Row("solver at 10 dB", f"N = {size}", 1 / rate, "s"))
        starts = {"aloha-env --help": ("-m", "aloha_env.benchmark.cli", "--help"), "first step": ("-c", _FIRST_STEP)}
        for setting, arguments in starts.items():
            (rate,) = median_rates([partial(_start, *arguments)], few)
            rows.append(Row("new process, warm cache", setting, 1 / rate, "s"))
    return {"scaling": [row._asdict() for row in rows]}


def _command(*arguments: str) -> tuple[float, Any]:
    """The seconds that `aloha-env` takes in an empty folder, and the JSON that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        printed = _python("-m", "aloha_env.benchmark.cli", *arguments, "--json", folder=folder)
        return time.perf_counter() - start, json.loads(printed)


class _Training(NamedTuple):
    seconds: float
    figure: float
    """A family's ratio, or else the mean queue."""


def _trained(task: str, algorithm: str, *options: str) -> _Training:
    seconds, result = _command("train", "--scenario", task, "--algorithm", algorithm, "--out", "run", *options)
    return _Training(seconds, result.get("ratio", result["mean_queue"])["value"])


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
            setting = f"evolve for {steps:,} steps, to {evolved.figure:.4g}"
            rows.append(Row(f"train on {task}", setting, evolved.seconds, "s"))
        for suite in SUITES:
            seconds, _ = _command("leaderboard", "add", "timed", "--policy", "evolved", "--suite", suite)
            rows.append(Row("adding evolved to a board", suite, seconds, "s"))
    return [row._asdict() for row in rows]
