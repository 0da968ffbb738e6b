"""The environment and the Stable-Baselines3 model that a recipe describes."""

import math
import warnings
from dataclasses import fields
from typing import Any

import torch
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm

from aloha_env import aloha_v0
from aloha_env.envs.draws import typical_total
from aloha_env.errors import AlohaError, unknown
from aloha_env.policies import power_only
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.variants import with_short_turns
from aloha_env.training.sb3.decisions import DecisionPPO
from aloha_env.training.sb3.vec_env import AlohaVecEnv
from aloha_env.training.trainers.queue_baseline import QueueBaselineBuffer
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
    first_rate = settings.pop("learning_rate")
    if recipe.queue_baseline:
        settings |= {
            "rollout_buffer_class": QueueBaselineBuffer,
            "rollout_buffer_kwargs": {"env": env},
        }
    network: dict[str, Any] = {"net_arch": list(recipe.hidden), "activation_fn": torch.nn.ReLU}
    if recipe.features:
        settings |= {"episode_slots": recipe.episode, "centres": recipe.reward == "dense"}
        network["optimizer_kwargs"] = {"eps": 1e-5, "fused": True}
    algorithm: Any = DecisionPPO if recipe.features else ALGORITHMS[recipe.algorithm]
    try:
        with warnings.catch_warnings():
            # Rollouts grow with the number of users, so the last mini-batch is often shorter. That does no harm.
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            model = algorithm(
                "MlpPolicy",
                env,
                learning_rate=lambda remaining: first_rate * max(remaining, 0.0),
                policy_kwargs=network,
                seed=seed,
                device="cpu",
                **settings,
            )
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
