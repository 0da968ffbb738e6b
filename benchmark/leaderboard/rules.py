"""The board's rules. Nothing here may change: other tasks, seeds, lengths or bounds make a new version of them."""

import math
from collections.abc import Sequence
from typing import Any

from scipy.special import stdtrit

from aloha_env.agents.interface import Playable
from aloha_env.benchmark.evaluation.measuring import carried_over
from aloha_env.benchmark.evaluation.results import Evaluation
from aloha_env.benchmark.leaderboard import ranking
from aloha_env.benchmark.leaderboard.entries import Entry, Result
from aloha_env.benchmark.leaderboard.tasks import FamilyTask, Tables, Task
from aloha_env.errors import AlohaError, choose
from aloha_env.policies.bounds.relaxation import decentralised_or_none
from aloha_env.scenarios.toml_files import load_scenario

VERSION = 2
"""Flags and files call it `protocol`."""
_FALSE_ALARMS = 0.005  # for a whole entry, on fresh seeds


SUITES: dict[str, dict[str, Any]] = {
    "paper": {
        "symmetric-5": Task(load_scenario("symmetric-5"), 40_000, 640_000, 2001, 0.8621),
        "symmetric-5-20db": Task(load_scenario("symmetric-5", snr_db=20), 40_000, 640_000, 2002, 0.2304),
        "symmetric-5-fast": Task(load_scenario("symmetric-5-fast"), 4_000, 160_000, 2003, 1.012),
        "asymmetric-2": Task(load_scenario("asymmetric-2"), 20_000, 640_000, 2004, 2.162),
        "asymmetric-10": Task(load_scenario("asymmetric-10"), 320_000, 960_000, 2005, 0.1288),
        "capture-10": Task(load_scenario("capture-10"), 320_000, 960_000, 2006, 0.1592),
    },
    "packets": {
        "unequal-10": Task(load_scenario("unequal-10"), 16_000, 64_000, 2007, 0.1401),
        "ack-only-10": Task(load_scenario("ack-only-10"), 16_000, 96_000, 2008, 0.05506),
        "noisy-10": Task(load_scenario("noisy-10"), 16_000, 96_000, 2009, 0.05199),
        "bursty-20": Task(load_scenario("bursty-20"), 16_000, 192_000, 2010, 0.1187),
        "crowd-100": Task(load_scenario("crowd-100"), 16_000, 192_000, 2011, 0.004432),
        "fading-8": Task(load_scenario("fading-8"), 16_000, 160_000, 2012, 1.139, price=7.0),
    },
    # Each family has enough networks for intervals of about 1%, or 2% in the last suite.
    "unknown": {
        "strangers": FamilyTask("strangers", 512, 2013),
        "four-bands": FamilyTask("four-bands", 512, 2014),
        "neighbours": FamilyTask("neighbours", 1024, 2015),
        "churn": FamilyTask("churn", 512, 2016),
        "freshness": FamilyTask("freshness", 512, 2017),
        "any-load": FamilyTask("any-load", 2048, 2018),
    },
    "dynamic": {
        "come-and-go": FamilyTask("come-and-go", 1024, 2019),
        "unslotted": FamilyTask("unslotted", 2048, 2020),
        "wifi": FamilyTask("wifi", 512, 2021),
        "hidden-nodes": FamilyTask("hidden-nodes", 2048, 2022),
        "wifi-neighbours": FamilyTask("wifi-neighbours", 3072, 2023),
        "wifi-load": FamilyTask("wifi-load", 2048, 2024),
    },
    "field": {
        "wild": FamilyTask("wild", 2048, 2025),
        "deadlines": FamilyTask("deadlines", 1024, 2026),
        "wifi-54": FamilyTask("wifi-54", 512, 2027),
    },
}
TASKS = {name: task for suite in SUITES.values() for name, task in suite.items()}


def measure(policy: Playable, task: str, seed: int | None, brief: bool = False) -> tuple[Evaluation, dict[str, Any]]:
    """Play the task's seed or a fresh one. Returns the evaluation, and the fields that a result adds to it.

    With `brief` it plays about a tenth, for a preview.
    """
    played = TASKS[task].shortened() if brief else TASKS[task]
    outcome, own = played.run(carried_over(policy, TASKS[task].scenario), seed)
    figures = {key: getattr(outcome, key).value for key in ("delay_p99_seconds", "fairness")}
    own["worst_user_drops"] = max(user.drop_probability.value for user in outcome.users or [outcome])
    return outcome, own | {key: value for key, value in figures.items() if math.isfinite(value)}


def ranked(entries: Sequence[Entry], reference: Entry) -> Tables:
    bounds = {suite: {task: TASKS[task].bound for task in tasks} for suite, tasks in SUITES.items()}
    shown = [entry.model_copy(update={"results": list(map(_as_shown, entry.results))}) for entry in entries]
    tables = ranking.standings(shown, reference, bounds)
    for name, task in SUITES["packets"].items():
        tables[name]["decentralised"] = decentralised_or_none(task.scenario)
    return tables


def _as_shown(result: Result) -> Result:
    task = TASKS[result.task]
    result = task.in_todays_terms(result)
    return result if task.scenario.gives_up else result.model_copy(update={"lost_share": result.drop_probability})


def tolerances(results: int, runs: int) -> tuple[float, float]:
    """By how many standard errors each of an entry's results may come out worse, and better, in a check.

    All the false alarms go to the side that matters: an entry that looks better than it is.
    """
    errors = float(stdtrit(runs - 1, 1 - _FALSE_ALARMS / results))
    return errors, 3 * errors


def check_result(result: Result, version: int) -> None:
    """The first rules had no charge."""
    if result.protocol != version:
        raise AlohaError(f"it was measured under other rules than this board's, of version {version}. Add it again.")
    task = TASKS[choose("task", result.task, TASKS)]
    if [key for key in ("run_ratios", "run_queues") if getattr(result, key)] != [task.runs_key]:
        raise AlohaError(f"a result on {result.task} needs {task.runs_key}, and no other list of runs.")
    if result.charge is None and version == VERSION:
        raise AlohaError("a result needs its charge.")
    control = result.power_control
    if control is not None and ("scale" not in control or set(map(len, control.values())) != {task.scenario.num_users}):
        raise AlohaError("power_control needs a scale for each user.")
