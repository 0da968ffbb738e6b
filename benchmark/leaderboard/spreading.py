"""Where the measurements of an entry run: in this process, in several, or on Ray."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from aloha_env.benchmark import executors
from aloha_env.benchmark.evaluation.code_files import can_import, code_of
from aloha_env.benchmark.leaderboard.board import Board
from aloha_env.benchmark.leaderboard.sources import Source
from aloha_env.errors import AlohaError, NotApplicableError, notice
from aloha_env.support.threads import thread_count, threads_limited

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
