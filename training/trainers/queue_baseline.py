"""Less noise in PPO's advantages under the environment's own reward.

A user cannot see the others' queues, so its critic cannot predict the reward, and that error would drown the effect of
its action. A baseline may depend on anything but the action, so what is done here cuts the variance and leaves the aim.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer

from aloha_env.dynamics.layout import QUEUE
from aloha_env.support.arrays import Array


class QueueBaselineBuffer(RolloutBuffer):
    """A rollout buffer that looks into `env`, an `AlohaVecEnv`.

    Values are the network's output plus what the present queues would cost if they never changed. The cost of chance
    arrivals is given back. A user without a packet has no choice in the actual system, so its advantage is exactly 0.
    """

    def __init__(self, *arguments: Any, env: Any, **settings: Any) -> None:
        self._env = env
        super().__init__(*arguments, **settings)

    def reset(self) -> None:
        super().reset()
        self._has_packet = np.zeros((self.buffer_size + 1, self.n_envs), bool)
        self._baselines = np.zeros((self.buffer_size + 1, self.n_envs), np.float32)
        self._chance_arrivals = np.zeros((self.buffer_size, self.n_envs), np.float32)
        self._episode: Any = None
        with suppress(RuntimeError):  # a new buffer comes before the environment's first reset
            self._note_queues(0)

    def add(self, *arguments: Any, **settings: Any) -> None:
        infos = self._env.last_infos
        if "final_obs" not in infos:
            room = self._queues < self._env.env.scenario.buffer_size
            self._chance_arrivals[self.pos] = self._worth((infos["arrival"] - self._rates) * room)
        super().add(*arguments, **settings)
        self._note_queues(self.pos)

    def _note_queues(self, step: int) -> None:
        env = self._env.env
        if self._episode is not env.networks:
            self._episode = env.networks
            self._present = env.present
            self._rates = np.zeros(self._present.shape)
            self._rates[self._present] = np.concatenate([each.arrivals[each.agents] for each in env.networks])
        self._queues = env.raw_observations()[..., QUEUE]
        self._has_packet[step], self._baselines[step] = self._env.flat(self._queues) > 0, self._worth(self._queues)

    def _worth(self, packets: Array) -> Array:
        """The return to each of the learner's environments if these (networks, agents) packets stayed for ever."""
        local = self._env.env.local_ratio
        team = packets.mean(axis=1, keepdims=True, where=self._present)
        return self._env.flat(local * packets + (1 - local) * team) / (self.gamma - 1)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Array) -> None:
        own = self.values
        baselines = self._baselines
        self.values = own + baselines[:-1]
        self.rewards -= self.gamma * self._chance_arrivals
        super().compute_returns_and_advantage(last_values.flatten() + torch.from_numpy(baselines[-1]), dones)
        self.values, self.returns = own, self.returns - baselines[:-1]
        if self._env.env.scenario.system == "actual":
            choosing = self._has_packet[:-1]
            self.advantages = (self.advantages - (self.advantages * choosing).sum() / max(choosing.sum(), 1)) * choosing
