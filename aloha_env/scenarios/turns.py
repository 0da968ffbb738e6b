"""The way in which a cell or an actor cuts time into turns."""

import math
from typing import NamedTuple

from aloha_env.scenarios.scenario import Scenario


class TurnRule(NamedTuple):
    """How a policy counts turns. It keeps to that on any network, as its exported code would."""

    by_clock: bool
    """Whether a turn is a packet's time on its clock, or else runs from one chance to start until the next."""
    by_acks: bool
    """Whether each ACK sets that clock."""
    agents: int
    """How many it takes there to be, for a round robin and for its share of the power."""

    @classmethod
    def of(cls, scenario: Scenario) -> "TurnRule":
        return cls(scenario.common_turn > 1, scenario.keeps_time_by_acks, scenario.num_agents)

    def common_turn(self, scenario: Scenario) -> int:
        return scenario.turn_slots if self.by_clock else 1

    def round_slots(self, scenario: Scenario) -> int:
        return math.ceil(self.agents / scenario.bands)


def moved_rule(kept: TurnRule | None, home: Scenario, scenario: Scenario) -> TurnRule | None:
    """For a policy that moves from `home`. None stands for the rule of the scenario that a policy is on."""
    rule = kept or TurnRule.of(home)
    return None if rule == TurnRule.of(scenario) else rule
