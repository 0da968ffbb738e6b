"""Two short checks on a new entry: that its agents do not talk, and that it does not know the seed."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import cloudpickle
import numpy as np
from joblib.externals.loky.backend import get_context

from aloha_env.agents.interface import Playable
from aloha_env.agents.python_agents import Cast
from aloha_env.benchmark.leaderboard.entries import RUNS, Result
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, notice
from aloha_env.loops.stepped import SteppedRuns
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import measure
from aloha_env.support.arrays import Array, FloatArray

SHORT = 8  # the fresh check plays the warm-up, and one in this many of the measured slots
_PROCESSES = 3
_ERRORS, _MARGIN = 4.0, 0.02  # what "clearly worse" means: in standard errors, and as a share


def fresh_seed() -> int:
    return secrets.randbits(32)


def _clearly_worse(differences: FloatArray, queue: float) -> bool:
    error = differences.std(ddof=1) / np.sqrt(len(differences))
    return bool(differences.mean() > max(_ERRORS * error, _MARGIN * queue))


def worse_on_a_fresh_seed(policy: Playable, task: Any, recorded: Result, seed: int) -> bool:
    """In a short run. A policy that improves as it goes is worse there too, so a full run must have the last word."""
    stream, before = derive_seed("evaluation", seed), np.array(recorded.run_queues)
    (totals,) = measure(policy.fitted(task.scenario), task.scenario, RUNS, stream, task.warmup, task.slots // SHORT)
    return _clearly_worse(totals.queue.mean(axis=1) / totals.slots - before, before.mean())


def agents_talk(policy: Playable, task: Any) -> bool:
    """Whether they do clearly worse, or fail, once they are split between processes. Both trials have the same luck."""
    scenario, seed = task.scenario, fresh_seed()
    runs = RUNS if policy.pace(scenario) == "batched" else 16
    slots = min(max(40_000 // scenario.num_users, 1000), task.warmup + task.slots)
    users = np.random.default_rng(seed).permutation(scenario.num_users)
    with ExitStack() as stack:
        try:
            code = cloudpickle.dumps(policy)
            groups = [sorted(group.tolist()) for group in np.array_split(users, min(_PROCESSES, len(users)))]
            pipes = [stack.enter_context(_process(code, scenario, group, runs, seed)) for group in groups]
            for pipe in pipes:
                _answer(pipe)
        except Exception as error:  # pickling can raise anything
            notice(
                f"The policy cannot be sent to another process, so nothing checked that its agents keep apart: {error}"
            )
            return False
        try:
            apart = _queues_apart(dict(zip(pipes, groups, strict=True)), scenario, runs, seed, slots)
        except AlohaError:
            return True
    together = policy.simulator(scenario, runs, seed, None).run(slots).queue.mean(axis=1) / slots
    return _clearly_worse(apart - together, together.mean())


def _queues_apart(groups: dict[Any, list[int]], scenario: Scenario, runs: int, seed: int, slots: int) -> FloatArray:
    playing = SteppedRuns(scenario, start_batch(scenario, runs, seed))
    for done in range(slots):
        for pipe, users in groups.items():
            pipe.send(playing.observations[:, users])
        for pipe, users in groups.items():
            playing.actions[:, users] = _answer(pipe)
        playing.step(done)
    return np.asarray(playing.ledger.close(slots).queue.mean(axis=1) / slots)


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


def _serve(pipe: Any, code: bytes, scenario: Scenario, users: list[int], runs: int, seed: int) -> None:
    try:
        policy, cast = cloudpickle.loads(code), None
        pipe.send(None)
        while True:
            seen, actions = pipe.recv(), np.empty((runs, len(users), 2))
            cast = cast or Cast(policy, scenario, users, runs, seed)
            cast.act(seen, actions)
            pipe.send(actions)
    except Exception as error:
        pipe.send(f"{type(error).__name__}: {error}")
