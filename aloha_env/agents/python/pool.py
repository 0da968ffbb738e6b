"""The Python agents that play the users of many runs, and their simulator."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from aloha_env.agents.interface import Playable, Policy, blamed_on_policy, make_agent, reset_agent
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.fields import action_error, action_fields, tensor_error
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError
from aloha_env.loops.statistics import traced
from aloha_env.loops.stepped import SteppedRuns
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress
from aloha_env.support.arrays import Array, IntArray


class Part(NamedTuple):
    """What one agent with `act_batch` plays. Python code gets at most one user of each run."""

    user: int
    """One of them, or all."""
    runs: Any
    agents: Any
    """With `runs`, an index into (runs, agents, ...) arrays."""
    rows: int
    starts: IntArray | None = None
    """Where clocks differ: when each row is switched on. Each then has its own agent, which is not asked before."""


def parts_of(scenario: Scenario, present: Array, starts: Array, keeps_rows_apart: bool = False) -> list[Part]:
    """For (runs, agents) arrays."""
    parts = _dealt(scenario, present, keeps_rows_apart)
    if scenario.has_common_clock:
        return parts
    return [part._replace(starts=starts[part.runs, part.agents]) for part in parts]


def _dealt(scenario: Scenario, present: Array, keeps_rows_apart: bool) -> list[Part]:
    """Agents who must not know their index are dealt out evenly, since a part's number of rows would tell it.

    They make one part if their policy surely `keeps_rows_apart`.
    """
    if scenario.is_known:
        indices = np.flatnonzero(present[0]).tolist()
        return [Part(int(scenario.agents[index]), slice(None), index, len(present)) for index in indices]
    runs, agents = np.nonzero(present)
    count = 1 if keeps_rows_apart else scenario.num_agents
    return [Part(k, runs[k::count], agents[k::count], len(runs[k::count])) for k in range(min(count, len(runs)))]


def batch_answers(agent: Any, observations: Array) -> Any:
    answers = agent.act_batch(observations)
    if not isinstance(answers, np.ndarray) and (error := tensor_error("What act_batch returned", answers)):
        raise error
    return answers


class AgentPool:
    """The agents of some parts. Each gets a copy of its own observations."""

    def __init__(self, policy: Policy, scenario: Scenario, parts: Iterable[Part], seed: int) -> None:
        self._scenario = scenario
        self._action_width = len(action_fields(scenario))
        self._agents = []
        self._now = 0
        for part in parts:
            agents = [make_agent(policy, *scenario.told(part.user))]
            if part.starts is not None or not hasattr(agents[0], "act_batch"):
                agents += [make_agent(policy, *scenario.told(part.user)) for _ in range(part.rows - 1)]
            with blamed_on_policy("resetting"):
                for run, agent in enumerate(agents):
                    reset_agent(agent, derive_seed(f"agent {part.user} {run}", seed) % 2**32)
            self._agents.append((part, agents))

    def act(self, observations: IntArray, actions: Array) -> None:
        """Both are (runs, agents, ...)."""
        for part, agents in self._agents:
            seen = observations[part.runs, part.agents].copy()
            is_batched = part.starts is None and hasattr(agents[0], "act_batch")
            answers = self._ask_one(agents[0], seen) if is_batched else self._ask_each(agents, seen, part)
            actions[part.runs, part.agents] = answers
        self._now += 1

    def _ask_one(self, agent: Any, seen: IntArray) -> Array:
        answers = np.asarray(batch_answers(agent, seen))
        shape = (len(seen), self._action_width)
        if answers.shape != shape or answers.dtype.kind not in "biuf":
            raise AlohaError(f"act_batch must return numbers in shape {shape}, not {answers.shape}.")
        return answers

    def _ask_each(self, agents: list[Any], seen: IntArray, part: Part) -> Array:
        answers = np.zeros((len(seen), self._action_width))
        asked = range(len(agents)) if part.starts is None else np.flatnonzero(part.starts <= self._now).tolist()
        takes_rows = hasattr(agents[0], "act_batch")
        for run in asked:
            action = self._ask_one(agents[run], seen[run, None])[0] if takes_rows else agents[run].act(seen[run])
            try:
                if len(action) != self._action_width:  # NumPy would spread a single number over the row
                    raise ValueError("wrong length")
                answers[run] = action
            except (TypeError, ValueError, RuntimeError) as fault:
                raise action_error(self._scenario, part.user, action) or fault from None
        return answers


class Team:
    """The agents of any policy, a mix too, for all who are `present` in (runs, agents)."""

    def __init__(self, policy: Policy, scenario: Scenario, present: Array, starts: Array, seed: int) -> None:
        groups = policy.groups(scenario) if isinstance(policy, Playable) else {}
        self._pools = [
            _pool_of(group.policy, scenario, present & group.users[scenario.agents], starts, derive_seed(name, seed))
            for name, group in groups.items()
        ] or [_pool_of(policy, scenario, present, starts, seed)]

    def act(self, observations: IntArray, actions: Array) -> None:
        for pool in self._pools:
            pool.act(observations, actions)


def _pool_of(policy: Policy, scenario: Scenario, present: Array, starts: Array, seed: int) -> AgentPool:
    is_ours = isinstance(policy, Playable) and policy.policy_class is not None
    return AgentPool(policy, scenario, parts_of(scenario, present, starts, keeps_rows_apart=is_ours), seed)


class PythonSimulator:
    def __init__(self, policy: Policy, scenario: Scenario, runs: int, seed: int) -> None:
        self._runs = SteppedRuns(scenario, start_batch(scenario, runs, seed))
        self._team = Team(policy, scenario, self._runs.present, self._runs.starts, seed)

    def run(self, slots: int) -> Totals:
        with progress.task("Simulating", slots) as advance, blamed_on_policy("acting"):
            for done in range(slots):
                self._step()
                if done % 100 == 99:
                    advance(100)
        return self._runs.close(slots)

    def trace(self, slots: int) -> Array:
        with blamed_on_policy("acting"):
            return traced(self._step, self._runs.stage.batch, slots)[:, 0]

    def _step(self) -> None:
        self._team.act(self._runs.observations, self._runs.actions)
        self._runs.step()
