"""A stress test as a grid, whose dark cells show where each policy breaks."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from aloha_env.benchmark.robustness.conditions import DOES_NOT_APPLY, MEASURED
from aloha_env.support.files import write_atomically, write_frame
from aloha_env.support.plotting import new_figure, plain_label, plain_ticks, save_png_and_pdf
from aloha_env.support.text import latex_table, latex_text, with_interval

NEIGHBOUR_COLUMNS = ["policy", "condition", "throughput", "delay"]
_DARKEST = 10.0
_NEEDS_WHITE = 4.0


def figure_text(row: Any, separator: str = ", ") -> str:
    if math.isnan(row.value):
        return "no result" if row.status == MEASURED else str(row.status)
    lost = f"{separator}{100 * row.lost_share:.2g}% lost" if row.lost_share < 0.995 else f"{separator}all lost"
    return with_interval(row.value, row.low, row.high) + "*" * bool(row.note) + lost * (row.lost_share > 0)


def title_of(table: pd.DataFrame) -> str:
    return f"{table.attrs['label'].capitalize()} on {table.attrs['scenario']}"


def rows_of(table: pd.DataFrame) -> list[list[str]]:
    """For each condition that applies: its name, and each policy's cell."""
    conditions = table[table["status"] != DOES_NOT_APPLY].groupby("condition", sort=False)
    return [[name, *map(figure_text, rows.itertuples())] for name, rows in conditions]


def neighbour_rows(table: pd.DataFrame) -> list[list[str]]:
    def figure(row: Any, key: str) -> str:
        return with_interval(*(getattr(row, f"legacy_{key}{end}") for end in ("", "_low", "_high")))

    measured = table.dropna(subset=["legacy_throughput", "legacy_delay"]).itertuples()
    return [[row.policy, row.condition, figure(row, "throughput"), figure(row, "delay")] for row in measured]


def _footnote(table: pd.DataFrame) -> str:
    caveats = dict.fromkeys(part for note in table["note"][table["value"].notna()] for part in note.split(", ") if part)
    return "* " + ", or ".join(caveats) if caveats else ""


def _latex(table: pd.DataFrame) -> str:
    caption = latex_text(f"{title_of(table)}, with 95% intervals. {_footnote(table)}")
    columns = ["Condition", *map(latex_text, table["policy"].unique())]
    lines = latex_table(caption, columns, [[*map(latex_text, row)] for row in rows_of(table)])
    return "\n".join([r"% aloha-env stress, format version 1. Needs \usepackage{booktabs,graphicx}.", *lines, ""])


def stress_chart(table: pd.DataFrame) -> Figure:
    """Without the conditions that do not apply."""
    shown = table[table["status"] != DOES_NOT_APPLY]
    policies = list(shown["policy"].unique())
    conditions = list(shown["condition"].unique())
    size = (max(3 + 1.6 * len(policies), 7.5), 1.4 + 0.55 * len(conditions))
    figure, (axis,) = new_figure(title_of(table), size=size)
    worse = shown["times_worse"].to_numpy().reshape(len(conditions), len(policies))
    image = axis.imshow(np.clip(worse, 1, _DARKEST), cmap="OrRd", norm=LogNorm(1, _DARKEST), aspect="auto")
    for row in shown.itertuples():
        place = (policies.index(row.policy), conditions.index(row.condition))
        colour = "white" if row.times_worse > _NEEDS_WHITE else "black"
        axis.text(*place, figure_text(row, "\n"), ha="center", va="center", color=colour, fontsize=9)
    axis.set_xticks(range(len(policies)), [plain_label(name)[-18:] for name in policies])
    axis.set_yticks(range(len(conditions)), conditions)
    axis.xaxis.tick_top()
    axis.tick_params(length=0)
    axis.grid(False)
    axis.spines[:].set_visible(False)
    axis.set_xlabel(_footnote(shown), fontsize=9)
    bar = figure.colorbar(image, ticks=[1, 2, 3, 5, 10], label="times worse than unchanged")
    plain_ticks(bar.ax.yaxis)
    return figure


def save_stress(table: pd.DataFrame, folder: Path) -> None:
    write_frame(folder / "stress.csv", table)
    write_atomically(folder / "stress.tex", _latex(table))
    save_png_and_pdf(stress_chart(table), folder / "stress")
