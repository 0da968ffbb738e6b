"""PPO in RLlib with one shared policy. Needs `pip install "ray[rllib]" torch`."""

from aloha_env import aloha_v0, wrappers
from aloha_env.benchmark.executors import ray_session

with ray_session():  # on 127.0.0.1, with no dashboard and no usage statistics
    from ray.rllib.algorithms.ppo import PPOConfig
    from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
    from ray.tune import register_env

    def make_env(config):
        env = aloha_v0.parallel_env(scenario="symmetric-5-fast", max_cycles=100)
        env = wrappers.dense_reward(wrappers.one_hot_observations(wrappers.discrete_actions(env)))
        return ParallelPettingZooEnv(env)

    register_env("aloha", make_env)
    config = (
        PPOConfig()
        .environment("aloha")
        .env_runners(num_env_runners=0)
        .multi_agent(policies={"shared"}, policy_mapping_fn=lambda agent, *_, **__: "shared")
        .training(gamma=0.9, train_batch_size_per_learner=350, minibatch_size=250, num_epochs=2)
    )
    algorithm = config.build_algo()
    result = algorithm.train()["env_runners"]
    algorithm.stop()

print(f"Finished {result['num_episodes']:.0f} episodes of {result['episode_len_mean']:.0f} slots.")
