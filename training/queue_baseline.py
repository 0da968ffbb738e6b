"""Less noise in PPO's advantages under the environment's own reward.

A user cannot see the others' queues, so its critic cannot predict the reward, and that error would drown the effect of
its action. A baseline may depend on anything but the action, so what is done here cuts the variance and leaves the aim.
"""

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
        self._queues = np.zeros((self.buffer_size + 1, self.n_envs), np.float32)
        self._arrivals = np.zeros((self.buffer_size, self.n_envs), np.float32)
        if self._env.last_infos:
            self._queues[0] = self._env.env.raw_observations()[..., QUEUE].ravel()

    def add(self, *arguments: Any, **settings: Any) -> None:
        self._arrivals[self.pos] = self._env.last_infos["arrival"].ravel()
        super().add(*arguments, **settings)
        self._queues[self.pos] = self._env.env.raw_observations()[..., QUEUE].ravel()

    def _worth(self, packets: Array) -> Array:
        """(steps, agents): the return to each agent if these packets stayed for ever."""
        own, local = packets.reshape(len(packets), -1, self._env.env.num_users), self._env.env.local_ratio
        return (local * own + (1 - local) * own.mean(axis=2, keepdims=True)).reshape(packets.shape) / (self.gamma - 1)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Array) -> None:
        own, baselines = self.values, self._worth(self._queues)
        self.values = own + baselines[:-1]
        scenario = self._env.env.scenario
        rates = np.resize(scenario.arrivals, self.n_envs)
        self.rewards -= self.gamma * self._worth((self._arrivals - rates) * (self._queues[:-1] < scenario.buffer_size))
        super().compute_returns_and_advantage(last_values.flatten() + torch.from_numpy(baselines[-1]), dones)
        self.values, self.returns = own, self.returns - baselines[:-1]
        if scenario.system == "actual":
            choosing = self._queues[:-1] > 0
            self.advantages = (self.advantages - (self.advantages * choosing).sum() / max(choosing.sum(), 1)) * choosing
