"""Progress of long work, on standard error: bars in a terminal or a notebook, and plain lines in a pipe.

Work that ends in a moment shows nothing. The variable ALOHA_ENV_PROGRESS=0 switches all of it off.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from aloha_env.support.text import showable

_QUIET_SECONDS = 0.7
_SECONDS_BETWEEN_LINES = 1.7
_UNNAMED = "Working"


@dataclass(eq=False)
class _Task:
    description: str
    total: float | None
    expected_seconds: float | None
    done: float = 0.0
    started: float = field(default_factory=time.monotonic)

    def advance(self, amount: float) -> None:
        self.done += amount

    def outlook(self) -> str:
        spent = time.monotonic() - self.started
        if self.total and self.done > 0 and (self.expected_seconds is None or self.done > self.total / 5):
            return f"about {duration(spent * max(self.total / self.done - 1, 0))} left"
        if self.expected_seconds is not None and spent < self.expected_seconds:
            return f"about {duration(self.expected_seconds - spent)} left"
        return f"{duration(spent)} so far"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


_tasks: list[_Task] = []
_muted: ContextVar[bool] = ContextVar("muted", default=False)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_tasks.clear)


@contextmanager
def set_for_a_while(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def muted() -> AbstractContextManager[None]:
    """Show nothing of the tasks that start inside this block."""
    return set_for_a_while(_muted, True)


def _is_shown() -> bool:
    on_main_thread = threading.current_thread() is threading.main_thread()
    return on_main_thread and not _muted.get() and os.environ.get("ALOHA_ENV_PROGRESS") != "0"


def announce(message: str) -> None:
    if _is_shown():
        print(showable(message, sys.stderr), file=sys.stderr, flush=True)


@contextmanager
def task(
    description: str, total: float | None = None, expected_seconds: float | None = None
) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with each amount of work done. `expected_seconds` is a guess for the start.

    Directly inside a task of the same description, the work counts towards that one.
    """
    own = _Task(description, total, expected_seconds)
    finished = threading.Event()
    if not _is_shown():
        yield own.advance
        return
    if _tasks and _tasks[-1].description == description:
        yield _tasks[-1].advance
        return
    reporter = None if _tasks else threading.Thread(target=_report, args=(finished,), daemon=True)
    _tasks.append(own)
    try:
        if reporter:
            reporter.start()
        yield own.advance
    finally:
        finished.set()
        if reporter and reporter.is_alive():
            reporter.join()
        if own in _tasks:
            _tasks.remove(own)


def unnamed_work() -> AbstractContextManager[object]:
    """Shows a sign of life during imports and between tasks."""
    return task(_UNNAMED)


def _open_tasks() -> list[_Task]:
    tasks = list(_tasks)
    return [each for each in tasks if each.description != _UNNAMED] or tasks


def _report(finished: threading.Event) -> None:
    if finished.wait(_QUIET_SECONDS):
        return
    if [each.description for each in _open_tasks()] == [_UNNAMED] and finished.wait(_QUIET_SECONDS):
        return  # imports alone may take this long
    with suppress(OSError, ValueError, AttributeError):  # a closed or missing stream must not disturb the work
        in_a_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        (_draw_bars if sys.stderr.isatty() else _rewrite_a_line if in_a_notebook else _print_lines)(finished)


def _print_lines(finished: threading.Event) -> None:
    while not finished.is_set():
        tasks = _open_tasks()
        shown = [each for each in tasks if each.total or each.expected_seconds][:1] or tasks[:1]
        doing = f" ({tasks[-1].description[0].lower()}{tasks[-1].description[1:]})" if tasks[-1:] != shown else ""
        for each in shown:
            print(showable(f"{each.description}{doing}: {each.outlook()}", sys.stderr), file=sys.stderr, flush=True)
        finished.wait(_SECONDS_BETWEEN_LINES)


def _draw_bars(finished: threading.Event) -> None:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def bars() -> Table:
        grid = Table.grid(padding=(0, 1))
        for each in _open_tasks():
            bar = ProgressBar(each.total or None, each.done, width=24)
            grid.add_row(Text(showable(each.description, sys.stderr)), bar, each.outlook())
        return grid

    with Live(console=Console(file=sys.stderr), get_renderable=bars, transient=True, redirect_stdout=False):
        finished.wait()


def _rewrite_a_line(finished: threading.Event) -> None:
    """In a notebook, where Rich's bars would need widgets."""
    while not finished.is_set():
        for each in _open_tasks()[:1]:
            print(f"\r{each.description}: {each.outlook():<24}", end="", file=sys.stderr, flush=True)
        finished.wait(1.0)
    print("\r" + " " * 80, end="\r", file=sys.stderr, flush=True)
