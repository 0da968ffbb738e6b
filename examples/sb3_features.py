"""Stable-Baselines3's PPO on the counts that our evolved cells get, against the hand-made protocol `reservation`."""

import sys

from stable_baselines3 import PPO

from aloha_env import aloha_v0, save_policy, wrappers
from aloha_env.benchmark import evaluate
from aloha_env.policies import as_policy
from aloha_env.training import AlohaVecEnv

steps = int(sys.argv[1]) if sys.argv[1:] else 6_000_000
env = wrappers.ready_to_learn(aloha_v0.vector_env(64, "come-and-go", max_cycles=500), features=True)
model = PPO("MlpPolicy", AlohaVecEnv(env), 2e-3, n_steps=32, batch_size=2048, n_epochs=2, gamma=0.95, seed=0)
policy = as_policy(model.learn(steps))
save_policy(policy, "policy.npz")

for name, each in (("PPO", policy), ("reservation", "reservation")):
    print(f"{name}: {evaluate(each, 'come-and-go', runs=256).ratio}")
