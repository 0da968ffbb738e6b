"""The bar chart that `benchmark` and the leaderboard share."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from aloha_env.support.numbers import three_digits
from aloha_env.support.plotting import new_figure, styles_of


class Bar(NamedTuple):
    name: str
    value: float
    interval: Sequence[float]
    ranked: bool


def queue_bars(
    title: str,
    bars: Sequence[Bar],
    lower_bound: float | None,
    method: str = "",
    heading: str = "mean queue (packets)",
    bound_label: str = "lower bound",
) -> Figure:
    """A policy that is not ranked is hatched."""
    figure, (axis,) = new_figure(title, size=(7, 1.3 + 0.3 * len(bars)))
    styles = styles_of(bar.name for bar in bars if bar.ranked)
    longest = max(max(bar.interval[1] for bar in bars), lower_bound or 0.0, 1e-3)
    for position, bar in enumerate(bars):
        colour = styles[bar.name]["color"] if bar.ranked else "#bbbbbb"
        spread = [[max(bar.value - bar.interval[0], 0)], [max(bar.interval[1] - bar.value, 0)]]
        axis.barh(
            position,
            bar.value,
            0.7,
            xerr=spread,
            color=colour,
            hatch=None if bar.ranked else "//",
            ec="white",
        )
        axis.text(bar.interval[1] + 0.015 * longest, position, three_digits(bar.value), va="center", fontsize=9)
    if lower_bound is not None:
        label = f"{bound_label}{f' ({method})' * bool(method)}, {lower_bound:.3g}"
        axis.axvline(lower_bound, color="black", ls="--", lw=1.2, label=label)
        figure.legend(loc="outside lower right", frameon=False)
    names = [bar.name if len(bar.name) <= 32 else bar.name[:31] + "…" for bar in bars]
    axis.set_yticks(range(len(bars)), names, parse_math=False)
    axis.set(
        xlabel=f"{heading}, with 95% interval",
        xlim=(0, 1.1 * longest),
        ylim=(len(bars) - 0.4, -0.6),
    )
    axis.grid(False, axis="y")
    return figure
