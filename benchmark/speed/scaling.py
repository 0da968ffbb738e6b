"""How cost grows with users, slots and buffer size, and how long a new process and a short training take."""

import importlib.util
import subprocess
import sys
from dataclasses import replace
from functools import partial
from typing import Any

from aloha_env.baselines.names import resolve_policy
from aloha_env.baselines.protocols.plain import at_random
from aloha_env.benchmark.leaderboard.suites import SUITES
from aloha_env.benchmark.speed.commands import Row
from aloha_env.benchmark.speed.races import median_rates, table_work
from aloha_env.policies import reference_policy
from aloha_env.policies.paper.reduced import ReducedModel
from aloha_env.policies.paper.thresholds import threshold_rule
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.scenarios.traffic import Saturated
from aloha_env.scenarios.user import User
from aloha_env.support import progress

_SHORT_RUN = 1_000_000
_FIRST_STEP = (
    "from aloha_env import aloha_v0; env = aloha_v0.parallel_env(); env.reset(seed=0);"
    "env.step({name: (7, 50) for name in env.agents})"
)
_PEAK_MEMORY = (
    "import re, sys; from aloha_env import *; from aloha_env.simulation import simulator; s = load_scenario();"
    "simulator(TablePolicy(s, [Table(0, 7, 50)]), s, 2, 0).run(int(sys.argv[1]));"
    "print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
)


def _python(*arguments: str) -> str:
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True, text=True).stdout


def _start(*arguments: str) -> float:
    _python(*arguments)
    return 1


def _solve(scenario: Scenario) -> float:
    ReducedModel(scenario, threshold_rule(scenario), kind=0)
    return 1


def measure_scaling(repeats: int = 9) -> dict[str, Any]:
    base = load_scenario("symmetric-5")
    rows = []
    few = min(repeats, 3)
    with progress.task("Measuring scaling", expected_seconds=150):
        # The total traffic stays that of symmetric-5.
        networks = [base.replace(users=[User(base.users[0].channel, 5 / count)] * count) for count in (5, 50, 1000)]
        works = [table_work(reference_policy(network, calibrate=False), network) for network in networks]
        for network, rate in zip(networks, median_rates(works, repeats), strict=True):
            rows.append(Row("cost of a user-slot, tables", f"K = {network.num_users}", 1e9 / rate, "ns"))
        crowd = load_scenario("crowd-100")
        crowds = [
            crowd.replace(users=[User(crowd.users[0].channel, 300 / count)] * count) for count in (10, 100, 10_000)
        ]
        for name in ("p-persistent", "backoff", "tree", "cima"):
            works = [table_work(resolve_policy(name, each, False), each, 1, 2e7) for each in crowds]
            for network, rate in zip(crowds, median_rates(works, few), strict=True):
                rows.append(Row(f"cost of a user-slot, {name}", f"K = {network.num_users}", 1e9 / rate, "ns"))
        for users in (100, 10_000):
            # Users send equally often in both, so that only the number of bands differs.
            full = crowd.replace(users=[User(crowd.users[0].channel, traffic=Saturated())] * users)
            shared = [full.replace(bands=bands) for bands in (1, 64)]
            works = [
                table_work(at_random.tuned(own, False, probability=min(64 / users, 0.5)), own, 1, 2e7) for own in shared
            ]
            one, many = median_rates(works, repeats)
            rows.append(Row("cost of a user-slot on 64 bands, ALOHA", f"K = {users}", 1e9 / many, "ns"))
            rows.append(
                Row("cost of a user-slot on 64 bands, ALOHA", f"K = {users}, against one band", one / many, "times")
            )
        for users in (10, 100, 10_000):
            slotted = crowd.replace(users=[User(crowd.users[0].channel, traffic=Saturated())] * users)
            zones = [replace(slotted.users[0], zone=zone) for zone in ("east", "west")] * (users // 2)
            sensing = slotted.replace(users=zones, feedback="sense", packet_slots=5, hidden=[("east", "west")])
            works = [
                table_work(at_random.tuned(own, False, probability=0.2 / users), own, 1, 2e7)
                for own in (slotted, sensing)
            ]
            plain, sensed = median_rates(works, repeats)
            what = "cost of a user-slot with long packets and hidden users"
            rows.append(Row(what, f"K = {users}", 1e9 / sensed, "ns"))
            rows.append(Row(what, f"K = {users}, against a slotted network", plain / sensed, "times"))
        if sys.platform == "linux":
            for slots in (100_000, 100_000_000):
                rows.append(
                    Row(
                        "peak memory of a process",
                        f"{slots:,} slots",
                        int(_python("-c", _PEAK_MEMORY, str(slots))) / 1024,
                        "MB",
                    )
                )
        for snr_db in (10, 30):
            buffers = [base.replace(buffer_size=size, snr_db=snr_db) for size in (5, 25, 50, 100)]
            rates = median_rates([partial(_solve, scenario) for scenario in buffers], few)
            for scenario, rate in zip(buffers, rates, strict=True):
                rows.append(Row(f"solver at {snr_db} dB", f"N = {scenario.buffer_size}", 1 / rate, "s"))
            rows.append(Row(f"solver at {snr_db} dB", "N = 100 against N = 25", rates[1] / rates[3], "times"))
        starts = [
            partial(_start, "-m", "aloha_env.benchmark.cli", "--help"),
            partial(_start, "-c", _FIRST_STEP),
        ]
        for setting, rate in zip(("aloha-env --help", "first step"), median_rates(starts, few), strict=True):
            rows.append(Row("new process, warm cache", setting, 1 / rate, "s"))
        if all(map(importlib.util.find_spec, ("stable_baselines3", "onnx", "onnxruntime"))):
            from aloha_env.benchmark.speed.networks import thread_works

            (rate,) = median_rates(thread_works()[:1], few)
            for suite, tasks in SUITES.items():
                work = sum(task.user_slots(checked=True) for task in tasks.values())
                rows.append(Row("adding a GRU of 32 units, at its pace on symmetric-5", suite, work / rate / 60, "min"))
        if all(map(importlib.util.find_spec, ("stable_baselines3", "tensorboard"))):
            from aloha_env.benchmark.speed.short_run import short_run

            (queue, seconds, learning) = short_run(_SHORT_RUN)
            what = f"train --steps {_SHORT_RUN}"
            rows.append(Row(what, "mean queue", queue, "packets"))
            rows.append(Row(what, "the whole command", seconds, "s"))
            rows.append(Row(what, "share outside learning", 100 * (1 - learning / seconds), "%"))
    return {"scaling": [row._asdict() for row in rows]}
