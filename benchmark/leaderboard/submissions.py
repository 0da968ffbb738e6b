"""Measure policies under a board's protocol: to add them, to rebuild the board, or to move them to a new one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from aloha_env.agents.mixing import Mix
from aloha_env.agents.policy_files import policy_from_bytes
from aloha_env.baselines.names import POLICIES, PolicyLike, import_factory
from aloha_env.benchmark.executors import require_ray
from aloha_env.benchmark.leaderboard.board import Board, Mode
from aloha_env.benchmark.leaderboard.entries import CLASSES, SIGHTS, Entry, checked_name
from aloha_env.benchmark.leaderboard.measurement import Job, Measurement, Spread
from aloha_env.benchmark.leaderboard.rules import SUITES, VERSION
from aloha_env.benchmark.leaderboard.sources import DECLARED, Source, stored_name
from aloha_env.errors import AlohaError, choose, notice, whole_number
from aloha_env.support import limits, progress
from aloha_env.support.files import PathLike, make_folder, read_bytes


def _jobs(board: Board, source: Source, tasks: Sequence[str], suite_tasks: Sequence[str]) -> list[Job]:
    if source.files and source.kind != "factory":
        raise AlohaError(f"Files are passed to a Python factory, and {source.text} is none. Leave them out.")
    if isinstance(source.live or (source.kind == "factory" and import_factory(source.text)), Mix):
        raise AlohaError(f"{source.text} is a mix, and a board ranks policies that all agents follow. Use evaluate.")
    if source.live is not None:
        notice(f"No module holds {source.text}, so its code is not stored. Move it to one, for others to verify it.")
    if source.kind != "file":
        return [(source, task) for task in tasks or suite_tasks or SUITES["paper"]]
    saved = policy_from_bytes(source.data, source.text)
    own = [name for name, task in board.tasks.items() if task.scenario == saved.scenario]
    if not (chosen := tasks or suite_tasks or own):
        raise AlohaError(
            f"{source.text} was made for {saved.scenario}, which is not a task. Name one with --task: "
            f"{', '.join(board.tasks)}."
        )
    for task in chosen:
        saved.fitted(board.tasks[task].scenario)  # which raises if it does not fit
    return [(source, task) for task in chosen]


def add(
    board: Board,
    name: str,
    policies: Sequence[PolicyLike],
    tasks: Sequence[str] = (),
    mode: Mode = "new",
    declared_class: str = "with memory",
    *,
    suites: Sequence[str] = (),
    scale_to_budget: bool = False,
    files: Mapping[str, PathLike] | None = None,
    agent_steps: int | None = None,
    shaped_reward: bool | None = None,
    made_by: str | None = None,
    sees: str | None = None,
    preview: bool = False,
    workers: int | None = None,
    ray: bool = False,
) -> Entry:
    """Measure policies and store them as one entry. The board changes only if all of them ran.

    A file runs on the task that it was made for, and a name or a factory on those of the paper's six that it applies
    to, unless `tasks` or `suites` say otherwise. Several policies on one task are its training seeds. The class of a
    table or a network follows from its content; a factory's is `declared_class`. `files` are stored, and passed to a
    factory by keyword. `agent_steps`, `shaped_reward`, `made_by` and `sees` tell of a learned policy, if its
    file does not.
    All but built-in policies also get the checks of `fair_play`. If it is stopped, the same call goes on after the
    last task that it finished.

    A `preview` takes a tenth of the time, and stores and checks nothing. `standings(board, entry)` ranks it.
    Tasks and their runs are spread over `workers` cores, by default all, or over `ray`. The results are the same.
    """
    board.require_room(checked_name(name), "replace" if preview else mode)
    suite_tasks = list(dict.fromkeys(task for suite in suites for task in SUITES[choose("suite", suite, SUITES)]))
    named = [choose("task", task, board.tasks) for task in tasks]
    tasks = list(dict.fromkeys([*named, *suite_tasks])) if named else []
    steps = None if agent_steps is None else whole_number("agent_steps", agent_steps, 0, 10**18)
    shaped = None if shaped_reward is None else bool(shaped_reward)
    making = (steps, shaped, made_by and str(made_by)[:1000], sees and choose("sees", sees, SIGHTS))
    declared = {key: value for key, value in zip(DECLARED, making, strict=True) if value is not None}
    paths = {key: Path(path) for key, path in (files or {}).items()}
    contents = {key: read_bytes(path, limits.POLICY_FILE_BYTES) for key, path in paths.items()}
    stored = {key: (stored_name(data, paths[key].suffix), data) for key, data in contents.items()}
    declared_class = choose("class", declared_class, CLASSES)
    about: dict[str, Any] = {"declared_class": declared_class, "files": stored, "declared": declared}
    sources = [replace(Source.of_policy(policy), **about) for policy in policies]
    jobs = [job for source in sources for job in _jobs(board, source, tasks, suite_tasks)]
    if sees and any(source.kind == "file" for source in sources):
        notice("A policy file shows what it sees, so `sees` does not apply to it.")
    if scale_to_budget and any(source.kind == "name" for source, _ in jobs):
        notice("Built-in policies are on the budget already, and are not scaled again.")
    if ray:
        require_ray()
    spread = Spread(board, None if workers is None else whole_number("workers", workers, 1, 4096), ray, bool(workers))
    measurement = Measurement(spread, name, jobs, not tasks, scale_to_budget)
    if preview:
        return measurement.preview()
    make_folder(board.folder)
    return measurement.store(mode, checked=True)


def _stored_jobs(board: Board, entry: Entry) -> list[Job]:
    return [(Source.of_result(board, result), result.task) for result in entry.results]


def rebuild(board: Board) -> None:
    """Measure every stored entry again and replace its results. Built-in policies gain what the shipped board has."""
    board.require_current()
    stored = {entry.name.casefold(): entry for entry in board.entries()}
    shipped = Board()
    built_in = {entry.name: entry for entry in shipped.entries() if entry.name in (*POLICIES, "best-classic")}
    with progress.task("Rebuilding the board", len(stored.keys() | built_in.keys())) as advance:
        for name in {**built_in, **stored}:
            entry = stored.get(name) or built_in[name]
            jobs = _stored_jobs(board if name in stored else shipped, entry)
            if name in stored and name in built_in:
                jobs += _further_jobs(entry, built_in[name], shipped)
            if any(result.source == "factory" for result in entry.results):
                notice(f"Kept {entry.name!r} as it is, because it needs Python code. Add it again with --replace.")
            else:
                in_doubt = any(result.failed_fresh_check for result in entry.results)
                Measurement(Spread(board), entry.name, jobs).store("replace", checked=in_doubt)
            advance(1)


def _further_jobs(entry: Entry, original: Entry, shipped: Board) -> list[Job]:
    """On the tasks that a copy of a shipped entry lacks. A user's own entry of that name gets none."""
    tasks = {result.task for result in entry.results}
    jobs = [(source, task) for source, task in _stored_jobs(shipped, original) if task not in tasks]
    return jobs if _policies(entry) <= _policies(original) else []


def _policies(entry: Entry) -> set[str]:
    return {result.policy if result.source == "name" else result.policy_sha256 for result in entry.results}


def migrate(old: Board, out: PathLike, factories: Sequence[str] = ()) -> Board:
    """Measure an old board's entries into a board of today's rules. The old one stays as it is.

    An entry that the new board ships is not measured again. Python code runs only if it is in `factories`. Run it
    again to go on after an interruption.
    """
    if old.protocol == VERSION:
        fault = f"is a board of protocol {VERSION} already" if old.exists else "holds no board"
        raise AlohaError(f"{old.folder} {fault}. Name a board of an older protocol with --board.")
    new = Board(out, VERSION)
    shipped = {entry.name.casefold(): entry for entry in Board().entries()}
    done = {entry.name.casefold() for entry in new.entries() if entry not in shipped.values()}
    for entry in old.entries():
        name = entry.name.casefold()
        if name in done or (name in shipped and _policies(entry) <= _policies(shipped[name])):
            continue
        if untrusted := {r.policy for r in entry.results if r.source == "factory"} - set(factories):
            notice(
                f"{entry.name!r} is not on the new board yet: it needs the Python code {', '.join(untrusted)}. If you "
                "trust that, run this again and name it with --policy."
            )
            continue
        if name in shipped:
            notice(f"Your entry {entry.name!r} takes the place of the shipped one of that name.")
        Measurement(Spread(new), entry.name, _stored_jobs(old, entry)).store("replace", checked=True)
    new.create()
    return new
