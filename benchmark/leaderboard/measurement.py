"""Measure the policies of one entry on their tasks, check them, and store the entry."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

from aloha_env.benchmark import executors
from aloha_env.benchmark.leaderboard import fair_play
from aloha_env.benchmark.leaderboard.board import Board, Mode
from aloha_env.benchmark.leaderboard.entries import Entry, Result
from aloha_env.benchmark.leaderboard.sources import Source, announce_duration
from aloha_env.benchmark.leaderboard.spreading import Job, Spread, Work
from aloha_env.benchmark.leaderboard.unfinished import Unfinished
from aloha_env.benchmark.leaderboard.verification import is_worse, marked_as_failed
from aloha_env.errors import NotApplicableError, notice, whole_number
from aloha_env.support import progress
from aloha_env.support.threads import thread_count


class Measurement:
    """With `may_skip`, jobs that do not apply are left out. With `scales`, policies are first put on the budget."""

    def __init__(
        self,
        board: Board,
        name: str,
        jobs: list[Job],
        may_skip: bool = False,
        scales: bool = False,
        workers: int | None = None,
        ray: bool = False,
    ) -> None:
        if workers is not None:
            whole_number("workers", workers, 1, 4096)
        if ray:
            executors.require_ray()
        self._board = board
        self._name = name
        self._jobs = dict(enumerate(jobs))
        self._may_skip = may_skip
        self._scales = scales
        self._spread = Spread(board, workers, ray, in_processes=workers is not None)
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


def _scaled(board: Board, source: Source, task: str) -> Source:
    return source.scaled(board.tasks[task].scenario)


def _briefly(board: Board, source: Source, task: str) -> Result:
    return source.measure(board, task, brief=True)


def _in_full(checked: bool, board: Board, source: Source, task: str) -> Result:
    result = source.measure(board, task)
    return _checked(board, source, result) if checked and source.kind != "name" else result


def _checked(board: Board, source: Source, result: Result) -> Result:
    task = board.tasks[result.task]
    seed = fair_play.fresh_seed()
    with source.loaded(task.scenario) as (policy, _):
        in_doubt = fair_play.worse_on_a_fresh_seed(policy, task, result, seed)
        talks = (
            policy.policy_class is None and result.policy_class != "centralised" and fair_play.agents_talk(policy, task)
        )
    if in_doubt and is_worse(board, result, source.measure(board, result.task, seed)):
        result = marked_as_failed(result, seed)
    if talks:
        notice(f"On {result.task} the agents do clearly worse in separate processes, so their class is centralised.")
    return result.model_copy(update={"policy_class": "centralised"}) if talks else result
