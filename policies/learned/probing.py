"""Find out what an environment's wrappers do, by asking them, and write it down as an `Encoder`."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from aloha_env.agents.actors.encoder import Encoder, Lookup, layout_of
from aloha_env.agents.interface import labels
from aloha_env.agents.tables.table import check_entries
from aloha_env.dynamics.fields import POWER, STATE, THRESHOLD, observation_fields, observation_sizes
from aloha_env.envs.base import Networks
from aloha_env.envs.gymnasium_view import view_inside
from aloha_env.errors import AlohaError
from aloha_env.features.selection import FeatureSet, all_tables
from aloha_env.features.tracker import Tracker
from aloha_env.policies.learned.hidden_state import changing_input, inputs_of
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.wrappers.base import Layer, Transform, transforms_of, user_spaces
from aloha_env.wrappers.libraries import MaskedObservations
from aloha_env.wrappers.observations import Clock, Features, History, Memory
from aloha_env.wrappers.skipping import SkippingBatch, SkippingParallel

_VALUES_AT_ONCE = 2**21
_MOST_SAMPLES = 40_000
_TRIAL_NETWORKS = 8
_STATEFUL = (
    "A transform keeps a state, is random, or mixes users or networks, so it cannot be part of a policy. Make it a "
    "function of one user's observation. For memory, use wrappers.history or clock, a recurrent actor with a "
    "state_size, or a Python policy."
)


def _differ(first: Array, second: Array) -> Array:
    unequal = first != second  # most are equal, and this is far quicker to see
    unequal[unequal] = ~np.isclose(first[unequal], second[unequal], rtol=1e-5, atol=1e-6)
    return unequal


def _check_wrappers(env: Any) -> None:
    while isinstance(env, Layer):
        env = env.env
    if not isinstance(env, Networks):
        raise AlohaError(
            f"env must be aloha_v0.parallel_env() or vector_env() inside wrappers of aloha_env alone, and "
            f"{type(env).__name__} is neither. Another library's wrapper cannot be replayed: leave it out if it "
            f"changes neither observations nor actions, and otherwise write it as a Transform, or into the actor."
        )


def _named_features(transforms: Sequence[Transform]) -> FeatureSet | None:
    """`transforms` come outermost first. A policy counts the features itself, so nothing may change them."""
    for place, transform in enumerate(transforms):
        if isinstance(transform, Features):
            if not all(type(outer).observations.__module__.startswith("aloha_env.") for outer in transforms[:place]):
                raise AlohaError("A transform of your own changes the features. Put that step into the actor.")
            return transform.chosen
    return None


class Probe:
    """A private copy of a wrapped environment. Its memory is bounded, however many users there are."""

    def __init__(self, env: Any, given_env: Any = None) -> None:
        """`given_env` is what the caller passed, which may be a framework's own view of `env`."""
        view = view_inside(env, harmless=("Monitor", "RecordEpisodeStatistics", "RecordVideo"))
        env = getattr(env, "numpy_env", env) if view is None else view.network
        self.skips = False
        """Whether users are asked only when they have a packet and may start."""
        while isinstance(env, MaskedObservations | SkippingBatch | SkippingParallel):
            self.skips |= env.transform.skips_slots
            env = env.env
        _check_wrappers(env)
        self.given_env = given_env
        self._env = copy.deepcopy(env)
        self._random = np.random.default_rng(0)
        self._transforms = list(transforms_of(self._env))
        if cause := changing_input(self._transforms):
            raise AlohaError(f"{cause}. {_STATEFUL}")
        self.scenario = scenario = env.unwrapped.scenario
        self._width = len(observation_fields(scenario))
        observed, acted = user_spaces(env)
        self.observation_space = observed[0]
        self.action_space = acted[0]
        if not isinstance(self.action_space, Box | Discrete | MultiDiscrete):
            raise AlohaError(f"Actions must be Discrete, MultiDiscrete or a Box, not {self.action_space}.")
        if any(transform.skips_slots for transform in self._transforms):
            raise AlohaError("skip_to_decisions must come after the other wrappers. Change their order.")
        self._named = _named_features(self._transforms)
        self._history = next((t for t in self._transforms if isinstance(t, History)), None)
        period = next((t.sizes for t in self._transforms if isinstance(t, Clock)), [1])
        memory = period + (self._history.sizes if self._history else [])
        self._user_sizes = np.array([[*observation_sizes(scenario, k), *memory] for k in scenario.agents])
        discrete = np.atleast_1d(getattr(self.action_space, "nvec", getattr(self.action_space, "n", [])))
        self._branches = [int(size) for size in discrete.ravel()]
        per_agent = max(math.prod(self.observation_space.shape), 2 * math.prod(self._branches), 8)
        self._networks = max(_VALUES_AT_ONCE // (scenario.num_agents * per_agent), 1)
        self._episode: list[IntArray] = []
        self.encoder, self.roles = self._describe()

    def shown_values(self) -> Array:
        """Every number that the wrappers can show."""
        tables = [table for _, table in self.encoder.features.parts]
        tables += [values for own in all_tables(self.scenario) for values in own.values()] if self._named else []
        return np.unique(np.concatenate(tables, axis=None))

    def trial_episode(self) -> Iterator[tuple[IntArray, Array]]:
        """For each slot, the (networks, agents, columns) rows, and what the real wrappers show of them.

        Queues may take thousands of slots to fill, so the slots that were played are followed by random observations.
        """
        shape = (min(self._networks, _TRIAL_NETWORKS), self.scenario.num_agents)
        played = [np.resize(seen, (*shape, self._width)) for seen in self._episode]
        record = np.zeros((*shape, len(self.encoder.memory_sizes)), np.int64)
        seeds = np.zeros((shape[0], 1), np.uint64)
        tracker = self._named and Tracker(self._named, self.scenario, self.scenario.agents, seeds)
        made_up = (self._random.integers(self._user_sizes[:, : self._width], size=each.shape) for each in played)
        for seen in itertools.chain(played, made_up):
            batch = np.dstack([seen, record])
            shown = self._features(batch)
            if tracker:
                tracker.fill(seen.astype(np.int64), shown.reshape(-1, shown.shape[2]))
            yield np.dstack([np.broadcast_to(self.roles, shape), batch]), shown
            record = self.encoder.next_memory(record, seen)

    def _describe(self) -> tuple[Encoder, IntArray]:
        """The encoder, and each user's role in it."""
        try:
            self._find_roles()
            features = self._tabulated(self._features)
            choices = self._tabulated(self._choices)
            skip_repeats = bool(self._history and self._history.skip_repeats)
            encoder = Encoder(
                features,
                choices,
                self._branches,
                *self._continuous(),
                self.scenario.peak_power,
                skip_repeats,
                **layout_of(self.scenario),
                named=self._named,
            )
            self._check(encoder)
        except AlohaError:
            raise
        except (ValueError, IndexError) as error:
            raise AlohaError(f"{_STATEFUL} It failed on a batch of another size: {error}") from error
        return replace(encoder, needs_a_packet=self.skips and encoder.shows_empty_actions), self._roles

    def _features(self, batch: IntArray) -> Array:
        """(networks, agents, width) from (networks, agents, columns) observations with their records."""
        values, phase, record = np.split(batch.copy(), [self._width, self._width + 1], axis=-1)
        values = np.ascontiguousarray(values)
        for transform in reversed(self._transforms):
            if isinstance(transform, Features):
                values = np.zeros((*batch.shape[:2], len(transform.chosen.names)), np.float32)
            elif isinstance(transform, Memory):
                values = transform.appended(values, phase if isinstance(transform, Clock) else record)
            else:
                values = transform.observations(values)
        return values.reshape(*batch.shape[:2], -1)

    def _decoded(self, actions: Array, batch: IntArray) -> Array:
        for transform in self._transforms:
            actions = transform.actions(actions, batch[..., : self._width])
        band = np.floor(actions[..., POWER + 1 :]).clip(0, self.scenario.bands - 1)
        return np.dstack([np.ceil(actions[..., THRESHOLD]).clip(0), actions[..., POWER].clip(0), band])

    def _choices(self, batch: IntArray) -> Array:
        """(networks, agents, choices · their width). A continuous action has one, at the low end of its space."""
        every = np.ndindex(*self._branches) if self._branches else [self.action_space.low]
        shape = (*batch.shape[:2], *self.action_space.shape)
        return np.concatenate([self._decoded(np.broadcast_to(np.squeeze(a), shape).copy(), batch) for a in every], -1)

    def _find_roles(self) -> None:
        """Users of one kind share a role if random observations give all of them the same features and actions."""
        marks = np.zeros(self.scenario.num_agents)
        for _ in range(math.ceil(64 / self._networks)):
            unit = self._random.random((min(self._networks, 64), 1, self._user_sizes.shape[1]))
            batch = (unit * self._user_sizes).astype(np.int64)
            for values in (self._features(batch), self._choices(batch)):
                weights = self._random.random((len(values), 1, values.shape[2]))
                marks += (values * weights).sum(axis=2).sum(axis=0)
        self._roles = labels(self.scenario.kind_of_user[self.scenario.agents], marks.astype(np.float32))
        self._members = np.argsort(self._roles, kind="stable")
        self._counts = np.bincount(self._roles)
        self._role_sizes = self._user_sizes[self._members[np.cumsum(self._counts) - self._counts]]
        self._sizes = [len(self._counts), *self._role_sizes.max(axis=0).tolist()]

    def _ask(self, function: Callable[[IntArray], Array], rows: IntArray) -> FloatArray:
        """Spread rows over the users who have their roles. A value beyond a role's range counts as its highest."""
        roles = rows[:, 0]
        order = np.argsort(roles, kind="stable")
        turn = np.empty(len(rows), np.int64)
        turn[order] = np.arange(len(rows)) - np.searchsorted(roles[order], roles[order])
        network, place_in_role = np.divmod(turn, self._counts[roles])
        user = self._members[(np.cumsum(self._counts) - self._counts)[roles] + place_in_role]
        answers = None
        for start in range(0, network.max() + 1, self._networks):
            own = np.flatnonzero((start <= network) & (network < start + self._networks))
            place = (network[own] - start, user[own])
            batch = np.zeros((place[0].max() + 1, *self._user_sizes.shape), np.int64)
            batch[place] = np.minimum(rows[own, 1:], self._role_sizes[roles[own]] - 1)
            values = function(batch)[place]
            answers = np.empty((len(rows), values.shape[1]), np.float32) if answers is None else answers
            answers[own] = values
        return np.asarray(answers)

    def _tabulated(self, function: Callable[[IntArray], Array]) -> Lookup:
        # The columns before the record of outcomes.
        sizes = self._sizes
        head = self._width + 2
        width = self._ask(function, np.zeros((1, len(sizes)), int)).size
        count = min(_MOST_SAMPLES, max(8 * _VALUES_AT_ONCE // width, 64))
        samples = self._random.integers(sizes, size=(count, len(sizes)))
        if (grid := math.prod(sizes[:head])) <= count:
            samples[:grid, :head] = np.indices(sizes[:head]).reshape(head, -1).T
        samples[: sizes[0], 0] = np.arange(sizes[0])[:count]
        before = self._ask(function, samples)
        depends = np.zeros((before.shape[1], len(sizes)), bool)
        for column in np.flatnonzero(np.array(sizes) > 1):
            moved = samples.copy()
            moved[:, column] = (moved[:, column] + 1) % sizes[column]
            depends[:, column] = _differ(before, self._ask(function, moved)).any(axis=0)
        if _differ(before, self._ask(function, samples[::-1])[::-1]).any():
            raise AlohaError(_STATEFUL)
        parts = []
        for columns in np.unique(depends, axis=0):
            positions = np.flatnonzero((depends == columns).all(axis=1))
            shape = np.where(columns, sizes, 1).tolist()
            check_entries(math.prod(shape) * len(positions))
            rows = np.indices(shape).reshape(len(shape), -1).T
            table = self._ask(lambda batch, kept=positions: function(batch)[..., kept], rows)  # type: ignore[misc]
            parts.append((positions, table.reshape(*shape, -1)))
        return Lookup(sizes, parts)

    def _continuous(self) -> tuple[int, float | None]:
        """The dimensions of a continuous action, and the curve of a normalised one."""
        if self._branches:
            return 0, None
        dimensions = math.prod(self.action_space.shape)
        if not self.action_space.low.any():
            return dimensions, None
        middle = self._decoded(np.zeros((1, self.scenario.num_agents, dimensions)), 0 * self._user_sizes[None])
        return dimensions, round(math.log2(self.scenario.peak_power / max(float(middle[0, 0, POWER]), 1e-30)), 6)

    def _check(self, encoder: Encoder) -> None:
        """Play a few slots for real. That shows what a transform takes from other users, the clock or its own past."""
        env = self._env
        users = self.scenario.num_agents
        space = self.action_space
        env.max_cycles = 100
        env.render_mode = None
        shown = env.reset(seed=0)[0]
        first_inputs = inputs_of(self._transforms)
        names = None if hasattr(env, "num_envs") else env.agents
        acting = env.unwrapped.agents if names else None
        record = np.zeros((1 if names else env.num_envs, users, len(encoder.memory_sizes)), np.int64)
        silent = self._user_sizes[:, STATE]
        some = slice(min(self._networks, _TRIAL_NETWORKS))
        for _ in range(max(min(24, 2**24 // len(record) // users // encoder.features.width), 3)):
            seen = env.unwrapped.raw_observations()
            self._episode.append(seen[some].astype(np.int16))
            rows = np.dstack([np.broadcast_to(self._roles, seen.shape[:2]), seen, record])[some]
            flat = rows.reshape(-1, rows.shape[2])
            present = env.unwrapped.present[some]
            features = np.array([shown[name] for name in acting]) if acting else shown[some][present]
            differences = _differ(encoder.features(rows[present]), features.reshape(len(features), -1))
            if differences[:, encoder.named_width :].any():
                raise AlohaError(_STATEFUL)
            unit = self._random.random((*seen.shape[:2], *space.shape))
            choices = encoder.choices(flat).reshape(len(flat), -1, encoder.action_width)
            if self._branches:
                actions = (unit * np.reshape(self._branches, space.shape)).astype(np.int64)
                expected = choices[np.arange(len(flat)), encoder.choice_index(actions[some].reshape(len(flat), -1))]
            else:
                highest = [silent.min(), np.inf, np.inf][: encoder.action_width][-encoder.dimensions :]
                actions = space.low + unit * (np.minimum(space.high, highest) - space.low)
                given = choices[:, 0, 0].reshape(rows.shape[:2])
                expected = np.stack(encoder.continuous(actions[some], given, silent), axis=-1).reshape(len(flat), -1)
            decoded = self._decoded(actions, seen)[some].reshape(len(flat), -1)
            if not np.allclose(expected, decoded, rtol=1e-4, atol=1e-6):
                cause = "Continuous actions must be the environment's own, or those of normalized_actions."
                raise AlohaError(_STATEFUL if self._branches else f"{cause} Put your own mapping into the actor.")
            record = encoder.next_memory(record, seen) * env.unwrapped.switched_on[..., None]
            shown = env.step(dict(zip(names, actions[0], strict=False)) if names else actions)[0]
        if inputs_of(self._transforms) != first_inputs:
            raise AlohaError(_STATEFUL)
