"""A start for PPO: the network first learns to copy a hand-made policy."""

from functools import partial
from typing import Any

import numpy as np
import torch

from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.baselines import tdma
from aloha_env.dynamics.layout import STATE
from aloha_env.errors import AlohaError
from aloha_env.policies import channel_holding
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray
from aloha_env.wrappers.actions import power_levels

# Each teacher, the slots for which it is copied, and the share of K users' choices that is left to chance. PPO learns
# only about actions that it tries, and tdma never tries another's slot.
_TEACHERS: dict[str, tuple[Any, int, float]] = {
    "channel-holding": (channel_holding, 4000, 0.0),
    "channel-holding-memory": (partial(channel_holding, memory=True), 4000, 0.0),
    "tdma": (tdma, 500, 0.4),
}


def imitate(model: Any, name: str, scenario: Scenario, seed: int) -> None:
    """Play the teacher in the model's environment, and take one supervised step in each slot.

    The slots count as the model's steps.
    """
    env = model.get_env().env
    (make, slots, chance) = _TEACHERS[name]
    teacher = make(scenario)
    chance = chance / scenario.num_users
    if not isinstance(teacher, TablePolicy):
        raise AlohaError(f"Only a table can be imitated, and on {scenario.name} {name} is none. Leave imitate empty.")
    agents = [teacher(scenario, user) for user in scenario.agents]
    for agent in agents:
        agent.reset(seed)
    optimizer = torch.optim.Adam(model.policy.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, slots)
    features = env.reset(seed=seed)[0]
    for _ in range(slots):
        seen = env.raw_observations()
        distributions = [agent.distribution(seen[:, user]) for user, agent in enumerate(agents)]
        probability, threshold, power = (np.stack(part, axis=1) for part in zip(*distributions, strict=True))
        distribution = _discrete_distribution(
            env.scenario, probability * (seen[..., STATE, None] >= threshold) * (power > 0), power
        )
        target = torch.tensor(
            (1 - chance) * distribution + chance / distribution.shape[2], dtype=torch.float32
        ).flatten(0, 1)
        logits = model.policy.get_distribution(torch.tensor(features).flatten(0, 1)).distribution.logits
        optimizer.zero_grad()
        (-(target * logits).sum(dim=1).mean()).backward()
        optimizer.step()
        schedule.step()
        for user, agent in enumerate(agents):
            agent.act(seen[:, user])  # which moves its memory on
        features = env.step(torch.multinomial(target.clamp(min=0), 1).numpy().reshape(seen.shape[:2]))[0]
    model.num_timesteps += slots * model.n_envs


def _discrete_distribution(scenario: Scenario, sending: FloatArray, power: FloatArray) -> FloatArray:
    """The probability of each discrete action, from those of the teacher's attempts, which are (networks, K, choices).

    A power between two levels is split between them.
    """
    if not scenario.has_fixed_packets:
        levels = np.log(power_levels(scenario)[1:])
        position = np.interp(np.log(np.maximum(power, 1e-30)), levels, np.arange(len(levels)))
        nearness = np.maximum(1 - np.abs(position[..., None] - np.arange(len(levels))), 0)
    else:
        nearness = np.ones(1)
    by_level = (sending[..., None] * nearness).sum(axis=2)
    return np.dstack([1 - by_level.sum(axis=2), by_level])
