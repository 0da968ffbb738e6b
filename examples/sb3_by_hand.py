"""Train with Stable-Baselines3 on our VecEnv, export the network as tables, and evaluate them."""

from stable_baselines3 import PPO

from aloha_env import aloha_v0, save_policy, wrappers
from aloha_env.benchmark import evaluate
from aloha_env.training import AlohaVecEnv, export_policy

env = aloha_v0.vector_env(num_envs=64, scenario="symmetric-5-fast", max_cycles=100_000)
env = wrappers.one_hot_observations(wrappers.discrete_actions(env))
env = wrappers.adaptive_power_price(wrappers.dense_reward(env), pool_identical=True)

model = PPO("MlpPolicy", AlohaVecEnv(env), 3e-3, n_steps=32, batch_size=1024, n_epochs=2, gamma=0.9, seed=0)
model.learn(500_000)

policy = export_policy(model, effort=0.1)
save_policy(policy, "policy.npz")
print(f"Mean queue: {evaluate(policy, effort=0.1).mean_queue}")
