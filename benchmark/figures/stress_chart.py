"""A stress test as a grid, whose dark cells show where each policy breaks."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from aloha_env.support.files import write_frame
from aloha_env.support.numbers import with_interval
from aloha_env.support.plotting import new_figure, plain_label, plain_ticks, save_png_and_pdf

_DARKEST = 10.0
_NEEDS_WHITE = 4.0


def cell_text(row: Any) -> str:
    if math.isnan(row.value):
        return "no result" if row.status == "measured" else str(row.status)
    return with_interval(row.value, row.low, row.high) + "*" * bool(row.note)


def stress_chart(table: pd.DataFrame) -> Figure:
    """Without the conditions that do not apply."""
    shown = table[table["status"] != "does not apply"]
    policies = list(shown["policy"].unique())
    conditions = list(shown["condition"].unique())
    size = (max(3 + 1.3 * len(policies), 6.5), 1.4 + 0.45 * len(conditions))
    figure, (axis,) = new_figure(f"{table.attrs['label'].capitalize()} on {table.attrs['scenario']}", size=size)
    worse = shown["times_worse"].to_numpy().reshape(len(conditions), len(policies))
    image = axis.imshow(np.clip(worse, 1, _DARKEST), cmap="OrRd", norm=LogNorm(1, _DARKEST), aspect="auto")
    for row in shown.itertuples():
        place = (policies.index(row.policy), conditions.index(row.condition))
        colour = "white" if row.times_worse > _NEEDS_WHITE else "black"
        axis.text(*place, cell_text(row), ha="center", va="center", color=colour, fontsize=9)
    axis.set_xticks(range(len(policies)), [plain_label(name)[-18:] for name in policies])
    axis.set_yticks(range(len(conditions)), conditions)
    axis.xaxis.tick_top()
    axis.tick_params(length=0)
    axis.grid(False)
    axis.spines[:].set_visible(False)
    caveats = shown["note"][shown["value"].notna() & (shown["note"] != "")]
    axis.set_xlabel("* " + " or ".join(caveats.unique()) if len(caveats) else "", fontsize=9)
    bar = figure.colorbar(image, ticks=[1, 2, 3, 5, 10], label="times worse than unchanged")
    plain_ticks(bar.ax.yaxis)
    return figure


def save_stress(table: pd.DataFrame, folder: Path) -> None:
    write_frame(folder / "stress.csv", table)
    save_png_and_pdf(stress_chart(table), folder / "stress")
