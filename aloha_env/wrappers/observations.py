"""Observations for neural networks."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from pettingzoo import ParallelEnv

from aloha_env.agents.actors.encoder import LONGEST, OUTCOME_NAMES, OUTCOMES
from aloha_env.agents.interface import labels
from aloha_env.dynamics.fields import PREVIOUS_STATE, PREVIOUS_THRESHOLD
from aloha_env.errors import AlohaError, whole_number
from aloha_env.features.selection import FeatureSet, all_tables, chosen_features, usual_frame
from aloha_env.features.tracker import Tracker
from aloha_env.support import limits
from aloha_env.support.arrays import Array, IntArray
from aloha_env.wrappers.base import SlotBySlot, Stretches, Transform, in_spec, inside, transforms_of
from aloha_env.wrappers.forms import wrap
from aloha_env.wrappers.kernels import append_codes, encode_observations, remember


class _OneHot(Transform):
    def __init__(self, env: Any, left_out: list[int]) -> None:
        super().__init__(env)
        if not isinstance(self.observation_spaces[0], MultiDiscrete):
            raise AlohaError("one_hot_observations needs the raw observations. Apply it once.")
        sizes = np.max([space.nvec for space in self.observation_spaces], axis=0)
        self._columns = np.array([column for column in range(len(sizes)) if column not in left_out])
        self._offsets = np.cumsum([0, *sizes[self._columns]])
        self._bit = int(self._offsets[-1])
        kinds = labels(self.scenario.kind_of_user[self.scenario.agents])
        self._kinds = kinds if kinds.any() else kinds[:0]
        self._width = self._bit + 1 + len(set(self._kinds))
        self.observation_spaces = [Box(0.0, 1.0, (self._width,), np.float32)] * len(self.observation_spaces)

    def feature_names(self, inner: list[str]) -> list[str]:
        sizes = zip(self._columns, np.diff(self._offsets), strict=True)
        values = [f"{inner[column]}={i}" for column, size in sizes for i in range(size)]
        kinds = [f"kind={kind}" for kind in range(self._width - self._bit - 1)]
        return [*values, "previous_state>=previous_threshold", *kinds]

    def observations(self, observations: Array) -> Array:
        features = np.zeros((*observations.shape[:2], self._width), np.float32)
        seen = np.ascontiguousarray(observations, np.int64)
        if not encode_observations(seen, self._columns, self._offsets, self._kinds, features):
            raise AlohaError("A wrapper inside one_hot_observations gave a value outside its space. Widen that space.")
        return features


class _Appending(Transform):
    """Adds `count` values below `size`: as they are to raw observations, and one-hot to others."""

    label: str

    def __init__(self, env: Any, count: int, size: int) -> None:
        super().__init__(env)
        inner = self.observation_spaces[0]
        self._is_raw = isinstance(inner, MultiDiscrete)
        self._size = size
        self._added = count * size
        if isinstance(inner, MultiDiscrete):
            self.observation_spaces = [MultiDiscrete([*s.nvec, *[size] * count]) for s in self.observation_spaces]
        elif isinstance(inner, Box) and len(inner.shape) == 1:
            wider = {}
            for key, space in {id(space): space for space in self.observation_spaces}.items():
                high = np.pad(space.high, (0, self._added), constant_values=1)
                wider[key] = Box(np.pad(space.low, (0, self._added)), high, dtype=space.dtype)
            self.observation_spaces = [wider[id(space)] for space in self.observation_spaces]
        else:
            raise AlohaError(f"This wrapper needs raw observations or a flat Box, not {inner}.")

    def feature_names(self, inner: list[str]) -> list[str]:
        if self._is_raw:
            return [*inner, *self._added_names()]
        return [*inner, *(f"{name}={value}" for name in self._added_names() for value in self._value_names(self._size))]

    def _added_names(self) -> list[str]:
        return [self.label]

    def _value_names(self, size: int) -> Iterable[object]:
        return range(size)

    def appended(self, observations: Array, values: IntArray) -> Array:
        """`values` is (networks, agents, count)."""
        if self._is_raw:
            return np.concatenate([observations, values], -1)
        features = np.zeros((*observations.shape[:2], observations.shape[2] + self._added), observations.dtype)
        append_codes(observations, np.ascontiguousarray(values), self._size, features)
        return features


class _UserId(_Appending):
    label = "user_id"

    def observations(self, observations: Array) -> Array:
        indices = np.arange(observations.shape[1]).reshape(1, -1, 1)
        return self.appended(observations, indices.repeat(len(observations), axis=0))


class Memory(_Appending, SlotBySlot):
    """A transform with a memory of (networks, agents, count) `values`, which `as_policy` can carry into a policy."""

    def __init__(self, env: Any, count: int, size: int) -> None:
        super().__init__(env, count, size)
        if any(type(transform) is type(self) for transform in transforms_of(env)):
            raise AlohaError(f"The observations have a {type(self).__name__.lower()} already. Apply it once.")
        self.sizes = [size] * count
        self.restart()

    def restart(self) -> None:
        networks = getattr(self.base, "num_envs", 1)
        self.values = np.zeros((networks, self.scenario.num_agents, len(self.sizes)), np.int64)

    def observations(self, observations: Array) -> Array:
        return self.appended(observations, self.values)


class History(Memory):
    def __init__(self, env: Any, slots: int, skip_repeats: bool) -> None:
        super().__init__(env, whole_number("slots", slots, 1, LONGEST), OUTCOMES)
        self.skip_repeats = bool(skip_repeats)

    def _added_names(self) -> list[str]:
        return [f"history[{place}]" for place in range(len(self.sizes))]

    def _value_names(self, size: int) -> Iterable[object]:
        return OUTCOME_NAMES

    def rewards(self, rewards: Array, seen: IntArray, infos: Any) -> Array:
        remember(self.values, seen, np.arange(len(seen)), self.skip_repeats)
        return rewards

    def over_stretches(self, rewards: Array, stretches: Stretches) -> Array:
        rows = np.arange(len(stretches.spans)).repeat(np.minimum(stretches.spans, len(self.sizes)))
        remember(self.values, stretches.seen[rows], stretches.networks[rows], self.skip_repeats)
        return rewards


class Clock(Memory):
    """A user's value is below 0 until it is switched on, and then shows as 0."""

    label = "clock"

    def restart(self) -> None:
        super().restart()
        if self.base.has_started:
            self.values[..., 0] = -self.base.batch.agents_starts

    def observations(self, observations: Array) -> Array:
        return self.appended(observations, np.maximum(self.values, 0))

    def rewards(self, rewards: Array, seen: IntArray, infos: Any) -> Array:
        self._move(1)
        return rewards

    def over_stretches(self, rewards: Array, stretches: Stretches) -> Array:
        self._move(stretches.slots[:, None, None])
        return rewards

    def _move(self, slots: Any) -> None:
        later = self.values + slots
        self.values = np.minimum(later, later % self.sizes[0])


class _EncodedState(Transform):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        ranges = [
            (0 * s.nvec, np.maximum(s.nvec - 1, 1)) if isinstance(s, MultiDiscrete) else (s.low, s.high)
            for s in self.observation_spaces
        ]
        low, high = (np.concatenate(side, axis=None).astype(np.float32) for side in zip(*ranges, strict=True))
        self.state_space = Box(low, high)
        self._latest: Array | None = None

    def observations(self, observations: Array) -> Array:
        self._latest = observations.copy()
        return observations

    def feature_names(self, inner: list[str]) -> list[str]:
        return inner

    def state(self) -> Array:
        if self._latest is None:
            raise RuntimeError("The environment has not started. Call reset() first.")
        state = self._latest.astype(np.float32)
        if isinstance(self.base, ParallelEnv):  # there, absent agents observe nothing
            state[~self.base.present] = 0
        return state.reshape(len(state), -1)


@in_spec
def one_hot_observations(env: Any, previous_threshold: bool = True, previous_state: bool = True) -> Any:
    """Each value one-hot, then the bit H_prev ≥ γ_prev, then the user's kind if users differ.

    All users get the same width, so they can share a network. With `previous_threshold=False` γ_prev enters through
    the bit alone, and so does H_prev with `previous_state=False`. Each makes a table several times smaller.
    """
    kept = {PREVIOUS_THRESHOLD: previous_threshold, PREVIOUS_STATE: previous_state}
    return wrap(env, _OneHot(env, [column for column, keep in kept.items() if not keep]))


@in_spec
def user_id(env: Any) -> Any:
    """Add the user's index, so that one shared network can give users different parts."""
    scenario = Transform(env).scenario
    scenario.require_known("user_id", "each user's index")
    return wrap(env, _UserId(env, 1, scenario.num_agents))


@in_spec
def history(env: Any, slots: int, skip_repeats: bool = False) -> Any:
    """Add the outcomes of the `slots` slots before the last one, newest first. An episode starts with idle ones.

    An outcome is one of five: idle, or an ACK or a collision, each with or without H_prev ≥ γ_prev. With
    `skip_repeats` a run of equal ACKs takes one place, so that the record reaches back past a long transmission.
    """
    return wrap(env, History(env, slots, skip_repeats))


@in_spec
def clock(env: Any, period: int) -> Any:
    """Add the user's slots so far, modulo `period`. With `user_id`, users can then learn to take turns."""
    return wrap(env, Clock(env, 1, whole_number("period", period, 2, limits.USERS)))


@in_spec
def encoded_state(env: Any) -> Any:
    """Make `state()` all users' observations end to end, as the wrappers inside show them, for a central critic."""
    return wrap(env, _EncodedState(env))


class Features(SlotBySlot):
    def __init__(self, env: Any, names: Sequence[str], whole_turns: bool) -> None:
        super().__init__(env)
        if any(type(inner).observations is not Transform.observations for inner in transforms_of(env)):
            raise AlohaError("features needs the raw observations. Apply it once, before others that change them.")
        self.chosen = FeatureSet(chosen_features(self.scenario, names), usual_frame(self.scenario), whole_turns)
        is_single = inside(env) is not env
        learners = np.arange(self.scenario.num_agents) == env.unwrapped.place if is_single else True
        self.base.keep_to_whole_turns(learners & whole_turns)
        tables = {name: values for own in all_tables(self.scenario) for name, values in own.items()}
        largest = np.array([max(np.abs(tables[name]).max(), 1) for name in self.chosen.names], np.float32)
        self.observation_spaces = [Box(-largest, largest)] * len(self.observation_spaces)

    @property
    def values(self) -> Array:
        """(networks, agents): what it keeps now."""
        return self._tracker.state

    def restart(self) -> None:
        self._tracker = Tracker(self.chosen, self.scenario, self.scenario.agents, ~self.base.batch.counters[:, None])
        self._tracker.state["clock"] -= self.base.batch.agents_starts

    def observations(self, observations: Array) -> Array:
        out = np.zeros((*observations.shape[:2], len(self.chosen.names)), np.float32)
        self._tracker.fill(observations, out.reshape(-1, out.shape[2]))
        return out

    def over_stretches(self, rewards: Array, stretches: Stretches) -> Array:
        self._tracker.catch_up(stretches.seen, stretches.spans, stretches.slots, stretches.earlier_slots)
        return rewards

    def feature_names(self, inner: list[str]) -> list[str]:
        return list(self.chosen.names)


@in_spec
def features(env: Any, names: Sequence[str] | None = None, whole_turns: bool = False) -> Any:
    """Replace each observation with exact counts of what its user has observed so far.

    By default those are the ones that tell something in the scenario. `names` chooses others, and may hold "default".

    With `whole_turns` an agent may start only when a turn begins, and its counts go by turns. That lines up long
    packets where users cannot hear each other. Under carrier sense without a common clock, an idle slot counts as
    a whole turn while no user seems hidden. A policy that is made from this environment keeps to all that.
    """
    return wrap(env, Features(env, ["default"] if names is None else names, bool(whole_turns)))
