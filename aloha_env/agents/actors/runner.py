"""One slot of a network policy for many users and runs: encode, call the actors, sample, decode."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from aloha_env.agents.actors.encoder import GAUSSIANS
from aloha_env.agents.actors.graphs import Graph
from aloha_env.agents.compiled_control import controlled_power, is_admitted
from aloha_env.agents.power_control import PowerLimits
from aloha_env.dynamics.fields import action_fields
from aloha_env.dynamics.layout import NO_COLUMN, POWER, STATE, THRESHOLD
from aloha_env.dynamics.streams import INCREMENT, RESOLUTION, high_half, scramble
from aloha_env.errors import AlohaError, notice
from aloha_env.features.tracker import Tracker
from aloha_env.loops.stepped import Stage, SteppedRuns, step_and_count
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.compiled import entry_point, inlined, kernel

_STALE = np.iinfo(np.int64).min


class _Parts(NamedTuple):
    """A runner's arrays, for compiled code."""

    order: Array
    rows: Array
    counters: Array
    draws: Array
    branches: Array
    picked: Array
    choices: Array
    encoding: Any
    decoding: Any
    limits: PowerLimits
    chosen_band: int


class _ActorRows(NamedTuple):
    """An actor, the rows that it plays, and their hidden state if it has one."""

    actor: Graph | Callable[..., Any]
    rows: slice
    state: list[Array]


class NetworkRunner:
    """Plays `users` of a `NetworkPolicy` in one run for each random counter.

    Its arrays are shaped (users, runs, ...), with the users sorted by actor, so that each actor's rows lie together.
    """

    def __init__(self, policy: Any, users: IntArray, counters: Array) -> None:
        self._encoder = policy.coding
        self._output = policy.output
        self._has_warned = False
        self._order = np.argsort(policy.actor_of_user[users], kind="stable")
        users, shape = users[self._order], (len(users), len(counters))
        self._rows = np.zeros((*shape, len(self._encoder.features.sizes)), np.int64)
        self._rows[..., 0] = policy.role_of_user[users, None]
        self._features = np.zeros((math.prod(shape), self._encoder.features.width), np.float32)
        self._choices = np.zeros((math.prod(shape), self._encoder.choices.width), np.float32)
        encoding, self._decoding = (
            (lookup.flat, outputs, np.full((len(lookup.parts) + 1, len(outputs)), _STALE))
            for lookup, outputs in ((self._encoder.features, self._features), (self._encoder.choices, self._choices))
        )
        self._outputs = np.zeros((math.prod(shape), self._encoder.output_width(self._output)), np.float32)
        self._branches = np.array(self._encoder.branches, np.int64)
        self._draws = np.zeros((*shape, 1 + max(len(self._branches), self._encoder.dimensions)))
        self._picked = np.zeros(math.prod(shape), np.int64)
        self._silent = np.repeat([policy.scenario.users[user].channel.num_states for user in users], shape[1])
        limits = policy.control.limits(policy.scenario, users)
        chosen_band = action_fields(policy.scenario).column("band")
        own = (self._order, self._rows, counters, self._draws, self._branches, self._picked, self._choices)
        self._parts = _Parts(*own, encoding, self._decoding, limits, chosen_band)
        self._actor_rows: list[_ActorRows] = []
        indices, starts, counts = np.unique(policy.actor_of_user[users], return_index=True, return_counts=True)
        for index, start, rows in zip(indices, starts * shape[1], counts * shape[1], strict=True):
            state = [np.zeros((rows, policy.state_size), np.float32)] if policy.state_size else []
            self._actor_rows.append(_ActorRows(policy.actors[index], slice(start, start + rows), state))
        self._calls = self._compiled()
        named = self._encoder.named
        self._tracker = named and Tracker(named, policy.scenario, users[:, None], counters)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_calls": []}

    def _compiled(self) -> list[Callable[..., Any]]:
        return [
            actor.for_rows(*self._features[rows].shape, *(part.shape[1] for part in state))
            if isinstance(actor, Graph)
            else partial(_call_with_a_copy, actor)
            for actor, rows, state in self._actor_rows
        ]

    def act(self, observations: IntArray, actions: FloatArray) -> None:
        """Fill (runs, users, ...) actions from (runs, users, ...) observations. Any further users are left alone."""
        self._encode(observations)
        self._call_actors()
        self._choose(actions)

    def play(self, runs: SteppedRuns, slots: int) -> None:
        """`act` and step so many times.

        Between two calls of the actors, logits need only one compiled call. Each call costs threads time.
        """
        weights = np.empty_like(self._outputs)
        turn = None
        self._encode(runs.observations)
        for slot in range(slots):
            self._call_actors()
            goes_on = slot + 1 < slots
            if self._output == "logits":
                with np.errstate(all="ignore"):
                    np.exp(self._outputs, out=weights)
                arguments = (weights, self._parts, runs.stage, goes_on)
                turn = turn or entry_point(_turn, *arguments)
                if turn(*arguments):
                    continue
            self._choose(runs.actions)
            runs.step()
            if goes_on:
                self._encode(runs.observations)

    def _choose(self, actions: FloatArray) -> None:
        if self._output == "logits":
            valid = self._pick_by_logits()
        else:
            valid = self._pick(self._outputs) if self._output == "probabilities" else self._take_actions()
        if not valid:
            raise AlohaError(f"The actor's {self._output} hold NaN, or leave no action possible.")
        _decode(self._parts, actions)

    def outputs(self, observations: IntArray) -> Array:
        """In place of `act`: (runs, users, width), what the actors answer in this slot."""
        self._encode(observations)
        self._call_actors()
        return self._outputs.reshape(*self._rows.shape[:2], -1)[np.argsort(self._order)].swapaxes(0, 1)

    def _encode(self, observations: IntArray) -> None:
        _encode(self._parts, observations)

    def _call_actors(self) -> None:
        self._calls = self._calls or self._compiled()
        if self._tracker:
            self._features[:, : self._encoder.named_width] = 0.0
            self._tracker.fill(self._rows[..., self._encoder.observed], self._features)
        for call, (_, span, state) in zip(self._calls, self._actor_rows, strict=True):
            output, *state[:] = call(self._features[span], *state)
            self._outputs[span] = output.reshape(len(output), -1)
        if self._encoder.memory_sizes != [1]:
            memory = self._rows[..., self._encoder.remembered]
            seen = self._rows[..., self._encoder.observed]
            memory[:] = self._encoder.next_memory(memory, seen)

    def _pick(self, weights: Array) -> bool:
        return _sample(weights, self._parts)

    def _pick_by_logits(self) -> bool:
        """They are seldom so far from 0 that each branch's largest must be taken off first."""
        with np.errstate(all="ignore"):
            if self._pick(np.exp(self._outputs)):
                return True
            tops = np.maximum.reduceat(self._outputs, self._branches.cumsum() - self._branches, axis=1)
            return self._pick(np.exp(self._outputs - tops.repeat(self._branches, axis=1)))

    def _take_actions(self) -> bool:
        encoder = self._encoder
        outputs = self._outputs
        if not np.isfinite(outputs).all():
            return False
        if encoder.branches:
            self._picked[:] = encoder.choice_index(outputs)
            return True
        # `as_policy` refuses both faults where it meets them, but it cannot try every hidden state.
        if self._output in GAUSSIANS:
            mean, spread = np.split(outputs, 2, axis=1)
            self._doubt(spread < 0, "a negative standard deviation, whose sign is ignored")
            outputs = mean + spread * ndtri(self._draws[..., 1:].reshape(mean.shape))
            outputs = outputs if self._output == "gaussian" else encoder.squashed(outputs, self._silent)
        else:
            self._doubt(encoder.outside(outputs, self._silent), "an action outside the space, which is clipped")
        self._choices.T[:] = encoder.continuous(outputs, self._choices[:, THRESHOLD], self._silent)
        self._decoding[2].fill(_STALE)
        return True

    def _doubt(self, faulty: Array, what: str) -> None:
        if not self._has_warned and faulty.any():
            self._has_warned = True
            notice(f"The actor returned {what}. So the figures are not the actor's own: mend it, and convert it again.")


def _call_with_a_copy(actor: Callable[..., Any], features: Array, *state: Array) -> Any:
    """A function may write to its input."""
    result = actor(features.copy(), *state)
    return result if state else [result]


@inlined
def _look_up(lookup: Any, rows: Array, outputs: Array, shown: Array) -> None:
    """Most parts stay as they were in the last slot. `shown` is (parts, rows): the index whose values are in place."""
    values, positions, strides, first_value, first_position = lookup
    indices = shown[len(strides)]  # a spare line
    for part in range(len(strides)):
        indices[:] = first_value[part] - first_position[part]
        for column in range(np.uint64(rows.shape[1])):
            stride = strides[part, column]
            for row in range(np.uint64(len(rows) if stride else 0)):
                indices[row] += stride * rows[row, column]
        start = np.uint64(first_position[part])
        end = np.uint64(first_position[part + 1])
        before = shown[part]
        for row in range(np.uint64(len(rows))):
            index = indices[row]
            if index != before[row]:
                before[row] = index
                for output in range(start, end):
                    outputs[row, positions[output]] = values[np.uint64(index) + output]


@kernel
def _turn(weights: Array, parts: _Parts, stage: Stage, goes_on: bool) -> bool:
    """From the actors' weights to their next features. If it returns False, it has played nothing."""
    if not _sample(weights, parts):
        return False
    _decode(parts, stage.actions)
    if step_and_count(stage) >= 0:
        return False
    if goes_on:
        _encode(parts, stage.results.observations)
    return True


@kernel
def _encode(parts: _Parts, observations: Array) -> None:
    order = parts.order
    counters = parts.counters
    draws = parts.draws
    encoding = parts.encoding
    decoding = parts.decoding
    rows = parts.rows.reshape(len(parts.picked), -1)
    for user in range(len(order)):
        for run in range(len(counters)):
            for column in range(observations.shape[2]):
                rows[user * len(counters) + run, 1 + column] = observations[run, order[user], column]
            for draw in range(draws.shape[2]):
                counters[run] += INCREMENT
                draws[user, run, draw] = (np.int64(high_half(scramble(counters[run]))) + 0.5) / RESOLUTION
    _look_up(encoding[0], rows, encoding[1], encoding[2])
    _look_up(decoding[0], rows, decoding[1], decoding[2])


@kernel
def _sample(weights: Array, parts: _Parts) -> bool:
    """Turns `weights` into running sums."""
    branches = parts.branches
    draws = parts.draws.reshape(len(weights), -1)
    picked = parts.picked
    for row in range(np.uint64(len(weights))):
        first = np.uint64(0)
        choice = 0
        for branch in range(len(branches)):
            end = first + np.uint64(branches[branch])
            total = np.float32(0.0)
            least = np.float32(0.0)
            for index in range(first, end):
                total = total + weights[row, index]
                least = min(least, weights[row, index])
                weights[row, index] = total
            if least < 0.0 or not 1e-30 < total < np.inf:
                return False
            choice = choice * branches[branch]
            target = draws[row, 1 + branch] * total
            for index in range(first, end - np.uint64(1)):
                choice += weights[row, index] <= target
            first = end
        picked[row] = choice
    return True


@kernel
def _decode(parts: _Parts, actions: Array) -> None:
    runs = len(actions)
    for user in range(len(parts.order)):
        for run in range(runs):
            row = user * runs + run
            state = parts.rows[user, run, 1 + STATE]
            choice = parts.choices[row, actions.shape[2] * parts.picked[row] :]
            action = actions[run, parts.order[user]]
            goes_ahead = is_admitted(parts.limits, user, state, parts.draws[user, run, 0])
            action[THRESHOLD] = choice[THRESHOLD] if goes_ahead else state + 1
            action[POWER] = controlled_power(parts.limits, user, state, choice[POWER]) if goes_ahead else 0.0
            if parts.chosen_band != NO_COLUMN:
                action[parts.chosen_band] = choice[parts.chosen_band]
