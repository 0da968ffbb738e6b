"""An adjustment of any policy's actions that brings it onto the power budget."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aloha_env.errors import AlohaError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User
from aloha_env.support.arrays import Array, FloatArray, IntArray


def _admission(user: User, share: float) -> FloatArray:
    """(J,): the probability of going ahead in each state, so that it happens in the best `share` of the slots."""
    if share >= 1:
        return np.ones(user.channel.num_states)
    return np.clip((share - user.channel.tail[1:]) / user.channel.stationary, 0.0, 1.0)


@dataclass(frozen=True, eq=False)
class PowerControl:
    """`scale` multiplies each user's powers, up to the peak.

    A fixed packet is lost if its power is scaled down. So with a `share`, attempts use at most the power that
    delivers, and those outside that share of the best slots are withheld. Both arrays are (K,).
    """

    scale: FloatArray
    share: FloatArray | None = None

    def check(self, users: int) -> None:
        for knobs in (self.scale, self.share):
            if knobs is not None and (knobs.shape != (users,) or not (np.isfinite(knobs) & (knobs >= 0)).all()):
                raise AlohaError("Each user needs a finite power scale that is not negative.")

    @property
    def columns(self) -> list[FloatArray]:
        """Users are controlled alike if they agree in all of these."""
        return [self.scale] if self.share is None else [self.scale, self.share]

    def file_arrays(self) -> dict[str, Array]:
        return {f"power_{name}": values for name, values in vars(self).items() if values is not None}

    def then(self, later: "PowerControl | None") -> "PowerControl":
        if later is None:
            return self
        shares = [control.share for control in (self, later) if control.share is not None]
        return PowerControl(self.scale * later.scale, np.min(shares, axis=0) if shares else None)

    def of_users(self, users: IntArray) -> "PowerControl":
        return PowerControl(self.scale[users], None if self.share is None else self.share[users])

    def limits(self, scenario: Scenario, users: Array) -> "PowerLimits":
        """What it comes to for these users."""
        states = max(scenario.users[user].channel.num_states for user in users)
        highest = np.full((len(users), states), scenario.peak_power)
        admitted = np.ones((len(users), states))
        if self.share is not None and scenario.has_fixed_packets:
            for row, index in enumerate(users):
                user = scenario.users[index]
                highest[row, : user.channel.num_states] = np.minimum(scenario.least_power(user), scenario.peak_power)
                admitted[row, : user.channel.num_states] = _admission(user, self.share[index])
        return PowerLimits(self.scale[users], highest, admitted)


class PowerLimits(NamedTuple):
    """A `PowerControl` as tables, with a row for each of some users. Every kind of policy applies these."""

    scale: FloatArray
    """(rows,)."""
    highest: FloatArray
    """(rows, largest J): the most power in each channel state."""
    admission: FloatArray
    """(rows, largest J): the probability that an attempt goes ahead."""


def controlled_power(limits: PowerLimits, row: Any, state: Any, power: Any) -> Any:
    """The last three broadcast."""
    return np.minimum(power * limits.scale[row], limits.highest[row, state])


def is_admitted(limits: PowerLimits, row: Any, state: Any, draw: Any) -> Any:
    """For a uniform `draw`. An attempt that is not admitted is withheld."""
    return draw < limits.admission[row, state]
