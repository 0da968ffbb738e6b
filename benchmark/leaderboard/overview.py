"""One picture of where every entry stands on the tasks of a suite."""

from collections.abc import Mapping, Sequence
from statistics import geometric_mean
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from aloha_env.benchmark.leaderboard.rules import TASKS
from aloha_env.benchmark.leaderboard.tables import decentralised_ratio
from aloha_env.support.plotting import style_of
from aloha_env.support.text import three_digits

_TICKS = ((1, 1.5, 2), (1, 2, 4, 8), (1, 3, 10, 30), (1, 10, 100), (1, 30, 1000))


def overview(tables: Mapping[str, Any]) -> Figure:
    """A dot for each entry and task, on a logarithmic axis that starts at the bound. The leaders come first."""
    tasks = {name: table for name, table in tables.items() if name in TASKS} or tables
    behind: dict[str, list[float]] = {}
    for table in tasks.values():
        for row in table["rows"]:
            behind.setdefault(row["name"], []).append(row["ratio"]["value"] / table["rows"][0]["ratio"]["value"])
    names = sorted(behind, key=lambda name: geometric_mean(behind[name]))
    figure = Figure(figsize=(9.5, 1.3 + 0.21 * len(names)), dpi=130, layout="constrained")
    figure.suptitle("How many times worse than the bound? Further left is better, and rank 1 is bold.", fontsize=11)
    key = "Dashed: the bound or yardstick. Hollow: not ranked. †: below by chance."
    has_both = any(table.get("decentralised") for table in tasks.values())
    figure.supxlabel(key + " Red: the bound for users who decide alone." * has_both, fontsize=9)
    axes = figure.subplots(1, len(tasks), sharey=True, squeeze=False)[0]
    for axis, (task, table) in zip(axes, tasks.items(), strict=True):
        _draw_task(axis, table["rows"], names)
        axis.set_title(task, fontsize=9)
        if ratio := decentralised_ratio(table):
            axis.axvline(ratio, color="#b42318", lw=1, zorder=1)
    labels = [name if len(name) <= 24 else name[:23] + "…" for name in names]
    axes[0].set_yticks(range(len(names)), labels, parse_math=False, fontsize=9)
    return figure


def _draw_task(axis: Any, rows: Sequence[Mapping[str, Any]], names: list[str]) -> None:
    worst = max([2.0, *(row["ratio"]["value"] for row in rows)])
    for row in rows:
        ratio = row["ratio"]["value"]
        place = names.index(row["name"])
        style = style_of(row["name"])
        axis.plot([1, ratio], [place, place], color="#cccccc", lw=1)
        face = style["color"] if row["rank"] else "white"
        axis.plot(ratio, place, style["marker"], color=style["color"], mfc=face, ms=6)
        text = three_digits(ratio) + "†" * row["below_bound"]
        weight = "bold" if row["rank"] == 1 else "normal"
        axis.annotate(text, (ratio, place), (6, 0), textcoords="offset points", va="center", fontsize=8, weight=weight)
    axis.axvline(1, color="black", lw=1, ls="--")
    axis.set(xscale="log", xlim=(worst**-0.1, worst**1.55), ylim=(max(len(names), 1) - 0.4, -0.6))
    ticks = [tick for tick in next((own for own in _TICKS if own[-1] * 2 > worst), _TICKS[-1]) if tick < worst**1.5]
    axis.set_xticks(ticks, [f"{tick:g}" for tick in ticks], fontsize=8)
    axis.xaxis.set_minor_locator(NullLocator())
    axis.spines[["top", "left", "right"]].set_visible(False)
    axis.tick_params(axis="y", length=0)
