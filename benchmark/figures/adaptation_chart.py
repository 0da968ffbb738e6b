"""How policies adapt to a family's networks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from aloha_env.benchmark.evaluation.adaptation import Adaptation, geometric_estimate
from aloha_env.benchmark.evaluation.records import flat_row
from aloha_env.benchmark.evaluation.statistics import Estimate
from aloha_env.policies.bounds.cold_start import yardstick_name
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.plotting import new_figure, plain_label, ratio_ticks, styles_of

_SIZES = 8  # groups of networks by their number of agents


def adaptation_chart(family: Scenario, results: Mapping[str, Any]) -> Figure:
    """`results` are evaluations by name."""
    figure, (in_time, by_size) = new_figure(
        f"Ratio to the {yardstick_name(family)} on {family}, with 95% intervals", 2, (10, 4), sharey=True
    )
    styles = styles_of(results)
    for name, result in results.items():
        own = result.adaptation
        _draw(in_time, *_in_time(own), name, styles[name])
        _draw(by_size, *_by_size(own), name, styles[name])
    in_time.set(xscale="log", yscale="log", xlabel="slots since the cold start", ylabel="ratio so far")
    in_time.set_xticks(own.ends, [f"{end:,}" for end in own.ends])
    ratio_ticks(in_time.yaxis)
    in_time.xaxis.set_minor_formatter(NullFormatter())
    by_size.set_xlabel("agents in the network")
    for axis in (in_time, by_size):
        axis.axhline(1, color="black", ls="--", lw=1)
    figure.legend(*in_time.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def adaptation_rows(results: Mapping[str, Any]) -> list[dict[str, object]]:
    """The numbers of both panels."""
    return [
        flat_row({"policy": name, "against": against, "at": float(place), "ratio": ratio.to_dict()})
        for name, result in results.items()
        for against, points in (("slots", _in_time), ("agents", _by_size))
        for place, ratio in zip(*points(result.adaptation), strict=True)
    ]


def _in_time(adaptation: Adaptation) -> tuple[list[float], list[Estimate]]:
    return list(adaptation.ends), [adaptation.ratio_after(end) for end in range(len(adaptation.ends))]


def _by_size(adaptation: Adaptation) -> tuple[list[float], list[Estimate]]:
    sizes = np.unique(adaptation.agents)
    groups = [np.isin(adaptation.agents, own) for own in np.array_split(sizes, min(_SIZES, len(sizes)))]
    groups = [own for own in groups if own.sum() > 1]
    return [adaptation.agents[own].mean() for own in groups], [
        geometric_estimate(adaptation.ratios[-1, own]) for own in groups
    ]


def _draw(axis: Any, places: Any, estimates: list[Estimate], name: str, style: Mapping[str, Any]) -> None:
    axis.plot(places, [each.value for each in estimates], label=plain_label(name), ms=5, **style)
    axis.fill_between(
        places, [e.low for e in estimates], [e.high for e in estimates], color=style["color"], alpha=0.15, lw=0
    )
