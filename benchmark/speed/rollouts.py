"""PPO rollouts through our `VecEnv` and through SuperSuit, for `aloha-env speed`."""

from collections.abc import Callable
from typing import Any

import supersuit
from stable_baselines3 import PPO

from aloha_env import aloha_v0
from aloha_env.training.sb3.vec_env import AlohaVecEnv

_NETWORKS = 64
_STEPS = 64


def _rollouts(env: Any) -> Callable[[], float]:
    model = PPO("MlpPolicy", env, n_steps=_STEPS, device="cpu")
    _, callback = model._setup_learn(10**12)

    def work() -> float:
        model.collect_rollouts(env, callback, model.rollout_buffer, _STEPS)
        return _STEPS * env.num_envs

    return work


def rollout_works() -> tuple[Callable[[], float], Callable[[], float]]:
    """The same model on the same 320 unwrapped agents, with no gradient steps."""
    ours = AlohaVecEnv(aloha_v0.vector_env(_NETWORKS))
    markov = supersuit.pettingzoo_env_to_vec_env_v1(aloha_v0.parallel_env())
    return _rollouts(ours), _rollouts(supersuit.concat_vec_envs_v1(markov, _NETWORKS, base_class="stable_baselines3"))
