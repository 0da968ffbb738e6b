"""What a search adds to a candidate's loss for its power, since it will be scaled onto the budget afterwards."""

from typing import Any, NamedTuple

import numpy as np

from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario


class PowerPenalty(NamedTuple):
    slope: float
    """By how much the loss falls when the logarithm of the power rises by 1."""
    pull: float = 0.0
    """Of the square, which keeps a search near the budget."""

    def of(self, excess: Any, least: Any = -np.inf) -> Any:
        """`excess` is the logarithm of the power over the budget. Unspent power is credited down to `least`."""
        counted = np.maximum(excess, least)
        return self.slope * counted + self.pull * counted**2


def room_to_gain(scenario: Scenario, totals: Totals) -> float:
    """A factor on the penalty: power buys little where buffers are nearly full."""
    ceiling = objective_of(scenario).worst_figure(scenario.buffer_size) + 1
    return float(1 - totals.queue.mean() / totals.slots / ceiling)
