"""Agents' names, and their observation and action spaces."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete

from aloha_env.dynamics.fields import action_fields, observation_fields
from aloha_env.errors import AlohaError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, IntArray

ROUNDING = 1e-5  # how far outside its space an action may lie and still be clipped


def in_words(count: int) -> str:
    return ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine")[count - 1]


def agent_names(scenario: Scenario) -> list[str]:
    return [f"user_{user}" for user in scenario.agents]


def observation_sizes(scenario: Scenario, user: int) -> tuple[int, ...]:
    """How many values each field of an observation takes."""
    return observation_fields(scenario).sizes(scenario, user)


def all_observations(scenario: Scenario, user: int) -> IntArray:
    """Every observation of a user, shaped (J, J + 1, 3, N + 1, J, 5) as a table's rows are."""
    grid = np.indices(observation_sizes(scenario, user))
    return np.ascontiguousarray(grid.transpose(2, 3, 4, 1, 5, 0))


def checked_observations(observations: Any, sizes: tuple[int, ...]) -> IntArray:
    seen = np.asarray(observations)
    if seen.shape[-1:] != (len(sizes),) or seen.dtype.kind not in "iu" or ((seen < 0) | (seen >= sizes)).any():
        raise AlohaError(
            f"An observation is {in_words(len(sizes))} whole numbers below {sizes}, not {observations!r}. "
            "Pass this user's observation from the environment without wrappers."
        )
    return seen


def observation_space(scenario: Scenario, user: int) -> MultiDiscrete:
    return MultiDiscrete(np.array(observation_sizes(scenario, user)))


def action_space(scenario: Scenario, user: int) -> Box:
    high = np.array(action_fields(scenario).sizes(scenario, user), np.float32)
    return Box(np.zeros_like(high), high)


def state_space(scenario: Scenario) -> Box:
    """The agents' observations, end to end."""
    sizes = np.concatenate([observation_sizes(scenario, user) for user in scenario.agents])
    # With one channel state the lower and upper bounds would meet, which checkers take for a mistake.
    return Box(0, np.maximum(sizes - 1, 1).astype(np.float32), dtype=np.float32)


def in_range(value: Any, high: Any) -> Any:
    """Whether part of an action lies in [0, high], give or take rounding. NaN does not."""
    return (value >= -ROUNDING) & (value <= high * (1.0 + ROUNDING))


def tensor_error(what: str, value: Any) -> AlohaError | None:
    """The error for a torch tensor that NumPy may not read, or a list that holds one."""
    if isinstance(value, list | tuple):
        return next(filter(None, (tensor_error(what, item) for item in value)), None)
    if getattr(value, "requires_grad", False) or getattr(getattr(value, "device", None), "type", "cpu") != "cpu":
        return AlohaError(f"{what} is a tensor with a gradient, or on another device. Call .detach().cpu() on it.")
    return None


def action_form(scenario: Scenario) -> str:
    names = action_fields(scenario).names
    return f"{in_words(len(names))} numbers, ({', '.join(names)})"


def action_error(scenario: Scenario, user: int, action: Any, where: str = "") -> AlohaError | None:
    """What is wrong with one user's action, if anything."""
    try:
        values = np.asarray(action)
    except (ValueError, TypeError, RuntimeError):
        if error := tensor_error(f"The action of user_{user}{where}", action):
            return error
        values = np.empty(0)
    chosen = action_fields(scenario)
    if values.shape != (len(chosen),) or values.dtype.kind not in "biuf":
        return AlohaError(f"The action of user_{user}{where} must be {action_form(scenario)}, not {action!r}.")
    for name, value, high in zip(chosen.names, values.tolist(), chosen.sizes(scenario, user), strict=True):
        if not in_range(value, high):
            fault = "NaN" if np.isnan(value) else f"negative ({value:g})" if value < 0 else f"too high ({value:g})"
            return AlohaError(f"The {name} of user_{user}{where} is {fault}. It must lie in [0, {high:g}].")
    return None


def batch_error(scenario: Scenario, actions: Array, index: int) -> AlohaError:
    """What is wrong with the action at a flat `index` of a (networks, agents, ...) batch."""
    network, agent = divmod(index, scenario.num_agents)
    where = f" in network {network}" if len(actions) > 1 else ""
    return action_error(scenario, scenario.agents[agent], actions[network, agent], where) or AlohaError("Bad action.")
