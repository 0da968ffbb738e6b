"""Every user over a whole episode, and a close look at its middle."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from aloha_env.benchmark.evaluation.records import summary
from aloha_env.errors import notice
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array

_MOST_USERS = 64
_COLUMNS = 900  # of the image, each about a pixel
_CLOSE_TURNS = 60
_BAND_COLOURS = ("#0072b2", "#009e73", "#882255", "#56b4e9", "#999933", "#332288", "#cc79a7", "#44aa99")
_COLLIDED = "#e6550d"
_SERVED = "#a9cfe8"
_EMPTY = "#fbf3d0"
_WAITING = LinearSegmentedColormap.from_list("waiting", ["#e6e6e6", "#1a1a1a"])
# The lines of a user's row. The last is a white gap.
_DELIVERY_LINES, _COLLISION_LINES, _WAIT_LINES, _LINES = slice(0, 4), slice(4, 6), slice(0, 7), 8


def episode_chart(scenario: Scenario, tables: Mapping[str, pd.DataFrame]) -> Figure:
    """`tables` are from `record`, by the policies' names. All have the same users and slots."""
    first = next(iter(tables.values()))
    users = first["user"].unique()
    if len(users) > _MOST_USERS:
        notice(f"The picture shows {_MOST_USERS} of the {len(users)} users, evenly spread. The table has all of them.")
        users = users[np.linspace(0, len(users) - 1, _MOST_USERS).astype(int)]
    slots = int(first["slot"].max()) + 1
    close_slots = min(_CLOSE_TURNS * scenario.turn_slots, slots)
    close = range((slots - close_slots) // 2, (slots + close_slots) // 2)
    scale = Normalize(0, max(int(table["wait"].max()) for table in tables.values()) or 1)

    height = 1.3 + len(tables) * (0.55 + max(0.15 * len(users), 0.8))
    figure = Figure(figsize=(12.5, height), dpi=120, layout="constrained")
    figure.suptitle(f"One episode of {scenario}", parse_math=False, fontsize=11)
    axes = figure.subplots(len(tables), 2, squeeze=False, sharex="col", sharey="row", width_ratios=(3.6, 1))
    for (whole, detail), (name, table) in zip(axes, tables.items(), strict=True):
        shown = table[table["user"].isin(users)]
        for axis, span in ((whole, range(slots)), (detail, close)):
            image = _image(shown[shown["slot"].between(span.start, span.stop - 1)], len(users), scenario, scale)
            axis.imshow(image, aspect="auto", interpolation="none", extent=(span.start, span.stop, len(users), 0))
        whole.add_patch(Rectangle((close.start, 0), len(close), len(users), fill=False, lw=0.8))
        whole.set_yticks(np.arange(len(users)) + 0.5, _labels(shown), fontsize=7, parse_math=False)
        whole.set_title(_title(name, table, scenario), loc="left", fontsize=10, parse_math=False)
        detail.set_title("the boxed slots", fontsize=9)
        detail.tick_params(axis="y", length=0)
    for axis in axes[-1]:
        axis.set_xlabel("slot")
    figure.colorbar(ScalarMappable(scale, _WAITING), ax=axes, label="slots waited", fraction=0.02, pad=0.01, aspect=30)
    figure.legend(handles=_legend(scenario, first), loc="outside lower center", ncols=7, frameon=False, fontsize=9)
    return figure


def _image(table: pd.DataFrame, users: int, scenario: Scenario, scale: Normalize) -> Array:
    """A column that stands for several slots shows an event if any of them has it."""
    slots = len(table) // users
    starts = np.arange(0, slots, math.ceil(slots / _COLUMNS))

    def most(values: Any) -> Array:
        return np.maximum.reduceat(np.asarray(values).reshape(slots, users), starts).T

    waits = most(table["wait"])
    background = np.where(waits[..., None] > 0, _WAITING(scale(waits))[..., :3], to_rgb(_EMPTY))
    background[most(~table["away"]) == 0] = 1.0
    image = np.ones((users, _LINES, len(starts), 3))
    image[:, _WAIT_LINES] = background[:, None]

    def paint(lines: slice, where: Any, colour: str) -> None:
        image[:, lines] = np.where(most(where)[:, None, :, None], to_rgb(colour), image[:, lines])

    gets_through = table["attempt"] & ~table["collided"]
    paint(_COLLISION_LINES, table["collided"], _COLLIDED)
    paint(_DELIVERY_LINES, gets_through, _SERVED)
    delivers = gets_through if scenario.has_fixed_packets else table["departure"]
    for place, colour in enumerate(_BAND_COLOURS[: scenario.bands]):
        paint(_DELIVERY_LINES, delivers & (table["band"] % len(_BAND_COLOURS) == place), colour)
    return image.reshape(users * _LINES, -1, 3)


def _labels(table: pd.DataFrame) -> list[str]:
    labels = []
    for row in table[table["slot"] == 0].to_dict("records"):
        role = "legacy" if row["legacy"] else row.get("group")
        words = [word[:16] for word in (row.get("name"), role, row["zone"]) if isinstance(word, str) and word]
        labels.append(" ".join([*words, str(row["user"])]))
    return labels


def _has_arrivals(scenario: Scenario) -> bool:
    return any(kind.traffic.has_rate for kind in scenario.kinds)


def _title(name: str, table: pd.DataFrame, scenario: Scenario) -> str:
    figures = summary(table)
    queue = f"a mean queue of {figures['mean_queue']:.3g}, " * _has_arrivals(scenario)
    return (
        f"{name[-40:]}: {figures['deliveries']:,} deliveries, {queue}a mean wait of {figures['mean_wait_slots']:,.1f} "
        f"slots, the longest {figures['longest_wait_slots']:,}"
    )


def _legend(scenario: Scenario, table: pd.DataFrame) -> list[Patch]:
    colours = {"delivery": _BAND_COLOURS[0]}
    if scenario.bands > 1:
        more = ", …" * (scenario.bands > len(_BAND_COLOURS))
        colours = {f"delivery on band {band}{more}": each for band, each in enumerate(_BAND_COLOURS[: scenario.bands])}
    if not scenario.has_fixed_packets:
        colours["decoded, and no packet left"] = _SERVED
    colours |= {"collision": _COLLIDED, "waiting": "#bbbbbb"}
    if _has_arrivals(scenario):
        colours["empty queue"] = _EMPTY
    if table["away"].any():
        colours["away"] = "white"
    return [Patch(facecolor=colour, edgecolor="#888888", lw=0.5, label=label) for label, colour in colours.items()]
