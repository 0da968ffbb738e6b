"""Run any policy in the fastest simulator that can play it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from aloha_env import progress
from aloha_env.arrays import QUEUE, Array
from aloha_env.errors import AlohaError
from aloha_env.fused import FusedSimulator
from aloha_env.policy import Policy, reset_agent
from aloha_env.scenario import Scenario
from aloha_env.scheduler import Scheduler, SchedulerSimulator
from aloha_env.spaces import action_error
from aloha_env.streams import derive_seed
from aloha_env.tables import TablePolicy
from aloha_env.totals import Totals
from aloha_env.vector import AlohaVectorEnv

AnyPolicy = TablePolicy | Scheduler | Policy


class Simulator(Protocol):
    def run(self, slots: int) -> Totals:
        """Play `slots` more slots of every run, and return their totals."""


def simulator(policy: AnyPolicy, scenario: Scenario, runs: int, seed: int, threads: int | None = None) -> Simulator:
    """Independent runs from empty queues. A seed gives every policy the same fading and traffic."""
    if isinstance(policy, TablePolicy):
        return FusedSimulator(policy, scenario, runs, seed, threads)
    if isinstance(policy, Scheduler):
        return SchedulerSimulator(policy, scenario, runs, seed, threads)
    return PythonSimulator(policy, scenario, runs, seed)


def settling_slots(scenario: Scenario) -> int:
    """A warm-up of about ten relaxation times of the slowest queue or channel.

    A queue is slowest when service just matches arrivals. It then diffuses over its N + 1 lengths,
    and relaxes in (N + 1)² / (π² λτ) slots.
    """
    arrivals = [kind.arrival_rate * scenario.slot_seconds for kind in scenario.kinds if kind.arrival_rate > 0]
    queues = (scenario.buffer_size + 1) ** 2 / min(arrivals) if arrivals else 0.0
    channels = 10 * max(kind.channel.relaxation_slots for kind in scenario.kinds)
    return math.ceil(round(min(max(queues, channels, 1000.0), 1e15), 3))


class PolicyError(AlohaError):
    """A user's policy raised an exception. The original is this error's `__cause__`."""


@contextmanager
def blamed_on_policy(doing: str) -> Iterator[None]:
    try:
        yield
    except AlohaError:
        raise
    except (Exception, SystemExit) as error:
        frame = error.__traceback__
        while frame is not None and frame.tb_next is not None:
            frame = frame.tb_next
        place = f" ({frame.tb_frame.f_code.co_filename}, line {frame.tb_lineno})" if frame else ""
        raise PolicyError(f"The policy failed while {doing}: {type(error).__name__}: {error}{place}") from error


def make_agent(policy: Policy, scenario: Scenario, user: int) -> Any:
    with blamed_on_policy("being called with (scenario, user)"):
        agent = policy(scenario, user)
    if not (hasattr(agent, "act") or hasattr(agent, "act_batch")):
        raise AlohaError(f"A policy must return an object with an act(observation) method, not {agent!r}.")
    return agent


class PythonSimulator:
    """Plays Python agents through the batched environment. Each gets a copy of its own observations."""

    def __init__(self, policy: Policy, scenario: Scenario, runs: int, seed: int) -> None:
        self._env = AlohaVectorEnv(runs, scenario, max_cycles=2**62)
        self._observations, _ = self._env.reset(seed)
        self._agents = []
        for user in range(scenario.num_users):
            agents = [make_agent(policy, scenario, user)]
            if not hasattr(agents[0], "act_batch"):
                agents += [make_agent(policy, scenario, user) for _ in range(runs - 1)]
            with blamed_on_policy("resetting"):
                for run, agent in enumerate(agents):
                    reset_agent(agent, derive_seed(f"agent {user} {run}", seed) % 2**32)
            self._agents.append(agents)

    def run(self, slots: int) -> Totals:
        sums = np.zeros((5, *self._observations.shape[:2]))
        actions = np.empty((*self._observations.shape[:2], 2))
        with progress.task("Simulating", slots) as advance, blamed_on_policy("acting"):
            for done in range(slots):
                sums[0] += self._observations[..., QUEUE]
                for user in range(len(self._agents)):
                    actions[:, user] = self._ask(user)
                self._observations, _, _, _, infos = self._env.step(actions)
                for total, name in enumerate(("power_spent", "arrival", "drop", "departure"), 1):
                    sums[total] += infos[name]
                if done % 1000 == 999:
                    advance(1000)
        return Totals(slots, *sums)

    def _ask(self, user: int) -> Array:
        agents, seen = self._agents[user], self._observations[:, user].copy()
        if hasattr(agents[0], "act_batch"):
            answers = np.asarray(agents[0].act_batch(seen))
            if answers.shape != (len(seen), 2) or answers.dtype.kind not in "biuf":
                raise AlohaError(f"act_batch must return numbers in shape {(len(seen), 2)}, not {answers.shape}.")
            return answers
        answers = np.empty((len(seen), 2))
        for run, agent in enumerate(agents):
            action = agent.act(seen[run])
            try:
                answers[run, 0], answers[run, 1] = action
            except (TypeError, ValueError) as error:
                raise action_error(self._env.scenario, user, action) or error from None
        return answers
