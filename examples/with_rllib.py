"""PPO in RLlib with one shared policy, and its score. Needs `pip install "ray[rllib]" torch`."""

import torch

from aloha_env import aloha_v0, wrappers
from aloha_env.benchmark import evaluate
from aloha_env.benchmark.executors import ray_session
from aloha_env.policies import as_policy


def make_env():
    return wrappers.ready_to_learn(aloha_v0.parallel_env("churn", max_cycles=100))


with ray_session():  # on 127.0.0.1, with no dashboard and no usage statistics
    from ray.rllib.algorithms.ppo import PPOConfig
    from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
    from ray.tune import register_env

    register_env("aloha", lambda config: ParallelPettingZooEnv(wrappers.keep_absent_agents(make_env())))
    config = (
        PPOConfig()
        .environment("aloha")
        .env_runners(num_env_runners=0)
        .multi_agent(policies={"shared"}, policy_mapping_fn=lambda agent, *_, **__: "shared")
        .training(gamma=0.5, lr=0.003, train_batch_size_per_learner=500, minibatch_size=500, num_epochs=3)
    )
    algorithm = config.build_algo()
    for _ in range(10):
        result = algorithm.train()["env_runners"]
    module = algorithm.get_module("shared")
    algorithm.stop()


def logits(observations):
    return module.forward_inference({"obs": torch.tensor(observations)})["action_dist_inputs"].detach().numpy()


print(f"Episodes lasted {result['episode_len_mean']:.0f} slots.")
score = evaluate(as_policy(logits, make_env()), effort=0.2)
print(f"Ratio to the optimum: {score.ratio}")
