"""Policies whose actors keep a hidden state, or see too much for a table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.agents.actors.encoder import GAUSSIANS, Encoder, layout_of
from aloha_env.agents.actors.graphs import Graph
from aloha_env.agents.interface import SavedPolicy, Simulator, checked_agent, donors, labels, require_same_users
from aloha_env.agents.power_control import PowerControl
from aloha_env.dynamics.fields import OF_GIVING_UP, checked_observations, observation_fields, observation_sizes
from aloha_env.errors import AlohaError, NotApplicableError, choose, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import format_version_of
from aloha_env.scenarios.turns import moved_rule
from aloha_env.support import limits
from aloha_env.support.arrays import Array, FloatArray, IntArray

OUTPUTS = ("logits", "probabilities", "actions", *GAUSSIANS)


@dataclass(frozen=True, eq=False)
class NetworkPolicy(SavedPolicy):
    """Actors behind the description of their wrappers. `as_policy` makes one. It can be saved if all are graphs."""

    scenario: Scenario
    coding: Encoder
    actors: Sequence[Graph | Callable[..., Any]]
    output: str
    state_size: int
    actor_of_user: IntArray
    role_of_user: IntArray
    control: PowerControl
    metadata: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        choose("output", self.output, OUTPUTS[:3] if self.coding.branches else OUTPUTS[2:])
        whole_number("state_size", self.state_size, 0, limits.NETWORK_WIDTH)
        users = self.scenario.num_users
        sizes = self.coding.features.sizes
        for values, count in ((self.actor_of_user, len(self.actors)), (self.role_of_user, sizes[0])):
            has_one_each = values.shape == (users,) and values.dtype.kind in "iu"
            if not (has_one_each and 0 <= values.min() <= values.max() < count):
                raise AlohaError("Each user needs one of the actors, and one of the roles.")
        self.control.check(users)
        if self.coding.named:
            from aloha_env.features.selection import check_features  # it brings in Numba

            check_features(self.coding.named, self.scenario)
        if tuple(sizes[self.coding.observed]) != _largest_sizes(self.scenario):
            raise NotApplicableError(
                f"The network's observations do not fit the buffer and the channel states or bands of {self.scenario}."
            )

    @property
    def sees(self) -> str:
        return "features" if self.coding.named else super().sees

    @property
    def has_memory(self) -> bool:
        return self.state_size > 0 or self.coding.memory_sizes != [1] or self.coding.named is not None

    @property
    def behaviour(self) -> IntArray:
        return labels(self.actor_of_user, self.role_of_user, *self.control.columns)

    def check(self, scenario: Scenario) -> None:
        require_same_users(self.scenario, scenario, self.behaviour)
        self.fitted(scenario)

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> "NetworkPolicy":
        """This policy for a scenario with another number of users, load or budget. Powers stop at its peak."""
        users = donors(self.scenario, scenario, self.behaviour)
        pairs = [(scenario.users[k].channel, self.scenario.users[users[k]].channel) for k in scenario.agents]
        if any(mine.num_states != theirs.num_states for mine, theirs in pairs):
            raise NotApplicableError(f"The network was made for other numbers of channel states than {scenario} has.")
        own = self.control.of_users(users)
        parts: dict[str, Any] = {"actor_of_user": self.actor_of_user[users], "role_of_user": self.role_of_user[users]}
        return replace(self, scenario=scenario, control=own.then(control), coding=self._coding_for(scenario), **parts)

    def _coding_for(self, scenario: Scenario) -> Encoder:
        """Named features mean the same with another buffer or length of packet, so they can move there."""
        coding = self.coding
        if coding.named:
            rule = moved_rule(coding.named.turn_rule, self.scenario, scenario)
            coding = replace(coding, named=replace(coding.named, turn_rule=rule))
        old = observation_fields(self.scenario).names
        new = dict(zip(observation_fields(scenario).names, _largest_sizes(scenario), strict=True))
        gained = new.keys() - set(old)
        can_move = coding.named is not None or (gained and gained <= set(OF_GIVING_UP))
        if not can_move or scenario.bands != coding.bands:
            return coding
        features, choices = (lookup.moved(coding.observed, old, new) for lookup in (coding.features, coding.choices))
        return replace(coding, features=features, choices=choices, **layout_of(scenario))

    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> Simulator:
        from aloha_env.agents.actors.runner import NetworkSimulator  # it brings in Numba

        self.check(scenario)
        return NetworkSimulator(self.fitted(scenario), runs, seed, threads)

    def pace(self, scenario: Scenario) -> str:
        return "batched"

    def _file_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        encoder = self.coding
        lookups = ("features", "choices")
        arrays: dict[str, Array] = {"actor_of_user": self.actor_of_user, "role_of_user": self.role_of_user}
        arrays |= self.control.file_arrays()
        for index, actor in enumerate(self.actors):
            if not isinstance(actor, Graph):
                raise AlohaError(
                    "A Python function with a state, or with too many inputs for a table, cannot be saved. "
                    "Give `as_policy` a torch module, a JAX function or an ONNX file."
                )
            arrays[f"graph_{index}"] = np.frombuffer(actor.data, np.uint8)
        for name in lookups:
            for index, (positions, table) in enumerate(getattr(encoder, name).parts):
                arrays |= {f"{name}_positions_{index}": positions, f"{name}_{index}": table}
        left_out = (*layout_of(self.scenario), "named", "needs_a_packet")
        wrappers = {key: value for key, value in vars(encoder).items() if key not in left_out}
        wrappers |= {name: len(getattr(encoder, name).parts) for name in lookups}
        wrappers["sizes"] = list(map(int, encoder.features.sizes))
        network = {"graphs": len(self.actors), "output": self.output, "state_size": self.state_size}
        version = max(3 if self.output == "tanh-gaussian" else 2, format_version_of(self.scenario))
        if encoder.named:
            wrappers["named"] = {key: value for key, value in asdict(encoder.named).items() if value}
            version = max(version, 5)
            if encoder.named.turn_rule:
                wrappers["named"]["turn_rule"] = encoder.named.turn_rule._asdict()
                version = max(version, 6)
        if encoder.needs_a_packet:
            wrappers["needs_a_packet"] = True
            version = max(version, 6)
        return {"format_version": version, "network": network, "wrappers": wrappers}, arrays

    def __call__(self, scenario: Scenario, user: int) -> "NetworkAgent":
        return NetworkAgent(self if scenario is self.scenario else _shared_fit(self, scenario), user)


_shared_fit = lru_cache(maxsize=8)(NetworkPolicy.fitted)  # it grows with the users, so their agents hold the same one


def _largest_sizes(scenario: Scenario) -> tuple[int, ...]:
    """Of each field of an observation, over all agents."""
    firsts = (user for user in scenario.first_of_kind if scenario.is_agent[user])
    return tuple(map(max, zip(*(observation_sizes(scenario, user) for user in firsts), strict=True)))


class NetworkAgent:
    """Plays one user's network in a Python loop. It samples its actions; the seed of `reset` fixes them."""

    def __init__(self, policy: NetworkPolicy, user: int) -> None:
        self._policy = policy
        self._user = checked_agent(policy.scenario, user)
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        """Clear the hidden state. Call it whenever the environment is reset."""
        self._seed = seed
        self._runs = 0
        self._runner: Any = None

    def act(self, observation: ArrayLike) -> FloatArray:
        """The action for one observation, or a row for one in each of several networks."""
        seen = checked_observations(observation, observation_sizes(self._policy.scenario, self._user))
        rows = np.ascontiguousarray(seen.reshape(-1, 1, seen.shape[-1]), np.int64)
        if self._runner is None:
            from aloha_env.agents.actors.runner import NetworkRunner  # it brings in Numba

            counters = np.random.PCG64(None if self._seed is None else [self._seed, self._user]).random_raw(len(rows))
            self._runner = NetworkRunner(self._policy, np.array([self._user]), counters)
            self._runs = len(rows)
        if len(rows) != self._runs:
            raise AlohaError(f"This agent remembers {self._runs} network(s), not {len(rows)}. Call reset() first.")
        actions = np.empty((len(rows), 1, self._policy.coding.action_width))
        self._runner.act(rows, actions)
        return actions.reshape(*seen.shape[:-1], -1).astype(np.float32)

    act_batch = act
