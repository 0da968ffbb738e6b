"""What a comparison leaves for a paper: a table, the figures, and their numbers."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from aloha_env.benchmark.evaluation.records import GROUP_COLUMNS, flat_row, group_rows, plus_minus
from aloha_env.benchmark.evaluation.results import Evaluation
from aloha_env.benchmark.evaluation.scoring import scoring_of
from aloha_env.benchmark.evaluation.statistics import Estimate, geometric_estimate
from aloha_env.loops.statistics import DELAY_EDGES
from aloha_env.objectives import objective_of
from aloha_env.policies.bounds.cold_start import yardstick_name
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray
from aloha_env.support.files import write_atomically, write_csv, write_json
from aloha_env.support.plotting import draw_with_band, new_figure, plain_label, ratio_ticks, save_png_and_pdf, styles_of
from aloha_env.support.text import latex_table, latex_text, three_digits

_SIZES = 8  # points on a curve against what was drawn

_RAREST = 1e-4

_MOST_PANELS = 8
_PANELS_A_ROW = 4
_TABLE_COLUMNS = {
    "tail_ratio": r"Worst 5\%",
    "worse_than_dcf": "Worse than dcf",
    "legacy_throughput": "Legacy throughput",
    "legacy_delay": "Legacy delay",
    "difference_to_best": "Minus the best",
    "mean_wait_slots": "Wait (slots)",
    "lost_share": "Lost",
    "collision_share": "Collided slots",
    "fairness": "Fairness",
}


def save_comparison(comparison: Any, folder: Path) -> list[Path]:
    scenario = comparison.scenario
    results = comparison.results
    document = comparison.to_dict()
    paths = [folder / "benchmark.json", folder / "benchmark.tex", folder / "groups.csv"]
    write_json(paths[0], "benchmark", document)
    write_atomically(paths[1], _latex(comparison, document["rows"]))
    groups = ((row["policy"], *group) for row in document["rows"] for group in row["groups"].items())
    write_csv(paths[2], [{"policy": policy, "group": name, **flat_row(group)} for policy, name, group in groups])
    figures = {
        "benchmark": (_bars(comparison), [flat_row(row) for row in document["rows"]]),
        "delays": (delay_tails(scenario, results), delay_rows(scenario, results)),
    }
    if scenario.starts_cold:
        curves = {name: _curves(result) for name, result in results.items()}
        figures["adaptation"] = (_adaptation_chart(scenario, curves), _adaptation_rows(curves))
    for name, (figure, rows) in figures.items():
        write_csv(folder / f"{name}.csv", rows)
        paths += [folder / f"{name}.csv", *save_png_and_pdf(figure, folder / name)]
    return paths


def _caveat(result: Evaluation) -> str:
    return "no result" if result.contradicts_bound else "" if result.settled else "unsettled"


def _bars(comparison: Any) -> Figure:
    """A policy that is not ranked is hatched."""
    scenario = comparison.scenario
    objective = objective_of(scenario)
    results = comparison.results
    figures = [result.adaptation.ratio if result.adaptation else result.objective for result in results.values()]
    bound = 1.0 if scenario.starts_cold else comparison.objective_bound
    figure, (axis,) = new_figure(str(scenario), size=(7, 1.3 + 0.3 * len(results)))
    styles = styles_of(name for name, each in results.items() if each.feasible is not False and not _caveat(each))
    longest = max(max(bar.high for bar in figures), bound or 0.0, 1e-3)
    for position, (name, bar) in enumerate(zip(results, figures, strict=True)):
        look = {"color": styles[name]["color"]} if name in styles else {"color": "#bbbbbb", "hatch": "//"}
        spread = [[max(bar.value - bar.low, 0)], [max(bar.high - bar.value, 0)]]
        axis.barh(position, bar.value, 0.7, xerr=spread, ec="white", **look)
        axis.text(bar.high + 0.015 * longest, position, three_digits(bar.value), va="center", fontsize=9)
    if bound is not None:
        kind = f"{objective.bound_label} ({comparison.bound_method})"
        kind = yardstick_name(scenario) if scenario.starts_cold else kind
        axis.axvline(bound, color="black", ls="--", lw=1.2, label=f"{kind}, {bound:.3g}")
        figure.legend(loc="outside lower right", frameon=False)
    names = [f"{_caveat(result)}: {name}" if _caveat(result) else name for name, result in results.items()]
    axis.set_yticks(range(len(names)), [name[:31] + "…" if name[32:] else name for name in names], parse_math=False)
    heading = scoring_of(scenario).label if scenario.starts_cold else objective.heading
    axis.set(xlabel=f"{heading}, with 95% interval", xlim=(0, 1.1 * longest), ylim=(len(names) - 0.4, -0.6))
    axis.grid(False, axis="y")
    return figure


def _latex(comparison: Any, rows: list[dict[str, Any]]) -> str:
    scenario = comparison.scenario
    objective = objective_of(scenario)
    columns = {"ratio": "Ratio"} if scenario.starts_cold else {}
    columns["objective"] = objective.heading.capitalize()
    columns |= {key: heading for key, heading in _TABLE_COLUMNS.items() if key != objective.metric and key in rows[0]}
    body = []
    for row, result in zip(rows, comparison.results.values(), strict=True):
        caveats = [_caveat(result), {False: "over budget", None: "budget unclear"}.get(result.feasible, "")]
        caveats.append(f"tuned on {result.tuned_on}" * (result.tuned_on not in (None, scenario.name)))
        name = row["policy"] + "".join(f" ({caveat})" for caveat in caveats if caveat)
        body.append([latex_text(name), *(latex_text(plus_minus(row[key])) for key in columns)])
    caption = rf"Policies on {latex_text(str(scenario))}, with 95\% intervals. Differences are paired run by run."
    if any(result.settings and result.tuned_on == scenario.name for result in comparison.results.values()):
        caption += " Protocols are tuned for this scenario, unless their row names another."
    lines = latex_table(caption, ["Policy", *columns.values()], body)
    if len(rows[0]["groups"]) > 1:
        body = [[*map(latex_text, cells)] for cells in group_rows({row["policy"]: row for row in rows})]
        lines += latex_table("The same by group.", GROUP_COLUMNS, body)
    return "\n".join([r"% aloha-env benchmark, format version 1. Needs \usepackage{booktabs,graphicx}.", *lines, ""])


def _tail(scenario: Scenario, result: Evaluation) -> tuple[FloatArray, FloatArray]:
    """Delays in seconds, and the share of the delivered packets that took at least so long."""
    counts = result.totals.delays.sum(axis=(0, 1))
    at_least = np.append(counts[::-1].cumsum()[::-1], 0) / max(counts.sum(), 1)
    shown = slice(1, np.argmax(at_least < _RAREST) + 1)
    return DELAY_EDGES[shown] * scenario.slot_seconds, at_least[shown]


def delay_rows(scenario: Scenario, results: Mapping[str, Evaluation]) -> list[dict[str, object]]:
    return [
        {"policy": name, "delay_seconds": float(delay), "share_at_least": float(share)}
        for name, result in results.items()
        for delay, share in zip(*_tail(scenario, result), strict=True)
    ]


def delay_tails(scenario: Scenario, results: Mapping[str, Evaluation]) -> Figure:
    figure, (axis,) = new_figure(f"Packet delay on {scenario}", size=(8, 4.2))
    styles = styles_of(results)
    for index, (name, result) in enumerate(results.items()):
        delays, shares = _tail(scenario, result)
        if len(delays):
            # Markers are staggered, so that policies with the same curve all show.
            marks = {"markevery": (0.02 + 0.25 * index / len(results), 0.25), "ms": 6, "linewidth": 1.2}
            axis.plot(delays, shares, label=plain_label(name), **marks | styles[name])
    axis.set(xscale="log", xlabel="delay (s)")
    axis.set(yscale="log", ylim=(_RAREST, 1.3), ylabel="share of delivered packets with at least this delay")
    for share, label in ((0.5, "median"), (0.01, "99th percentile")):
        axis.axhline(share, color="black", lw=0.6)
        axis.text(0.005, share * 0.93, label, transform=axis.get_yaxis_transform(), va="top", fontsize=8)
    if axis.get_legend_handles_labels()[0]:
        figure.legend(loc="outside right center", frameon=False)
    return figure


Curves = dict[str, tuple[list[float], list[Estimate]]]
"""By what the ratio is drawn against: the places, and the ratio at each."""


def _curves(result: Evaluation) -> Curves:
    adaptation: Any = result.adaptation
    curves = {"slots": (list(adaptation.ends), [*map(adaptation.ratio_after, range(len(adaptation.ends)))])}
    table = result.networks()
    for name, values in table.loc[:, :"objective"].iloc[:, :-1].astype(float).items():
        edges = np.unique(values.dropna().quantile(np.arange(_SIZES) / _SIZES, interpolation="lower"))
        steps = np.searchsorted(edges, values.fillna(-np.inf)) + values.isna() * len(values)
        parts = [part for step, part in table.groupby(steps) if len(part) > 1 and step < len(values)]
        if len(parts) > 1 and len(curves) < _MOST_PANELS:
            ratios = [geometric_estimate(part["ratio"].to_numpy()) for part in parts]
            curves[name] = [float(part[name].mean()) for part in parts], ratios
    return curves


def _adaptation_chart(family: Scenario, curves: Mapping[str, Curves]) -> Figure:
    """`curves` are by policy."""
    panels = next(iter(curves.values()))
    title = f"Ratio to the {yardstick_name(family)} on {family}, with 95% intervals"
    rows = math.ceil(len(panels) / _PANELS_A_ROW)
    columns = math.ceil(len(panels) / rows)
    figure, axes = new_figure(title, columns, (2.5 + 2.6 * columns, 1 + 3 * rows), rows, sharey=True)
    for spare in axes[len(panels) :]:
        spare.remove()
    styles = styles_of(curves)
    for axis, against in zip(axes, panels, strict=False):
        for name, own in curves.items():
            places, ratios = own[against]
            bands = [(each.value, each.low, each.high) for each in ratios]
            draw_with_band(axis, places, bands, label=plain_label(name), ms=5, **styles[name])
        axis.axhline(1, color="black", ls="--", lw=1)
        axis.set_xlabel(against, parse_math=False)
        if set(panels[against][0]) == {0, 1}:
            axis.set_xticks([0, 1])
    axes[0].set(xscale="log", yscale="log", xlabel="slots since the cold start", ylabel="ratio")
    ends = panels["slots"][0][::-2]
    axes[0].set_xticks(ends, [f"{end:,}" for end in ends])
    ratio_ticks(axes[0].yaxis)
    axes[0].xaxis.set_minor_formatter(NullFormatter())
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def _adaptation_rows(curves: Mapping[str, Curves]) -> list[dict[str, object]]:
    return [
        flat_row({"policy": name, "against": against, "at": float(place), "ratio": ratio.to_dict()})
        for name, own in curves.items()
        for against, points in own.items()
        for place, ratio in zip(*points, strict=True)
    ]
