"""A wrapper is written once, as a transform of batched arrays, and then fitted to either environment."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Discrete, MultiDiscrete
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from aloha_env.dynamics.fields import observation_fields
from aloha_env.dynamics.spaces import tensor_error
from aloha_env.dynamics.stretches import add_rows
from aloha_env.envs.base import Networks
from aloha_env.envs.gymnasium_view import view_inside
from aloha_env.envs.parallel import Infos, Step, in_agent_order
from aloha_env.envs.settings import forward_settings
from aloha_env.envs.single_user import SingleUserEnv
from aloha_env.envs.vector import BatchedSpaces, BatchStep, numeric_actions
from aloha_env.errors import AlohaError, unknown
from aloha_env.support import limits
from aloha_env.support.arrays import Array, IntArray


def user_spaces(env: Any) -> tuple[list[Any], list[Any]]:
    """Each user's observation space, and each user's action space."""
    if isinstance(env, ParallelEnv):
        return [*map(env.observation_space, env.possible_agents)], [*map(env.action_space, env.possible_agents)]
    return env.observation_spaces, env.action_spaces


def inside(env: Any) -> Any:
    """What wrappers work on: the parallel environment behind a single user's view, and otherwise `env`."""
    return view_inside(env).network if isinstance(getattr(env, "unwrapped", None), SingleUserEnv) else env


class Stretches(NamedTuple):
    """The slots of one step of `skip_to_decisions` in a batch. Each slot of each network is a row."""

    slots: IntArray
    """(networks,): how many rows each has. They lie together."""
    networks: IntArray
    """(rows,)."""
    first_rows: IntArray
    """Of the networks that have any."""
    seen: IntArray
    """(rows, agents, ...): the raw observations before each slot."""
    rewards: Array
    infos: dict[str, Any]
    counted: tuple[str, ...]
    """The infos that a step reports."""

    def summed(self, values: Array) -> Array:
        """From (rows, agents) to (networks, agents)."""
        sums = np.zeros((len(self.slots), values.shape[1]), np.result_type(values, np.int64))
        add_rows(np.ascontiguousarray(values), self.networks, sums)
        return sums


class Transform:
    """Override what changes. Arrays are shaped (networks, agents, ...), and spaces are listed by agent.

    `seen` is the raw observations on which the users acted, whatever other wrappers made of them.
    """

    state_space: Any = None
    """Set it together with overriding `state`."""
    needs_every_slot = False
    skips_slots = False

    def __init__(self, env: Any) -> None:
        env = inside(env)
        base = getattr(env, "unwrapped", None)
        parallel = isinstance(env, ParallelEnv)
        if not isinstance(base, Networks) or not (parallel or hasattr(env, "num_users")):
            last = " Apply sealed last." * isinstance(base, _Sealed)
            raise AlohaError(
                f"Wrap aloha_v0.parallel_env(), vector_env() or SingleUser-v0, not {type(env).__name__}.{last}"
            )
        if self.needs_every_slot and any(each.skips_slots for each in transforms_of(env)):
            raise AlohaError(f"{type(self).__name__.strip('_')} needs every slot. Apply it before skip_to_decisions.")
        self.base = base
        self.scenario = base.scenario
        self.observation_spaces, self.action_spaces = user_spaces(env)

    def restart(self) -> None:
        """Called before the first observations of each episode."""

    def observations(self, observations: Array) -> Array:
        return observations

    def feature_names(self, inner: list[str]) -> list[str] | None:
        """The names of what `observations` returns, from those of what it is given. None if it does not say."""
        return inner if type(self).observations is Transform.observations else None

    def present_in(self, infos: Mapping[str, Array]) -> Array:
        """(networks, agents): who took part in the step that gave these infos."""
        present = infos.get("present")
        return self.base.present if present is None else present

    def actions(self, actions: Array, seen: IntArray) -> Array:
        """The actions for the environment inside."""
        return actions

    def rewards(self, rewards: Array, seen: IntArray, infos: Mapping[str, Array]) -> Array:
        return rewards

    def state(self) -> Array:
        """(networks, ...): the global state, if this transform has a `state_space`."""
        raise NotImplementedError

    def more_infos(self, rewards: Array, seen: IntArray, infos: Mapping[str, Array], ended: bool) -> dict[str, Any]:
        """Arrays, or dicts of arrays, to add to the step's infos."""
        return {}

    def over_stretches(self, rewards: Array, stretches: Stretches) -> Array:
        """In place of `rewards`, inside a batch's `skip_to_decisions`. Override it if you keep a state by network."""
        return self.rewards(rewards, stretches.seen, stretches.infos)

    def infos_of_stretches(self, rewards: Array, stretches: Stretches, ended: bool) -> dict[str, Any]:
        """Likewise in place of `more_infos`."""
        if type(self).more_infos is not Transform.more_infos:
            raise AlohaError(f"{type(self).__name__} adds infos to each slot. Apply it after skip_to_decisions.")
        return {}


def wrap(env: Any, transform: Transform, kind: type | None = None) -> Any:
    """`kind` is the class of the wrapper, if it is no plain one."""
    if (network := inside(env)) is not env:
        network.max_cycles = min(network.max_cycles, getattr(env.spec, "max_episode_steps", None) or network.max_cycles)
        return env.unwrapped.through(wrap(network, transform, kind))
    return (kind or (ParallelWrapper if isinstance(env, ParallelEnv) else VectorWrapper))(env, transform)


def transforms_of(env: Any) -> Iterator[Transform]:
    """The transforms around an environment, outermost first."""
    env = inside(env)
    while isinstance(env, ParallelWrapper | VectorWrapper):
        yield env.transform
        env = env.env


def feature_names(env: Any) -> list[str]:
    """What each number of an agent's observation is, as the wrappers around `env` show it.

    A transform of your own that does not define `feature_names` gets its numbers named after its class.
    """
    env = getattr(env, "numpy_env", env)
    names = observation_fields(inside(env).scenario).names
    for transform in reversed(list(transforms_of(env))):
        count = math.prod(transform.observation_spaces[0].shape)
        names = transform.feature_names(names) or [f"{type(transform).__name__}[{i}]" for i in range(count)]
    return names


def waiting_mask(space: Any) -> Array:
    """It allows only the first value of each part of an action, which is to wait."""
    if not isinstance(space, Discrete | MultiDiscrete):
        raise AlohaError("A mask is for discrete actions. Apply send_or_wait or discrete_actions, or read may_start.")
    sizes = space.nvec if isinstance(space, MultiDiscrete) else [space.n]
    return np.concatenate([np.arange(size) == 0 for size in sizes])


def is_our_mask(action_masks: Any) -> bool:
    """Ours only hides actions that have no effect, so a policy needs no copy of it."""
    return str(getattr(action_masks, "__module__", "")).startswith("aloha_env.")


def _of_user(value: Any, user: int) -> Any:
    return (
        {key: _of_user(part, user) for key, part in value.items()} if isinstance(value, dict) else value[0, user].item()
    )


class _Forwarding:
    """What a wrapper lacks comes from the environment inside, and assigned settings go there.

    `action_masks` is ours, unless a user has given one of their own to an environment inside.
    """

    env: Any
    transform: Transform

    @cached_property
    def _waiting_mask(self) -> Array:
        return waiting_mask(self.transform.action_spaces[0])

    def _our_action_masks(self) -> Array:
        """(networks, agents, actions) for discrete actions. The parts of a `MultiDiscrete` one lie end to end."""
        return self.transform.base.may_start[..., None] | self._waiting_mask

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        if name == "action_masks" and is_our_mask(getattr(self.env, name, self._our_action_masks)):
            return self._our_action_masks
        return getattr(self.env, name)


forward_settings(_Forwarding, "env", "render_mode", "np_random", "num_envs")


class VectorWrapper(_Forwarding, BatchedSpaces):
    def __init__(self, env: Any, transform: Transform) -> None:
        self.env = env
        self.transform = transform
        self.observation_spaces = transform.observation_spaces
        self.action_spaces = transform.action_spaces
        if transform.state_space is not None:
            self.state_space = transform.state_space
        features = env.num_envs * env.num_users * math.prod(transform.observation_spaces[0].shape or ())
        limits.require("features in one batch", features, 4 * limits.STATE_OF_ALL_RUNS, "Use fewer networks.")
        self._action_shape = (env.num_envs, env.num_users, *transform.action_spaces[0].shape)

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self.transform.restart()
        return self.transform.observations(observations), infos

    def state(self) -> Array:
        return self.env.state() if self.transform.state_space is None else self.transform.state()

    def step(self, actions: ArrayLike) -> BatchStep:
        return self._step(actions, self.transform.base.raw_observations())

    def _step(self, actions: ArrayLike, seen: IntArray) -> BatchStep:
        joint = numeric_actions(actions, self._action_shape)
        if self.transform.base.has_absent_agents:  # what they are given does not matter
            joint = joint.copy()
            joint[~self.transform.base.present] = 0
        step = partial(self.env._step, seen=seen.copy()) if type(self.env) is VectorWrapper else self.env.step
        observations, rewards, terminations, truncations, infos = step(self.transform.actions(joint, seen))
        rewards = self.transform.rewards(rewards, seen, infos)
        infos |= self.transform.more_infos(rewards, seen, infos, ended="final_obs" in infos)
        if "final_obs" in infos:
            infos["final_obs"] = self.transform.observations(infos["final_obs"])
            self.transform.restart()
        return self.transform.observations(observations), rewards, terminations, truncations, infos


class ParallelWrapper(_Forwarding, BaseParallelWrapper):
    def __init__(self, env: Any, transform: Transform) -> None:
        super().__init__(env)
        self.transform = transform
        if transform.state_space is not None:
            self.state_space = transform.state_space
        self._names = list(env.possible_agents)
        self.observation_spaces = dict(zip(self._names, transform.observation_spaces, strict=True))
        self.action_spaces = dict(zip(self._names, transform.action_spaces, strict=True))

    def observation_space(self, agent: str) -> Space[Any]:
        if agent not in self.observation_spaces:
            raise unknown("agent", agent, self._names)
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        if agent not in self.action_spaces:
            raise unknown("agent", agent, self._names)
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[dict[str, Any], Infos]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self.transform.restart()
        return self._observed(observations), infos

    def step(self, actions: Mapping[str, Any]) -> Step:
        seen = self.env.unwrapped.require_episode()
        names = self.env.agents
        inner = self.transform.actions(self._padded(self._joint(in_agent_order(actions, names), names)), seen)
        observations, rewards, terminations, truncations, infos = self.env.step(
            dict(zip(names, inner[0], strict=False))
        )
        batched = {key: self._padded(np.array([[infos[name][key] for name in names]])) for key in infos[names[0]]}
        batched["present"] = self.env.unwrapped.present
        shaped = self.transform.rewards(self._padded(np.array([[rewards[name] for name in names]])), seen, batched)
        for key, value in self.transform.more_infos(shaped, seen, batched, ended=not self.env.agents).items():
            for user, name in enumerate(names):
                infos[name][key] = _of_user(value, user)
        return (
            self._observed(observations),
            dict(zip(names, shaped[0].tolist(), strict=False)),
            terminations,
            truncations,
            infos,
        )

    def state(self) -> Array:
        return self.env.state() if self.transform.state_space is None else self.transform.state()[0]

    def _padded(self, values: Array) -> Array:
        """(1, agents, ...), with zeros for those who are absent from a family's network."""
        absent = len(self._names) - values.shape[1]
        return np.hstack([values, np.zeros_like(values[:, :1]).repeat(absent, axis=1)]) if absent else values

    def _joint(self, actions: list[Any], names: list[str]) -> Array:
        try:
            return numeric_actions([actions], (1, len(actions), *self.action_spaces[self._names[0]].shape))
        except AlohaError:
            for name, action in zip(names, actions, strict=True):
                space = self.action_spaces[name]
                try:
                    numeric_actions(action, space.shape)
                except AlohaError:
                    form = f"numbers in shape {space.shape}" if space.shape else "one number"
                    misfit = AlohaError(f"The action of {name} must be {form}, as in {space}, not {action!r}.")
                    raise tensor_error(f"The action of {name}", action) or misfit from None
            raise

    def _observed(self, observations: Mapping[str, Array]) -> dict[str, Array]:
        names = self._names[: len(observations)]
        batch = self.transform.observations(self._padded(np.array([[observations[name] for name in names]])))
        return dict(zip(names, batch[0], strict=False))


class _Sealed(ParallelWrapper, BaseParallelWrapper):  # skrl looks for PettingZoo among the direct bases
    @property
    def unwrapped(self) -> "_Sealed":
        return self


def sealed(env: Any) -> Any:
    """For a library that reads the spaces from `unwrapped`, as skrl does: a parallel environment that is its own.

    Apply it last.
    """
    if not isinstance(env, ParallelEnv):
        raise AlohaError(f"sealed takes aloha_v0.parallel_env() with its wrappers, not {type(env).__name__}.")
    return _Sealed(env, Transform(env))
