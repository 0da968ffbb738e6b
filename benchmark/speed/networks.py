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
        self.cell = torch.nn.GRUCell(features, _UNITS)
        self.head = torch.nn.Linear(_UNITS, outputs)

    def forward(self, features: torch.Tensor, state: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        state = self.cell(features, state)
        return self.head(state), state


def _gru_policy() -> tuple[_Gru, Any]:
    env = wrappers.one_hot_observations(wrappers.discrete_actions(aloha_v0.vector_env()))
    module = _Gru(env.observation_spaces[0].shape[0], int(env.action_spaces[0].n))
    return module, as_policy(module, env, state_size=_UNITS)


def _work(policy: Any, scenario: Scenario, threads: int = 1, slots: int = 200) -> Work:
    playing = simulator(policy, scenario, _RUNS, seed=0, threads=threads)
    return lambda: playing.run(slots).slots * _RUNS * scenario.num_users


def thread_works() -> tuple[Work, Work]:
    """The workers start in the first round, which is not timed. A board's scoring starts them once."""
    graph = _gru_policy()[1]
    return _work(graph, graph.scenario, 2, 8000), _work(graph, graph.scenario, 1, 2000)


def gru_works() -> tuple[Work, Work]:
    """Both on one thread."""
    torch.set_num_threads(1)
    module, graph = _gru_policy()
    scenario = graph.scenario
    width = module.cell.input_size
    offsets = np.cumsum([0, *observation_sizes(scenario, 0)[:-1]])
    actions = torch.tensor([[0.0, power] for power in power_levels(scenario, None)])

    class Agent:
        def __init__(self, scenario: Scenario, user: int) -> None:
            self.state: Any = None

        @torch.no_grad()
        def act_batch(self, observations: Array) -> Array:
            features = torch.zeros(len(observations), width).scatter_(1, torch.from_numpy(observations + offsets), 1.0)
            logits, self.state = module(features, self.state)
            return actions[torch.multinomial(logits.softmax(-1), 1)[:, 0]].numpy()

    return _work(graph, scenario), _work(Agent, scenario)
