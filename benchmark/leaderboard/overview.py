"""One picture of where every entry stands on every task."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from aloha_env.benchmark.leaderboard.rules import overall_name
from aloha_env.support.plotting import COLOURS

_YARDSTICKS = {
    "paper": ("the paper's policy", ("reference",)),
    "packets": ("the best classic protocol", ("best-classic", "tdma", "backoff", "tree", "cima", "aloha-q")),
}
_LEFT = -0.4
_KEY = {"better than the start": COLOURS[0], "worse (cut off at the left)": COLOURS[1], "not ranked": "#aaaaaa"}


def overview(tables: Mapping[str, Any], tasks_of: Mapping[str, Sequence[str]]) -> Figure:
    """A bar runs from a task's yardstick towards its bound, in the logarithm of the mean queue."""
    suites = {}
    for suite, tasks in tasks_of.items():
        listed = [row for name in (overall_name(suite), *tasks) for row in tables[name]["rows"]]
        suites[suite] = tasks, list(dict.fromkeys(row["name"] for row in listed))
    heights = [len(names) + 4 for _, names in suites.values()]
    figure = Figure(figsize=(7.6, 0.4 + 0.235 * sum(heights)), dpi=150, layout="constrained")
    panels: Any = figure.subfigures(len(suites), 1, height_ratios=heights)
    for panel, (suite, (tasks, names)) in zip(panels, suites.items(), strict=True):
        title, yardsticks = _YARDSTICKS[suite]
        panel.suptitle(f"{suite}: from {title} (solid) to the bound (dashed)", fontsize=11, weight="bold")
        axes = panel.subplots(1, len(tasks), sharey=True)
        for axis, task in zip(axes, tasks, strict=True):
            rows = tables[task]["rows"]
            ratios = [row["ratio"]["value"] for row in rows if row["name"] in yardsticks] or [
                row["ratio"]["value"] for row in rows
            ]
            start = max(min(ratios, default=2.0), 1.001)
            for row in rows:
                ratio, place = row["ratio"]["value"], names.index(row["name"])
                reach = 1 - math.log(ratio) / math.log(start)
                colour = list(_KEY.values())[2 if not row["rank"] else reach < 0]
                axis.barh(place, min(max(reach, _LEFT), 1.05), 0.8, color=colour, alpha=0.55)
                axis.text(
                    0.05,
                    place,
                    f"{ratio:#.3g}" + "†" * (ratio < 1) if ratio < 99.95 else f"{ratio:.0f}",
                    va="center",
                    fontsize=8.5,
                    weight="bold" if row["rank"] == 1 else "normal",
                )
            axis.axvline(0, color="black", lw=1)
            axis.axvline(1, color="black", lw=1, ls="--")
            axis.set(xlim=(_LEFT, 1.06), ylim=(len(names) - 0.4, -0.6), xticks=[])
            axis.set_title(task.replace("-5-", "-5\n"), fontsize=9)
            axis.spines[:].set_visible(False)
            axis.tick_params(length=0)
        axes[0].set_yticks(
            range(len(names)),
            [name if len(name) <= 24 else name[:23] + "…" for name in names],
            parse_math=False,
            fontsize=9,
        )
    handles = [Patch(color=colour, alpha=0.55, label=label) for label, colour in _KEY.items()]
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=9,
        title="Numbers are the mean queue over the bound; rank 1 is bold. Bars are logarithmic. † Below by chance.",
        title_fontsize=9,
    )
    return figure
