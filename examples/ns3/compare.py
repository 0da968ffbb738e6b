"""Runs ./wifi beside our simulator, prints a table, and draws it. Build ./wifi with the same policy first.

Usage: python compare.py [POLICY [RUNS]]
"""

import itertools
import json
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from os import cpu_count
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from scipy import stats

from aloha_env import AlohaWarning, Scenario, User
from aloha_env.benchmark import evaluate
from aloha_env.scenarios.traffic import Sessions

PROGRAM = Path(__file__).resolve().with_name("wifi")
SECONDS = 2
CONDITIONS = {
    "plain": {},
    "hidden": {"hidden": 1},
    "10% lost": {"loss": 0.1},
    "2% missed": {"missed": 0.02},
    "light": {"load": 10},
}
RULES = {"stock": "stock DCF", "fixed": "a fixed window", "rts": "RTS/CTS", "exported": "the learned rule"}
FIGURES = {"access_ms": "Access delay, ms", "wait_ms": "Mean wait, ms", "mbps": "Throughput, Mb/s"}


def in_ns3(runs, **options):
    """A row for each run."""

    def run(number):
        flags = [f"--{key}={value}" for key, value in {"seconds": SECONDS, "run": number, **options}.items()]
        return json.loads(subprocess.run([PROGRAM, *flags], check=True, capture_output=True).stdout)

    with ThreadPoolExecutor(cpu_count()) as pool:
        return pd.DataFrame(pool.map(run, range(1, runs + 1)))


def predicted(policy, users, hidden=0, loss=0.0, load=0):
    """By our simulator, which has no missed frames."""
    traffic = {"arrival_rate": load * 1e6 / 12_000 / users} if load else {"traffic": Sessions(0.095, 0.095)}
    stations = [User(zone="ab"[k % 2], packet_loss=loss, **traffic) for k in range(users)]
    network = Scenario(stations, 20, radio="802.11a", objective="wait", start_spread=3500, hidden=[("a", "b")] * hidden)
    slots = round(SECONDS / network.slot_seconds)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*warm-up", AlohaWarning)  # like ns-3, it counts from the first slot
        result = evaluate(policy, network, tuned_on="wifi-anywhere", runs=32, warmup=0, slots=slots)
    return {"wait_ms": 1000 * network.slot_seconds * result.mean_wait_slots.value, "mbps": result.mbps.value}


def comparison(policy, runs, rules=RULES):
    rows = []
    for users, (condition, options), rule in itertools.product((8, 20), CONDITIONS.items(), rules):
        measured = in_ns3(runs, rule=rule, users=users, **options)
        errors = stats.t.ppf(0.975, runs - 1) * measured.sem()
        row = {"users": users, "condition": condition, "rule": rule, **measured.mean(), **errors.add_suffix("_error")}
        if rule in ("stock", "exported") and "missed" not in options:
            ours = predicted("dcf" if rule == "stock" else policy, users, **options)
            row |= {f"{key}_predicted": value for key, value in ours.items()}
        rows.append(row)
    return pd.DataFrame(rows).set_index(["users", "condition", "rule"])


def draw(table, path):
    figure, axes = plt.subplots(len(FIGURES), figsize=(9, 7), sharex=True, layout="constrained")
    for axis, (key, title) in zip(axes, FIGURES.items(), strict=True):
        for shift, (rule, label) in enumerate(RULES.items()):
            rows = table.xs(rule, level="rule")
            places = [place + 0.2 * shift - 0.3 for place in range(len(rows))]
            axis.bar(places, rows[key], 0.19, yerr=rows[f"{key}_error"], label=label)
        axis.set_xticks(
            range(len(rows)), [f"{users} stations\n{condition}" for users, condition in rows.index], fontsize=9
        )
        axis.set(ylabel=title, yscale="linear" if key == "mbps" else "log")
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False, ncols=2)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    results = comparison(sys.argv[1] if len(sys.argv) > 1 else "evolved", int(sys.argv[2]) if len(sys.argv) > 2 else 4)
    print(results.round(2).to_string())
    draw(results, "ns3.png")
    print("Saved ns3.png.")
