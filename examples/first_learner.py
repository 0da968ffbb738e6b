"""PPO in plain torch with textbook settings beats the paper's policy, and enters a board. It takes about a minute.

Usage: python first_learner.py [SCENARIO [SEED]]
"""

import sys

import torch
from torch import nn
from torch.distributions import Categorical

from aloha_env import aloha_v0, save_policy, wrappers
from aloha_env.benchmark import evaluate, leaderboard
from aloha_env.policies import as_policy, scale_to_budget

SCENARIO = sys.argv[1] if sys.argv[1:] else "symmetric-5"
SEED = int(sys.argv[2]) if sys.argv[2:] else 0
AGENT_STEPS, NETWORKS, HORIZON, DISCOUNT, TRACE = 1_000_000, 4, 128, 0.99, 0.95
torch.manual_seed(SEED)
torch.set_num_threads(1)
env = wrappers.ready_to_learn(aloha_v0.vector_env(NETWORKS, SCENARIO))


def network(outputs):
    inputs = env.observation_spaces[0].shape[0]
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))


actor, critic = network(env.action_spaces[0].n), network(1)  # all users share both
weights = [*actor.parameters(), *critic.parameters()]
optimizer = torch.optim.Adam(weights, 0.00025, fused=True)


def improve(seen, actions, log_probabilities, advantages, returns):
    choice = Categorical(logits=actor(seen), validate_args=False)
    ratio = (choice.log_prob(actions) - log_probabilities).exp()
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = torch.min(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages).mean()
    loss = -gain - 0.01 * choice.entropy().mean() + 0.5 * (critic(seen)[:, 0] - returns).square().mean()
    optimizer.zero_grad()
    loss.backward()
    nn.utils.clip_grad_norm_(weights, 0.5)
    optimizer.step()


observations = torch.from_numpy(env.reset(seed=SEED)[0])  # (networks, users, features)
for _ in range(AGENT_STEPS // (HORIZON * NETWORKS * env.num_users)):
    with torch.no_grad():
        steps = []
        for _ in range(HORIZON):
            choice = Categorical(logits=actor(observations), validate_args=False)
            actions = choice.sample()
            following, rewards, *_ = env.step(actions.numpy())  # the task has no end, and the batch restarts by itself
            steps.append((observations, actions, choice.log_prob(actions), torch.from_numpy(rewards).float()))
            observations = torch.from_numpy(following)
        seen, actions, log_probabilities, rewards = map(torch.stack, zip(*steps, strict=True))
        values = critic(torch.cat([seen, observations[None]]))[..., 0]
        advantages = rewards + DISCOUNT * values[1:] - values[:-1]
        for step in reversed(range(HORIZON - 1)):
            advantages[step] += DISCOUNT * TRACE * advantages[step + 1]
    batch = [part.flatten(0, 2) for part in (seen, actions, log_probabilities, advantages, advantages + values[:-1])]
    for _ in range(4):
        for rows in torch.randperm(len(batch[0])).split(256):
            improve(*(part[rows] for part in batch))

policy = scale_to_budget(as_policy(actor, env))
mine, reference = evaluate(policy), evaluate("reference", SCENARIO)  # on the same fading and traffic
print(f"Mean queue: {mine.mean_queue}. Reference: {reference.mean_queue}. Difference: {mine.difference(reference)}")
save_policy(policy, "first.npz")
board = leaderboard.Board("board")
leaderboard.add(board, "my first PPO", ["first.npz"], mode="replace", agent_steps=AGENT_STEPS, shaped_reward=True)
row = next(row for row in leaderboard.standings(board)[SCENARIO]["rows"] if row["name"] == "my first PPO")
print(f"Rank {row['rank']}, with a score of {row['score']['value']:.2f}, where the reference has 0 and the bound 1.")
