"""One picture of where every entry stands on every task."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from aloha_env.benchmark.leaderboard.rules import overall_name
from aloha_env.support.numbers import three_digits
from aloha_env.support.plotting import style_of

_TICKS = ((1, 1.5, 2), (1, 2, 4, 8), (1, 3, 10, 30), (1, 10, 100), (1, 30, 1000))


def overview(tables: Mapping[str, Any], tasks_of: Mapping[str, Sequence[str]]) -> Figure:
    """A dot for each entry and task, on a logarithmic axis that starts at the bound."""
    suites = {}
    for suite, tasks in tasks_of.items():
        shown = [name for name in (overall_name(suite), *tasks) if name in tables]
        names = list(dict.fromkeys(row["name"] for name in shown for row in tables[name]["rows"]))
        if shown:
            suites[suite] = [name for name in shown if name in tasks] or shown, names
    heights = [len(names) + 4 for _, names in suites.values()]
    figure = Figure(figsize=(9.5, 0.5 + 0.21 * sum(heights)), dpi=130, layout="constrained")
    figure.suptitle("How many times worse than the bound? Further left is better, and rank 1 is bold.", fontsize=11)
    figure.supxlabel(
        "The dashed line is the bound or yardstick. A hollow dot is not ranked, and † is below by chance.", fontsize=9
    )
    panels: Any = figure.subfigures(len(suites), 1, squeeze=False, height_ratios=heights)[:, 0]
    for panel, (suite, (tasks, names)) in zip(panels, suites.items(), strict=True):
        panel.suptitle(suite, fontsize=11, weight="bold", x=0.01, ha="left")
        axes = panel.subplots(1, len(tasks), sharey=True, squeeze=False)[0]
        for axis, task in zip(axes, tasks, strict=True):
            _draw_task(axis, tables[task]["rows"], names)
            axis.set_title(task, fontsize=9)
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
        axis.plot(
            ratio, place, style["marker"], color=style["color"], mfc=style["color"] if row["rank"] else "white", ms=6
        )
        text = three_digits(ratio) + "†" * row["below_bound"]
        weight = "bold" if row["rank"] == 1 else "normal"
        axis.annotate(text, (ratio, place), (6, 0), textcoords="offset points", va="center", fontsize=8, weight=weight)
    axis.axvline(1, color="black", lw=1, ls="--")
    axis.set(xscale="log", xlim=(worst**-0.1, worst**1.55), ylim=(len(names) - 0.4, -0.6))
    ticks = [tick for tick in next((own for own in _TICKS if own[-1] * 2 > worst), _TICKS[-1]) if tick < worst**1.5]
    axis.set_xticks(ticks, [f"{tick:g}" for tick in ticks], fontsize=8)
    axis.xaxis.set_minor_locator(NullLocator())
    axis.spines[["top", "left", "right"]].set_visible(False)
    axis.tick_params(axis="y", length=0)
