"""Measure the policies of one entry on their tasks, on local cores or on Ray, and store the entry."""

import hashlib
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from aloha_env.benchmark import executors
from aloha_env.benchmark.evaluation.code_files import can_import, code_of
from aloha_env.benchmark.leaderboard import verification
from aloha_env.benchmark.leaderboard.board import Board, Mode
from aloha_env.benchmark.leaderboard.entries import Entry, Result, read_entry
from aloha_env.benchmark.leaderboard.sources import Source, announce_duration
from aloha_env.benchmark.leaderboard.verification import is_worse, marked_as_failed
from aloha_env.errors import AlohaError, NotApplicableError, notice
from aloha_env.support import progress
from aloha_env.support.files import write_json
from aloha_env.support.workers import thread_count, threads_limited
from aloha_env.version import __version__

Job = tuple[Source, str]
"""A policy and a task."""
Work = Callable[[Board, Source, str], Any]

_WORTH_PROCESSES = 30  # seconds


class _Answer(NamedTuple):
    value: Any
    error: AlohaError | None
    notices: list[str]


@dataclass(frozen=True)
class Spread:
    """A job gets a share of the cores that fits its work, and spreads its runs over those."""

    board: Board
    workers: int | None = None
    ray: bool = False
    in_processes: bool = False

    def expecting(self, jobs: list[Job], seconds: float) -> "Spread":
        """Python code may count on this process, so it leaves it only if asked to."""
        is_long = seconds > _WORTH_PROCESSES and all(source.kind == "file" for source, _ in jobs)
        return replace(self, in_processes=self.in_processes or is_long)

    def results(self, work: Work, jobs: Mapping[int, Job]) -> Iterator[tuple[int, Any]]:
        """Each job's key and what `work` returns, as they finish. A job that does not apply gives its error."""
        cores = thread_count(self.workers)
        if self.ray or (self.in_processes and min(cores, len(jobs)) > 1):
            yield from self._from_workers(work, jobs, cores)
            return
        for key, job in jobs.items():
            try:
                with threads_limited(cores):
                    value = work(self.board, *job)
            except NotApplicableError as error:
                value = error
            yield key, value

    def _from_workers(self, work: Work, jobs: Mapping[int, Job], cores: int) -> Iterator[tuple[int, Any]]:
        sizes = {key: self.board.tasks[task].user_slots(checked=False) for key, (_, task) in jobs.items()}
        keys = sorted(jobs, key=lambda key: -sizes[key])  # the longest first, so that all end together
        shares = [sizes[key] / sum(sizes.values()) for key in keys]
        run = executors.run_on_ray if self.ray else executors.run_locally
        answering = partial(_answer, work, self.board, os.getcwd())
        for position, answer in run(answering, [jobs[key] for key in keys], cores, shares) if keys else ():
            for message in answer.notices:
                notice(message)
            if answer.error and not isinstance(answer.error, NotApplicableError):
                raise answer.error
            yield keys[position], answer.error or answer.value


def _answer(work: Work, board: Board, folder: str, job: Job) -> _Answer:
    """In a worker. `folder` is where the caller would look for a policy's module."""
    source, task = job
    value = None
    error = None
    if source.kind == "factory" and folder not in sys.path:
        sys.path.insert(0, folder)
    with executors.collected_notices() as notices:
        try:
            if source.code and can_import(source.text) and code_of(source.text) != source.code:
                raise AlohaError(f"A worker found other code for {source.text}. Leave its files alone, and try again.")
            value = work(board, source, task)
        except AlohaError as raised:
            error = raised
    return _Answer(value, error, notices)


class _Begun(NamedTuple):
    source: Source
    task: str
    key: str
    """Before it was measured."""
    is_watched: bool
    """Python code that has the same key each time, so that another key shows a change."""


class Unfinished:
    """Each result is a file in the format of an entry, named by a hash of all that it depends on."""

    def __init__(self, board: Board, name: str) -> None:
        self._board = board
        self._name = name
        self._folder = board.folder / "unfinished" / _hash(name.casefold())
        self._begun: dict[tuple[int, str], _Begun] = {}
        """By the source's identity and the task."""

    def kept(self, source: Source, task: str) -> Result | None:
        """The result of a run that was stopped, if the policy still acts as it did."""
        key = self._key(source, task)
        is_watched = source.kind == "factory" and key == self._key(source, task)
        self._begun[id(source), task] = _Begun(source, task, key, is_watched)
        with suppress(AlohaError):  # there is none, or it is damaged
            result = read_entry(self._folder / f"{key}.json").results[0]
            progress.announce(f"The result on {task} is kept from the run that was stopped.")
            return result
        return None

    def keep(self, source: Source, task: str, result: Result) -> None:
        """One that `kept` did not find."""
        key = self._begun[id(source), task].key
        if source.kind != "factory" or key == self._key(source, task):
            content = Entry(name=self._name, results=[result]).to_dict()
            write_json(self._folder / f"{key}.json", "entry", content, indent=None)

    def require_unchanged(self) -> None:
        """Code may read a file that changes between two tasks."""
        for source, task, key, is_watched in self._begun.values():
            if is_watched and key != self._key(source, task):
                raise AlohaError(
                    f"{source.text} no longer acts on {task} as it did when that was measured, so the entry would mix "
                    "two policies. Leave its files alone, and add it again."
                )

    def _key(self, source: Source, task: str) -> str:
        scenario = self._board.tasks[task].scenario
        with source.loaded(scenario) as (policy, sha256):
            signature = hashlib.sha256(policy.signature(scenario)).hexdigest()
        declared = (source.text, source.declared_class, source.declared)
        return _hash(repr((__version__, self._board.protocol, task, sha256, signature, declared)))

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(OSError):  # another entry is under way
            self._folder.parent.rmdir()


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]


class Measurement:
    """With `may_skip`, jobs that do not apply are left out. With `scales`, policies are first put on the budget."""

    def __init__(self, spread: Spread, name: str, jobs: list[Job], may_skip: bool = False, scales: bool = False):
        self._board = spread.board
        self._name = name
        self._jobs = dict(enumerate(jobs))
        self._may_skip = may_skip
        self._scales = scales
        self._spread = spread
        self._reasons: list[str] = []

    def preview(self) -> Entry:
        with progress.task(f"Previewing {self._name}"), self._session():
            self._scale()
            results = dict(self._applicable(_briefly, self._jobs, self._spread))
        return Entry.model_construct(name=self._name, results=self._in_order(results))

    def store(self, mode: Mode, checked: bool) -> Entry:
        jobs = list(self._jobs.values())
        seconds = announce_duration(self._board, jobs, checked, self._spread.workers)
        self._spread = self._spread.expecting(jobs, seconds)
        unfinished = Unfinished(self._board, self._name)
        with progress.task(f"Measuring {self._name}", expected_seconds=seconds), self._session():
            self._scale()
            results = self._kept(unfinished) if len(jobs) > 1 else {}
            missing = {key: job for key, job in self._jobs.items() if key not in results}
            for key, result in self._applicable(partial(_in_full, checked), missing, self._spread):
                results[key] = result
                if len(jobs) > 1:
                    unfinished.keep(*missing[key], result)
            unfinished.require_unchanged()
        files = {name: data for key in results for name, data in self._jobs[key][0].to_store().items()}
        entry = self._board.store(Entry(name=self._name, results=self._in_order(results)), files, mode)
        unfinished.clear()
        return entry

    def _session(self) -> Any:
        """One Ray for the scaling and the measuring."""
        return executors.ray_session(thread_count(self._spread.workers)) if self._spread.ray else nullcontext()

    def _scale(self) -> None:
        unscaled = {key: job for key, job in self._jobs.items() if self._scales and job[0].kind != "name"}
        for key, source in self._applicable(_scaled, unscaled, self._spread):
            self._jobs[key] = (source, unscaled[key][1])

    def _kept(self, unfinished: Unfinished) -> dict[int, Result]:
        here = Spread(self._board, self._spread.workers)
        found = self._applicable(lambda board, source, task: unfinished.kept(source, task), self._jobs, here)
        return {key: result for key, result in found if result}

    def _applicable(self, work: Work, jobs: Mapping[int, Job], spread: Spread) -> Iterator[tuple[int, Any]]:
        for key, value in spread.results(work, dict(jobs)):
            if not isinstance(value, NotApplicableError):
                yield key, value
            elif self._may_skip:
                self._reasons.append(str(value))
                del self._jobs[key]
            else:
                raise value

    def _in_order(self, results: Mapping[int, Result]) -> list[Result]:
        if not results:
            raise NotApplicableError(
                "No policy applies to any of these tasks, so there is nothing to add. Try --suite. "
                + "".join(self._reasons[:1])
            )
        return [results[key] for key in sorted(results)]


def _in_full(checked: bool, board: Board, source: Source, name: str) -> Result:
    result = source.measure(board, name)
    if not checked or source.kind == "name":
        return result
    task = board.tasks[name]
    seed = verification.fresh_seed()
    with source.loaded(task.scenario) as (policy, _):
        in_doubt = verification.worse_on_a_fresh_seed(policy, task, result, seed)
        may_talk = policy.policy_class is None and result.policy_class != "centralised"
        talks = may_talk and verification.agents_talk(policy, task)
    if in_doubt and is_worse(result, source.measure(board, result.task, seed)):
        result = marked_as_failed(result, seed)
    if talks:
        notice(f"On {result.task} the agents do clearly worse in separate processes, so their class is centralised.")
    return result.model_copy(update={"policy_class": "centralised"}) if talks else result


def _scaled(board: Board, source: Source, task: str) -> Source:
    return source.scaled(board.tasks[task].scenario)


def _briefly(board: Board, source: Source, task: str) -> Result:
    return source.measure(board, task, brief=True)
