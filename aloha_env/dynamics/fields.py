"""The values of an observation and of an action: their columns and names, their spaces, and their checks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from numpy.typing import ArrayLike

from aloha_env.errors import AlohaError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User
from aloha_env.support.arrays import Array, IntArray

OBSERVATION_WIDTH = 5
ACTION_WIDTH = 2
QUEUE, PREVIOUS_STATE, PREVIOUS_THRESHOLD, FEEDBACK, STATE = range(OBSERVATION_WIDTH)
THRESHOLD, POWER = range(ACTION_WIDTH)
IDLE, ACK, COLLISION = range(3)
NO_COLUMN = -1
ROUNDING = 1e-5  # how far outside its space an action may lie and still be clipped


class Field(NamedTuple):
    name: str
    member: str
    """Of `UserState`, which holds its value."""
    size: Callable[[Scenario, User], float]
    """In an observation, how many values it takes. In an action, its highest value."""
    is_used: Callable[[Scenario], bool] = lambda scenario: True


def _states(scenario: Scenario, user: User) -> int:
    return user.channel.num_states


def _has_bands(scenario: Scenario) -> bool:
    return scenario.bands > 1


def _has_long_packets(scenario: Scenario) -> bool:
    return scenario.longest_packet > 1


def _agents_have(key: str) -> Callable[[Scenario], bool]:
    return lambda scenario: scenario.gives_up and any(getattr(each, key) for each in scenario.kinds if not each.legacy)


OF_GIVING_UP = ("gave_up", "slots_left")
"""The last fields. A policy that was made without them can play on, and ignore them."""
_OBSERVED = (
    Field("queue", "queue", lambda scenario, user: scenario.buffer_size + 1),
    Field("previous_state", "previous_state", _states),
    Field("previous_threshold", "previous_threshold", lambda scenario, user: user.channel.num_states + 1),
    Field("feedback", "heard", lambda scenario, user: 3),
    Field("state", "state", _states),
    Field("previous_band", "band", lambda scenario, user: scenario.bands, _has_bands),
    Field("on_air", "on_air", lambda scenario, user: scenario.longest_packet, _has_long_packets),
    Field("gave_up", "gave_up", lambda scenario, user: 2, _agents_have("retry_limit")),
    Field(
        "slots_left",
        "slots_left",
        lambda scenario, user: (user.deadline_slots or 0) + 1,
        _agents_have("deadline_slots"),
    ),
)
_CHOSEN = (
    Field("threshold", "threshold", _states),
    Field("power", "power", lambda scenario, user: scenario.peak_power),
    Field("band", "band", lambda scenario, user: scenario.bands, _has_bands),
)


class Fields(tuple[Field, ...]):
    """Those of one scenario, in the order of their columns."""

    @property
    def names(self) -> list[str]:
        return [field.name for field in self]

    def column(self, name: str) -> int:
        """`NO_COLUMN` if the scenario has no such field."""
        return self.names.index(name) if name in self.names else NO_COLUMN

    def sizes(self, scenario: Scenario, user: int) -> tuple[float, ...]:
        return tuple(field.size(scenario, scenario.users[user]) for field in self)


def observation_fields(scenario: Scenario) -> Fields:
    return Fields(field for field in _OBSERVED if field.is_used(scenario))


def action_fields(scenario: Scenario) -> Fields:
    return Fields(field for field in _CHOSEN if field.is_used(scenario))


def in_words(count: int) -> str:
    return ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine")[count - 1]


def agent_names(scenario: Scenario) -> list[str]:
    return [f"user_{user}" for user in scenario.agents]


def observation_sizes(scenario: Scenario, user: int) -> tuple[int, ...]:
    """How many values each field of an observation takes."""
    return tuple(map(int, observation_fields(scenario).sizes(scenario, user)))


def all_observations(scenario: Scenario, user: int) -> IntArray:
    """Every observation of a user, shaped (J, J + 1, 3, N + 1, J, 5) as a table's rows are."""
    grid = np.indices(observation_sizes(scenario, user))
    return np.ascontiguousarray(grid.transpose(2, 3, 4, 1, 5, 0))


def checked_observations(observations: ArrayLike, sizes: tuple[int, ...]) -> IntArray:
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


def in_range(value: float | Array, high: float | Array) -> Any:
    """Whether part of an action lies in [0, high], give or take rounding. NaN does not."""
    return (value >= -ROUNDING) & (value <= high * (1.0 + ROUNDING))


def tensor_error(what: str, value: object) -> AlohaError | None:
    """The error for a torch tensor that NumPy may not read, or a list that holds one."""
    if isinstance(value, list | tuple):
        return next(filter(None, (tensor_error(what, item) for item in value)), None)
    if getattr(value, "requires_grad", False) or getattr(getattr(value, "device", None), "type", "cpu") != "cpu":
        return AlohaError(f"{what} is a tensor with a gradient, or on another device. Call .detach().cpu() on it.")
    return None


def action_form(scenario: Scenario) -> str:
    names = action_fields(scenario).names
    return f"{in_words(len(names))} numbers, ({', '.join(names)})"


def action_error(scenario: Scenario, user: int, action: ArrayLike, where: str = "") -> AlohaError | None:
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
