"""The environment for JAX, with JaxMARL's interface. Its slot is the package's own, and always runs on the CPU."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aloha_env import aloha_v0, wrappers
from aloha_env.envs.parallel import in_agent_order
from aloha_env.errors import AlohaError, MissingExtraError, whole_number
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.training.jax_host import Host, Packed, infos_of
from aloha_env.wrappers.presets import split_settings

try:
    import jax
    import jax.numpy as jnp
    from jax.experimental.buffer_callback import buffer_callback
except ModuleNotFoundError as error:
    raise MissingExtraError("The JAX form", "jax") from error

ByAgent = dict[str, Any]
Step = tuple[ByAgent, "State", ByAgent, ByAgent, dict[str, Any]]


class State(NamedTuple):
    packed: Packed
    step: Any
    """The number of slots since the reset."""


@dataclass(frozen=True)
class Discrete:
    n: int
    shape = ()
    dtype = np.int32

    def sample(self, key: Any) -> Any:
        return jax.random.randint(key, (), 0, self.n)

    def contains(self, action: Any) -> Any:
        return (action >= 0) & (action < self.n)


@dataclass(frozen=True)
class Box:
    shape: tuple[int, ...]
    low: float = 0.0
    high: float = 1.0
    dtype = np.float32

    def sample(self, key: Any) -> Any:
        return jax.random.uniform(key, self.shape, minval=self.low, maxval=self.high)

    def contains(self, observation: Any) -> Any:
        return jnp.all((observation >= self.low) & (observation <= self.high))


def make(scenario: ScenarioLike = DEFAULT_SCENARIO, max_steps: int | None = None, **settings: Any) -> "AlohaJaxEnv":
    """One network behind `wrappers.ready_to_learn`. Use `jax.vmap` for many, which still makes one call a slot.

    Args:
        scenario: a scenario or a family.
        max_steps: the slots in an episode, by default as in `parallel_env`.
        settings: each goes to `ready_to_learn`, or else to `vector_env`. The power price stays fixed, because
            one that adapts would tie networks together.
    """
    return AlohaJaxEnv(scenario, max_steps, settings)


class AlohaJaxEnv:
    """Pure functions of a key and a state. A state holds its random stream, so only `reset` uses its key."""

    def __init__(self, scenario: ScenarioLike, max_steps: int | None, settings: Mapping[str, Any]) -> None:
        preset, own = split_settings(settings)
        if preset.pop("adaptive_price", False):
            raise AlohaError("A price that adapts would tie networks together. In JAX, leave adaptive_price out.")
        length = own.pop("max_cycles", max_steps)
        loaded = load_scenario(scenario, snr_db=own.pop("snr_db", None), system=own.pop("system", None))
        self.scenario = loaded
        self.name = loaded.name
        self.max_steps = whole_number("max_steps", loaded.episode_slots if length is None else length, 1, 2**31 - 1)
        self._host = Host(make_env := partial(_endless, loaded, preset, own))
        self.numpy_env = make_env(1)
        """The same as a `vector_env`, which is what `as_policy` reads."""
        self.agents = self.numpy_env.possible_agents
        self.num_agents = loaded.num_agents
        self._spaces: dict[bool, tuple[ByAgent, ByAgent]] = {}
        self._shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape[1:], part.dtype), self._host.example())

    @property
    def observation_spaces(self) -> ByAgent:
        return self._current_spaces()[0]

    @property
    def action_spaces(self) -> ByAgent:
        return self._current_spaces()[1]

    def _current_spaces(self) -> tuple[ByAgent, ByAgent]:
        """JaxMARL tests spaces with `isinstance`, so once it is loaded they are of its own classes."""
        theirs = sys.modules.get("jaxmarl.environments.spaces")
        if bool(theirs) not in self._spaces:
            own = self.numpy_env.observation_spaces[0]
            ends = (float(own.low.min()), float(own.high.max()))
            choices = int(self.numpy_env.action_spaces[0].n)
            seen = theirs.Box(*ends, own.shape) if theirs else Box(own.shape, *ends)
            actions = theirs.Discrete(choices) if theirs else Discrete(choices)
            self._spaces[bool(theirs)] = dict.fromkeys(self.agents, seen), dict.fromkeys(self.agents, actions)
        return self._spaces[bool(theirs)]

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Discrete:
        return self.action_spaces[agent]

    def reset(self, key: Any) -> tuple[ByAgent, State]:
        return self.start(jax.random.bits(key, (2,), jnp.uint32))

    @partial(jax.jit, static_argnums=0)
    def start(self, stream: Any) -> tuple[ByAgent, State]:
        """`reset` from the low and the high word of a random stream's state."""
        state = State(_on_host(self._host.start, self._shapes, stream), jnp.int32(0))
        return self.get_obs(state), state

    @partial(jax.jit, static_argnums=0)
    def step(self, key: Any, state: State, actions: ByAgent, reset_state: State | None = None) -> Step:
        """Play a slot. An episode's last step returns the start of the next, or `reset_state`.

        Every end is a truncation, which `infos["truncated"]` marks too. Each info is an array over the agents.
        """
        _, following, rewards, dones, infos = self._played(state, actions, restarts=reset_state is None)
        if reset_state is not None:
            following = jax.tree.map(partial(jnp.where, dones["__all__"]), reset_state, following)
            infos["next_present"] = following.packed.present
        return self.get_obs(following), following, rewards, dones, infos

    @partial(jax.jit, static_argnums=0)
    def step_env(self, key: Any, state: State, actions: ByAgent) -> Step:
        """`step` without a reset, for a learner that wants an episode's last observations."""
        return self._played(state, actions, restarts=False)

    def _played(self, state: State, actions: ByAgent, restarts: bool) -> Step:
        joint = jnp.stack([jnp.reshape(action, ()) for action in in_agent_order(actions, self.agents)])
        ended = state.step + 1 >= self.max_steps
        shapes = (self._shapes, jax.ShapeDtypeStruct((1 + len(infos_of(self.scenario)), self.num_agents), np.float32))
        packed, results = _on_host(self._host.step, shapes, state.packed.words, joint, ended & restarts)
        following = State(packed, jnp.where(ended & restarts, 0, state.step + 1))
        infos = dict(zip(infos_of(self.scenario), results[1:], strict=True))
        infos |= {"truncated": jnp.full(self.num_agents, ended), "present": state.packed.present}
        infos["next_present"] = packed.present
        dones = dict.fromkeys([*self.agents, "__all__"], ended)
        return self.get_obs(following), following, self._by_agent(results[0]), dones, infos

    def get_obs(self, state: State) -> ByAgent:
        return self._by_agent(state.packed.observations)

    def get_avail_actions(self, state: State) -> ByAgent:
        """An agent who may not start, or is absent, can only wait, and so teaches the actor nothing."""
        return self._by_agent(state.packed.may_start[:, None] | (jnp.arange(self.action_spaces[self.agents[0]].n) == 0))

    def get_world_state(self, state: State) -> Any:
        """For a critic: all agents' observations end to end, with zeros for absent ones."""
        seen = state.packed.observations * state.packed.present[..., None]
        return seen.reshape(*seen.shape[:-2], -1)

    def world_state_size(self) -> int:
        return math.prod(self._shapes.observations.shape)

    def _by_agent(self, values: Any) -> ByAgent:
        return dict(zip(self.agents, values, strict=True))


def _endless(scenario: ScenarioLike, preset: dict[str, Any], settings: dict[str, Any], networks: int) -> Any:
    env = aloha_v0.vector_env(networks, scenario, max_cycles=2**62, **settings)
    return wrappers.ready_to_learn(env, **preset, adaptive_price=False).env  # without the copy for `state()`


def _on_host(function: Callable[..., None], shapes: Any, *arguments: Any) -> Any:
    """Call `function(out, *arguments)`, which fills batches, for one network.

    Under `vmap`, however nested, all networks go in one call.
    """
    leaves, tree = jax.tree.flatten((shapes, *arguments))
    rows = [(-1, *leaf.shape) for leaf in leaves]
    last_rank = arguments[-1].ndim

    def in_place(_: Any, *given: Any) -> None:
        function(*tree.unflatten(map(np.ndarray.reshape, map(np.asarray, jax.tree.leaves(given)), rows)))

    def with_copies(*given: Any) -> Any:
        batch = given[-1].shape[: given[-1].ndim - last_rank]
        out = jax.tree.map(lambda each: np.empty((*batch, *each.shape), each.dtype), shapes)
        in_place(None, out, *given)
        return out

    if jax.default_backend() == "cpu":
        return buffer_callback(in_place, shapes, vmap_method="broadcast_all")(*arguments)
    return jax.pure_callback(with_copies, shapes, *arguments, vmap_method="broadcast_all")  # which can leave a GPU
