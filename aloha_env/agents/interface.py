"""The interface of all policies, and how those that are data carry over to other users."""

import os
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.agents.power_control import PowerControl
from aloha_env.errors import AlohaError, NotApplicableError, whole_number
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import scenario_to_dict
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.files import PathLike, pack
from aloha_env.version import ENVIRONMENT_VERSION


class Agent(Protocol):
    """One user's decision maker. It sees that user's observations and nothing else.

    Two more methods are optional:

    - `reset(seed)` is called before the first slot. Clear any memory and seed any randomness in it.
    - `act_batch(observations)` maps (runs, 5) to (runs, 2), where row i always belongs to run i.
      With it one instance serves all of a user's runs, which is far faster than one for each run.
    """

    def act(self, observation: IntArray) -> ArrayLike:
        """(threshold, power) for an observation (Q, H_prev, γ_prev, Z_prev, H). With bands, each has one more."""


Policy = Callable[[Scenario, int], Agent]
"""Makes the agent of one user. A class whose constructor takes (scenario, user) is a policy."""


class Simulator(Protocol):
    def run(self, slots: int) -> Totals:
        """Play `slots` more slots of every run, and return their totals."""

    def trace(self, slots: int) -> Array:
        """In place of `run`, for a simulator of one run: (slots, K) of `UserState`, as each slot leaves them."""


class Group(NamedTuple):
    """The agents who follow one policy of a mix."""

    policy: "Playable"
    users: Array
    """(K,) mask."""


class Playable(ABC):
    """What every kind of policy can do: tables, networks, protocols, schedulers and Python code."""

    is_data = False
    """Whether `content` is a policy file, which runs without anybody's code."""
    is_tuned_anew = False
    """Whether `ready_for` makes another policy for each scenario."""
    powers_follow_the_budget = False
    """Whether its powers are in proportion to the budget of the scenario that it plays."""

    @abstractmethod
    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> Simulator:
        """Independent runs from empty queues. A seed gives every policy the same fading and traffic."""

    @abstractmethod
    def content(self) -> bytes:
        """What stands for it in a hash."""

    @abstractmethod
    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> "Playable":
        """Itself for another scenario as far as it can be, with its powers under `control`."""

    def identity(self) -> bytes:
        """What tells any two policies apart. The `content` that boards record of some built-in ones is less."""
        return self.content()

    def signature(self, scenario: Scenario) -> bytes:
        """What stays the same for as long as it acts the same. Unlike `identity`, it trusts no source file."""
        return self.identity()

    @property
    def tuned_settings(self) -> dict[str, float]:
        """What a paper must state to describe it."""
        return {}

    @property
    def policy_class(self) -> str | None:
        """One of "memoryless", "with memory" and "centralised", or None if only its author knows."""
        return "with memory"

    @property
    def sees(self) -> str | None:
        """If it is data: its present "observations", a "history" of them, or "features"."""
        return None

    def pace(self, scenario: Scenario) -> str:
        """How it is played: "compiled", "batched" over runs, or "one by one"."""
        return "compiled"

    def knob_groups(self, scenario: Scenario) -> IntArray:
        """(K,): equal for users who can share a factor on their power."""
        return scenario.kind_of_user

    def ready_for(self, scenario: Scenario, calibrate: bool = True, effort: float = 1.0) -> "Playable":
        """Itself, tuned if it is made anew for each scenario."""
        return self

    def groups(self, scenario: Scenario) -> dict[str, Group]:
        """By name, if it is a mix of several policies."""
        return {}

    def with_files(self, files: Mapping[str, PathLike]) -> "Playable":
        raise AlohaError("Files are passed to a Python factory, and this policy is none. Leave them out.")

    def compacted(self) -> "Playable":
        """Nearly itself, in a form that makes a smaller file."""
        return self

    @abstractmethod
    def __call__(self, scenario: Scenario, user: int) -> Any:
        """One user's agent."""


def name_of(policy: object) -> str:
    if isinstance(policy, str | os.PathLike):
        return os.fspath(policy)
    return getattr(policy, "__name__", type(policy).__name__)


def made_for(policy: object) -> Scenario | None:
    scenario = getattr(policy, "scenario", None)
    return scenario if isinstance(scenario, Scenario) else None


def reset_agent(agent: Agent, seed: int) -> None:
    if callable(reset := getattr(agent, "reset", None)):
        reset(seed)


class PolicyError(AlohaError):
    """A user's policy raised an exception. The original is this error's `__cause__`."""


@contextmanager
def blamed_on_policy(doing: str) -> Iterator[None]:
    try:
        yield
    except AlohaError:
        raise
    except (Exception, SystemExit) as error:
        *_, (frame, line) = traceback.walk_tb(error.__traceback__)
        place = f" ({frame.f_code.co_filename}, line {line})"
        raise PolicyError(f"The policy failed while {doing}: {type(error).__name__}: {error}{place}") from error


def make_agent(policy: Policy, scenario: Scenario, user: int) -> Any:
    with blamed_on_policy("being called with (scenario, user)"):
        agent = policy(scenario, user)
    if not (hasattr(agent, "act") or hasattr(agent, "act_batch")):
        raise AlohaError(f"A policy must return an object with an act(observation) method, not {agent!r}.")
    return agent


class SavedPolicy(Playable):
    is_data = True
    scenario: Scenario
    metadata: Mapping[str, Any]

    @property
    @abstractmethod
    def has_memory(self) -> bool: ...

    @property
    @abstractmethod
    def behaviour(self) -> IntArray:
        """(K,): equal for users who act alike."""

    @abstractmethod
    def check(self, scenario: Scenario) -> None:
        """Raise unless the policy can run in `scenario` with each user in its own part."""

    @abstractmethod
    def _file_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Its own keys of the header, and its arrays."""

    @property
    def policy_class(self) -> str:
        return "with memory" if self.has_memory else "memoryless"

    @property
    def sees(self) -> str:
        return "history" if self.has_memory else "observations"

    def knob_groups(self, scenario: Scenario) -> IntArray:
        return self.behaviour[donors(self.scenario, scenario, self.behaviour)]

    def content(self) -> bytes:
        own, arrays = self._file_parts()
        about = {"environment": ENVIRONMENT_VERSION, "scenario": scenario_to_dict(self.scenario)}
        return pack("policy", {**about, **own, "metadata": dict(self.metadata)}, arrays)


def require_same_users(made_for: Scenario, scenario: Scenario, behaviour: IntArray) -> None:
    """Users of `made_for` act alike if they have the same value in `behaviour`."""
    _require_no_index(made_for, scenario, behaviour)
    if not np.array_equal(scenario.is_agent, made_for.is_agent):
        legacy = " It must have its legacy users in the same places." * scenario.has_legacy_users
        raise NotApplicableError(
            f"The policy is for the {made_for.num_users} users of {made_for}, but {scenario.name} has "
            f"{scenario.num_users}.{legacy}"
        )


def _require_no_index(made_for: Scenario, scenario: Scenario, behaviour: IntArray) -> None:
    if np.ptp(behaviour[made_for.agents]):
        scenario.require_known("The policy", "each user's index, because it treats its users in different ways")


def donors(made_for: Scenario, scenario: Scenario, behaviour: IntArray) -> IntArray:
    """(K,): for each agent of `scenario`, the agent of `made_for` whose part it takes. Legacy users get any."""
    _require_no_index(made_for, scenario, behaviour)
    if scenario.num_agents == made_for.num_agents:
        return of_all_users(scenario, made_for.agents)
    chosen = []
    for kind in scenario.kinds:
        agents = np.array([not user.legacy for user in made_for.kinds])
        same_channel = agents & [user.channel == kind.channel for user in made_for.kinds]
        same_kind = agents & [user == kind for user in made_for.kinds]
        closest = same_kind if same_kind.any() else same_channel if same_channel.any() else agents
        alike = np.flatnonzero(closest[made_for.kind_of_user])
        if not kind.legacy and len(set(behaviour[alike].tolist())) > 1:
            raise NotApplicableError(
                f"The policy tells the {made_for.num_agents} users of {made_for} apart, but {scenario.name} has "
                f"{scenario.num_agents}. Only a policy that equal users share runs with another number of them."
            )
        chosen.append(alike[0])
    return np.array(chosen)[scenario.kind_of_user]


def of_all_users(scenario: Scenario, by_agent: Array) -> Array:
    """(K,) from (agents,). A legacy user gets an agent's value, which nothing reads."""
    return np.asarray(by_agent)[np.maximum(scenario.is_agent.cumsum() - 1, 0)]


def checked_agent(scenario: Scenario, user: int) -> int:
    if not scenario.is_agent[index := whole_number("user", user, 0, scenario.num_users - 1)]:
        raise AlohaError(f"user_{index} has a legacy rule, so it has no agent. Those of {scenario.agents} do.")
    return index


def labels(*columns: Array) -> IntArray:
    """(K,): a number from 0 for each distinct combination of the users' values."""
    return np.unique(np.stack(columns, axis=1), axis=0, return_inverse=True)[1].ravel()
