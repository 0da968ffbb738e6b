"""What a built-in policy is meant for. A comparison runs it there by default, and elsewhere if it is named."""

from collections.abc import Callable
from typing import NamedTuple

from aloha_env.baselines.protocols.stored import stored_settings
from aloha_env.objectives import objective_of
from aloha_env.scenarios.scenario import Scenario


class Purpose(NamedTuple):
    words: str
    """They follow "It is meant for"."""
    fits: Callable[[Scenario], bool]


def _is_about_queues(scenario: Scenario) -> bool:
    """Those of a known, slotted network."""
    return objective_of(scenario).is_the_papers and scenario.is_known and scenario.is_slotted


def _needs_prompt_service(scenario: Scenario) -> bool:
    return not scenario.is_slotted or objective_of(scenario).keeps_waits or bool(scenario.device_keys)


ANY_NETWORK = Purpose("any network", lambda scenario: True)
EXPONENTIAL_PACKETS = Purpose("the paper's packets", lambda scenario: not scenario.has_fixed_packets)
FIXED_PACKETS = Purpose("fixed packets", lambda scenario: scenario.has_fixed_packets)
SHORT_QUEUES = Purpose("short queues in a known, slotted network", _is_about_queues)
QUEUES_OF_FIXED_PACKETS = Purpose(
    "short queues of fixed packets in a known network",
    lambda scenario: scenario.has_fixed_packets and objective_of(scenario).is_the_papers and scenario.is_known,
)
SHARING = Purpose("unknown networks, and other objectives than the queue", lambda each: not _is_about_queues(each))
FIXED_PACKETS = Purpose("fixed packets", lambda scenario: scenario.has_fixed_packets)
PROMPT_SERVICE = Purpose("long packets, carrier sense, short waits and real devices", _needs_prompt_service)
DEADLINES = Purpose("packets with deadlines", lambda scenario: "deadline_slots" in scenario.device_keys)
CENTRAL_CONTROL = Purpose("a scheduler that sees all users", lambda scenario: False)
LONG_SEARCH = Purpose("those who can wait for its long tuning", lambda scenario: False)


def where_stored(name: str) -> Purpose:
    """For a protocol with a long search, whose results come with the package for some tasks."""
    return LONG_SEARCH._replace(fits=lambda scenario: bool(stored_settings(name, scenario)))
