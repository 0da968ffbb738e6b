"""`aloha-env leaderboard`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from aloha_env.benchmark.cli import options
from aloha_env.benchmark.cli.console import print_json, print_records, print_table, say, say_aside, working
from aloha_env.benchmark.cli.options import Command, Group, Texts
from aloha_env.errors import AlohaError, notice

app = typer.Typer(cls=Group, no_args_is_help=True, help="Keep a board of policies, measured by frozen rules.")

_DEFAULT = Path("board")
Folder = Annotated[Path, Option("--board", help="Your board's folder. It starts from the shipped entries.")]
Name = Annotated[str, Argument(help="The entry's name.")]
Tasks = Annotated[Texts, Option("--task", help="Only this task. Repeatable.")]
Suites = Annotated[Texts, Option("--suite", help="paper, packets, unknown, dynamic or field. Repeatable.")]
Protocol = Annotated[int | None, Option("--protocol", help="The version of the rules that the board must have.")]


def _open(folder: Path, protocol: int | None) -> Any:
    from aloha_env.benchmark.leaderboard import Board

    board = Board(folder, protocol)
    if not board.exists and folder != _DEFAULT:
        notice(f"{folder} holds no board yet, so these are the shipped entries.")
    return board


def _show(
    board: Any, tasks: list[str] | None, as_json: bool, preview: Any = None, suites: list[str] | None = None
) -> None:
    with working():
        from aloha_env.benchmark.leaderboard.publishing import board_document
        from aloha_env.benchmark.leaderboard.tables import columns_of, footnotes, table_title, texts_of

        document = board_document(board, preview, tasks or (), suites or ())
    tables: Mapping[str, Any] = document["tasks"]
    if as_json:
        return print_json("leaderboard", document | ({"preview": preview.name} if preview else {}))
    for task, table in tables.items():
        rows = [[text for text, _ in texts_of(row)] for row in table["rows"]]
        print_table(table_title(task, table), columns_of(task), rows, left=2)
        print()
    for note in footnotes([row for table in tables.values() for row in table["rows"]]):
        say(note)
    if preview:
        say(f"The figures and ranks of {preview.name} are provisional, from a tenth of the work. Nothing was stored.")


@app.command("list", cls=Command)
def list_entries(
    folder: Folder = _DEFAULT,
    task: Tasks = None,
    suite: Suites = None,
    protocol: Protocol = None,
    as_json: options.Json = False,
) -> None:
    """Print the standings, for each suite and each task."""
    with working():
        board = _open(folder, protocol)
    _show(board, task, as_json, suites=suite)


@app.command(cls=Command)
def add(
    name: Name,
    policy: Annotated[list[str], Option(help="A file, module:factory or name. Repeat for tasks and seeds.")],
    folder: Folder = _DEFAULT,
    task: Tasks = None,
    suite: Suites = None,
    protocol: Protocol = None,
    scale_to_budget: options.ScaleToBudget = False,
    files: options.Files = None,
    agent_steps: Annotated[int | None, Option(help="How long it was trained, if its file does not say.")] = None,
    shaped_reward: Annotated[bool | None, Option("--shaped-reward/--own-reward", help="What it learned from.")] = None,
    made_by: Annotated[str | None, Option(help="The command or the link that makes the policy.")] = None,
    sees: Annotated[str | None, Option(help="What a learned factory sees: observations, history or features.")] = None,
    policy_class: Annotated[
        str, Option("--class", help="A factory's: memoryless, 'with memory' or centralised.")
    ] = "with memory",
    append: Annotated[bool, Option("--append", help="Add tasks or training seeds to an existing entry.")] = False,
    replace: Annotated[bool, Option("--replace", help="Overwrite an existing entry.")] = False,
    preview: Annotated[bool, Option("--preview", help="Rough figures, ten times as fast. Stores nothing.")] = False,
    workers: Annotated[int | None, Option(help="Local cores to use. Default: all, but one for Python code.")] = None,
    ray: options.Ray = False,
    as_json: options.Json = False,
) -> None:
    """Measure policies under the board's rules, and add them as one entry."""
    with working():
        from aloha_env.benchmark import leaderboard

        if append and preview:
            raise AlohaError("--preview ranks the given policies alone, so it cannot --append. Name all of them.")
        if append and replace:
            raise AlohaError("--append and --replace exclude each other. Choose one.")
        board = leaderboard.Board(folder, protocol)
        entry = leaderboard.add(
            board,
            name,
            policy,
            task or (),
            "append" if append else "replace" if replace else "new",
            policy_class,
            suites=suite or (),
            scale_to_budget=scale_to_budget,
            files=options.named_files(files),
            agent_steps=agent_steps,
            shaped_reward=shaped_reward,
            made_by=made_by,
            sees=sees,
            preview=preview,
            workers=workers,
            ray=ray,
        )
        if any(r.source != "name" and r.agent_steps is None for r in entry.results):
            say_aside("If this policy was learned, add it with --agent-steps and --shaped-reward or --own-reward.")
    _show(board, list(dict.fromkeys(result.task for result in entry.results)), as_json, entry if preview else None)


@app.command(cls=Command)
def verify(
    name: Name,
    folder: Folder = _DEFAULT,
    task: Tasks = None,
    policy: Annotated[Texts, Option(help="The module:factory that a Python entry may run.")] = None,
    fresh: Annotated[bool, Option("--fresh", help="Use a random seed, which nobody has tuned on.")] = False,
    protocol: Protocol = None,
    seed: Annotated[int | None, Option(help="Use this seed in place of the board's.")] = None,
    as_json: options.Json = False,
) -> None:
    """Run an entry again and compare. Exits with 1 if the results differ."""
    with working():
        from aloha_env.benchmark import leaderboard
        from aloha_env.benchmark.leaderboard.verification import fresh_seed

        if fresh and seed is None:
            seed = fresh_seed()
        checks = leaderboard.verify(_open(folder, protocol), name, policy or (), seed, task or ())
    verified = all(check.outcome != "different" for check in checks)
    if as_json:
        outcomes = [check.to_dict() for check in checks]
        print_json("verification", {"name": name, "seed": seed, "verified": verified, "checks": outcomes})
    else:
        names = {key: f"{{{key}}}" for key in ("task", "policy", "figure")}
        figures = {key: f"{{{key}:.4f}}" for key in ("recorded", "measured", "tolerance")}
        records = [{**vars(check), "hash": "same" if check.same_hash else "changed"} for check in checks]
        title = f"{name}, on " + ("the protocol's seeds" if seed is None else f"seed {seed}")
        print_records(title, names | figures | {"hash": "{hash}", "outcome": "{outcome}"}, records, left=3)
    raise typer.Exit(0 if verified else 1)


@app.command(cls=Command)
def publish(
    out: options.Out, folder: Folder = _DEFAULT, task: Tasks = None, suite: Suites = None, protocol: Protocol = None
) -> None:
    """Write the board as Markdown, CSV, JSON, LaTeX and one self-contained HTML page."""
    with working():
        from aloha_env.benchmark import leaderboard

        paths = leaderboard.publish(_open(folder, protocol), out, task or (), suite or ())
    say("Saved " + ", ".join(map(str, paths)))


@app.command(cls=Command)
def rebuild(folder: Folder = _DEFAULT, protocol: Protocol = None) -> None:
    """Measure every built-in policy and every stored policy file again."""
    with working():
        from aloha_env.benchmark import leaderboard

        board = leaderboard.Board(folder, protocol)
        leaderboard.rebuild(board)
    _show(board, ["overall"], as_json=False)


@app.command(cls=Command)
def migrate(
    out: Annotated[Path, Option("--out", help="The new board's folder.")],
    folder: Annotated[Path, Option("--board", help="The old board's folder, which stays as it is.")] = _DEFAULT,
    policy: Annotated[Texts, Option(help="A module:factory that Python entries may run. Repeatable.")] = None,
    as_json: options.Json = False,
) -> None:
    """Measure the policies of a board with the first rules again, into a new board."""
    with working():
        from aloha_env.benchmark import leaderboard

        board = leaderboard.migrate(leaderboard.Board(folder), out, policy or ())
    _show(board, None, as_json)
