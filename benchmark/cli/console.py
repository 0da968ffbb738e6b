"""What commands print. Results go to standard output; progress, notices and errors to standard error."""

import json
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from aloha_env.benchmark.evaluation.records import plus_minus, settings_text
from aloha_env.errors import AlohaError, AlohaWarning, MissingExtraError
from aloha_env.support import progress
from aloha_env.support.files import stamped
from aloha_env.support.text import showable

VERDICTS = {True: "yes", False: "NO", None: "too short to tell"}
"""For the column "feasible"."""


def say_aside(message: str) -> None:
    print(showable(message, sys.stderr), file=sys.stderr)


def say(result: str) -> None:
    print(showable(result))


@contextmanager
def working() -> Iterator[None]:
    """Show notices and progress, turn bad input into exit status 2, and keep standard output clean."""
    told: set[str] = set()

    def show(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            say_aside(f"Note: {message}")

    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings(), progress.unnamed_work():
            warnings.simplefilter("always", AlohaWarning)
            warnings.showwarning = show
            yield
    except (AlohaError, MissingExtraError) as error:
        say_aside(f"Error: {error}")
        raise typer.Exit(2) from error


def print_json(kind: str, content: Mapping[str, Any]) -> None:
    print(json.dumps(stamped(kind, content), indent=1, allow_nan=False))


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are text and the others numbers. No cell is ever cut short or read as markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for position, column in enumerate(columns):
        table.add_column(showable(column), justify="left" if position < left else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(showable(cell)) for cell in row))
    console = Console(width=1000, highlight=False)
    console.print(Text(showable(title), style="bold"))
    console.print(table)


def print_records(title: str, columns: Mapping[str, str], records: Iterable[Mapping[str, Any]], left: int = 1) -> None:
    """`columns` has a format for each heading, which names the keys that it shows."""
    print_table(title, list(columns), [[form.format_map(each) for form in columns.values()] for each in records], left)


def say_how_tuned(result: Mapping[str, Any], name: str = "") -> None:
    if result["settings"]:
        whose = f" of {name}" if name else ""
        say(f"Settings{whose}: {settings_text(result['settings'])}. Tuned on {result['tuned_on']}.")
    elif result["tuned_on"]:
        say(f"{name or 'The policy'} was made for {result['tuned_on']}.")


def figure_text(result: Mapping[str, Any]) -> str:
    """The figure that an evaluation is judged by, unless it is no result."""
    figure = result.get("ratio") or result.get("objective") or result["mean_queue"]
    if result.get("contradicts_bound"):
        return "no result (beyond the bound)"
    if not result.get("settled", True):
        return f"no steady state ({figure['value']:.3g} so far)"
    return plus_minus(figure) + " (the bound, within error)" * result.get("below_bound", False)
