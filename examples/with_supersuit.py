"""The usual PettingZoo route to Stable-Baselines3. `AlohaVecEnv` is faster and avoids the faults noted here."""

import supersuit
from stable_baselines3 import PPO

from aloha_env import aloha_v0, wrappers

env = aloha_v0.parallel_env(scenario="symmetric-5-fast", max_cycles=200)
env = wrappers.dense_reward(wrappers.one_hot_observations(wrappers.discrete_actions(env)))
env = supersuit.pettingzoo_env_to_vec_env_v1(env)
env = supersuit.concat_vec_envs_v1(env, 4, base_class="stable_baselines3")

# With SuperSuit 3.11, PPO(seed=...) fails, truncation is taken for termination, and VecNormalize misreads the dones.
model = PPO("MlpPolicy", env, n_steps=128, batch_size=512, gamma=0.9).learn(10_000)
print(f"Trained for {model.num_timesteps} agent-steps.")
