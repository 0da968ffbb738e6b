"""A fixed schedule in which busier users come round more often."""

import heapq
import math
from typing import Any

import numpy as np

from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol
from aloha_env.dynamics.layout import COLLISION
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray


def _shares(scenario: Scenario, exponent: float) -> FloatArray:
    """Each user gets its rate λ, and a part of the spare slots that grows as λ^exponent."""
    rates = np.where([user.traffic.has_rate for user in scenario.users], scenario.arrivals, 1.0)
    weights = (rates + 1e-12) ** exponent
    shares = scenario.arrivals + max(1 - scenario.load, 0.01) * weights / weights.sum()
    return shares / shares.sum()


def _turns(shares: FloatArray, lag: float) -> list[int]:
    """The user of each slot in a long frame: whoever is next due."""
    users = len(shares)
    turns = []
    due = sorted((((user + 0.5) / users + lag) % 1 / share, user) for user, share in enumerate(shares))
    for _ in range(users * max(math.ceil(4000 / users), 20)):
        time, user = due[0]
        heapq.heapreplace(due, (time + 1 / shares[user], user))
        turns.append(user)
    return turns


def _schedule(scenario: Scenario, settings: Settings) -> FloatArray:
    """Each slot's owner, and its deputy or -1."""
    shares = _shares(scenario, settings["exponent"])
    owners = _turns(shares, 0.0)
    deputies = _turns(shares, 0.5)
    lent = (scenario.arrivals / shares)[owners] < settings["lend"]
    return np.column_stack([owners, np.where(lent, deputies, -1)])


def _grid(scenario: Scenario) -> Grid:
    return {
        "exponent": [0.5, 0.35, 0.2] if np.ptp(scenario.arrivals) else 0.5,
        "lend": 0.0 if scenario.budget_can_bind else [0.0, 0.25, 0.35, 0.45, 0.55, 0.7],  # collisions cost power
        "borrow": [1, 2],
        "pause": [0, *(rounds * scenario.num_users for rounds in (1, 2, 3))],
    }


def _is_no_repeat(scenario: Scenario, settings: Settings) -> bool:
    return settings["lend"] > 0 or (settings["borrow"], settings["pause"]) == (1, 0)


@protocol(name="weighted-tdma", memory=1, settings=_grid, prepare=_schedule, worth_trying=_is_no_repeat)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """A user sends in its own slots. With `lend` = 0 that is all, and it needs no feedback.

    A user's share is its rate λ, and a part of the spare slots that grows as λ^`exponent`.
    An owner who needs less than the share `lend` of its slots has deputies. One sends too if `borrow` packets wait, but
    not for `pause` slots after a collision of its own.
    """
    if slot.sent and slot.heard == COLLISION:
        memory[0] = slot.now + settings.pause
    paused_until = memory[0]
    place = 2 * slot.now % len(slot.prepared)
    is_owner = slot.prepared[place] == slot.user
    is_deputy = slot.prepared[place + 1] == slot.user
    return is_owner or (is_deputy and slot.queue >= settings.borrow and slot.now >= paused_until)


weighted_tdma = rule.tuned
