"""Agents' names, and their observation and action spaces."""

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete

from aloha_env.arrays import IntArray
from aloha_env.scenario import Scenario


def agent_names(scenario: Scenario) -> list[str]:
    return [f"user_{user}" for user in range(scenario.num_users)]


def observation_sizes(scenario: Scenario, user: int) -> tuple[int, int, int, int, int]:
    """How many values each of (Q, H_prev, γ_prev, Z_prev, H) takes."""
    states = scenario.users[user].channel.num_states
    return scenario.buffer_size + 1, states, states + 1, 3, states


def all_observations(scenario: Scenario, user: int) -> IntArray:
    """Every observation of a user, shaped (J, J + 1, 3, N + 1, J, 5) as a table's rows are."""
    grid = np.indices(observation_sizes(scenario, user))
    return np.ascontiguousarray(grid.transpose(2, 3, 4, 1, 5, 0))


def observation_space(scenario: Scenario, user: int) -> MultiDiscrete:
    return MultiDiscrete(np.array(observation_sizes(scenario, user)))


def action_space(scenario: Scenario, user: int) -> Box:
    high = np.array([scenario.users[user].channel.num_states, scenario.peak_power], np.float32)
    return Box(np.zeros(2, np.float32), high)


def state_space(scenario: Scenario) -> Box:
    """The users' observations, end to end."""
    sizes = np.concatenate([observation_sizes(scenario, user) for user in range(scenario.num_users)])
    # With one channel state the lower and upper bounds would meet, which checkers take for a mistake.
    return Box(0, np.maximum(sizes - 1, 1).astype(np.float32), dtype=np.float32)
