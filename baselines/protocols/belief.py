"""Access by what all users believe about each one's queue."""

import math
from typing import Any

import numpy as np

from aloha_env.agents.protocols.views import Broadcast, Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol
from aloha_env.dynamics.layout import ACK, IDLE
from aloha_env.errors import NotApplicableError
from aloha_env.scenarios.scenario import Scenario, User
from aloha_env.support.arrays import FloatArray

# A user has two hidden moods, off and on: its bursts if it has any, and otherwise its fades. This is prepared for each.
_TURNS_ON, _TURNS_OFF, _ARRIVES_OFF, _ARRIVES_ON, _SENDS_OFF, _SENDS_ON = range(_PREPARED := 6)
# What all keep about each user. From _LAW on lies the probability of each queue length, while off and while on.
_ENABLED, _ODDS, _CLAIM, _IN_USE, _LAW = range(5)
_RARE = 1e-4  # of a queue length that is not worth following
_DOUBT = 1e-6  # no evidence is taken as impossible


def _depth(scenario: Scenario) -> int:
    """How many queue lengths are told apart."""
    busiest = max(
        user.traffic.busiest(rate) or rate for user, rate in zip(scenario.users, scenario.arrivals, strict=True)
    )
    return 1 + min(scenario.buffer_size, 3 + math.ceil(100 * busiest), 24)


def _grid(scenario: Scenario) -> Grid:
    if not scenario.has_fixed_packets or scenario.has_saturated_users:
        raise NotApplicableError(f"belief does not apply to {scenario.name}: it needs fixed packets that come and go.")
    fades = scenario.budget_can_bind and any(kind.channel.num_states > 1 for kind in scenario.kinds)
    unequal = np.ptp(scenario.arrivals) > 0 or not scenario.has_bernoulli_traffic
    return {
        "odds": [1.0, 0.01, 0.5, 1.15, 1.3],
        "lean": [0.4, 0.25, 0.6, 0.7] if unequal else 0.0,
        "sharp": [0.0, 0.5] if np.ptp(scenario.arrivals) else 0.0,
        "faded": [0.0, 0.25, 0.4, 0.5] if fades else 0.0,
    }


def _about(user: User, rate: float, scenario: Scenario, settings: Settings) -> list[float]:
    channel = user.channel
    on = (channel.stationary.cumsum() - channel.stationary / 2 > settings["faded"]) & (
        scenario.delivering_power(user) > 0
    )
    usable = channel.stationary[on].sum()
    while_on, ending, starting = user.traffic.on_off(rate, scenario.slot_seconds) or (rate, 0.0, 1.0)
    if ending > 0 or on.all() or not on.any():
        return [starting, ending, 0.0, while_on, usable, usable]
    crossings = channel.stationary[on] @ channel.transitions[on][:, ~on].sum(axis=1)
    return [crossings / max(1 - usable, 1e-12), crossings / max(usable, 1e-12), rate, rate, 0.01, 0.99]


def _prepare(scenario: Scenario, settings: Settings) -> FloatArray:
    rates = scenario.arrivals[scenario.first_of_kind]
    kinds = [_about(kind, rate, scenario, settings) for kind, rate in zip(scenario.kinds, rates, strict=True)]
    return np.array(kinds)[scenario.kind_of_user]


def _weigh(law: FloatArray, about: FloatArray, if_silent: float, if_sent: float, leaves: bool) -> None:
    """Bayes' rule, from how likely the feedback is with this user silent, and with it sending."""
    for mood in range(2):
        sends = about[_SENDS_OFF + mood]
        law[mood] *= if_silent
        for place in range(2 + mood, len(law), 2):
            sent = law[place] * sends * if_sent
            law[place] *= (1 - sends) * if_silent
            law[place - 2 * leaves] += sent


def _advance(law: FloatArray, about: FloatArray) -> float:
    """Let a slot's arrivals and changes of mood act. Returns the probability that the user would send."""
    scale, from_below_off, from_below_on, would_send = 1 / law.sum(), 0.0, 0.0, 0.0
    for place in range(0, len(law), 2):
        off, on, has_room = law[place] * scale, law[place + 1] * scale, place + 2 < len(law)
        rising_off, rising_on = off * about[_ARRIVES_OFF] * has_room, on * about[_ARRIVES_ON] * has_room
        off, on = off - rising_off + from_below_off, on - rising_on + from_below_on
        turning = off * about[_TURNS_ON] - on * about[_TURNS_OFF]
        law[place], law[place + 1] = off - turning + 1e-30, on + turning + 1e-30
        would_send += (law[place] * about[_SENDS_OFF] + law[place + 1] * about[_SENDS_ON]) * (place > 0)
        from_below_off, from_below_on = rising_off, rising_on
    return min(max(would_send, _DOUBT), 1 - _DOUBT)


def _listen(broadcast: Broadcast, common: FloatArray, settings: Any) -> None:
    users, width = broadcast.users, len(common) // broadcast.users
    all_odds, nobody = 0.0, 1.0
    for row in range(0, len(common), width):
        if common[row + _ENABLED]:
            all_odds, nobody = all_odds + common[row + _ODDS], nobody / (1 + common[row + _ODDS])
    for user in range(users):
        own, about = common[width * user : width * (user + 1)], broadcast.prepared[_PREPARED * user :]
        law = own[_LAW : _LAW + int(own[_IN_USE]) + 4]  # lengths that are all but impossible cost no time
        others_odds, no_other = max(all_odds - own[_ODDS], 0.0), nobody * (1 + own[_ODDS])
        if broadcast.now == 0:
            law[0], law[1] = about[_TURNS_OFF], about[_TURNS_ON]
        elif own[_ENABLED] and broadcast.heard == IDLE:
            _weigh(law, about, 1.0, 0.0, False)
        elif own[_ENABLED] and broadcast.heard == ACK:
            _weigh(law, about, others_odds, 1.0, True)
        elif own[_ENABLED]:
            _weigh(law, about, max(1 - no_other * (1 + others_odds), 0.0) + 1e-20, max(1 - no_other, 1e-20), False)
        chance = _advance(law, about)
        own[_IN_USE] = max(len(law) - (2 if law[-2] + law[-1] > _RARE else 4 if law[-4] + law[-3] > _RARE else 6), 0)
        rate = about[_ARRIVES_OFF] + (about[_ARRIVES_ON] - about[_ARRIVES_OFF]) * law[1::2].sum()
        own[_ENABLED], own[_ODDS] = 0.0, chance / (1 - chance)
        own[_CLAIM] = chance / (1 - settings.sharp * chance) / (rate + 1e-12) ** settings.lean
    _enable(common, width, settings.odds)


def _enable(common: FloatArray, width: int, wanted_odds: float) -> None:
    """By falling claim, until the odds add up. Equal claims are frequent, and take one pass together."""
    best = np.inf
    while wanted_odds > 0 and best > 0:
        next_best = 0.0
        for row in range(0, len(common), width):
            if common[row + _CLAIM] < best:
                next_best = max(next_best, common[row + _CLAIM])
            elif common[row + _CLAIM] == best and wanted_odds > 0:
                common[row + _ENABLED], wanted_odds = 1.0, wanted_odds - common[row + _ODDS]
        best = next_best


@protocol(
    name="belief",
    settings=_grid,
    feedback="exact",
    prepare=_prepare,
    listen=_listen,
    common=lambda scenario: scenario.num_users * (_LAW + 2 * _depth(scenario)),
)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """All keep the same law of each user's queue, and enable those likeliest to send until their odds add up to `odds`.

    The order is that of p / (1 − `sharp`·p) / λ^`lean`, where λ is a user's rate as far as they know its bursts.
    A user is taken to stay silent in the worst share `faded` of its slots.
    """
    return slot.common[len(slot.common) // slot.users * slot.user + _ENABLED] > 0


belief = rule.tuned
