"""The tasks of protocol 2. Nothing here may change: other tasks, seeds, lengths or bounds make a new protocol."""

from typing import Any

from aloha_env.benchmark.leaderboard.family_tasks import FamilyTask
from aloha_env.benchmark.leaderboard.network_tasks import Task
from aloha_env.scenarios.toml_files import load_scenario


def _by_name(*tasks: FamilyTask) -> dict[str, FamilyTask]:
    return {task.name: task for task in tasks}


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
    "unknown": _by_name(
        FamilyTask("strangers", 512, 2013),
        FamilyTask("four-bands", 512, 2014),
        FamilyTask("neighbours", 1024, 2015),
        FamilyTask("churn", 512, 2016),
        FamilyTask("freshness", 512, 2017),
        FamilyTask("any-load", 2048, 2018),
    ),
    "dynamic": _by_name(
        FamilyTask("come-and-go", 1024, 2019),
        FamilyTask("unslotted", 2048, 2020),
        FamilyTask("wifi", 512, 2021),
        FamilyTask("hidden-nodes", 2048, 2022),
        FamilyTask("wifi-neighbours", 3072, 2023),
        FamilyTask("wifi-load", 2048, 2024),
    ),
    "field": _by_name(
        FamilyTask("wild", 2048, 2025),
        FamilyTask("deadlines", 1024, 2026),
        FamilyTask("wifi-54", 512, 2027),
    ),
}
TASKS = {name: task for suite in SUITES.values() for name, task in suite.items()}
