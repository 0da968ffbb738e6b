"""Redo the paper's experiments, and draw their figures and its policy."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex
from matplotlib.figure import Figure

from aloha_env.benchmark.sweeps.running import grid, sweep
from aloha_env.dynamics.fields import ACK
from aloha_env.policies import solve
from aloha_env.policies.bounds.selection import OPTIMUM, lower_bound
from aloha_env.policies.paper.reference import reduced_models
from aloha_env.policies.paper.thresholds import threshold_rule
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import SYSTEMS
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.support.files import PathLike, make_folder, write_csv
from aloha_env.support.plotting import COLOURS, new_figure, save_figure, style_of

_SNRS = (0, 5, 10, 15, 20, 25, 30)
_QUICK_SNRS = (0, 10, 20, 30)
_EFFORT = 0.5
_QUICK_EFFORT = 0.03
SYMMETRIC_POLICIES = ("reference", "binary-scheduling", "lcsihp-fixed-power", "variable-rate")
WITHOUT_CAPTURE = "symmetric-10"
_UNEQUAL_POLICIES = {"reference": "-", "bsp": "--"}

Picture = tuple[Figure, list[dict[str, Any]]]
_AXES = {
    "mean_queue": "delay: mean queue (packets)",
    "throughput": "throughput (packets/s per user)",
    "drop_probability": "drop probability",
}


def reproduce(out: PathLike, quick: bool = False, seed: int = 0, ray: bool = False) -> list[str]:
    """Draw the six result figures and the policy, each with its data, and return the files' names."""
    folder = make_folder(out)
    snrs, effort = (_QUICK_SNRS, _QUICK_EFFORT) if quick else (_SNRS, _EFFORT)
    without_capture = load_scenario("capture-10").replace(capture_margin=None, name=WITHOUT_CAPTURE)
    experiments: list[tuple[list[Any], tuple[str, ...]]] = [
        (["asymmetric-2", "asymmetric-10"], ("reference", "bsp")),
        (["capture-10", "symmetric-5"], SYMMETRIC_POLICIES),
        ([without_capture], ("reference",)),
    ]
    points = [point for part in experiments for point in grid(*part, snrs, SYSTEMS, seed=seed, effort=effort)]
    records = sweep(points, folder, ray, draw=False)
    pictures = result_figures(records) | {"policy": policy_figure(load_scenario("symmetric-5"))}
    for name, (figure, rows) in pictures.items():
        save_figure(figure, folder / f"{name}.png")
        write_csv(folder / f"{name}.csv", rows)
    predictions = [{"snr_db": snr, **asdict(solve(load_scenario("symmetric-5", snr_db=snr))[0])} for snr in snrs]
    write_csv(folder / "reduced-model.csv", predictions)
    return [f"{name}.png" for name in pictures]


class _Curve(NamedTuple):
    label: str
    scenario: str
    policy: str
    colour: str
    style: str
    kind: int | None = None


def result_figures(records: Sequence[dict[str, Any]]) -> dict[str, Picture]:
    """Each figure of delay also has the lower bound on the network's mean queue."""

    def policies(scenario: str) -> list[_Curve]:
        """variable-rate lies on binary-scheduling, so it is dotted."""
        styles = {name: style_of(name) for name in SYMMETRIC_POLICIES}
        lines = {name: style["marker"] + (":" if name == "variable-rate" else "-") for name, style in styles.items()}
        return [_Curve(name, scenario, name, style["color"], lines[name]) for name, style in styles.items()]

    def kinds(scenario: str, labels: Sequence[str]) -> list[_Curve]:
        curves = []
        for policy, line in _UNEQUAL_POLICIES.items():
            style = style_of(policy)["marker"] + line
            for kind, shade in enumerate(np.linspace(0.25, 0.8, len(labels))):
                curves.append(_Curve(f"{policy}, {labels[kind]}", scenario, policy, _shade(policy, shade), style, kind))
        return curves

    networks = [
        _Curve(f"{policy}, network", "asymmetric-2", policy, style_of(policy)["color"], line)
        for policy, line in _UNEQUAL_POLICIES.items()
    ]
    plain = _Curve("reference, no capture", WITHOUT_CAPTURE, "reference", style_of("reference")["color"], "D--")
    groups = [f"w = {weight:g}" for weight in np.linspace(0, 1, 5)]
    plans = {
        "symmetric-delay": ("mean_queue", policies("symmetric-5")),
        "symmetric-throughput": ("throughput", policies("symmetric-5")),
        "symmetric-drops": ("drop_probability", policies("symmetric-5")),
        "asymmetric-2-delay": ("mean_queue", kinds("asymmetric-2", ["user_0", "user_1"]) + networks),
        "asymmetric-10-delay": ("mean_queue", kinds("asymmetric-10", groups)),
        "capture-delay": ("mean_queue", [*policies("capture-10"), plain]),
    }
    return {name: _curves(records, metric, curves) for name, (metric, curves) in plans.items()}


def _shade(policy: str, darkness: float) -> str:
    """From white at 0, through the policy's own colour, to black at 1."""
    return to_hex(LinearSegmentedColormap.from_list(policy, ["white", style_of(policy)["color"], "black"])(darkness))


def _curves(records: Sequence[dict[str, Any]], metric: str, curves: Sequence[_Curve]) -> Picture:
    figure, axes = new_figure(f"{curves[0].scenario}, with 95% bands", columns=2, size=(10, 3.8), sharey=True)
    rows = []
    columns = ("snr_db", metric, f"{metric}_low", f"{metric}_high")
    for axis, system in zip(axes, ("dominant", "actual"), strict=True):
        for curve in curves:
            points = []
            for record in records:
                about = record["scenario"]
                if (about["name"], about["system"], record["policy"]) == (curve.scenario, system, curve.policy):
                    estimate = (record if curve.kind is None else record["kinds"][curve.kind])[metric]
                    points.append((about["snr_db"], estimate["value"], *estimate["ci95"]))
            snr, value, low, high = zip(*points, strict=True)
            axis.plot(snr, value, curve.style, color=curve.colour, ms=4, lw=1.3, label=curve.label)
            axis.fill_between(snr, low, high, color=curve.colour, alpha=0.2, lw=0)
            rows += [{"system": system, "curve": curve.label, **dict(zip(columns, p, strict=True))} for p in points]
        if metric == "mean_queue":
            bounds = [lower_bound(load_scenario(curves[0].scenario, snr_db=budget)) for budget in snr]
            label = "centralised optimum" if bounds[0].method == OPTIMUM else "lower bound"
            axis.plot(snr, bounds, color="#888888", lw=2.5, label=label)
            rows += [
                {"system": system, "curve": label, **dict(zip(columns, (budget, *[float(bound)] * 3), strict=True))}
                for budget, bound in zip(snr, bounds, strict=True)
            ]
        axis.set(title=f"{system} system", xlabel="power budget (dB)")
    axes[0].set_ylabel(_AXES[metric])
    axes[0].set_ylim(bottom=0)
    figure.legend(handles=axes[0].get_lines(), loc="outside right center", frameon=False, fontsize=9)
    return figure, rows


def policy_figure(scenario: Scenario) -> Picture:
    """For a symmetric scenario: the thresholds by feedback, and the reduced model's water level by queue length."""
    figure, (left, right) = new_figure(f"The reference policy for {scenario.name}", columns=2, size=(10, 3.8))
    table = threshold_rule(scenario).successor
    rows = []
    for heard, name in enumerate(("idle", "ACK", "collision")):
        left.plot(table[:-1, heard], "o-", color=COLOURS[heard], ms=4, label=f"after {name}")
        rows += [{"panel": "threshold", "curve": name, "x": x, "y": int(y)} for x, y in enumerate(table[:-1, heard])]
    left.set(title="LCSIHP thresholds", xlabel="previous threshold", ylabel="next threshold")
    left.set_xticks(range(len(table) - 1))
    start = table[-1, 0]
    queues = range(1, scenario.buffer_size + 1)
    for colour, snr in zip(COLOURS, (0, 10, 20, 30), strict=False):
        setting = scenario.replace(snr_db=snr)
        levels = reduced_models(setting)[0].water_levels()[start, ACK, 1, 1:, table[start, ACK]] / setting.power_budget
        right.plot(queues, levels, "o-", color=colour, ms=4, label=f"{snr} dB")
        rows += [
            {"panel": "water_level", "curve": f"{snr} dB", "x": x, "y": float(y)}
            for x, y in zip(queues, levels, strict=True)
        ]
    right.set(title=f"Water level after a user's own ACK at threshold {start}", xlabel="queue length", xticks=queues)
    right.set_ylabel("water level / power budget")
    right.set_ylim(bottom=0)
    left.legend()
    right.legend(loc="lower center", ncols=4, columnspacing=1)
    return figure, rows
