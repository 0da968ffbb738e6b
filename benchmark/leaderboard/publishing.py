"""A board as Markdown, CSV, JSON, LaTeX and one self-contained HTML page."""

import base64
import html
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from aloha_env.benchmark.evaluation.records import flat_row, settings_text
from aloha_env.benchmark.leaderboard import tables as texts
from aloha_env.benchmark.leaderboard.board import Board, standings
from aloha_env.benchmark.leaderboard.entries import Entry
from aloha_env.benchmark.leaderboard.rules import SUITES
from aloha_env.benchmark.leaderboard.tasks import overall_name
from aloha_env.errors import choose
from aloha_env.support.files import PathLike, make_folder, write_atomically, write_csv, write_json
from aloha_env.support.text import latex_table, latex_text, three_digits
from aloha_env.version import ENVIRONMENT_VERSION, __version__


def board_document(
    board: Board, preview: Entry | None = None, tasks: Sequence[str] = (), suites: Sequence[str] = ()
) -> dict[str, Any]:
    """With all tables, or with those of some tasks and suites."""
    tables = standings(board, preview)
    names = [choose("task", task, tables) for task in tasks]
    for suite in (choose("suite", name, SUITES) for name in suites):
        names += [overall_name(suite), *SUITES[suite]]
    versions = {"protocol": board.protocol, "environment": ENVIRONMENT_VERSION, "package_version": __version__}
    return {"format_version": board.protocol, **versions, "tasks": {name: tables[name] for name in names or tables}}


def publish(board: Board, out: PathLike, tasks: Sequence[str] = (), suites: Sequence[str] = ()) -> list[Path]:
    """Write leaderboard.md, .csv, .json, .html and .tex into `out`, and a picture of each suite.

    They hold every table, unless `tasks` or `suites` name some.
    """
    from aloha_env.benchmark.leaderboard.overview import overview
    from aloha_env.support.plotting import png_bytes

    document = board_document(board, None, tasks, suites)
    folder = make_folder(out)
    shown = {row["name"] for table in document["tasks"].values() for row in table["rows"]}
    entries = [entry for entry in board.entries() if entry.name in shown]
    pictures = {suite: png_bytes(overview(own)) for suite, own in texts.by_suite(document["tasks"]).items()}
    paths = [folder / f"leaderboard.{suffix}" for suffix in ("md", "csv", "json", "html", "tex")]
    provenance = [
        {"name": entry.name, **result.model_dump(exclude={"run_queues", "run_ratios"}, exclude_none=True)}
        for entry in entries
        for result in entry.results
        if result.task in document["tasks"]
    ]
    rows = [{"task": task, **flat_row(row)} for task, table in document["tasks"].items() for row in table["rows"]]
    write_atomically(paths[0], markdown(document))
    write_csv(paths[1], rows)
    write_json(paths[2], "leaderboard", {**document, "results": provenance})
    write_atomically(paths[3], _page(document, pictures, entries))
    write_atomically(paths[4], latex(document))
    for suite, picture in pictures.items():
        paths.append(folder / _picture_name(suite))
        write_atomically(paths[-1], picture)
    return paths


def _picture_name(suite: str) -> str:
    return overall_name(suite).replace("overall", "overview") + ".png"


def _as_markdown_text(text: str) -> str:
    return html.escape(re.sub(r"([\\`*_\[\]|~$@:!#]|(?<=[wW])\.)", r"\\\1", text), quote=False)


def _markdown_table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    return ["", *("| " + " | ".join(row) + " |" for row in [columns, ["---"] * len(columns), *rows])]


def markdown(document: Mapping[str, Any]) -> str:
    suites = texts.by_suite(document["tasks"])
    leaders = [
        [suite, *map(_as_markdown_text, texts.leaders(own)), ", ".join(f"[{name}](#{name})" for name in own)]
        for suite, own in suites.items()
    ]
    lines = ["# Standings", *_markdown_table(["Suite", "Best hand-made", "Best learned", "Tables"], leaders), ""]
    lines += [f"Rules of version {document['protocol']}, environment `{document['environment']}`.", texts.ABOUT_RANKS]
    for suite, tables in suites.items():
        lines += ["", f"## The suite {suite}", "", f"![Every entry on its tasks]({_picture_name(suite)})"]
        for task, table in tables.items():
            rows = [[_as_markdown_text(text) for text, _ in texts.texts_of(row)] for row in table["rows"]]
            lines += ["", f"### {task}", "", texts.caption(task, table), *_markdown_table(texts.columns_of(task), rows)]
            lines += [line for note in texts.footnotes(table["rows"]) for line in ("", _as_markdown_text(note))]
    return "\n".join(lines) + "\n"


def _latex_figure(row: Mapping[str, Any], key: str) -> str:
    mark = r"$^\dagger$" * row.get("below_bound", False)
    return three_digits(row[key]["value"]) + mark + (f" ({row['rank']})" if row["rank"] else "")


def latex(document: Mapping[str, Any]) -> str:
    """One table for each suite: entries by task. It needs the booktabs and graphicx packages."""
    tables = document["tasks"]
    protocol = document["protocol"]
    lines = [f"% aloha-env standings, format version {protocol}. Needs \\usepackage{{booktabs,graphicx}}."]
    for suite, names in texts.by_suite(tables).items():
        found = [{row["name"]: row for row in tables[name]["rows"]} for name in names]
        body = []
        for entry in dict.fromkeys(name for rows in found for name in rows):
            own = [rows.get(entry) for rows in found]
            figures = ["--" if r is None else _latex_figure(r, "ratio") for r in own]
            body.append([latex_text(entry) + r"$^\ast$" * any(r.get("few_seeds", False) for r in own if r), *figures])
        caption = (
            f"Ratio to the bound, and rank, on the {suite} suite of aloha-env protocol {protocol}. "
            r"Unranked entries are centralised or over budget. $^\ast$Fewer than three training seeds. "
            r"$^\dagger$Below the bound by sampling error."
        )
        if any(alone := [texts.decentralised_ratio(tables[name]) for name in names]):
            body.append(["(bound for users who decide alone)", *(f"{each:.2f}" if each else "--" for each in alone)])
        columns = [name if name in SUITES[suite] else "overall" for name in names]
        lines += latex_table(caption, ["Entry", *columns], body)
    return "\n".join(lines) + "\n"


def _about(entry: Entry) -> dict[str, Any]:
    """How an entry was made, and the command that checks it."""
    kinds = {
        "name": "the built-in policy {}",
        "file": "the file {}; its maker is not recorded",
        "factory": "the Python code {}",
    }
    made = [
        (result.made_by or kinds[result.source].format(result.policy))
        + (f", on {result.task} with {settings_text(result.settings)}" if result.settings else "")
        for result in entry.results
    ]
    code = dict.fromkeys(result.policy for result in entry.results if result.source == "factory")
    words = ["aloha-env", "leaderboard", "verify", "--fresh", *(word for each in code for word in ("--policy", each))]
    return {
        "name": entry.name,
        "made": list(dict.fromkeys(made)),
        "verify": shlex.join([*words, *["--"] * entry.name.startswith("-"), entry.name]),
    }


def _page(document: Mapping[str, Any], pictures: Mapping[str, bytes], entries: list[Entry]) -> str:
    source = (Path(__file__).parent / "page.html.j2").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    plots = {name: base64.b64encode(picture).decode() for name, picture in pictures.items()}
    about = {entry.name: {"number": number, **_about(entry)} for number, entry in enumerate(entries)}
    helpers = {"texts": texts, "zip": zip}
    return template.render(**document, plots=plots, about=about, **helpers)
