"""Two short checks on a new entry: that its agents do not talk, and that it does not know the seed."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import cloudpickle
import numpy as np
from joblib.externals.loky.backend import get_context

from aloha_env.agents.interface import Playable
from aloha_env.agents.python.pool import AgentPool, Part, parts_of
from aloha_env.benchmark.leaderboard.entries import RUNS, Result
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.fields import action_fields
from aloha_env.errors import AlohaError, notice
from aloha_env.loops.stepped import SteppedRuns
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray

_PROCESSES = 3
# What "clearly worse" means: in standard errors, and as a share.
_ERRORS = 4.0
_MARGIN = 0.02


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
            apart = _costs(scenario, _played_apart(dict(zip(pipes, groups, strict=True)), playing, slots))
        except AlohaError:
            return True
    together = _costs(scenario, policy.simulator(scenario, runs, seed, None).run(slots))
    return _clearly_worse(apart - together, together.mean())


def _costs(scenario: Scenario, totals: Totals) -> FloatArray:
    objective = objective_of(scenario)
    return objective.by_run(totals) ** (1 if objective.is_a_cost else -1)


def _played_apart(groups: dict[Any, list[Part]], playing: SteppedRuns, slots: int) -> Totals:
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
