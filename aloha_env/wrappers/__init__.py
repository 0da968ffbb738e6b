"""Wrappers for learning. Each takes a parallel, batched or single-user environment, and returns the same kind."""

from aloha_env.wrappers.actions import discrete_actions, multi_discrete_actions, normalized_actions, send_or_wait
from aloha_env.wrappers.base import Transform, feature_names
from aloha_env.wrappers.forms import wrap
from aloha_env.wrappers.libraries import keep_absent_agents, masked_observations, sealed
from aloha_env.wrappers.observations import clock, encoded_state, features, history, one_hot_observations, user_id
from aloha_env.wrappers.presets import ready_to_learn
from aloha_env.wrappers.rewards import adaptive_power_price, dense_reward, episode_statistics
from aloha_env.wrappers.skipping import skip_to_decisions

__all__ = [
    "Transform",
    "adaptive_power_price",
    "clock",
    "dense_reward",
    "discrete_actions",
    "encoded_state",
    "episode_statistics",
    "feature_names",
    "features",
    "history",
    "keep_absent_agents",
    "masked_observations",
    "multi_discrete_actions",
    "normalized_actions",
    "one_hot_observations",
    "ready_to_learn",
    "sealed",
    "send_or_wait",
    "skip_to_decisions",
    "user_id",
    "wrap",
]
