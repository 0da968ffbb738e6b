"""The delay distributions of compared policies."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from aloha_env.benchmark.evaluation import Evaluation
from aloha_env.loops.statistics import DELAY_EDGES
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray
from aloha_env.support.plotting import new_figure, plain_label, styles_of

_RAREST = 1e-4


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
    axis.set(
        xscale="log",
        yscale="log",
        ylim=(_RAREST, 1.3),
        xlabel="delay (s)",
        ylabel="share of delivered packets with at least this delay",
    )
    for share, label in ((0.5, "median"), (0.01, "99th percentile")):
        axis.axhline(share, color="black", lw=0.6)
        axis.text(0.005, share * 0.93, label, transform=axis.get_yaxis_transform(), va="top", fontsize=8)
    if axis.get_legend_handles_labels()[0]:
        figure.legend(loc="outside right center", frameon=False)
    return figure
