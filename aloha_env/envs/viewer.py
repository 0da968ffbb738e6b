"""The timeline as a picture."""

import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from aloha_env.dynamics.fields import ACK, COLLISION
from aloha_env.envs.slot_records import ON_AIR, SHOWN_BANDS, SHOWN_SLOTS, SHOWN_USERS, Record
from aloha_env.errors import notice
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array
from aloha_env.support.plotting import png_bytes

_IDLE, _DECODED, _LOST, _STATE, _QUEUE = "#e6e6e6", "#009e73", "#d55e00", "#0072b2", "#8064a2"
_BUSY = "#f0c040"


def _find_screen() -> str:
    """Where "human" rendering can go: to a "notebook" cell, to a "window", or "nowhere"."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return "notebook"
    from matplotlib import pyplot

    probe = pyplot.figure()
    toolkit = probe.canvas.required_interactive_framework
    pyplot.close(probe)
    if toolkit or "webagg" in pyplot.get_backend().lower():
        return "window"
    notice(
        f'render_mode "human" shows nothing: Matplotlib\'s backend is {pyplot.get_backend()}, for lack of a '
        'display or of a window toolkit. Use "ansi" or "rgb_array".'
    )
    return "nowhere"


class Viewer:
    """A strip of feedback, then a row for each user: its channel, threshold and attempts, and its queue.

    With several bands the strip has a line for each, and a user's row shows its band in place of its channel.
    """

    def __init__(self, scenario: Scenario, window: bool) -> None:
        self._scenario = scenario
        self._screen = _find_screen() if window else "image"
        self._output: Any = None
        users = min(scenario.num_users, SHOWN_USERS)
        self._bands = bands = min(scenario.bands, SHOWN_BANDS)
        height = 1.15 + 0.15 * bands + 0.6 * users
        if self._screen == "window":
            from matplotlib import pyplot

            self._figure = pyplot.figure(figsize=(8, height))
        else:
            self._figure = Figure(figsize=(8, height), dpi=100)
        margins = {"left": 0.1, "right": 0.97, "top": 1 - 0.35 / height, "bottom": 0.65 / height, "wspace": 0.08}
        heights = [0.1 + 0.25 * bands] + [1] * users
        axes = self._figure.subplots(users + 1, 2, width_ratios=[6, 1], height_ratios=heights, gridspec_kw=margins)
        colours = ListedColormap([_IDLE, _DECODED, _LOST, _BUSY])
        empty = np.full((bands, SHOWN_SLOTS), np.nan)
        self._feedback = axes[0, 0].imshow(empty, colours, vmin=0, vmax=ON_AIR, aspect="auto")
        names = [f"band {band}" for band in range(bands)] if bands > 1 else ["feedback"]
        axes[0, 0].set(xticks=[], yticks=range(bands), yticklabels=names)
        axes[0, 1].axis("off")
        axes[0, 1].text(0.5, 0.2, "queue", ha="center")
        self._lines = []
        for user, (radio, queue) in enumerate(axes[1:]):
            states = scenario.bands - 1 or scenario.users[user].channel.num_states
            radio.set(xlim=(-0.5, SHOWN_SLOTS - 0.5), ylim=(-1, states + 1), xticks=[], yticks=[0, states])
            legacy = "" if scenario.is_agent[user] else "\n(legacy)"
            radio.set_ylabel(f"user_{user}{legacy}", rotation=0, ha="right", va="center")
            queue.set(xlim=(-0.5, SHOWN_SLOTS - 0.5), ylim=(-0.5, scenario.buffer_size + 0.5), xticks=[])
            queue.set_yticks([0, scenario.buffer_size])
            for axis in (radio, queue):
                axis.tick_params(labelsize=7, pad=1)
            self._lines.append(
                radio.plot([], [], color=_STATE, drawstyle="steps-mid", label="band" if bands > 1 else "channel state")
                + radio.plot([], [], color="#777777", lw=0.8, drawstyle="steps-mid", label="threshold")
                + radio.plot([], [], "o", color=_DECODED, ms=5, label="decoded (ACK)")
                + radio.plot([], [], "x", color=_LOST, ms=5, mew=1.5, label="lost (collision)")
                + radio.plot([], [], "s", color=_BUSY, ms=4, label="on the air")
                + queue.plot([], [], color=_QUEUE, lw=2, drawstyle="steps-mid")
            )
        is_shown = {"threshold": bands == 1, "on the air": scenario.longest_packet > 1}
        handles = [line for line in self._lines[0][:-1] if is_shown.get(str(line.get_label()), True)]
        self._figure.legend(handles=handles, loc="lower center", ncols=5, frameon=False, columnspacing=1)
        self._title = self._figure.suptitle("", fontsize=10, y=1 - 0.08 / height, parse_math=False)

    def draw(self, records: Sequence[Record], pause_seconds: float) -> Array | None:
        """Update the window, or return the picture as (height, width, 3) bytes."""
        feedback = np.full((self._bands, SHOWN_SLOTS), np.nan)
        for place, record in enumerate(records):
            feedback[:, place] = record.feedback
        self._feedback.set_data(feedback)
        for user, lines in enumerate(self._lines):
            level = np.array([(r.band if self._bands > 1 else r.state)[user] for r in records], float)
            fates = np.array([record.fate(user) for record in records])
            series = (
                level,
                [np.nan if self._bands > 1 else r.threshold[user] for r in records],
                *(np.where(fates == fate, level, np.nan) for fate in (ACK, COLLISION, ON_AIR)),
                [r.queue[user] for r in records],
            )
            for line, values in zip(lines, series, strict=True):
                line.set_data(np.arange(len(records)), values)
        span = f": slots {records[0].slot} to {records[-1].slot}" if records else ""
        self._title.set_text(f"{self._scenario}{span}")
        if self._screen != "image":
            self._show(pause_seconds)
            return None
        canvas = FigureCanvasAgg(self._figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _show(self, pause_seconds: float) -> None:
        if self._screen == "window":
            from matplotlib import pyplot

            pyplot.pause(pause_seconds)
        elif self._screen == "notebook":
            from IPython.display import Image, display

            frame = Image(png_bytes(self._figure))
            if self._output is None:
                self._output = display(frame, display_id=True)
            else:
                self._output.update(frame)
            time.sleep(pause_seconds)

    def close(self) -> None:
        if self._screen == "window":
            from matplotlib import pyplot

            pyplot.close(self._figure)
