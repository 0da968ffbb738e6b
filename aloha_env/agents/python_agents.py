"""Policies that are Python code."""

import hashlib
import inspect
import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from aloha_env.agents.interface import Playable, Policy, Simulator, blamed_on_policy, make_agent, reset_agent
from aloha_env.agents.power_control import PowerControl
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.layout import POWER, STATE, action_width
from aloha_env.dynamics.spaces import action_error, observation_sizes, tensor_error
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError
from aloha_env.loops.stepped import SteppedRuns
from aloha_env.loops.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.files import PathLike

_SIGNATURE_RUNS, _SIGNATURE_USER_SLOTS = 4, 10_000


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

    def signature(self, scenario: Scenario) -> bytes:
        """Code can read anything, so this is a hash of its actions in a short episode.

        Random observations follow the episode, since long queues may take a million slots to come about.
        """
        seed, digest = derive_seed("signature"), hashlib.sha256()
        runs = SteppedRuns(scenario, start_batch(scenario, _SIGNATURE_RUNS, seed))
        cast = Cast(self, scenario, parts_of(scenario, runs.present), seed)
        slots = min(max(_SIGNATURE_USER_SLOTS // scenario.num_users, 20), 2000)
        with blamed_on_policy("acting"):
            for done in range(slots):
                cast.act(runs.observations, runs.actions)
                digest.update(runs.actions.tobytes())
                runs.step(done)
        sizes, random = [observation_sizes(scenario, user) for user in scenario.agents], np.random.default_rng(seed)
        with suppress(Exception):  # a policy need not answer what cannot happen
            for _ in range(slots // 4):
                cast.act(random.integers(sizes, size=runs.observations.shape), runs.actions)
                digest.update(runs.actions.tobytes())
        return digest.digest()

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> Playable:
        return self if control is None else ControlledPolicy(self, scenario, control)

    def pace(self, scenario: Scenario) -> str:
        return "batched" if hasattr(make_agent(self, *scenario.told(scenario.agents[0])), "act_batch") else "one by one"

    def knob_groups(self, scenario: Scenario) -> IntArray:
        return scenario.kind_of_user if scenario.is_family else np.arange(scenario.num_users)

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
        if scenario.num_users != self.scenario.told(user)[0].num_users:
            raise AlohaError(f"The policy was scaled for {self.scenario}. Scale it again for {scenario}.")
        agent = make_agent(self.policy, *self.scenario.told(user))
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
            threshold, power, *band = action
            power = float(power) * self._scale
        except (TypeError, ValueError, RuntimeError) as fault:
            raise action_error(self._scenario, self._user, action) or fault from None
        if self._withholds and self._random.random() >= self._going[state]:
            return len(self._going), 0.0, *band
        return threshold, min(power, self._highest[state]), *band


class _BatchedAgent(_Agent):
    def act(self, observation: Array) -> Any:
        return super().act(observation) if hasattr(self._agent, "act") else self.act_batch(np.array([observation]))[0]

    def act_batch(self, observations: Array) -> Array:
        states, answers = observations[:, STATE].copy(), _batch_answers(self._agent, observations)
        actions = np.array(answers, np.float64)
        if actions.shape == (len(states), action_width(self._scenario.bands)):  # the simulator names a wrong shape
            actions[:, POWER] = np.minimum(actions[:, POWER] * self._scale, self._highest[states])
            if self._withholds:
                actions[self._random.random(len(states)) >= self._going[states], :2] = len(self._going), 0.0
        return actions


class PythonSimulator:
    def __init__(self, policy: Policy, scenario: Scenario, runs: int, seed: int) -> None:
        self._runs = SteppedRuns(scenario, start_batch(scenario, runs, seed))
        self._cast = Cast(policy, scenario, parts_of(scenario, self._runs.present), seed)

    def run(self, slots: int) -> Totals:
        with progress.task("Simulating", slots) as advance, blamed_on_policy("acting"):
            for done in range(slots):
                self._cast.act(self._runs.observations, self._runs.actions)
                self._runs.step(done)
                if done % 100 == 99:
                    advance(100)
        return self._runs.close(slots)


class Part(NamedTuple):
    """What one agent with `act_batch` plays: at most one user of each run."""

    user: int
    """One of them, or all."""
    runs: Any
    seats: Any
    """With `runs`, an index into (runs, agents, ...) arrays."""
    rows: int


def parts_of(scenario: Scenario, present: Array) -> list[Part]:
    """A family's agents are dealt out evenly, since the number of rows would otherwise tell a part its index."""
    if not scenario.is_family:
        return [Part(int(user), slice(None), seat, len(present)) for seat, user in enumerate(scenario.agents)]
    (runs, seats), count = np.nonzero(present), scenario.num_agents
    return [Part(k, runs[k::count], seats[k::count], len(runs[k::count])) for k in range(min(count, len(runs)))]


class Cast:
    """The agents of some parts. Each gets a copy of its own observations."""

    def __init__(self, policy: Policy, scenario: Scenario, parts: Iterable[Part], seed: int) -> None:
        self._scenario, self._agents = scenario, []
        for part in parts:
            agents = [make_agent(policy, *scenario.told(part.user))]
            if not hasattr(agents[0], "act_batch"):
                agents += [make_agent(policy, *scenario.told(part.user)) for _ in range(part.rows - 1)]
            with blamed_on_policy("resetting"):
                for run, agent in enumerate(agents):
                    reset_agent(agent, derive_seed(f"agent {part.user} {run}", seed) % 2**32)
            self._agents.append((part, agents))

    def act(self, observations: IntArray, actions: Array) -> None:
        """Both are (runs, agents, ...)."""
        for part, agents in self._agents:
            actions[part.runs, part.seats] = self._ask(part.user, agents, observations[part.runs, part.seats].copy())

    def _ask(self, user: int, agents: list[Any], seen: IntArray) -> Array:
        shape = (len(seen), action_width(self._scenario.bands))
        if hasattr(agents[0], "act_batch"):
            answers = np.asarray(_batch_answers(agents[0], seen))
            if answers.shape != shape or answers.dtype.kind not in "biuf":
                raise AlohaError(f"act_batch must return numbers in shape {shape}, not {answers.shape}.")
            return answers
        answers, has_band = np.empty(shape), self._scenario.bands > 1
        for run, agent in enumerate(agents):
            action = agent.act(seen[run])
            try:
                if has_band:
                    answers[run, 0], answers[run, 1], answers[run, 2] = action
                else:
                    answers[run, 0], answers[run, 1] = action
            except (TypeError, ValueError, RuntimeError) as fault:
                raise action_error(self._scenario, user, action) or fault from None
        return answers
