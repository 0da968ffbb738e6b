"""The common look of the package's figures. Importing this loads Matplotlib, but no window system."""

import io
import os
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from aloha_env.support.files import PathLike, write_atomically

# The Okabe-Ito colours, which stay apart under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777")
# With those of Tol's muted scheme, and black.
_PALETTE = (*COLOURS, "#332288", "#882255", "#999933", "#000000", "#44aa99", "#aa4499", "#6b4400")
_FOR_USERS = ("#e60000", "#d400ff", "#00a800", "#0033ff", "#ff7f00")  # brighter than any of those
_FADED = 0.4  # the share of white in a built-in policy's colour, beside a user's
# A policy's place in the palette, and its marker. No pair comes twice.
_STYLES = {
    **{"ppo-memory": (0, "o"), "ppo": (4, "o"), "tdma": (3, "s"), "p-persistent": (6, "v"), "best-classic": (10, "*")},
    **{"reference": (1, "D"), "channel-holding": (2, "^"), "channel-holding-memory": (11, "v"), "bsp": (9, "P")},
    **{"lcsihp-fixed-power": (5, "<"), "binary-scheduling": (7, ">"), "variable-rate": (8, "X")},
    **{"backoff": (7, "s"), "pseudo-bayesian": (8, "^"), "tree": (9, "<"), "aloha-q": (5, "X"), "cima": (12, ">")},
    **{"belief": (1, "p"), "splitting": (2, "P"), "polling": (4, "h"), "weighted-tdma": (11, "d")},
    **{"census": (1, "h"), "courtesy": (11, "p"), "long-turns": (2, "d"), "open-splitting": (3, "P")},
    **{"policy-tree": (12, "^"), "threshold-aloha": (10, "<"), "max-weight": (12, "s"), "central-optimal": (10, "d")},
    **{"dcf": (5, "D"), "eca": (4, "P"), "idle-sense": (11, "^"), "reservation": (1, "s"), "rounds": (10, "o")},
    **{"evolved": (13, "o"), "ppo-features": (0, "D"), "spaced-turns": (2, "s"), "borrowing": (3, "^")},
    **{"deadline-splitting": (8, "P"), "wary-eca": (9, "X")},
}


def style_of(policy: str) -> dict[str, Any]:
    """A policy's colour and marker, by its name alone. A user's own goes by its name, dashed."""
    if policy in _STYLES:
        colour, marker = _STYLES[policy]
        return {"color": _PALETTE[colour], "marker": marker, "linestyle": "-"}
    marker_place, colour = divmod(zlib.crc32(policy.encode()), len(_FOR_USERS))
    return {"color": _FOR_USERS[colour], "marker": "osD^v"[marker_place % 5], "linestyle": "--"}


def styles_of(policies: Iterable[str]) -> dict[str, dict[str, Any]]:
    """For one figure. A colour that comes again is dotted.

    A user's own policies get bright colours in their order, and the built-in ones then fade.
    """
    styles = {name: style_of(name) for name in policies}
    own = [name for name in styles if name not in _STYLES]
    colours = [style["color"] for style in styles.values()]
    for place, (name, style) in enumerate(styles.items()):
        if style["color"] in colours[:place]:
            style["linestyle"] = ":"
        if name in own:
            style.update(color=_FOR_USERS[own.index(name) % len(_FOR_USERS)], linestyle="-", linewidth=2.4, zorder=3)
        elif own:
            style["color"] = tuple(part + _FADED * (1 - part) for part in to_rgb(style["color"]))
    return styles


def plain_ticks(axis: Any) -> None:
    """0.1 and 10 on a logarithmic axis, in place of powers."""
    axis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())


def ratio_ticks(axis: Any) -> None:
    """For a logarithmic axis that may span less than a factor of ten."""
    low, high = axis.get_view_interval()
    steps = (1, 1.1, 1.25, 1.5, 2, 3) if high < 3 * low else (1, 1.5, 2, 3, 5) if high < 30 * low else (1, 3)
    axis.set_major_locator(LogLocator(subs=steps))
    plain_ticks(axis)


def tidy(axis: Any) -> None:
    axis.grid(alpha=0.25)
    axis.set_axisbelow(True)
    axis.spines[["top", "right"]].set_visible(False)


def plain_label(name: str) -> str:
    """A user's text for a legend, which would read dollars as mathematics, and hide what starts with an underscore."""
    return name[-32:].replace("$", r"\$").lstrip("_")


def new_figure(
    title: str, columns: int = 1, size: tuple[float, float] = (7, 4), rows: int = 1, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, row by row."""
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    figure.suptitle(title, parse_math=False, fontsize=11)
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axis in axes:
        tidy(axis)
    return figure, axes


def draw_with_band(axis: Any, places: Any, estimates: Iterable[Sequence[float]], **style: Any) -> None:
    """A line through `estimates`, each of which is a value and the two ends of its interval."""
    value, low, high = zip(*estimates, strict=True)
    axis.plot(places, value, **style)
    axis.fill_between(places, low, high, color=style["color"], alpha=0.18, lw=0)


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def save_figure(figure: Figure, path: PathLike) -> None:
    """As a PDF if the name ends so, and else as a PNG."""
    if not os.fspath(path).endswith(".pdf"):
        return write_atomically(path, png_bytes(figure))
    buffer = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # many publishers refuse the default, Type 3
        figure.savefig(buffer, format="pdf", metadata={"CreationDate": None})
    write_atomically(path, buffer.getvalue())


def save_png_and_pdf(figure: Figure, stem: Path) -> list[Path]:
    paths = [stem.with_name(stem.name + suffix) for suffix in (".png", ".pdf")]
    for path in paths:
        save_figure(figure, path)
    return paths
