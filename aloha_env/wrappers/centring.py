"""A constant taken off the reward, so that a critic need not first learn a large one.

A running mean would do that too. But a learner's returns would then never rise, and a reward would depend on the past.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aloha_env.dynamics.streams import derive_seed
from aloha_env.support.arrays import Array, IntArray
from aloha_env.wrappers.base import Transform
from aloha_env.wrappers.forms import wrap

_TRIAL_TURNS = 1000
_MOST_TRIAL_SLOTS = 4000


class _Centred(Transform):
    needs_every_slot = True

    def __init__(self, env: Any, level: float) -> None:
        super().__init__(env)
        self._level = np.array(level)  # which NumPy subtracts more quickly than a float

    def rewards(self, rewards: Array, seen: IntArray, infos: Mapping[str, Array]) -> Array:
        return rewards - (self._level if self.scenario.has_fixed_users else self._level * self.present_in(infos))


def centred(env: Any, level: float) -> Any:
    return wrap(env, _Centred(env, level))


def scheduled_reward(env: Any) -> float:
    """An agent's mean reward in a slot, to two digits, if those with a packet take turns at a middling power.

    `env` is a batch with `discrete_actions` or `send_or_wait`. The first half of the trial is a warm-up.
    """
    scenario = env.scenario
    levels = (env.action_spaces[0].n - 1) // scenario.bands
    on_each_band = 1 + levels // 2 + levels * np.arange(min(scenario.bands, env.num_users))
    env.reset(seed=derive_seed("centring"))
    users = env.batch.users
    present = env.present
    last_attempt = np.zeros(present.shape)
    earned = []
    for slot in range(1, min(_TRIAL_TURNS * scenario.turn_slots, _MOST_TRIAL_SLOTS)):
        is_free = ~users["on_air"].any(axis=1, keepdims=True)
        is_ready = is_free & env.may_start & (users["queue"][:, scenario.agents] > 0)
        next_in_turn = np.where(is_ready, last_attempt, np.inf).argsort(axis=1, kind="stable")[:, : len(on_each_band)]
        actions = np.zeros(present.shape, np.int64)
        np.put_along_axis(actions, next_in_turn, on_each_band, axis=1)
        _, rewards, _, _, infos = env.step(actions * is_ready)
        last_attempt[infos["attempt"]] = slot
        earned.append(rewards.sum() / present.sum())
    return float(f"{np.mean(earned[len(earned) // 2 :]):.2g}")
