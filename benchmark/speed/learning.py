"""Races that need torch: evolution beside PPO, rollouts beside SuperSuit, and a GRU as a graph beside Python."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO

from aloha_env import aloha_v0, wrappers
from aloha_env.benchmark.speed.races import Work
from aloha_env.dynamics.fields import observation_sizes
from aloha_env.policies import as_policy
from aloha_env.policies.learned.torch_actors import unvalidated
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.simulation import simulator
from aloha_env.support.arrays import Array
from aloha_env.support.workers import threads_limited
from aloha_env.training import load_recipe
from aloha_env.training.evolution.search import Search
from aloha_env.training.sb3.vec_env import AlohaVecEnv
from aloha_env.training.trainers.models import make_env, make_model
from aloha_env.wrappers.actions import power_levels

_NETWORKS = 64
_STEPS = 64
_UNITS = 32
_RUNS = 128  # as on the leaderboard


def ppo_work(scenario: Scenario) -> Work:
    """One rollout of the default recipe with its update, on one core as in `train`."""
    torch.set_num_threads(1)
    recipe = load_recipe("ppo", scenario)
    model = make_model(recipe, make_env(recipe, scenario), 0)

    def work() -> float:
        before = model.num_timesteps
        with unvalidated():
            model.learn(1, reset_num_timesteps=False)
        return model.num_timesteps - before

    return work


def learning_works() -> tuple[Work, Work]:
    """A generation of the search on one core, and PPO's work."""
    scenario = load_scenario()
    search = Search(scenario, load_recipe("evolve", scenario), seed=0)

    def evolve() -> float:
        before = search.steps
        with threads_limited(1):
            search.step()
        return search.steps - before

    return evolve, ppo_work(scenario)


def _rollouts(env: Any) -> Work:
    model = PPO("MlpPolicy", env, n_steps=_STEPS, device="cpu")
    _, callback = model._setup_learn(10**12)

    def work() -> float:
        model.collect_rollouts(env, callback, model.rollout_buffer, _STEPS)
        return _STEPS * env.num_envs

    return work


def rollout_works() -> tuple[Work, Work]:
    """The same model on the same 320 unwrapped agents, with no gradient steps."""
    import supersuit

    ours = AlohaVecEnv(aloha_v0.vector_env(_NETWORKS))
    markov = supersuit.pettingzoo_env_to_vec_env_v1(aloha_v0.parallel_env())
    return _rollouts(ours), _rollouts(supersuit.concat_vec_envs_v1(markov, _NETWORKS, base_class="stable_baselines3"))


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
