"""Run an entry again, and compare."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from aloha_env.agents.actors.policy import NetworkPolicy
from aloha_env.benchmark.leaderboard.board import Board
from aloha_env.benchmark.leaderboard.entries import HIDDEN_COSTS, Entry, Result
from aloha_env.benchmark.leaderboard.sources import Source, announce_duration, factory_text
from aloha_env.errors import AlohaError, choose, notice
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress


@dataclass(frozen=True)
class Check:
    """`outcome` is "identical", "consistent" (within `tolerance`, which is sampling error) or "different".

    `figure` tells what `recorded` and `measured` are: the "mean queue", or for a family the "ratio".
    """

    task: str
    policy: str
    recorded: float
    measured: float
    same_hash: bool
    outcome: str
    tolerance: float = 0.0
    figure: str = "mean queue"

    # The names that programs written for 0.3.0 use, whatever the figure.
    @property
    def recorded_queue(self) -> float:
        return self.recorded

    @property
    def measured_queue(self) -> float:
        return self.measured

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "recorded_queue": self.recorded, "measured_queue": self.measured}


def verify(
    board: Board, name: str, factories: Sequence[Any] = (), seed: int | None = None, tasks: Sequence[str] = ()
) -> list[Check]:
    """Run an entry again, on the protocol's seeds or on `seed`.

    Python code runs only if it is in `factories`, which the caller names. An entry cannot name it. Where its module
    is missing, the board's copy runs. An entry that does clearly worse on `seed` loses its rank.
    """
    wanted = {choose("task", task, board.tasks) for task in tasks} or set(board.tasks)
    results = [result for result in board.entry(name).results if result.task in wanted]
    if not results:
        raise AlohaError(f"{name!r} has no result on {', '.join(tasks)}.")
    named = {factory_text(each): None if isinstance(each, str) else each for each in factories}
    for result in results:
        if result.source == "factory" and result.policy not in named:
            stored = "".join(
                f" Its {path} is stored as policies/{file}." for path, file in (result.modules or {}).items()
            )
            raise AlohaError(
                f"{name!r} was made by the Python code {result.policy!r}, and an entry never runs code by itself. "
                f"If you trust that code, name it with --policy.{stored}"
            )
    jobs = [(Source.of_result(board, r, None if r.modules else named.get(r.policy)), r.task) for r in results]
    seeds = [None] if seed is None else board.rules.verifying_seeds(seed)
    checks = []
    with progress.task(f"Verifying {name}", expected_seconds=announce_duration(board, jobs * len(seeds))):
        for result, (source, task) in zip(results, jobs, strict=True):
            recorded = board.tasks[task].in_todays_terms(result)
            for each in seeds:
                measured = source.measure(board, task, each)
                errors = board.rules.tolerances(len(results), len(result.run_figures))
                check = _compare(recorded, measured, each is None, errors)
                if check.outcome == "different" and each is None and _has_a_graph(source, board.tasks[task].scenario):
                    check = _allowing_for_rounding(recorded, measured, errors)
                if check.outcome == "different":
                    own_board = board.exists and board.folder != board.rules.shipped
                    if each is not None and check.same_hash and own_board and is_worse(board, result, measured):
                        board.store(
                            Entry(name=board.entry(name).name, results=[marked_as_failed(result, each)]), {}, "append"
                        )
                    break
            checks.append(replace(check, figure=board.tasks[task].figure_label))
    return checks


def _has_a_graph(source: Source, scenario: Scenario) -> bool:
    with source.loaded(scenario) as (policy, _):
        return isinstance(policy, NetworkPolicy)


def _allowing_for_rounding(recorded: Result, measured: Result, errors: tuple[float, float]) -> Check:
    """onnxruntime promises no equal bits: its outputs may differ by about 1e-5 between processors.

    That tips a rare decision, and its run then goes another way. So the file must be the same, and the runs may
    differ by chance, but not in one direction.
    """
    check = _compare(recorded, measured, False, errors)
    changes = np.subtract(measured.run_figures, recorded.run_figures)
    is_unbiased = abs(changes.mean()) <= errors[0] * changes.std(ddof=1) / len(changes) ** 0.5
    return check if check.same_hash and is_unbiased else replace(check, outcome="different")


def is_worse(board: Board, recorded: Result, fresh: Result) -> bool:
    """So far beyond sampling error that chance practically never costs an honest entry its rank."""
    check = _compare(recorded, fresh, False, board.rules.tolerances(1000, len(recorded.run_figures)))
    return check.measured - check.recorded > check.tolerance + 1e-9


def marked_as_failed(result: Result, seed: int) -> Result:
    notice(
        f"On {result.task} the entry does clearly worse on the seed {seed} than on the protocol's, so it is not ranked."
    )
    return result.model_copy(update={"failed_fresh_check": True})


def _compare(recorded: Result, measured: Result, same_seed: bool, errors: tuple[float, float]) -> Check:
    before = np.array(recorded.run_figures)
    now = np.array(measured.run_figures)
    same_hash = recorded.policy_sha256 == measured.policy_sha256
    side = [[r.worst_user_queue, r.drop_probability, r.highest_power] for r in (recorded, measured)]
    more = [
        [r.charge or 1.0, r.delay_p99_seconds or 0.0, r.fairness or 0.0, r.objective or 0.0]
        for r in (recorded, measured)
    ]
    if recorded.worst_user_drops is not None:
        side = [[*own, r.worst_user_drops or 0.0] for own, r in zip(side, (recorded, measured), strict=True)]
    newer = [key for key in ("mean_wait_slots", "lost_share", *HIDDEN_COSTS) if getattr(recorded, key) is not None]
    for own, result in zip(more, (recorded, measured), strict=True):
        own += [getattr(result, key) or 0.0 for key in newer]
    same_labels = (recorded.feasible, recorded.policy_class) == (measured.feasible, measured.policy_class)
    same_labels &= recorded.sees in (None, measured.sees)
    # Only the new runs give the standard error, because the recorded ones are what is in doubt.
    tolerance, slack = (float(each * now.std(ddof=1) * (2 / len(now)) ** 0.5) for each in errors)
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
