"""A start for PPO: the network first learns to copy another policy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from aloha_env.agents.interface import Playable
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.baselines.names import PolicyLike, resolve_policy
from aloha_env.dynamics.layout import STATE
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray
from aloha_env.wrappers.actions import power_levels
from aloha_env.wrappers.teaching import Teacher

_SLOTS = 4000
# PPO learns only about actions that it tries, and tdma never tries another's slot. So it is copied briefly, and this
# share of K users' choices is left to chance.
_TDMA_SLOTS, _TDMA_CHANCE = 500, 0.4


def teacher_for(policy: PolicyLike, scenario: Scenario) -> Playable:
    """Raises for a policy that has no agents there."""
    teacher = resolve_policy(policy, scenario).fitted(scenario)
    if teacher.policy_class == "centralised":
        raise AlohaError("A central scheduler sees all users, so no agent can copy it. Imitate another policy.")
    return teacher


def imitate(model: Any, name: PolicyLike, scenario: Scenario, seed: int) -> None:
    """Play the teacher in the model's environment, and take one supervised step in each slot.

    The slots count as the model's steps.
    """
    teacher = teacher_for(name, scenario)
    slots = _TDMA_SLOTS if name == "tdma" else _SLOTS
    if isinstance(teacher, TablePolicy) and scenario.is_known:
        chance = (name == "tdma") * _TDMA_CHANCE / scenario.num_users
        losses = _table_losses(model, teacher, slots, seed, chance)
    else:
        losses = _sampled_losses(model, teacher, slots, seed)
    optimizer = torch.optim.Adam(model.policy.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, slots)
    for loss in losses:
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    model.num_timesteps += slots * model.n_envs


def _sampled_losses(model: Any, policy: Playable, slots: int, seed: int) -> Iterator[torch.Tensor]:
    """For each slot: how unlikely the model finds what the teacher did."""
    env = model.get_env().env
    features = env.reset(seed=seed)[0]
    teacher = Teacher(policy, env, seed)
    for slot in range(slots):
        actions = teacher.act()
        has_a_say = env.may_start
        if has_a_say.any():
            distribution = model.policy.get_distribution(torch.tensor(features[has_a_say]))
            yield -distribution.log_prob(torch.tensor(actions[has_a_say])).mean()
        features, _, _, _, infos = env.step(actions)
        if "final_obs" in infos:
            teacher.tell_of_misses()
            teacher = Teacher(policy, env, derive_seed(f"episode after slot {slot}", seed))
    teacher.tell_of_misses()


def _table_losses(model: Any, table: TablePolicy, slots: int, seed: int, chance: float) -> Iterator[torch.Tensor]:
    """A table tells the probability of each action, which teaches more than a sample does."""
    env = model.get_env().env
    agents = [table(table.scenario, user) for user in table.scenario.agents]
    for agent in agents:
        agent.reset(seed)
    features = env.reset(seed=seed)[0]
    for _ in range(slots):
        seen = env.raw_observations()
        distributions = [agent.distribution(seen[:, user]) for user, agent in enumerate(agents)]
        probability, threshold, power = (np.stack(part, axis=1) for part in zip(*distributions, strict=True))
        sending = probability * (seen[..., STATE, None] >= threshold) * (power > 0)
        distribution = _discrete_distribution(env.scenario, sending, power)
        with_chance = (1 - chance) * distribution + chance / distribution.shape[2]
        target = torch.tensor(with_chance, dtype=torch.float32).flatten(0, 1)
        logits = model.policy.get_distribution(torch.tensor(features).flatten(0, 1)).distribution.logits
        yield -(target * logits).sum(dim=1).mean()
        for user, agent in enumerate(agents):
            agent.act(seen[:, user])  # which moves its memory on
        features = env.step(torch.multinomial(target.clamp(min=0), 1).numpy().reshape(seen.shape[:2]))[0]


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
