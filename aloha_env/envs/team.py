"""A Gymnasium environment of the whole team, in the form that EPyMARL's `gymma` takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Tuple

from aloha_env.dynamics.layout import QUEUE
from aloha_env.envs.gymnasium_view import GymnasiumView
from aloha_env.errors import AlohaError
from aloha_env.support.arrays import Array

_COUNTED = {"mean_power": "power_spent", "departures_per_slot": "departure", "drops_per_slot": "drop"}
_MEANS = ("mean_queue", *_COUNTED)


class _Rewards(list[float]):
    """A list that tells its shape, which Minari asks for when it stores one."""

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)


class TeamEnv(GymnasiumView):
    """Observations and actions are tuples, and the reward is a list, with an item for each agent.

    The infos are numbers: the episode's means so far, over slots and users. `episode_limit` marks the last step as a
    truncation, which EPyMARL would otherwise store as terminal. A family's absent agents see zeros, and get no reward.
    """

    def __init__(self, env: Any) -> None:
        self.network = env
        self.n_agents = len(env.possible_agents)
        self.observation_space = Tuple(map(env.observation_space, env.possible_agents))
        self.action_space = Tuple(map(env.action_space, env.possible_agents))
        self._sums = np.zeros(1 + len(_COUNTED))
        self._slots = 0

    def seed(self, seed: int | None = None) -> None:
        self.reset(seed=seed)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[tuple[Array, ...], dict[str, Any]]:
        observations, _ = self.network.reset(seed=seed, options=options)
        super().reset(seed=seed)
        self._sums = np.zeros_like(self._sums)
        self._slots = 0
        return self._of_all(observations), {**dict.fromkeys(_MEANS, 0.0), "episode_limit": False}

    def get_avail_actions(self) -> list[list[int]]:
        """For each agent and action: 1 if it has an effect, or is to wait."""
        return list(self.network.action_masks()[0].astype(int).tolist())

    def _of_all(self, observations: dict[str, Array]) -> tuple[Array, ...]:
        seen = list(observations.values())
        return (*seen, *(np.zeros_like(seen[0]) for _ in range(self.n_agents - len(seen))))

    def step(self, actions: Sequence[Any]) -> tuple[tuple[Array, ...], Any, bool, bool, dict[str, float]]:
        queue = self.network.unwrapped.require_episode()[..., QUEUE].sum()
        if not hasattr(actions, "__len__") or len(actions) != self.n_agents:
            raise AlohaError(f"Give one action for each of the {self.n_agents} agents, not {actions!r}.")
        observations, rewards, _, _, infos = self.network.step(dict(zip(self.network.agents, actions, strict=False)))
        self._sums += [queue, *(sum(info[key] for info in infos.values()) for key in _COUNTED.values())]
        self._slots += 1
        means = dict(zip(_MEANS, (self._sums / (self._slots * len(infos))).tolist(), strict=True))
        truncated = not self.network.agents or self._slots >= self._time_limit
        return (
            self._of_all(observations),
            _Rewards([*rewards.values(), *[0.0] * (self.n_agents - len(rewards))]),
            False,
            truncated,
            {**means, "episode_limit": truncated},
        )
