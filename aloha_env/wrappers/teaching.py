"""A policy as a teacher: what it would do, in the actions of a wrapped environment."""

import itertools
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from aloha_env.agents.interface import Policy, blamed_on_policy
from aloha_env.agents.python.pool import Team
from aloha_env.dynamics.fields import POWER, PREVIOUS_THRESHOLD, STATE, THRESHOLD, action_fields
from aloha_env.errors import notice
from aloha_env.support import limits
from aloha_env.support.arrays import Array, IntArray
from aloha_env.wrappers.base import Transform, transforms_of

_OTHER_DECISION = 1000.0  # as a distance between two actions, against 1 for a factor of e in power
_THRESHOLD_STEP = 0.01
_MOST_CHOICES = 10_000
_GRID = np.linspace(-1, 1, 33)
_ZOOMS = 4
_FEW_MISSES = 0.01


class Teacher:
    """For one episode of a parallel or batched environment that has just been reset.

    It takes the action closest to its own: the same decision to send, on the same band, at the nearest power.
    """

    def __init__(self, policy: Policy, env: Any, seed: int) -> None:
        outside = Transform(env)
        self._base = outside.base
        self._space = outside.action_spaces[0]
        self._transforms = [each for each in transforms_of(env) if type(each).actions is not Transform.actions]
        scenario = self._base.scenario
        present = self._base.present
        self._team = Team(policy, scenario, present, self._base.batch.agents_starts, seed)
        self._wanted = np.zeros((*present.shape, len(action_fields(scenario))))
        self._was_followed = np.zeros(present.shape, bool)
        self._decisions = 0
        self._misses = 0

    def act(self) -> Array:
        """(networks, agents, ...) for the environment's next step."""
        seen = self._base.raw_observations()
        as_it_chose = seen.copy()  # a wrapper may have put the same decision as another threshold
        as_it_chose[self._was_followed, PREVIOUS_THRESHOLD] = np.ceil(self._wanted[self._was_followed, THRESHOLD])
        with blamed_on_policy("acting"):
            self._team.act(as_it_chose, self._wanted)
        if not self._transforms:
            return self._wanted.astype(self._space.dtype)
        actions = self._in_a_box(seen) if isinstance(self._space, Box) else self._nearest(self._choices(seen), seen)
        may_start = self._base.may_start
        self._was_followed = may_start & (self._distances(actions[None], seen)[0] < _OTHER_DECISION)
        self._decisions += may_start.sum()
        self._misses += (may_start & ~self._was_followed).sum()
        return actions.astype(self._space.dtype)

    def warn_of_misses(self) -> None:
        if self._misses > _FEW_MISSES * self._decisions:
            notice(
                f"The wrapped actions could not express {self._misses / self._decisions:.0%} of the policy's decisions "
                "on sending or on the band. So it did not play as it would without the wrappers."
            )

    def _choices(self, seen: IntArray) -> Array:
        """(choices, networks, agents, ...): every discrete action."""
        sizes = [self._space.n] if isinstance(self._space, Discrete) else self._space.nvec
        limits.require("actions to choose from", int(np.prod(sizes)), _MOST_CHOICES, "Use a smaller action space.")
        choices = np.array(list(itertools.product(*map(range, sizes)))).reshape(-1, 1, 1, *self._space.shape)
        return np.broadcast_to(choices, (len(choices), *seen.shape[:2], *self._space.shape))

    def _in_a_box(self, seen: IntArray) -> Array:
        """Each value in turn, on finer and finer grids. The second pass sees what the others have become."""
        low, high = self._space.low, self._space.high
        actions = np.tile((low + high) / 2, (*seen.shape[:2], 1))
        for column in [*range(len(low))] * 2:
            for zoom in range(_ZOOMS):
                reach = (high[column] - low[column]) / (len(_GRID) // 2) ** zoom
                choices = np.repeat(actions[None], len(_GRID), axis=0)
                choices[..., column] += reach * _GRID[:, None, None]
                actions = self._nearest(choices.clip(low, high), seen)
        return actions

    def _nearest(self, choices: Array, seen: IntArray) -> Array:
        networks, agents = np.indices(seen.shape[:2])
        return choices[self._distances(choices, seen).argmin(axis=0), networks, agents]

    def _distances(self, choices: Array, seen: IntArray) -> Array:
        """(choices, networks, agents): how far each is from what the policy wants."""
        raw = choices.reshape(-1, *choices.shape[2:])
        for transform in self._transforms:
            raw = transform.actions(raw, np.tile(seen, (len(choices), 1, 1)))
        raw = raw.reshape(*choices.shape[:3], -1)
        wanted = self._wanted
        sends = _sends(wanted, seen)
        more_power = sends * np.log(np.maximum(raw[..., POWER], 1e-30) / np.maximum(wanted[..., POWER], 1e-30))
        is_too_weak = self._base.scenario.has_fixed_packets & (more_power < -1e-6)
        has_other_band = (np.floor(raw[..., POWER + 1 :]) != np.floor(wanted[..., POWER + 1 :])).any(axis=-1)
        other_decisions = 2 * (_sends(raw, seen) != sends) + is_too_weak + has_other_band
        other_threshold = np.abs(np.ceil(raw[..., THRESHOLD]) - np.ceil(wanted[..., THRESHOLD]))
        return _OTHER_DECISION * other_decisions + np.abs(more_power) + _THRESHOLD_STEP * other_threshold


def _sends(actions: Array, seen: IntArray) -> Array:
    return (seen[..., STATE] >= actions[..., THRESHOLD]) & (actions[..., POWER] > 0)
