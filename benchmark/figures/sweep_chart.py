"""The main figures of a sweep's results, against what it varied."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from aloha_env.benchmark.evaluation.scoring import scoring_of
from aloha_env.benchmark.evaluation.statistics import mean_estimate
from aloha_env.errors import notice
from aloha_env.objectives import objective_of
from aloha_env.policies.bounds.selection import bound_or_reason
from aloha_env.scenarios.family import GROUP
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.plotting import draw_with_band, plain_label, ratio_ticks, styles_of, tidy

_MOST_ROWS = 8
_BOUND_EFFORT = 0.1
_GREY = "#999999"
_OWN_RANGE = "#e8e8e8"


class _Axis(NamedTuple):
    label: str
    setting: Callable[[Any], float]
    """Of a point."""
    place: Callable[[Scenario], float]
    """Of one network."""
    caption: str


_AXES = (
    _Axis("offered load (packets a slot)", lambda point: point.load, lambda own: own.load, "load × {:g}"),
    _Axis("agents", lambda point: point.scenario.num_agents, lambda own: own.num_agents, "{:g} agents"),
    _Axis("power budget (dB)", lambda point: point.scenario.snr_db, lambda own: own.snr_db, "{:g} dB"),
    _Axis("feedback error", lambda point: point.scenario.feedback_error, lambda own: own.feedback_error, "errors {:g}"),
)
Curves = Mapping[str, Mapping[Scenario, list[Any]]]
"""By policy and scenario, the records of its training seeds."""


def sweep_chart(points: Sequence[Any], records: Sequence[Mapping[str, Any]]) -> Figure | None:
    """Against the setting with the most values, with a row for each value of the others. None if nothing was varied."""
    done = [(point, record) for point, record in zip(points, records, strict=True) if "skipped" not in record]

    def count(axis: _Axis) -> int:
        values: dict[str, set[float]] = {}
        for point, _ in done:
            values.setdefault(point.base, set()).add(axis.setting(point))
        return max(map(len, values.values()), default=0)

    if count(swept := max(_AXES, key=count)) < 2:
        return None
    others = [axis for axis in _AXES if axis is not swept and count(axis) > 1]
    rows: dict[tuple[str, Scenario | None], Any] = {}
    for point, record in done:
        settings = [axis.caption.format(axis.setting(point)) for axis in others]
        title = ", ".join([point.base, f"{point.scenario.system} system", *settings])
        curves = rows.setdefault((title, point.family), {})
        curves.setdefault(point.policy, {}).setdefault(point.scenario, []).append(record)
    if len(rows) > _MOST_ROWS:
        notice(f"The figure shows {_MOST_ROWS} of the sweep's {len(rows)} settings. sweep.csv has all of them.")
    shown = list(rows.items())[:_MOST_ROWS]
    styles = styles_of(point.policy for point, _ in done)
    figure = Figure(figsize=(13, 0.6 + 3.2 * len(shown)), dpi=110, layout="constrained")
    panels = figure.subfigures(len(shown), 1, squeeze=False).flat
    for panel, ((title, family), curves) in zip(panels, shown, strict=True):
        panel.suptitle(title, parse_math=False, fontsize=11)
        axes = panel.subplots(1, 4)
        if family is None:
            headings = _network_backdrop(axes, curves, swept, min(done[0][0].effort, 1.0) * _BOUND_EFFORT)
        else:
            headings = _family_backdrop(axes, family, swept)
        _draw_row(axes, headings, curves, swept, styles)
    handles: list[Any] = [Line2D([], [], label=plain_label(name), **style) for name, style in styles.items()]
    if any(family is None for _, family in rows):
        handles.append(Line2D([], [], color=_GREY, lw=3, label="bound"))
    if any(family is not None for _, family in rows):
        handles.append(Patch(color=_OWN_RANGE, label="the family's own range"))
    handles.append(Line2D([], [], color="black", marker="o", mfc="white", ls="", label="unsettled or over budget"))
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 7), frameon=False)
    return figure


def _places(scenario: Scenario, swept: _Axis) -> list[float]:
    """Of some of its networks. Only a family's differ."""
    return [swept.place(network) for network in scenario.networks(np.arange(2 * GROUP))]


def _network_backdrop(axes: Any, curves: Curves, swept: _Axis, effort: float) -> dict[str, str]:
    """Draws the bounds, and returns the heading of each panel by its key in a record."""
    scenarios = sorted({scenario for own in curves.values() for scenario in own}, key=swept.place)
    places = [swept.place(scenario) for scenario in scenarios]
    axes[0].plot(places, [bound_or_reason(own, effort)[0] or math.nan for own in scenarios], color=_GREY, lw=3)
    if scenarios[0].has_fixed_packets:
        most = [bound_or_reason(scenario.replace(objective="throughput"))[0] or math.nan for scenario in scenarios]
        axes[1].plot(places, most, color=_GREY, lw=3)
    return {
        "objective": objective_of(scenarios[0]).heading,
        "throughput": "throughput (packets a slot)",
        "delay_seconds": "mean delay (s)",
        "lost_share": "share of packets lost",
    }


def _family_backdrop(axes: Any, family: Scenario, swept: _Axis) -> dict[str, str]:
    own = _places(family, swept)
    for axis in axes:
        axis.axvspan(min(own), max(own), color=_OWN_RANGE, lw=6, zorder=0)
    return {
        "ratio": scoring_of(family).label,
        "mean_wait_slots": "mean wait (slots)",
        "success_share": "share of slots with a success",
        "collision_share": "share of slots with a collision",
    }


def _draw_row(axes: Any, headings: Mapping[str, str], curves: Curves, swept: _Axis, styles: Mapping[str, Any]) -> None:
    places = {scenario: float(np.mean(_places(scenario, swept))) for own in curves.values() for scenario in own}
    for position, (axis, (key, heading)) in enumerate(zip(axes, headings.items(), strict=True)):
        for name, own in curves.items():
            dots = [(places[scenario], *_point(key, scenario, records)) for scenario, records in own.items()]
            _draw_curve(axis, sorted(dots), styles[name])
        values = np.concatenate([line.get_ydata() for line in axis.get_lines()])
        values = values[np.isfinite(values)]
        may_be_huge = position == 0 or key in ("delay_seconds", "mean_wait_slots")
        if key == "ratio" or (may_be_huge and len(values) and 0 < 20 * values.min() < values.max()):
            axis.set_yscale("log")
            ratio_ticks(axis.yaxis)
        else:
            axis.set_ylim(bottom=0, top=None if values.any() else 1)
        axis.set(xlabel=swept.label, ylabel=heading)
        tidy(axis)


def _point(key: str, scenario: Scenario, records: list[Any]) -> tuple[float, ...]:
    """A value, its 95% interval over runs or else over training seeds, and whether it is a sound result."""
    stand_in = {"objective": "mean_queue", "lost_share": "drop_probability"}.get(key, key)  # for older points
    figures = [record.get(key) or record.get(stand_in) or {"value": None, "ci95": [None] * 2} for record in records]
    estimates = np.array([[figure["value"], *figure["ci95"]] for figure in figures], float)
    seeds = mean_estimate(estimates[:, 0]) if len(records) > 1 else None
    values = np.array([seeds.value, seeds.low, seeds.high]) if seeds else estimates[0]
    scale = scenario.num_users * scenario.slot_seconds if key == "throughput" else 1.0
    return *values * scale, all(record["settled"] and record["feasible"] is not False for record in records)


def _draw_curve(axis: Any, dots: list[tuple[float, ...]], style: Mapping[str, Any]) -> None:
    place, value, low, high, sound = np.array(dots).T
    draw_with_band(axis, place, zip(value, np.maximum(low, value / 10), high, strict=True), ms=5, **style)
    axis.plot(place[sound == 0], value[sound == 0], style["marker"], color=style["color"], mfc="white", ms=6, zorder=4)
