"""Runs ./wifi beside our simulator, prints a table, and draws it. Build ./wifi with the same policy first.

Usage: python compare.py [POLICY [RUNS]]
"""

import itertools
import json
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from os import cpu_count
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from scipy import stats

from aloha_env import AlohaWarning, load_scenario
from aloha_env.benchmark import evaluate
from aloha_env.scenarios.traffic import Sessions

PROGRAM = Path(__file__).resolve().with_name("wifi")
SECONDS = 2
CASES = list(itertools.product((8, 20), (0, 1)))
FIGURES = {"wait_ms": "Mean wait, ms", "mbps": "Throughput, Mb/s"}


def in_ns3(runs, **options):
    """A row for each run."""

    def run(number):
        flags = [f"--{key}={value}" for key, value in {"seconds": SECONDS, "run": number, **options}.items()]
        return json.loads(subprocess.run([PROGRAM, *flags], check=True, capture_output=True).stdout)

    with ThreadPoolExecutor(cpu_count()) as pool:
        return pd.DataFrame(pool.map(run, range(1, runs + 1)))


def predicted(policy, users, hidden):
    network = load_scenario("wifi-54").network(0)
    station = replace(network.users[0], traffic=Sessions(0.095, 0.095))
    stations = [replace(station, zone=("west", "east")[hidden * (k % 2)]) for k in range(users)]
    slots = round(SECONDS / network.slot_seconds)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*warm-up", AlohaWarning)  # like ns-3, it counts from the first slot
        warnings.filterwarnings("ignore", "hidden names the zone", AlohaWarning)  # stations cannot know it is empty
        result = evaluate(policy, network.replace(users=stations), tuned_on="wifi-54", runs=32, warmup=0, slots=slots)
    return {
        "wait_ms": 1000 * network.slot_seconds * result.mean_wait_slots.value,
        "mbps": result.throughput.value * users * network.packet_bits / 1e6,
    }


def comparison(policy, runs):
    rows = []
    for (users, hidden), (rule, ours) in itertools.product(
        CASES, {"stock": "dcf", "backoff": None, "exported": policy}.items()
    ):
        measured = in_ns3(runs, rule=rule, users=users, hidden=hidden)
        errors = stats.t.ppf(0.975, runs - 1) * measured.sem()
        row = {"users": users, "hidden": hidden, "rule": rule, **measured.mean(), **errors.add_suffix("_error")}
        rows.append(
            row | {f"{key}_predicted": value for key, value in (predicted(ours, users, hidden) if ours else {}).items()}
        )
    return pd.DataFrame(rows).set_index(["users", "hidden", "rule"])


def draw(table, path):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for axis, (key, title) in zip(axes, FIGURES.items(), strict=True):
        for shift, rule, label in ((-0.2, "stock", "stock DCF in ns-3"), (0.2, "exported", "learned rule in ns-3")):
            rows = table.xs(rule, level="rule")
            places = [place + shift for place in range(len(rows))]
            axis.bar(places, rows[key], 0.38, yerr=rows[f"{key}_error"], label=label)
            axis.plot(places, rows[f"{key}_predicted"], "kD", mfc="white", label="our simulator" * (shift > 0))
        axis.set_xticks(range(len(CASES)), [f"{users} stations" + "\nhidden" * hidden for users, hidden in CASES])
        axis.set_title(title)
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    results = comparison(sys.argv[1] if len(sys.argv) > 1 else "evolved", int(sys.argv[2]) if len(sys.argv) > 2 else 8)
    print(results.round(2).to_string())
    draw(results, "ns3.png")
    print("Saved ns3.png.")
