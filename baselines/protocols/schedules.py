"""Protocols that never collide: polling, common-information multiple access, and a schedule weighted by the rates."""

import heapq
import math
from typing import Any

import numpy as np

from aloha_env.agents.protocols.decisions import Broadcast, Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol
from aloha_env.dynamics.fields import ACK, COLLISION, IDLE
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray


@protocol(name="polling", memory=1, feedback="exact")
def _polling(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """A user keeps the channel until a slot is idle, and then the next one has it."""
    if slot.heard == IDLE:
        memory[0] = memory[0] + 1 if memory[0] + 1 < slot.users else 0
    return memory[0] == slot.user


polling = _polling.tuned


def _listen(broadcast: Broadcast, common: FloatArray, settings: Any) -> None:
    """`common` holds whose slot it is, and then each bound less the number of slots so far."""
    bounds = common[1:]
    last_sender = int(common[0])
    if broadcast.now > 0 and broadcast.heard == IDLE:
        bounds[last_sender] = 1.0 - broadcast.now  # a bound of 1
    elif broadcast.now > 0 and broadcast.heard == ACK:
        bounds[last_sender] -= 1  # so that it stays, while the others grow
    common[0] = bounds.argmax()


@protocol(name="cima", feedback="exact", listen=_listen, common=lambda scenario: 1 + scenario.num_users)
def _cima(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """All keep the same upper bound on each queue, and the user with the largest has the slot."""
    return slot.common[0] == slot.user


cima = _cima.tuned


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
def _weighted_tdma(slot: Slot, memory: FloatArray, settings: Any) -> bool:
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


weighted_tdma = _weighted_tdma.tuned
