"""Policies that are Python code."""

import inspect
import os
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from aloha_env.agents.interface import Playable, Policy, Simulator, blamed_on_policy, make_agent, reset_agent
from aloha_env.agents.power_control import PowerControl
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.layout import STATE
from aloha_env.dynamics.spaces import action_error, tensor_error
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError
from aloha_env.loops.stepped import SteppedRuns
from aloha_env.loops.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.files import PathLike


def playable(policy: object) -> Playable:
    """Any policy behind the one interface."""
    if isinstance(policy, Playable):
        return policy
    if not callable(policy):
        raise AlohaError(
            f"A policy is something to call with (scenario, user), not {policy!r}. Pass an agent's class, not an "
            "instance, and read a file with load_policy first."
        )
    return PythonPolicy(policy)


@dataclass(frozen=True, eq=False)
class PythonPolicy(Playable):
    policy: Policy

    @property
    def policy_class(self) -> None:
        return None

    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> Simulator:
        return PythonSimulator(self, scenario, runs, seed)

    def content(self) -> bytes:
        """Its name and its module's file, or else its own bytes."""
        name, module = getattr(self.policy, "__qualname__", ""), getattr(self.policy, "__module__", "")
        if module == "__main__" or "<" in name or not name:
            return bytes(cloudpickle.dumps(self.policy))
        file = getattr(sys.modules[module], "__file__", None)
        return name.encode() + (Path(file).read_bytes() if file else b"")

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> Playable:
        return self if control is None else ControlledPolicy(self, scenario, control)

    def pace(self, scenario: Scenario) -> str:
        return "batched" if hasattr(make_agent(self, scenario, 0), "act_batch") else "one by one"

    def knob_groups(self, scenario: Scenario) -> IntArray:
        return np.arange(scenario.num_users)

    def with_files(self, files: Mapping[str, PathLike]) -> Playable:
        """The factory gets each file's path as a keyword argument."""
        for path in files.values():
            if not os.path.isfile(path):
                raise AlohaError(f"{path} is not a file. Check the path.")
        try:
            inspect.signature(self.policy).bind(None, 0, **files)
        except TypeError as error:
            raise AlohaError(
                f"The factory must take (scenario, user, {', '.join(files)}) to get these files: {error}."
            ) from error
        paths: Any = {key: Path(path) for key, path in files.items()}
        return PythonPolicy(partial(self.policy, **paths))

    def __call__(self, scenario: Scenario, user: int) -> Any:
        return self.policy(scenario, user)


@dataclass(frozen=True, eq=False)
class ControlledPolicy(PythonPolicy):
    """A Python policy under a `PowerControl`. Its agents are always made for `scenario`."""

    scenario: Scenario
    control: PowerControl

    def __call__(self, scenario: Scenario, user: int) -> Any:
        if scenario.num_users != self.scenario.num_users:
            raise AlohaError(f"The policy was scaled for {self.scenario}. Scale it again for {scenario}.")
        agent = make_agent(self.policy, self.scenario, user)
        return (_BatchedAgent if hasattr(agent, "act_batch") else _Agent)(agent, self, user)


def _batch_answers(agent: Any, observations: Array) -> Any:
    answers = agent.act_batch(observations)
    if not isinstance(answers, np.ndarray) and (error := tensor_error("What act_batch returned", answers)):
        raise error
    return answers


class _Agent:
    def __init__(self, agent: Any, policy: ControlledPolicy, user: int) -> None:
        self._agent, self._scenario, self._user = agent, policy.scenario, user
        self._scale = float(policy.control.scale[user])
        (self._highest,), (self._going,) = policy.control.by_state(policy.scenario, np.array([user]))
        self._withholds, self._random = self._going.min() < 1, np.random.default_rng()

    def reset(self, seed: int) -> None:
        reset_agent(self._agent, seed)
        self._random = np.random.default_rng(None if seed is None else [seed, 1])

    def act(self, observation: Array) -> Any:
        state, action = int(observation[STATE]), self._agent.act(observation)
        try:
            threshold, power = action
            power = float(power) * self._scale
        except (TypeError, ValueError, RuntimeError) as fault:
            raise action_error(self._scenario, self._user, action) or fault from None
        if self._withholds and self._random.random() >= self._going[state]:
            return len(self._going), 0.0
        return threshold, min(power, self._highest[state])


class _BatchedAgent(_Agent):
    def act(self, observation: Array) -> Any:
        return super().act(observation) if hasattr(self._agent, "act") else self.act_batch(np.array([observation]))[0]

    def act_batch(self, observations: Array) -> Array:
        states, answers = observations[:, STATE].copy(), _batch_answers(self._agent, observations)
        actions = np.array(answers, np.float64)
        if actions.shape == (len(states), 2):  # the simulator names a wrong shape
            actions[:, 1] = np.minimum(actions[:, 1] * self._scale, self._highest[states])
            if self._withholds:
                actions[self._random.random(len(states)) >= self._going[states]] = len(self._going), 0.0
        return actions


class PythonSimulator:
    def __init__(self, policy: Policy, scenario: Scenario, runs: int, seed: int) -> None:
        self._runs = SteppedRuns(scenario, start_batch(scenario, runs, seed))
        self._cast = Cast(policy, scenario, range(scenario.num_users), runs, seed)

    def run(self, slots: int) -> Totals:
        with progress.task("Simulating", slots) as advance, blamed_on_policy("acting"):
            for done in range(slots):
                self._cast.act(self._runs.observations, self._runs.actions)
                self._runs.step(done)
                if done % 100 == 99:
                    advance(100)
        return self._runs.ledger.close(slots)


class Cast:
    """Some users' agents in every run. Each gets a copy of its own observations."""

    def __init__(self, policy: Policy, scenario: Scenario, users: Iterable[int], runs: int, seed: int) -> None:
        self._scenario, self._agents = scenario, {}
        for user in users:
            agents = [make_agent(policy, scenario, user)]
            if not hasattr(agents[0], "act_batch"):
                agents += [make_agent(policy, scenario, user) for _ in range(runs - 1)]
            with blamed_on_policy("resetting"):
                for run, agent in enumerate(agents):
                    reset_agent(agent, derive_seed(f"agent {user} {run}", seed) % 2**32)
            self._agents[user] = agents

    def act(self, observations: IntArray, actions: Array) -> None:
        """Both are (runs, its users, ...)."""
        for place, user in enumerate(self._agents):
            actions[:, place] = self._ask(user, observations[:, place].copy())

    def _ask(self, user: int, seen: IntArray) -> Array:
        agents = self._agents[user]
        if hasattr(agents[0], "act_batch"):
            answers = np.asarray(_batch_answers(agents[0], seen))
            if answers.shape != (len(seen), 2) or answers.dtype.kind not in "biuf":
                raise AlohaError(f"act_batch must return numbers in shape {(len(seen), 2)}, not {answers.shape}.")
            return answers
        answers = np.empty((len(seen), 2))
        for run, agent in enumerate(agents):
            action = agent.act(seen[run])
            try:
                answers[run, 0], answers[run, 1] = action
            except (TypeError, ValueError, RuntimeError) as fault:
                raise action_error(self._scenario, user, action) or fault from None
        return answers
