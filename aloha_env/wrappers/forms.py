"""A transform around a batched or a parallel environment.

The outermost wrapper steps the whole stack in arrays, so only it reads and makes a parallel environment's dicts.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from aloha_env.dynamics.fields import tensor_error
from aloha_env.dynamics.stepping import named_infos
from aloha_env.envs.base import ArrayStep, forward_settings
from aloha_env.envs.parallel import UNEVENTFUL, AlohaParallelEnv, Infos, SpacesByAgent, Step, in_agent_order
from aloha_env.envs.vector import BatchedSpaces, numeric_actions
from aloha_env.errors import AlohaError
from aloha_env.support import limits
from aloha_env.support.arrays import Array
from aloha_env.wrappers.base import Layer, Transform, inside

_USUAL_INFOS = tuple(UNEVENTFUL)


def checked_actions(actions: ArrayLike, shape: tuple[int, ...], transform: Transform) -> Array:
    """As an array, with zeros for absent agents: what they are given does not matter."""
    joint = numeric_actions(actions, shape)
    if transform.base.has_absent_agents:
        joint = joint.copy()
        joint[~transform.base.present] = 0
    return joint


class Pipeline:
    """Transforms, innermost first, around a `core` that steps arrays. It calls only the methods that they override."""

    def __init__(self, core: Callable[[Array], ArrayStep], transforms: Sequence[Transform]) -> None:
        def overriding(method: str) -> list[Transform]:
            usual = getattr(Transform, method)
            return [each for each in transforms if getattr(getattr(each, method), "__func__", None) is not usual]

        self.core = core
        self.transforms = transforms
        self._base = transforms[0].base
        self._acting = overriding("actions")[::-1]
        self._observing = overriding("observations")
        self._reporting = overriding("more_infos")
        self._rewarding = [each for each in transforms if each in overriding("rewards") + self._reporting]
        self.users_own = [each for each in transforms if not type(each).__module__.startswith("aloha_env.")]

    def step(self, actions: Array) -> ArrayStep:
        """A user's own transform gets a copy of `seen`, since it may write there, and its actions are checked."""
        seen = self._base.raw_observations()
        for transform in self._acting:
            if transform in self.users_own:
                shape = (*seen.shape[:2], *transform.inner_action_shape)
                actions = checked_actions(transform.actions(actions, seen.copy()), shape, transform)
            else:
                actions = transform.actions(actions, seen)
        observations, rewards, terminations, truncations, infos = self.core(actions)
        has_restarted = "final_obs" in infos
        for transform in self._rewarding:
            own_seen = seen.copy() if transform in self.users_own else seen
            rewards = transform.rewards(rewards, own_seen, infos)
            if transform in self._reporting:
                infos |= transform.more_infos(rewards, own_seen, infos, has_restarted or self._base.has_ended)
        if has_restarted:
            infos["final_obs"] = self._observed(infos["final_obs"])
            for transform in self.transforms:
                transform.restart()
        return self._observed(observations), rewards, terminations, truncations, infos

    def _observed(self, observations: Array) -> Array:
        for transform in self._observing:
            observations = transform.observations(observations)
        return observations


def wrap(env: Any, transform: Transform, kind: type | None = None) -> Any:
    """Put `transform` around `env`. `kind` is the class of the wrapper, if it is no plain one."""
    if (network := inside(env)) is not env:
        network.max_cycles = min(network.max_cycles, getattr(env.spec, "max_episode_steps", None) or network.max_cycles)
        return env.unwrapped.through(wrap(network, transform, kind))
    return (kind or (ParallelWrapper if isinstance(env, ParallelEnv) else VectorWrapper))(env, transform)


def waiting_mask(space: Any) -> Array:
    """It allows only the first value of each part of an action, which is to wait."""
    if not isinstance(space, Discrete | MultiDiscrete):
        raise AlohaError("A mask is for discrete actions. Apply send_or_wait or discrete_actions, or read may_start.")
    sizes = space.nvec if isinstance(space, MultiDiscrete) else [space.n]
    return np.concatenate([np.arange(size) == 0 for size in sizes])


def is_our_mask(action_masks: Any) -> bool:
    """Ours only hides actions that have no effect, so a policy needs no copy of it."""
    return str(getattr(action_masks, "__module__", "")).startswith("aloha_env.")


class _Wrapper(Layer):
    """What a wrapper lacks comes from the environment inside, and assigned settings go there.

    `action_masks` is ours, unless a user has given one of their own to an environment inside.
    """

    def _fit(self, env: Any, transform: Transform, networks: int) -> None:
        self.env = env
        self.transform = transform
        if transform.state_space is not None:
            self.state_space = transform.state_space
        self._base = transform.base
        self._action_shape = (networks, len(transform.action_spaces), *transform.action_spaces[0].shape)
        is_plain = type(env) in (VectorWrapper, ParallelWrapper)
        core, inner = (env._pipeline.core, env._pipeline.transforms) if is_plain else (_array_step_of(env), [])
        self._pipeline: Pipeline = Pipeline(core, [*inner, transform])
        self._core: Any = env._core if is_plain else env

    @cached_property
    def _waiting_mask(self) -> Array:
        return waiting_mask(self.transform.action_spaces[0])

    def _our_action_masks(self) -> Array:
        """(networks, agents, actions) for discrete actions. The parts of a `MultiDiscrete` one lie end to end."""
        return getattr(self, "may_start", self._base.may_start)[..., None] | self._waiting_mask

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        if name == "action_masks" and is_our_mask(getattr(self.env, name, self._our_action_masks)):
            return self._our_action_masks
        return getattr(self.env, name)


forward_settings(_Wrapper, "env", "render_mode", "np_random", "num_envs")


class VectorWrapper(_Wrapper, BatchedSpaces):
    def __init__(self, env: Any, transform: Transform) -> None:
        self._fit(env, transform, env.num_envs)
        self.observation_spaces = transform.observation_spaces
        self.action_spaces = transform.action_spaces
        features = env.num_envs * env.num_users * math.prod(transform.observation_spaces[0].shape or ())
        limits.require("features in one batch", features, 4 * limits.STATE_OF_ALL_RUNS, "Use fewer networks.")

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self.transform.restart()
        return self.transform.observations(observations), infos

    def state(self) -> Array:
        return self.env.state() if self.transform.state_space is None else self.transform.state()

    def step(self, actions: ArrayLike) -> ArrayStep:
        return self._pipeline.step(checked_actions(actions, self._action_shape, self.transform))


class ParallelWrapper(_Wrapper, SpacesByAgent, BaseParallelWrapper):
    _base: AlohaParallelEnv

    def __init__(self, env: Any, transform: Transform) -> None:
        self._fit(env, transform, 1)
        self._names = list(env.possible_agents)
        self.observation_spaces = dict(zip(self._names, transform.observation_spaces, strict=True))
        self.action_spaces = dict(zip(self._names, transform.action_spaces, strict=True))

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[dict[str, Any], Infos]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self.transform.restart()
        return self._observed(observations), infos

    def step(self, actions: Mapping[str, Any]) -> Step:
        names = self._core.agents
        if not names:
            self._base.require_episode()
        joint = self._joint(in_agent_order(actions, names), names)
        observations, rewards, terminations, truncations, infos = self.step_arrays(_padded(joint, len(self._names)))
        own_rewards = rewards.tolist()[0]
        own_infos = _by_agent(infos)
        seen, earned, told = {}, {}, {}
        for agent, name in enumerate(names):
            seen[name] = observations[0, agent]
            earned[name] = own_rewards[agent]
            told[name] = own_infos[agent]
        return seen, earned, terminations, truncations, told

    def step_arrays(self, actions: Array) -> ArrayStep:
        return self._pipeline.step(actions)

    def state(self) -> Array:
        return self.env.state() if self.transform.state_space is None else self.transform.state()[0]

    def _joint(self, actions: list[Any], names: list[str]) -> Array:
        try:
            return numeric_actions([actions], (1, len(actions), *self._action_shape[2:]))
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
        batch = self.transform.observations(_stacked(observations, self._names))
        return dict(zip(self._names[: len(observations)], batch[0], strict=False))


def _array_step_of(env: Any) -> Callable[[Array], ArrayStep]:
    if not isinstance(env, ParallelEnv):
        return env.step
    has_its_own = type(env).step in (AlohaParallelEnv.step, ParallelWrapper.step)
    return env.step_arrays if has_its_own else partial(_step_through_dicts, env)


def _step_through_dicts(env: Any, actions: Array) -> ArrayStep:
    """For a wrapper that knows only dicts, such as another library's."""
    names = env.agents
    stacked = partial(_stacked, names=env.possible_agents)
    observations, rewards, terminations, truncations, infos = env.step(dict(zip(names, actions[0], strict=False)))
    batched = {key: stacked({name: infos[name][key] for name in names}) for key in infos[names[0]]}
    return stacked(observations), stacked(rewards), terminations, truncations, batched


def _stacked(by_agent: Mapping[str, Any], names: Sequence[str]) -> Array:
    return _padded(np.array([[by_agent[name] for name in names[: len(by_agent)]]]), len(names))


def _padded(values: Array, agents: int) -> Array:
    """(1, agents, ...), with zeros for those who are absent from a family's network."""
    absent = agents - values.shape[1]
    return np.hstack([values, np.zeros_like(values[:, :1]).repeat(absent, axis=1)]) if absent else values


def _by_agent(infos: Mapping[str, Any]) -> list[dict[str, Any]]:
    """From one network's arrays, or dicts of them."""
    columns = [_by_agent(each) if type(each) is dict else each.tolist()[0] for each in infos.values()]
    if tuple(infos) == _USUAL_INFOS:  # several times as quick
        return list(map(named_infos, *columns))
    return [dict(zip(infos, row, strict=True)) for row in zip(*columns, strict=True)]
