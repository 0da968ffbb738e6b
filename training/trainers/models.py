"""The environment and the Stable-Baselines3 model that a recipe describes.

A user cannot see the others' queues, so its critic cannot predict the reward, and that error would drown the effect of
its action. A baseline may depend on anything but the action, so what is done here cuts the variance and leaves the aim.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import RolloutBuffer

from aloha_env import aloha_v0
from aloha_env.dynamics.fields import QUEUE
from aloha_env.envs.base import typical_total
from aloha_env.errors import AlohaError, unknown
from aloha_env.policies import power_only
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.variants import with_short_turns
from aloha_env.support.arrays import Array
from aloha_env.training.sb3.decisions import DecisionPPO
from aloha_env.training.sb3.vec_env import AlohaVecEnv
from aloha_env.training.trainers.recipes import Recipe
from aloha_env.wrappers.base import feature_names
from aloha_env.wrappers.presets import Preset
from aloha_env.wrappers.skipping import skip_to_decisions

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "a2c": A2C, "dqn": DQN}
_ENDLESS = 2**62
_HABIT = 1.0  # as a logit: about three times in four


def make_env(recipe: Recipe, scenario: Scenario) -> AlohaVecEnv:
    """By default one endless episode: a reset would empty queues that take thousands of slots to fill again."""
    if recipe.imitate == "tdma" and not (recipe.user_id and recipe.clock and recipe.clock % scenario.num_agents == 0):
        raise AlohaError(
            f"To imitate tdma a network must know whose turn it is. Set user_id=true, and clock={scenario.num_agents} "
            f"or a multiple."
        )
    if scenario.starts_cold and not recipe.episode:
        raise AlohaError(f"To train on {scenario}, set episode above 0.")
    networks = max(round(recipe.agents * 64 / typical_total(scenario, 64)), 1)
    scenario = with_short_turns(scenario) if recipe.whole_turns else scenario
    slots = _ENDLESS if recipe.features else recipe.episode or _ENDLESS  # `DecisionPPO` ends its episodes itself
    env = aloha_v0.vector_env(networks, scenario, max_cycles=slots, local_ratio=recipe.local_ratio)
    is_power_only = recipe.task == "power-only"
    preset = Preset(
        **recipe.model_dump(include={field.name for field in fields(Preset)} - {"features"}),
        features=tuple(recipe.features) or False,
        centre=False,  # these learners have a short horizon, or take the usual reward off by themselves
        previous_threshold=is_power_only,
        prices_power=recipe.price_step > 0,
        price_interval=32 * networks,
    )
    env = preset.around(power_only(env) if is_power_only else env)
    return AlohaVecEnv(skip_to_decisions(env) if recipe.features else env)


def make_model(recipe: Recipe, env: AlohaVecEnv, seed: int) -> BaseAlgorithm:
    """The learning rate falls linearly to zero."""
    settings: dict[str, Any] = dict(recipe.model)
    first_rate = settings["learning_rate"]
    settings["learning_rate"] = lambda remaining: first_rate * max(remaining, 0.0)
    if recipe.queue_baseline:
        settings |= {"rollout_buffer_class": QueueBaselineBuffer, "rollout_buffer_kwargs": {"env": env}}
    network: dict[str, Any] = {"net_arch": list(recipe.hidden), "activation_fn": torch.nn.ReLU}
    if recipe.features:
        settings |= {"episode_slots": recipe.episode, "centres": recipe.reward == "dense"}
        network["optimizer_kwargs"] = {"eps": 1e-5, "fused": True}
    algorithm: Any = DecisionPPO if recipe.features else ALGORITHMS[recipe.algorithm]
    try:
        with warnings.catch_warnings():
            # Rollouts grow with the number of users, so the last mini-batch is often shorter. That does no harm.
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            model = algorithm("MlpPolicy", env, policy_kwargs=network, seed=seed, device="cpu", **settings)
    except (AssertionError, TypeError, ValueError) as error:
        raise AlohaError(f"Stable-Baselines3 refused the training settings: {error}") from error
    if env.env.scenario.has_fixed_packets and recipe.algorithm != "dqn":
        # Users who start by sending half of the time jam each other, and then no action makes any difference.
        chances_in_a_turn = env.env.scenario.common_turn if recipe.features and not recipe.whole_turns else 1
        model.policy.action_net.bias.data[1:] = -math.log(chances_in_a_turn * (env.env.num_users / 2 + 1))
    if recipe.habit:
        _give_habit(model.policy, recipe, feature_names(env.env))
    return model


def _give_habit(policy: Any, recipe: Recipe, names: list[str]) -> None:
    """One unit of each layer carries the feature to the action that sends on the user's last band.

    Repeating a success pays only once the others do so too, so gradients alone find it late or never.
    """
    if recipe.habit not in names:
        raise unknown("feature for the habit", recipe.habit, names)
    bands = policy.action_net.out_features - 1
    on_bands = [names.index(f"band={band}") for band in range(bands) if bands > 1 and f"band={band}" in names]
    if min(recipe.hidden, default=0) < bands or len(on_bands) != bands * (bands > 1):
        raise AlohaError('A habit needs a hidden unit and a feature for each band. Add those, or set habit="".')
    first, *later = (layer for layer in policy.mlp_extractor.policy_net if isinstance(layer, torch.nn.Linear))
    units = list(range(bands))
    for layer in (first, *later):
        layer.weight.data[units] = 0.0
    first.weight.data[units, names.index(recipe.habit)] = 1.0
    if on_bands:
        first.weight.data[units, on_bands] = 1.0
        first.bias.data[units] = -1.0
    for layer in later:
        layer.weight.data[units, units] = 1.0
    policy.action_net.weight.data[1:][units, units] = _HABIT - policy.action_net.bias.data[1:]


class QueueBaselineBuffer(RolloutBuffer):
    """A rollout buffer that looks into `env`, an `AlohaVecEnv`.

    Values are the network's output plus what the present queues would cost if they never changed. The cost of chance
    arrivals is given back. A user without a packet has no choice in the actual system, so its advantage is exactly 0.
    """

    def __init__(self, *arguments: Any, env: Any, **settings: Any) -> None:
        self._env = env
        super().__init__(*arguments, **settings)

    def reset(self) -> None:
        super().reset()
        self._has_packet = np.zeros((self.buffer_size + 1, self.n_envs), bool)
        self._baselines = np.zeros((self.buffer_size + 1, self.n_envs), np.float32)
        self._chance_arrivals = np.zeros((self.buffer_size, self.n_envs), np.float32)
        self._episode: Any = None
        with suppress(RuntimeError):  # a new buffer comes before the environment's first reset
            self._note_queues(0)

    def add(self, *arguments: Any, **settings: Any) -> None:
        infos = self._env.last_infos
        if "final_obs" not in infos:
            room = self._queues < self._env.env.scenario.buffer_size
            self._chance_arrivals[self.pos] = self._worth((infos["arrival"] - self._rates) * room)
        super().add(*arguments, **settings)
        self._note_queues(self.pos)

    def _note_queues(self, step: int) -> None:
        env = self._env.env
        if self._episode is not env.networks:
            self._episode = env.networks
            self._present = env.present
            self._rates = np.zeros(self._present.shape)
            self._rates[self._present] = np.concatenate([each.arrivals[each.agents] for each in env.networks])
        self._queues = env.raw_observations()[..., QUEUE]
        self._has_packet[step], self._baselines[step] = self._env.flat(self._queues) > 0, self._worth(self._queues)

    def _worth(self, packets: Array) -> Array:
        """The return to each of the learner's environments if these (networks, agents) packets stayed for ever."""
        local = self._env.env.local_ratio
        team = packets.mean(axis=1, keepdims=True, where=self._present)
        return self._env.flat(local * packets + (1 - local) * team) / (self.gamma - 1)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Array) -> None:
        own = self.values
        baselines = self._baselines
        self.values = own + baselines[:-1]
        self.rewards -= self.gamma * self._chance_arrivals
        super().compute_returns_and_advantage(last_values.flatten() + torch.from_numpy(baselines[-1]), dones)
        self.values, self.returns = own, self.returns - baselines[:-1]
        if self._env.env.scenario.system == "actual":
            choosing = self._has_packet[:-1]
            self.advantages = (self.advantages - (self.advantages * choosing).sum() / max(choosing.sum(), 1)) * choosing
