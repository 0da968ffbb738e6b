"""Policies that are Python code, as they are and under a `PowerControl`."""

import hashlib
import inspect
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from aloha_env.agents.interface import Playable, Policy, Simulator, blamed_on_policy, make_agent, reset_agent
from aloha_env.agents.power_control import PowerControl, controlled_power, is_admitted
from aloha_env.agents.python.pool import AgentPool, PythonSimulator, batch_answers, parts_of
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.fields import POWER, STATE, THRESHOLD, action_error, action_fields, observation_sizes
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, notice
from aloha_env.loops.stepped import SteppedRuns
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.files import PathLike

_NOTICE = (
    "The policy chooses by the user's index, but a family gives every agent the index 0. So all take the same branch. "
    "To give agents different policies, use aloha_env.policies.mixed."
)
_OURS = ("aloha_env.", "numpy.")
_SIGNATURE_RUNS = 4
_SIGNATURE_USER_SLOTS = 10_000


class WatchedIndex(int):
    """It gives a notice when a user's code compares it, or takes a remainder or a quotient."""

    is_a_key = False
    """Of a cache or a set, which compares it without choosing anything."""

    def __hash__(self) -> int:
        self.is_a_key = True
        return int.__hash__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)


def _watching(operator: str) -> Any:
    def apply(index: WatchedIndex, *others: Any) -> Any:
        is_ours = sys._getframe(1).f_globals.get("__name__", "").startswith(_OURS)
        if not (is_ours or index.is_a_key):
            notice(_NOTICE)
        return getattr(int, operator)(index, *others)

    return apply


for _name in ("eq", "ne", "lt", "le", "gt", "ge", "mod", "floordiv", "and", "bool"):
    setattr(WatchedIndex, f"__{_name}__", _watching(f"__{_name}__"))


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

    policy_class = None

    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> Simulator:
        return PythonSimulator(self, scenario, runs, seed)

    def content(self) -> bytes:
        """Its name and its module's file, or else its own bytes."""
        name = getattr(self.policy, "__qualname__", "")
        module = getattr(self.policy, "__module__", "")
        if module == "__main__" or "<" in name or not name:
            return bytes(cloudpickle.dumps(self.policy))
        file = getattr(sys.modules[module], "__file__", None)
        return name.encode() + (Path(file).read_bytes() if file else b"")

    def signature(self, scenario: Scenario) -> bytes:
        """Code can read anything, so this is a hash of its actions in a short episode.

        Random observations follow the episode, since long queues may take a million slots to come about.
        """
        seed = derive_seed("signature")
        digest = hashlib.sha256()
        runs = SteppedRuns(scenario, start_batch(scenario, _SIGNATURE_RUNS, seed))
        pool = AgentPool(self, scenario, parts_of(scenario, runs.present, runs.starts), seed)
        slots = min(max(_SIGNATURE_USER_SLOTS // scenario.num_users, 20), 2000)
        with blamed_on_policy("acting"):
            for _ in range(slots):
                pool.act(runs.observations, runs.actions)
                digest.update(runs.actions.tobytes())
                runs.step()
        sizes = [observation_sizes(scenario, user) for user in scenario.agents]
        random = np.random.default_rng(seed)
        with suppress(Exception):  # a policy need not answer what cannot happen
            for _ in range(slots // 4):
                pool.act(random.integers(sizes, size=runs.observations.shape), runs.actions)
                digest.update(runs.actions.tobytes())
        return digest.digest()

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> Playable:
        return self if control is None else ControlledPolicy(self, scenario, control)

    def pace(self, scenario: Scenario) -> str:
        told, user = scenario.told(scenario.agents[0])
        agent = make_agent(self, told, user if scenario.is_known else WatchedIndex(user))
        return "batched" if hasattr(agent, "act_batch") and scenario.has_common_clock else "one by one"

    def knob_groups(self, scenario: Scenario) -> IntArray:
        return scenario.identities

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
        kind = ControlledBatchedAgent if hasattr(agent, "act_batch") else ControlledAgent
        return kind(agent, self.scenario, self.control, user)


class ControlledAgent:
    def __init__(self, agent: Any, scenario: Scenario, control: PowerControl, user: int) -> None:
        self._agent = agent
        self._scenario = scenario
        self._user = user
        self._action_width = len(action_fields(scenario))
        self._limits = control.limits(scenario, np.array([user]))
        self._withholds = self._limits.admission.min() < 1
        self._silent = scenario.users[user].channel.num_states
        self._random = np.random.default_rng()

    def reset(self, seed: int) -> None:
        reset_agent(self._agent, seed)
        self._random = np.random.default_rng(None if seed is None else [seed, 1])

    def act(self, observation: Array) -> Any:
        state = int(observation[STATE])
        action = self._agent.act(observation)
        try:
            threshold, power, *others = action
            power = controlled_power(self._limits, 0, state, float(power))
        except (TypeError, ValueError, RuntimeError) as fault:
            raise action_error(self._scenario, self._user, action) or fault from None
        if self._withholds and not is_admitted(self._limits, 0, state, self._random.random()):
            return self._silent, 0.0, *others
        return threshold, power, *others


class ControlledBatchedAgent(ControlledAgent):
    def act(self, observation: Array) -> Any:
        return super().act(observation) if hasattr(self._agent, "act") else self.act_batch(np.array([observation]))[0]

    def act_batch(self, observations: Array) -> Array:
        states = observations[:, STATE].copy()
        actions = np.array(batch_answers(self._agent, observations), np.float64)
        if actions.shape != (len(states), self._action_width):
            return actions  # the simulator names the fault
        actions[:, POWER] = controlled_power(self._limits, 0, states, actions[:, POWER])
        if self._withholds:
            is_withheld = ~is_admitted(self._limits, 0, states, self._random.random(len(states)))
            actions[is_withheld, THRESHOLD] = self._silent
            actions[is_withheld, POWER] = 0.0
        return actions
