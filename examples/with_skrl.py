"""IPPO in skrl, and its score. Needs `pip install skrl`."""

import torch
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.models.torch import CategoricalMixin, DeterministicMixin, Model
from skrl.multi_agents.torch.ippo import IPPO
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed

from aloha_env import aloha_v0, wrappers
from aloha_env.benchmark import evaluate
from aloha_env.policies import as_policy, scale_to_budget

set_seed(0)
ours = wrappers.ready_to_learn(aloha_v0.parallel_env("symmetric-5-fast"))
env = wrap_env(wrappers.sealed(ours))  # skrl reads the spaces from `unwrapped`


class Linear(Model):
    def __init__(self, agent, outputs):
        super().__init__(observation_space=env.observation_space(agent), action_space=env.action_space(agent))
        self.layer = torch.nn.Linear(self.num_observations, outputs)

    def compute(self, inputs, role):
        return self.layer(inputs["observations"]), {}


class Actor(CategoricalMixin, Linear):
    def __init__(self, agent):
        Linear.__init__(self, agent, env.action_space(agent).n)
        CategoricalMixin.__init__(self)


class Critic(DeterministicMixin, Linear):
    def __init__(self, agent):
        Linear.__init__(self, agent, 1)
        DeterministicMixin.__init__(self)


models = {agent: {"policy": Actor(agent), "value": Critic(agent)} for agent in env.possible_agents}
# skrl 2.1 refuses its own empty defaults for these.
WITH_ARGUMENTS = ("learning_rate_scheduler", "observation_preprocessor", "state_preprocessor", "value_preprocessor")
learner = IPPO(
    possible_agents=env.possible_agents,
    models=models,
    memories={agent: RandomMemory(memory_size=256, num_envs=1) for agent in env.possible_agents},
    observation_spaces=env.observation_spaces,
    state_spaces=env.state_spaces,
    action_spaces=env.action_spaces,
    cfg={
        "rollouts": 256,
        **{f"{part}_kwargs": {agent: {} for agent in models} for part in WITH_ARGUMENTS},
        "discount_factor": 0.5,
        "learning_rate": 1e-2,
        "experiment": {"write_interval": 0, "checkpoint_interval": 0},
    },
)
SequentialTrainer(
    env=env, agents=learner, cfg={"timesteps": 6000, "disable_progressbar": True, "headless": True}
).train()

policy = as_policy([own["policy"].layer for own in models.values()], ours)
print(f"Mean queue: {evaluate(scale_to_budget(policy, effort=0.1), effort=0.1).mean_queue}")
