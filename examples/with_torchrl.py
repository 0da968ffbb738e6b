"""Collect with TorchRL across episode ends, and take a policy-gradient step. Needs `pip install torchrl`."""

import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import PettingZooWrapper, check_env_specs
from torchrl.modules import ProbabilisticActor

from aloha_env import aloha_v0, wrappers

parallel = aloha_v0.parallel_env(scenario="symmetric-5-fast", max_cycles=100)
parallel = wrappers.dense_reward(wrappers.one_hot_observations(wrappers.discrete_actions(parallel)))
env = PettingZooWrapper(parallel, categorical_actions=True, seed=0)
check_env_specs(env)

network = torch.nn.Linear(parallel.observation_space("user_0").shape[0], parallel.action_space("user_0").n)
actor = ProbabilisticActor(
    TensorDictModule(network, in_keys=[("user", "observation")], out_keys=[("user", "logits")]),
    in_keys=[("user", "logits")],
    out_keys=[env.action_key],
    distribution_class=torch.distributions.Categorical,
    default_interaction_type="random",
)
with torch.no_grad():
    batch = env.rollout(350, actor, break_when_any_done=False)

log_probability = actor.get_dist(batch).log_prob(batch[env.action_key])
(-log_probability * batch["next", "user", "reward"].squeeze(-1)).mean().backward()
torch.optim.SGD(network.parameters(), lr=0.1).step()
print(f"Finished {batch['next', 'truncated'].sum()} episodes of {parallel.max_cycles} slots.")
