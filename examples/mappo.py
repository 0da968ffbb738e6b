"""MAPPO in plain torch, from the first import to a leaderboard entry. It takes about a minute."""

import torch
from torch import nn

from aloha_env import aloha_v0, save_policy, wrappers
from aloha_env.benchmark import LearningCurve, leaderboard
from aloha_env.policies import as_policy, scale_to_budget

SCENARIO = "symmetric-5-fast"
NETWORKS = 128
HORIZON = 32
UPDATES = 120
DISCOUNT = 0.9
TRACE = 0.7
CLIP = 0.2
torch.manual_seed(0)
torch.set_num_threads(1)

# Discrete actions, one-hot observations and state, a dense reward, and a price that steers power to the budget.
env = wrappers.ready_to_learn(aloha_v0.vector_env(NETWORKS, SCENARIO, max_cycles=10**9))


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 48), nn.ReLU(), nn.Linear(48, 48), nn.ReLU(), nn.Linear(48, outputs))


# All users share the actor, which sees one user's observation. The critic sees everybody's.
actor = network(env.observation_spaces[0].shape[0], env.action_spaces[0].n)
critic = network(env.state_space.shape[0], 1)
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], 3e-3)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, UPDATES)
curve = LearningCurve("mappo-curve.json", "MAPPO", SCENARIO, seed=0)


@torch.no_grad()
def collect(observations):
    steps = []
    rewards = []
    for _ in range(HORIZON):
        seen = torch.tensor(observations)
        state = torch.tensor(env.state())
        distribution = torch.distributions.Categorical(logits=actor(seen))
        actions = distribution.sample()
        observations, reward, *_ = env.step(actions.numpy())
        steps.append((seen, state, actions, distribution.log_prob(actions)))
        rewards.append(torch.tensor(reward[:, :1]).float())  # all users get the team's reward
    seen, states, actions, log_probabilities = map(torch.stack, zip(*steps, strict=True))
    values = critic(torch.cat([states, torch.tensor(env.state())[None]]))
    advantages = torch.zeros_like(values)
    for t in reversed(range(HORIZON)):
        advantages[t] = rewards[t] + DISCOUNT * (values[t + 1] + TRACE * advantages[t + 1]) - values[t]
    batch = (seen, states, actions, log_probabilities, advantages[:-1], (advantages + values)[:-1])
    return observations, [part.flatten(0, 1) for part in batch]


def improve(batch):
    for rows in torch.cat([torch.randperm(len(batch[0])) for _ in range(2)]).split(512):
        seen, states, actions, log_probabilities, advantages, returns = (part[rows] for part in batch)
        distribution = torch.distributions.Categorical(logits=actor(seen))
        ratio = (distribution.log_prob(actions) - log_probabilities).exp()
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        gain = torch.min(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages).mean()
        loss = -gain - 0.01 * distribution.entropy().mean() + 0.5 * (critic(states) - returns).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    schedule.step()


observations, _ = env.reset(seed=0)
for update in range(1, UPDATES + 1):
    observations, batch = collect(observations)
    improve(batch)
    agent_steps = update * HORIZON * NETWORKS * env.num_users
    if update % 20 == 0:
        curve.add(agent_steps, as_policy(actor, env))

save_policy(scale_to_budget(as_policy(actor, env, output="logits")), "mappo.npz")
board = leaderboard.Board("board")
leaderboard.add(board, "my MAPPO", ["mappo.npz"], mode="replace", agent_steps=agent_steps, shaped_reward=True)
row = next(row for row in leaderboard.standings(board)[SCENARIO]["rows"] if row["name"] == "my MAPPO")
print(f"Rank {row['rank']}, with a mean queue of {row['mean_queue']['value']:.3f}.")
