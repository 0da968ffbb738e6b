"""A recurrent network as a graph, beside the same module as a Python policy."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from aloha_env import aloha_v0, wrappers
from aloha_env.dynamics.spaces import observation_sizes
from aloha_env.policies import as_policy
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import simulator
from aloha_env.support.arrays import Array
from aloha_env.wrappers.actions import power_levels

_UNITS = 32
_RUNS = 128  # as on the leaderboard
Work = Callable[[], float]


class _Gru(torch.nn.Module):
    def __init__(self, features: int, outputs: int) -> None:
        super().__init__()
        self.cell, self.head = torch.nn.GRUCell(features, _UNITS), torch.nn.Linear(_UNITS, outputs)

    def forward(self, features: torch.Tensor, state: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        state = self.cell(features, state)
        return self.head(state), state


def gru_works() -> tuple[Work, Work]:
    """Both on one thread."""
    torch.set_num_threads(1)
    env = wrappers.one_hot_observations(wrappers.discrete_actions(aloha_v0.vector_env()))
    scenario = env.unwrapped.scenario
    width, offsets = env.observation_spaces[0].shape[0], np.cumsum([0, *observation_sizes(scenario, 0)[:-1]])
    module = _Gru(width, int(env.action_spaces[0].n))
    graph: Any = as_policy(module, env, state_size=_UNITS)
    actions = torch.tensor([[0.0, power] for power in power_levels(scenario, None)])

    class Agent:
        def __init__(self, scenario: Scenario, user: int) -> None:
            self.state: Any = None

        @torch.no_grad()
        def act_batch(self, observations: Array) -> Array:
            features = torch.zeros(len(observations), width).scatter_(1, torch.from_numpy(observations + offsets), 1.0)
            logits, self.state = module(features, self.state)
            return actions[torch.multinomial(logits.softmax(-1), 1)[:, 0]].numpy()

    def work(policy: Any) -> Work:
        playing = simulator(policy, scenario, _RUNS, seed=0, threads=1)
        return lambda: playing.run(200).slots * _RUNS * scenario.num_users

    return work(graph), work(Agent)
