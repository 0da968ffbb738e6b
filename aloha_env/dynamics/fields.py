"""The values of an observation and of an action, by name. Spaces, encodings and checks follow from these lists."""

from collections.abc import Callable
from typing import Any, NamedTuple

from aloha_env.dynamics.layout import NO_COLUMN
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User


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
    Field("on_air", "on_air", lambda scenario, user: scenario.packet_slots, lambda scenario: scenario.packet_slots > 1),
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

    def sizes(self, scenario: Scenario, user: int) -> tuple[Any, ...]:
        return tuple(field.size(scenario, scenario.users[user]) for field in self)


def observation_fields(scenario: Scenario) -> Fields:
    return Fields(field for field in _OBSERVED if field.is_used(scenario))


def action_fields(scenario: Scenario) -> Fields:
    return Fields(field for field in _CHOSEN if field.is_used(scenario))
