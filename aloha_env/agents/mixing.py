"""Several policies in one network."""

import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aloha_env.agents.interface import Group, Playable, Simulator, checked_agent
from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.python.policy import playable
from aloha_env.agents.python.pool import PythonSimulator
from aloha_env.errors import AlohaError, NotApplicableError, positive_number, unknown, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import IntArray
from aloha_env.support.files import read_bytes
from aloha_env.support.limits import POLICY_FILE_BYTES


def mixed(
    policies: Mapping[str, Any], shares: Mapping[str, float] | None = None, counts: Mapping[str, int] | None = None
) -> "Mix":
    """Deal policies of any kinds out to the agents. An evaluation then has figures for each, in `groups`.

    Args:
        policies: by a name of your choice, whatever `evaluate` takes. A protocol is tuned as if all followed it.
        shares: by name, the groups' sizes in proportion. They are equal by default. Each gets at least one agent.
        counts: by name, a fixed number of agents, such as one selfish user. The other groups share the rest.
    """
    if not isinstance(policies, Mapping) or not policies or not all(isinstance(name, str) for name in policies):
        raise AlohaError('mixed takes a dict from names to policies, such as {"mine": "mine.npz", "theirs": "dcf"}.')
    for what, given in (("shares", shares), ("counts", counts)):
        if not isinstance(given or {}, Mapping):
            raise AlohaError(f"{what} must be a dict from the groups' names to numbers, not {given!r}.")
        for name in (given or {}).keys() - policies.keys():
            raise unknown("group", name, policies)
    fixed = {name: whole_number(f"The count of {name}", count, 1) for name, count in (counts or {}).items()}
    others = [name for name in policies if name not in fixed]
    if not others:
        raise AlohaError("Leave one group out of counts. It takes the agents who are left.")
    if shares and set(shares) != set(others):
        raise AlohaError(f"Give a share to just those groups that have no count: {', '.join(others)}.")
    parts = {name: positive_number(f"The share of {name}", shares[name]) if shares else 1.0 for name in others}
    return Mix(dict(policies), dict(policies), parts, fixed)


@dataclass(frozen=True, eq=False)
class Mix(Playable):
    given: Mapping[str, Any]
    """The policies as the caller named them."""
    policies: Mapping[str, Any]
    shares: Mapping[str, float]
    counts: Mapping[str, int]
    is_tuned_anew = True
    policy_class = None

    def __post_init__(self) -> None:
        for name, policy in self.policies.items():
            if isinstance(policy, Mix):
                raise AlohaError(
                    f"The group {name!r} is a mix itself. Put its policies into the one mix, and size them with shares."
                )

    @property
    def __name__(self) -> str:
        return " + ".join(self.policies)

    def with_members(self, made: Callable[[Any], Playable]) -> "Mix":
        return replace(self, policies={name: made(policy) for name, policy in self.policies.items()})

    def ready_for(self, scenario: Scenario, calibrate: bool = True, effort: float = 1.0) -> "Mix":
        return self.with_members(lambda policy: _member(policy).ready_for(scenario, calibrate, effort))

    def groups(self, scenario: Scenario) -> dict[str, Group]:
        group_of_user = np.full(scenario.num_users, -1)
        group_of_user[scenario.agents] = self._dealt(scenario)
        return {
            name: Group(_member(policy).fitted(scenario), group_of_user == index)
            for index, (name, policy) in enumerate(self.policies.items())
        }

    def _dealt(self, scenario: Scenario) -> IntArray:
        """Each agent's group. The next agent goes to the group that is furthest behind its share.

        So the shares also hold among the first agents, who are the ones that a family's smaller networks have.
        """
        names = list(self.policies)
        order = [*self.counts, *self.shares]
        order += [name for name, count in self.counts.items() for _ in range(min(count - 1, scenario.num_agents))]
        if len(order) > scenario.num_agents:
            raise NotApplicableError(f"{scenario.name} has {scenario.num_agents} agents, too few for {self.__name__}.")
        sizes = dict.fromkeys(self.shares, 1)
        while len(order) < scenario.num_agents:
            order.append(min(sizes, key=lambda name: (sizes[name] + 0.5) / self.shares[name]))
            sizes[order[-1]] += 1
        return np.array([names.index(name) for name in order])

    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> Simulator:
        return PythonSimulator(self, scenario, runs, seed)

    def pace(self, scenario: Scenario) -> str:
        paces = {group.policy.pace(scenario) for group in self.groups(scenario).values()}
        return "one by one" if "one by one" in paces or not scenario.has_common_clock else "batched"

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> "Mix":
        if control is not None:
            raise AlohaError("A mix cannot be scaled to the budget as a whole. Scale each policy, and then mix them.")
        return self

    def content(self) -> bytes:
        members = {name: hashlib.sha256(_identity(policy)).hexdigest() for name, policy in self.policies.items()}
        return repr((members, self.shares, self.counts)).encode()

    def __call__(self, scenario: Scenario, user: int) -> Any:
        if not scenario.task.is_known:
            raise AlohaError("A family hides whose agent this is. Get a mix's agents with benchmark.agents_for.")
        index = checked_agent(scenario, user)
        return next(group.policy for group in self.groups(scenario).values() if group.users[index])(scenario, index)


def _member(policy: Any) -> Playable:
    if isinstance(policy, str | os.PathLike):
        raise AlohaError(f"Names and files, such as {policy!r}, need evaluate, record or agents_for to look them up.")
    return playable(policy)


def _identity(policy: Any) -> bytes:
    if not isinstance(policy, str | os.PathLike):
        return playable(policy).identity()
    return read_bytes(policy, POLICY_FILE_BYTES) if os.path.isfile(policy) else os.fsencode(policy)
