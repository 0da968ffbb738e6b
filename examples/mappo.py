"""MAPPO in plain torch, from the first import to a leaderboard entry. It takes about a minute."""

import torch
from torch import nn

from aloha_env import aloha_v0, save_policy, wrappers
from aloha_env.benchmark import LearningCurve, leaderboard
from aloha_env.policies import as_policy, scale_to_budget

SCENARIO = "come-and-go"
NETWORKS = 128
HORIZON = 8
UPDATES = 240
DISCOUNT = 0.95  # for the time of one packet
TRACE = 0.7
CLIP = 0.2
REWARD_SCALE = 0.01
torch.manual_seed(0)
torch.set_num_threads(1)

# Users see exact counts of their past, and a step lasts until one of them has a decision.
env = wrappers.ready_to_learn(aloha_v0.vector_env(NETWORKS, SCENARIO, max_cycles=10**9), "raw", features=True)
env = wrappers.skip_to_decisions(env)


def network(outputs):
    inputs = env.observation_spaces[0].shape[0]
    return nn.Sequential(nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, outputs))


# All users share the actor. The critic adds up a term for each user who decides, so it sees them all.
actor = network(env.action_spaces[0].n)
actor[-1].bias.data[1:] = -2.5  # users who start by sending half of the time only jam each other
critic = network(1)
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], 3e-3)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, UPDATES)
curve = LearningCurve("mappo-curve.json", "MAPPO", SCENARIO, seed=0)


def values_of(seen, mask):
    """`seen` has a row for each user that the (networks, agents) mask holds."""
    return torch.zeros(mask.shape).masked_scatter(mask, critic(seen)).sum(dim=1)


def deciders(observations):
    mask = torch.tensor(env.deciding)
    return torch.from_numpy(observations)[mask], mask


@torch.no_grad()
def collect(observations):
    """Also returns the agent-steps that it took."""
    steps = []
    outcomes = []
    for _ in range(HORIZON):
        seen, mask = deciders(observations)
        distribution = torch.distributions.Categorical(logits=actor(seen))
        actions = distribution.sample()
        joint = torch.zeros(mask.shape, dtype=torch.long).masked_scatter(mask, actions)  # the others wait
        observations, rewards, _, _, infos = env.step(joint.numpy())
        steps.append((seen, mask, actions, distribution.log_prob(actions)))
        outcomes.append((values_of(seen, mask), torch.tensor(rewards[:, 0]), torch.tensor(infos["slots"])))
    next_values = values_of(*deciders(observations))
    advantages = torch.zeros(NETWORKS)
    batch = []
    for step, (values, team_rewards, slots) in reversed(list(zip(steps, outcomes, strict=True))):
        discounts = DISCOUNT ** (slots / env.scenario.turn_slots)
        advantages = REWARD_SCALE * team_rewards.float() + discounts * (next_values + TRACE * advantages) - values
        batch.append((*step, advantages, advantages + values))
        next_values = values
    return observations, batch, int(sum(slots for *_, slots in outcomes).numpy() @ env.present.sum(axis=1))


def improve(batch):
    for index in torch.randperm(HORIZON):
        seen, mask, actions, log_probabilities, advantages, returns = batch[index]
        distribution = torch.distributions.Categorical(logits=actor(seen))
        ratio = (distribution.log_prob(actions) - log_probabilities).exp()
        advantages = ((advantages - advantages.mean()) / (advantages.std() + 1e-8)).repeat_interleave(mask.sum(dim=1))
        gain = torch.min(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages).mean()
        loss = -gain - 0.002 * distribution.entropy().mean() + 0.5 * (values_of(seen, mask) - returns).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    schedule.step()


observations, _ = env.reset(seed=0)
agent_steps = 0
for update in range(1, UPDATES + 1):
    observations, batch, played = collect(observations)
    improve(batch)
    agent_steps += played
    if update % 120 == 0:
        curve.add(agent_steps, as_policy(actor, env))

save_policy(scale_to_budget(as_policy(actor, env, output="logits")), "mappo.npz")
board = leaderboard.Board("board")
leaderboard.add(board, "my MAPPO", ["mappo.npz"], mode="replace", agent_steps=agent_steps, shaped_reward=False)
row = next(row for row in leaderboard.standings(board)[SCENARIO]["rows"] if row["name"] == "my MAPPO")
print(f"Rank {row['rank']}, with a ratio of {row['ratio']['value']:.2f}.")
