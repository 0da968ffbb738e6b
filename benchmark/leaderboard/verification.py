"""Run an entry again, and compare."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aloha_env.benchmark.leaderboard.board import Board
from aloha_env.benchmark.leaderboard.entries import RUNS, Result
from aloha_env.benchmark.leaderboard.sources import Source, announce_duration
from aloha_env.errors import AlohaError, choose
from aloha_env.support import progress


@dataclass(frozen=True)
class Check:
    """`outcome` is "identical", "consistent" (within `tolerance`, which is sampling error) or "different"."""

    task: str
    policy: str
    recorded_queue: float
    measured_queue: float
    same_hash: bool
    outcome: str
    tolerance: float = 0.0


def verify(
    board: Board, name: str, factories: Sequence[str] = (), seed: int | None = None, tasks: Sequence[str] = ()
) -> list[Check]:
    """Run an entry again, on the protocol's seeds or on `seed`.

    Python code runs only if it is in `factories`, which the caller names. An entry cannot name it.
    """
    wanted = {choose("task", task, board.tasks) for task in tasks} or set(board.tasks)
    results = [result for result in board.entry(name).results if result.task in wanted]
    if not results:
        raise AlohaError(f"{name!r} has no result on {', '.join(tasks)}.")
    for result in results:
        if result.source == "factory" and result.policy not in factories:
            raise AlohaError(
                f"{name!r} was made by the Python code {result.policy!r}, and an entry never runs code by itself. "
                "If you trust that code, name it with --policy."
            )
    jobs = [(Source.of_result(board, result), result.task) for result in results]
    seeds = [None] if seed is None else board.rules.verifying_seeds(seed)
    errors = board.rules.tolerances(len(results))
    checks = []
    with progress.task(f"Verifying {name}", expected_seconds=announce_duration(board, jobs * len(seeds))):
        for result, (source, task) in zip(results, jobs, strict=True):
            for each in seeds:
                check = _compare(result, source.measure(board, task, each), each is None, errors)
                if check.outcome == "different":
                    break
            checks.append(check)
    return checks


def _compare(recorded: Result, measured: Result, same_seed: bool, errors: tuple[float, float]) -> Check:
    before, now = np.array(recorded.run_queues), np.array(measured.run_queues)
    same_hash = recorded.policy_sha256 == measured.policy_sha256
    side = [[r.worst_user_queue, r.drop_probability, r.highest_power] for r in (recorded, measured)]
    more = [[r.charge or 1.0, r.delay_p99_seconds or 0.0, r.fairness or 0.0] for r in (recorded, measured)]
    same_labels = (recorded.feasible, recorded.policy_class) == (measured.feasible, measured.policy_class)
    # Only the new runs give the standard error, because the recorded ones are what is in doubt.
    tolerance, slack = (float(each * now.std(ddof=1) * (2 / RUNS) ** 0.5) for each in errors)
    check = Check(
        recorded.task, recorded.policy, float(before.mean()), float(now.mean()), same_hash, "different", tolerance
    )
    close = -slack <= now.mean() - before.mean() <= tolerance and more[1][0] <= 1.05 * more[0][0]
    must_repeat = same_seed and same_hash and recorded.source != "factory"
    if same_labels and np.allclose([*before, *side[0], *more[0]], [*now, *side[1], *more[1]], rtol=1e-9, atol=0):
        return replace(check, outcome="identical")
    if same_labels and close and not must_repeat and np.allclose(side[0], side[1], rtol=0.1, atol=0.01):
        return replace(check, outcome="consistent")
    return check
