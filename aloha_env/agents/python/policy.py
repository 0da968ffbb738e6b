"""Policies that are Python code."""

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

from aloha_env.agents.interface import Playable, Policy, Simulator, blamed_on_policy, make_agent
from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.python.controlled import ControlledAgent, ControlledBatchedAgent
from aloha_env.agents.python.hidden_index import WatchedIndex
from aloha_env.agents.python.pool import AgentPool, parts_of
from aloha_env.agents.python.simulator import PythonSimulator
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.spaces import observation_sizes
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError
from aloha_env.loops.stepped import SteppedRuns
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import IntArray
from aloha_env.support.files import PathLike

_SIGNATURE_RUNS = 4
_SIGNATURE_USER_SLOTS = 10_000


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
