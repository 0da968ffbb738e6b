"""A wrapper is written once, as a transform of batched arrays. `forms.py` fits it to either environment."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from gymnasium.envs.registration import WrapperSpec
from pettingzoo import ParallelEnv

from aloha_env.dynamics.fields import observation_fields
from aloha_env.envs.base import Networks
from aloha_env.envs.gymnasium_view import SingleUserEnv, view_inside
from aloha_env.errors import AlohaError
from aloha_env.support.arrays import Array, IntArray
from aloha_env.wrappers.kernels import add_rows

_W = TypeVar("_W", bound=Callable[..., Any])


def user_spaces(env: Any) -> tuple[list[Any], list[Any]]:
    """Each user's observation space, and each user's action space."""
    if isinstance(env, ParallelEnv):
        return [*map(env.observation_space, env.possible_agents)], [*map(env.action_space, env.possible_agents)]
    return env.observation_spaces, env.action_spaces


def inside(env: Any) -> Any:
    """What wrappers work on: the parallel environment behind a single user's view, and otherwise `env`."""
    return view_inside(env).network if isinstance(getattr(env, "unwrapped", None), SingleUserEnv) else env


class Stretches(NamedTuple):
    """Some slots of one step of `skip_to_decisions` in a batch. A row is a slot of a network, or a span of quiet ones.

    A long step comes in several parts, so that its memory stays the same.
    """

    slots: IntArray
    """(networks,): how many each has. Its rows lie together."""
    earlier_slots: IntArray
    """(networks,): how many each had in the step's earlier parts."""
    networks: IntArray
    """(rows,)."""
    spans: IntArray
    """(rows,): the slots of each. They are alike, apart from `on_air` and the reward, which is their mean."""
    seen: IntArray
    """(rows, agents, ...): the raw observations before each slot."""
    rewards: Array
    infos: dict[str, Any]

    def summed(self, values: Array) -> Array:
        """From (rows, agents) to (networks, agents)."""
        sums = np.zeros((len(self.slots), values.shape[1]), np.result_type(values, np.int64))
        add_rows(np.ascontiguousarray(values), self.networks, self.spans, sums)
        return sums


class Transform:
    """Override what changes. Arrays are shaped (networks, agents, ...), and spaces are listed by agent.

    `seen` is the raw observations on which the users acted, whatever other wrappers made of them.
    """

    state_space: Any = None
    """Set it together with overriding `state`."""
    needs_every_slot = False
    skips_slots = False
    takes_spans = False
    """Whether its methods for `Stretches` are right for rows of several slots, or its reward is linear."""

    def __init__(self, env: Any) -> None:
        env = inside(env)
        base = getattr(env, "unwrapped", None)
        parallel = isinstance(env, ParallelEnv)
        if not isinstance(base, Networks) or not (parallel or hasattr(env, "num_users")):
            last = " Apply sealed last." * isinstance(base, Layer)
            raise AlohaError(
                f"Wrap aloha_v0.parallel_env(), vector_env() or SingleUser-v0, not {type(env).__name__}.{last}"
            )
        if self.needs_every_slot and any(each.skips_slots for each in transforms_of(env)):
            raise AlohaError(f"{type(self).__name__.strip('_')} needs every slot. Apply it before skip_to_decisions.")
        self.base = base
        self.scenario = base.scenario
        self.observation_spaces, self.action_spaces = user_spaces(env)
        self.inner_action_shape = self.action_spaces[0].shape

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

    @property
    def needs_single_slots(self) -> bool:
        own = type(self)
        methods = ("rewards", "over_stretches", "infos_of_stretches")
        return not self.takes_spans and any(getattr(own, name) is not getattr(Transform, name) for name in methods)

    def over_stretches(self, rewards: Array, stretches: Stretches) -> Array:
        """In place of `rewards`, inside a batch's `skip_to_decisions`. Override it if you keep a state by network."""
        return self.rewards(rewards, stretches.seen, stretches.infos)

    def infos_of_stretches(self, rewards: Array, stretches: Stretches, ended: bool) -> dict[str, Any]:
        """Likewise in place of `more_infos`. The step gives those of its last part."""
        if type(self).more_infos is not Transform.more_infos:
            raise AlohaError(f"{type(self).__name__} adds infos to each slot. Apply it after skip_to_decisions.")
        return {}


class SlotBySlot(Transform):
    """A transform that must see every slot. In a batch's `skip_to_decisions`, spans of quiet slots will do."""

    needs_every_slot = True
    takes_spans = True


class Layer:
    """An environment behind one transform."""

    env: Any
    transform: Transform


def transforms_of(env: Any) -> Iterator[Transform]:
    """The transforms around an environment, outermost first."""
    env = inside(env)
    while isinstance(env, Layer):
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


def in_spec(wrapper: _W) -> _W:
    """For a function of `aloha_env.wrappers` whose other arguments are plain data."""

    @wraps(wrapper)
    def apply(env: Any, *arguments: Any, **settings: Any) -> Any:
        spec = getattr(env, "spec", None)
        wrapped = wrapper(env, *arguments, **settings)
        if spec is not None:
            _, *given = inspect.signature(wrapper).bind(env, *arguments, **settings).arguments.items()
            plain = {key: np.asarray(value).tolist() for key, value in given}
            step = WrapperSpec(wrapper.__name__, f"aloha_env.wrappers:{wrapper.__name__}", plain)
            wrapped.spec = replace(spec, additional_wrappers=(*spec.additional_wrappers, step))
        return wrapped

    return cast(_W, apply)
