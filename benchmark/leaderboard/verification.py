"""Checks on an entry: that it repeats, that its agents do not talk, and that it does not know the seed."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import cloudpickle
import numpy as np
from joblib.externals.loky.backend import get_context

from aloha_env.agents.actors.policy import NetworkPolicy
from aloha_env.agents.interface import Playable
from aloha_env.agents.python.pool import AgentPool, Part, parts_of
from aloha_env.benchmark.leaderboard.board import SHIPPED, Board
from aloha_env.benchmark.leaderboard.entries import HIDDEN_COSTS, RUNS, Entry, Result
from aloha_env.benchmark.leaderboard.rules import tolerances
from aloha_env.benchmark.leaderboard.sources import Source, announce_duration, factory_text
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.fields import action_fields
from aloha_env.errors import AlohaError, choose, notice
from aloha_env.loops.stepped import SteppedRuns
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress
from aloha_env.support.arrays import Array, FloatArray

_MORE_FIGURES = ("charge", "delay_p99_seconds", "fairness", "objective", "mean_wait_slots", "lost_share", *HIDDEN_COSTS)
_PROCESSES = 3
# What "clearly worse" means: in standard errors, and as a share.
_ERRORS = 4.0
_MARGIN = 0.02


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

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "recorded_queue": self.recorded, "measured_queue": self.measured}


def verify(
    board: Board, name: str, factories: Sequence[Any] = (), seed: int | None = None, tasks: Sequence[str] = ()
) -> list[Check]:
    """Run an entry again, on the protocol's seeds or on `seed`.

    Python code runs only if it is in `factories`, which the caller names. An entry cannot name it. Where its module
    is missing, the board's copy runs. An entry that does clearly worse on `seed` loses its rank.
    """
    board.require_current()
    wanted = {choose("task", task, board.tasks) for task in tasks} or set(board.tasks)
    results = [result for result in board.entry(name).results if result.task in wanted]
    if not results:
        raise AlohaError(f"{name!r} has no result on {', '.join(tasks)}.")
    named = {factory_text(each): None if isinstance(each, str) else each for each in factories}
    for result in results:
        if result.source == "factory" and result.policy not in named:
            modules = result.modules or {}
            stored = "".join(f" Its {path} is stored as policies/{file}." for path, file in modules.items())
            raise AlohaError(
                f"{name!r} was made by the Python code {result.policy!r}, and an entry never runs code by itself. "
                f"If you trust that code, name it with --policy.{stored}"
            )
    jobs = [(Source.of_result(board, r, None if r.modules else named.get(r.policy)), r.task) for r in results]
    # The board's own seed comes first, so that altered numbers never pass as noise.
    seeds = [None] if seed is None else [None, seed]
    checks = []
    with progress.task(f"Verifying {name}", expected_seconds=announce_duration(board, jobs * len(seeds))):
        for result, (source, task) in zip(results, jobs, strict=True):
            recorded = board.tasks[task].in_todays_terms(result)
            for each in seeds:
                measured = source.measure(board, task, each)
                errors = tolerances(len(results), len(result.run_figures))
                check = _compare(recorded, measured, each is None, errors)
                if check.outcome == "different" and each is None:
                    with source.loaded(board.tasks[task].scenario) as (policy, _):
                        if isinstance(policy, NetworkPolicy):
                            check = _allowing_for_rounding(recorded, measured, errors)
                if check.outcome == "different":
                    own_board = board.exists and board.folder != SHIPPED
                    if each is not None and check.same_hash and own_board and is_worse(result, measured):
                        failed = Entry(name=board.entry(name).name, results=[marked_as_failed(result, each)])
                        board.store(failed, {}, "append")
                    break
            checks.append(replace(check, figure=board.tasks[task].figure_label))
    return checks


def _allowing_for_rounding(recorded: Result, measured: Result, errors: tuple[float, float]) -> Check:
    """onnxruntime promises no equal bits: its outputs may differ by about 1e-5 between processors.

    That tips a rare decision, and its run then goes another way. So the file must be the same, and the runs may
    differ by chance, but not in one direction.
    """
    check = _compare(recorded, measured, False, errors)
    changes = np.subtract(measured.run_figures, recorded.run_figures)
    is_unbiased = abs(changes.mean()) <= errors[0] * changes.std(ddof=1) / len(changes) ** 0.5
    return check if check.same_hash and is_unbiased else replace(check, outcome="different")


def is_worse(recorded: Result, fresh: Result) -> bool:
    """So far beyond sampling error that chance practically never costs an honest entry its rank."""
    check = _compare(recorded, fresh, False, tolerances(1000, len(recorded.run_figures)))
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
    side = _figures(recorded, measured, ("worst_user_queue", "drop_probability", "highest_power", "worst_user_drops"))
    more = _figures(recorded, measured, _MORE_FIGURES)
    same_labels = (recorded.feasible, recorded.policy_class) == (measured.feasible, measured.policy_class)
    same_labels &= recorded.sees in (None, measured.sees)
    # Only the new runs give the standard error, because the recorded ones are what is in doubt.
    tolerance, slack = (float(each * now.std(ddof=1) * (2 / len(now)) ** 0.5) for each in errors)
    check = Check(
        recorded.task, recorded.policy, float(before.mean()), float(now.mean()), same_hash, "different", tolerance
    )
    is_charged_alike = (measured.charge or 1.0) <= 1.05 * (recorded.charge or 1.0)
    close = -slack <= now.mean() - before.mean() <= tolerance and is_charged_alike
    must_repeat = same_seed and same_hash and recorded.source != "factory"
    if same_labels and np.allclose([*before, *side[0], *more[0]], [*now, *side[1], *more[1]], rtol=1e-9, atol=0):
        return replace(check, outcome="identical")
    if same_labels and close and not must_repeat and np.allclose(side[0], side[1], rtol=0.1, atol=0.01):
        return replace(check, outcome="consistent")
    return check


def _figures(recorded: Result, measured: Result, keys: Sequence[str]) -> list[list[float]]:
    """Of both. An older result lacks some, and those of every version count as 0 where they are undefined."""
    shared = [key for key in keys if getattr(recorded, key) is not None or key in _MORE_FIGURES[:4]]
    return [[getattr(result, key) or 0.0 for key in shared] for result in (recorded, measured)]


def fresh_seed() -> int:
    return secrets.randbits(32)


def _clearly_worse(differences: FloatArray, figure: float) -> bool:
    error = differences.std(ddof=1) / np.sqrt(len(differences))
    return bool(differences.mean() > max(_ERRORS * error, _MARGIN * figure))


def worse_on_a_fresh_seed(policy: Playable, task: Any, recorded: Result, seed: int) -> bool:
    """In a short run. A policy that improves as it goes is worse there too, so a full run must have the last word."""
    fresh = task.trial(policy.fitted(task.scenario), seed)
    before = np.array(recorded.run_figures)
    return _clearly_worse(fresh - before[: len(fresh)], before.mean())


def agents_talk(policy: Playable, task: Any) -> bool:
    """Whether they do clearly worse, or fail, once they are split between processes. Both trials have one seed."""
    scenario = task.scenario
    seed = fresh_seed()
    runs = RUNS if policy.pace(scenario) == "batched" else 16
    slots = min(max(40_000 // scenario.num_users, 1000), task.warmup + task.slots)
    playing = SteppedRuns(scenario, start_batch(scenario, runs, seed))
    parts = parts_of(scenario, playing.present, playing.starts)
    order = np.random.default_rng(seed).permutation(len(parts))
    with ExitStack() as stack:
        try:
            code = cloudpickle.dumps(policy)
            groups = [[parts[k] for k in sorted(own)] for own in np.array_split(order, min(_PROCESSES, len(order)))]
            pipes = [stack.enter_context(_process(code, scenario, group, seed)) for group in groups]
            for pipe in pipes:
                _answer(pipe)
        except Exception as error:  # pickling can raise anything
            notice(
                f"The policy cannot be sent to another process, so nothing checked that its agents keep apart: {error}"
            )
            return False
        try:
            apart = _costs(scenario, _played_in_processes(dict(zip(pipes, groups, strict=True)), playing, slots))
        except AlohaError:
            return True
    together = _costs(scenario, policy.simulator(scenario, runs, seed, None).run(slots))
    return _clearly_worse(apart - together, together.mean())


def _costs(scenario: Scenario, totals: Totals) -> FloatArray:
    objective = objective_of(scenario)
    return objective.by_run(totals) ** (1 if objective.is_a_cost else -1)


def _played_in_processes(groups: dict[Any, list[Part]], playing: SteppedRuns, slots: int) -> Totals:
    """A process is shown its own agents alone."""
    masks = {pipe: np.zeros((*playing.present.shape, 1), bool) for pipe in groups}
    for pipe, parts in groups.items():
        for part in parts:
            masks[pipe][part.runs, part.agents] = True
    for _ in range(slots):
        for pipe, mask in masks.items():
            pipe.send((playing.observations * mask).astype(np.int16))
        for pipe, mask in masks.items():
            np.copyto(playing.actions, _answer(pipe), where=mask)
        playing.step()
    return playing.close(slots)


def _answer(pipe: Any) -> Array:
    try:
        answer = pipe.recv()
    except (EOFError, OSError):
        answer = "its process ended"
    if isinstance(answer, str):
        raise AlohaError(answer)
    return answer


@contextmanager
def _process(*arguments: Any) -> Iterator[Any]:
    """A new interpreter, which inherits no state and does not run the main script again."""
    context = get_context("loky")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, *arguments), daemon=True)
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        process.terminate()
        process.join()
        ours.close()


def _serve(pipe: Any, code: bytes, scenario: Scenario, parts: list[Part], seed: int) -> None:
    try:
        policy = cloudpickle.loads(code)
        pool = None
        pipe.send(None)
        while True:
            seen = pipe.recv().astype(np.int64)
            actions = np.zeros((*seen.shape[:2], len(action_fields(scenario))))
            pool = pool or AgentPool(policy, scenario, parts, seed)
            pool.act(seen, actions)
            pipe.send(actions)
    except Exception as error:
        pipe.send(f"{type(error).__name__}: {error}")
