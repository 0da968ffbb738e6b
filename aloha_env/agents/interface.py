"""The policy interface."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

from numpy.typing import ArrayLike

from aloha_env.agents.power_control import PowerControl
from aloha_env.errors import AlohaError
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.files import PathLike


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
    return (
        os.fspath(policy)
        if isinstance(policy, str | os.PathLike)
        else getattr(policy, "__name__", type(policy).__name__)
    )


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
