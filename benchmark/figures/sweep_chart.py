"""The objective, throughput, delay and drops against what a sweep varied."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aloha_env.benchmark.evaluation.statistics import mean_estimate
from aloha_env.errors import notice
from aloha_env.objectives import objective_of
from aloha_env.policies.bounds.selection import bound_or_reason
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.plotting import plain_label, plain_ticks, style_of, tidy

_MOST_ROWS = 8
_BOUND_EFFORT = 0.1


class _Axis(NamedTuple):
    label: str
    setting: Callable[[Any], float]
    """Of a cell."""
    place: Callable[[Scenario], float]
    caption: str


_AXES = (
    _Axis("offered load (packets a slot)", lambda cell: cell.load, lambda own: own.load, "load × {:g}"),
    _Axis("agents", lambda cell: cell.scenario.num_agents, lambda own: own.num_agents, "{:g} agents"),
    _Axis("power budget (dB)", lambda cell: cell.scenario.snr_db, lambda own: own.snr_db, "{:g} dB"),
)


def sweep_chart(cells: Sequence[Any], records: Sequence[Mapping[str, Any]]) -> Figure | None:
    """Against the setting with the most values, with a row for each value of the others. None if nothing was varied."""
    done = [(cell, r) for cell, r in zip(cells, records, strict=True) if "skipped" not in r and "ratio" not in r]

    def count(axis: _Axis) -> int:
        values: dict[str, set[float]] = {}
        for cell, _ in done:
            values.setdefault(cell.base, set()).add(axis.setting(cell))
        return max(map(len, values.values()), default=0)

    if count(swept := max(_AXES, key=count)) < 2:
        return None
    others = [axis for axis in _AXES if axis is not swept and count(axis) > 1]
    rows = {}  # type: ignore[var-annotated]
    for cell, record in done:
        title = ", ".join(
            [cell.base, f"{cell.scenario.system} system", *(a.caption.format(a.setting(cell)) for a in others)]
        )
        rows.setdefault(title, {}).setdefault(cell.policy, {}).setdefault(cell.scenario, []).append(record)
    if len(rows) > _MOST_ROWS:
        notice(f"The figure shows {_MOST_ROWS} of the sweep's {len(rows)} settings. sweep.csv has all of them.")
    shown = list(rows.items())[:_MOST_ROWS]
    figure = Figure(figsize=(13, 0.6 + 3.2 * len(shown)), dpi=110, layout="constrained")
    for panel, (title, policies) in zip(figure.subfigures(len(shown), 1, squeeze=False).flat, shown, strict=True):
        panel.suptitle(title, parse_math=False, fontsize=11)
        _draw_row(panel.subplots(1, 4), policies, swept, min(done[0][0].effort, 1.0) * _BOUND_EFFORT)
    names = dict.fromkeys(cell.policy for cell, _ in done)
    handles = [Line2D([], [], label=plain_label(name), **style_of(name)) for name in names]
    handles.append(Line2D([], [], color="#999999", lw=3, label="bound"))
    handles.append(Line2D([], [], color="black", marker="o", mfc="white", ls="", label="unsettled or over budget"))
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 7), frameon=False)
    return figure


def _draw_row(axes: Any, policies: Mapping[str, Mapping[Scenario, list[Any]]], swept: _Axis, effort: float) -> None:
    scenarios = sorted({scenario for own in policies.values() for scenario in own}, key=swept.place)
    objective = objective_of(scenarios[0])
    places = [swept.place(scenario) for scenario in scenarios]
    keys = ("objective", "throughput", "delay_seconds", "drop_probability")
    labels = (objective.heading, "throughput (packets a slot)", "mean delay (s)", "share of packets dropped")
    axes[0].plot(places, [bound_or_reason(own, effort)[0] or math.nan for own in scenarios], color="#999999", lw=3)
    if scenarios[0].has_fixed_packets:
        most = [bound_or_reason(scenario.replace(objective="throughput"))[0] or math.nan for scenario in scenarios]
        axes[1].plot(places, most, color="#999999", lw=3)
    for axis, key, label in zip(axes, keys, labels, strict=True):
        for name, own in policies.items():
            _draw_curve(axis, key, sorted(own.items(), key=lambda item: swept.place(item[0])), swept, name)
        values = np.concatenate([line.get_ydata() for line in axis.get_lines()])
        values = values[np.isfinite(values)]
        if key in keys[::2] and len(values) and 0 < 20 * values.min() < values.max():
            axis.set_yscale("log")
            plain_ticks(axis.yaxis)
        else:
            axis.set_ylim(bottom=0, top=None if values.any() else 1)
        axis.set(xlabel=swept.label, ylabel=label)
        tidy(axis)


def _draw_curve(axis: Any, key: str, points: Sequence[tuple[Scenario, list[Any]]], swept: _Axis, name: str) -> None:
    """With 95% intervals: over runs, or over training seeds if there are several."""
    rows = []
    for scenario, records in points:
        estimates = np.array(
            [[r.get(key, r["mean_queue"])["value"], *r.get(key, r["mean_queue"])["ci95"]] for r in records], float
        )
        seeds = mean_estimate(estimates[:, 0]) if len(records) > 1 else None
        figures = np.array([seeds.value, seeds.low, seeds.high]) if seeds else estimates[0]
        scale = scenario.num_users * scenario.slot_seconds if key == "throughput" else 1.0
        rows.append((swept.place(scenario), *figures * scale, all(r["settled"] and r["feasible"] for r in records)))
    place, value, low, high, sound = np.array(rows).T
    style = style_of(name)
    axis.plot(place, value, ms=5, **style)
    axis.plot(place[sound == 0], value[sound == 0], style["marker"], color=style["color"], mfc="white", ms=6)
    axis.fill_between(place, np.maximum(low, value / 10), high, color=style["color"], alpha=0.18, lw=0)
