"""Access by what all users believe about each one's queue."""

import math
from typing import Any

import numpy as np

from aloha_env.agents.protocols.decisions import Broadcast, Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol
from aloha_env.dynamics.fields import ACK, IDLE
from aloha_env.errors import does_not_apply
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import records


class _Model:
    """What is prepared about a user. It has two hidden moods, off and on: its bursts, or else its fades."""

    turns_on: Real
    turns_off: Real
    arrives_off: Real
    arrives_on: Real
    sends_off: Real  # if it is enabled and has a packet
    sends_on: Real


class _Standing:
    """What all keep about a user. Its distribution follows: of each queue length in turn, while off and while on."""

    enabled: Real
    odds: Real  # that it would send
    claim: Real  # to be enabled
    in_use: Real  # how much of its distribution is worth following, beyond the first two lengths


_MODEL = record_type(_Model)
_STANDING = record_type(_Standing)
_FIELDS = field_count(_STANDING)
_RARE = 1e-4  # of a queue length that is not worth following
_DOUBT = 1e-6  # no evidence is taken as impossible


def _depth(scenario: Scenario) -> int:
    """How many queue lengths are told apart."""
    rates = zip(scenario.users, scenario.arrivals, strict=True)
    busiest = max(user.traffic.busiest(rate) or rate for user, rate in rates)
    return 1 + min(scenario.buffer_size, 3 + math.ceil(100 * busiest), 24)


def _grid(scenario: Scenario) -> Grid:
    if not scenario.has_fixed_packets or scenario.has_saturated_users:
        raise does_not_apply("belief", scenario, "it needs fixed packets that come and go")
    fades = scenario.budget_can_bind and any(kind.channel.num_states > 1 for kind in scenario.kinds)
    unequal = np.ptp(scenario.arrivals) > 0 or not scenario.has_bernoulli_traffic
    return {
        "odds": [1.0, 0.01, 0.5, 1.15, 1.3],
        "lean": [0.4, 0.25, 0.6, 0.7] if unequal else 0.0,
        "sharp": [0.0, 0.5] if np.ptp(scenario.arrivals) else 0.0,
        "faded": [0.0, 0.25, 0.4, 0.5] if fades else 0.0,
    }


def _about(user: User, rate: float, scenario: Scenario, settings: Settings) -> list[float]:
    """The fields of its `_Model`."""
    channel = user.channel
    rank_of_state = channel.stationary.cumsum() - channel.stationary / 2
    is_good = (rank_of_state > settings["faded"]) & (scenario.delivering_power(user) > 0)
    usable = channel.stationary[is_good].sum()
    while_on, ending, starting = user.traffic.on_off(rate, scenario.slot_seconds) or (rate, 0.0, 1.0)
    has_bursts = ending > 0
    if has_bursts or is_good.all() or not is_good.any():
        return [starting, ending, 0.0, while_on, usable, usable]
    crossings = channel.stationary[is_good] @ channel.transitions[is_good][:, ~is_good].sum(axis=1)
    return [crossings / max(1 - usable, 1e-12), crossings / max(usable, 1e-12), rate, rate, 0.01, 0.99]


def _prepare(scenario: Scenario, settings: Settings) -> FloatArray:
    rates = scenario.arrivals[scenario.first_of_kind]
    kinds = [_about(kind, rate, scenario, settings) for kind, rate in zip(scenario.kinds, rates, strict=True)]
    return np.array(kinds)[scenario.kind_of_user]


def _standing(common: FloatArray, start: int) -> Any:
    return records(common[start:], _STANDING)[0]


def _weigh(distribution: FloatArray, model: Any, if_silent: float, if_sent: float, leaves: bool) -> None:
    """Bayes' rule, from how likely the feedback is with this user silent, and with it sending."""
    for mood in range(2):
        sends = model.sends_on if mood else model.sends_off
        distribution[mood] *= if_silent  # with an empty queue
        for place in range(2 + mood, len(distribution), 2):
            sent = distribution[place] * sends * if_sent
            distribution[place] *= (1 - sends) * if_silent
            distribution[place - 2 if leaves else place] += sent


def _advance(distribution: FloatArray, model: Any) -> float:
    """Let a slot's arrivals and changes of mood act. Returns the probability that the user would send."""
    scale = 1 / distribution.sum()
    from_below_off = from_below_on = would_send = 0.0
    for place in range(0, len(distribution), 2):
        off = distribution[place] * scale
        on = distribution[place + 1] * scale
        has_room = place + 2 < len(distribution)
        rising_off = off * model.arrives_off * has_room
        rising_on = on * model.arrives_on * has_room
        off = off - rising_off + from_below_off
        on = on - rising_on + from_below_on
        turning_on = off * model.turns_on - on * model.turns_off
        distribution[place] = off - turning_on + 1e-30
        distribution[place + 1] = on + turning_on + 1e-30
        if place > 0:
            would_send += distribution[place] * model.sends_off + distribution[place + 1] * model.sends_on
        from_below_off = rising_off
        from_below_on = rising_on
    return min(max(would_send, _DOUBT), 1 - _DOUBT)


def _worth_following(distribution: FloatArray) -> int:
    """Lengths that are all but impossible cost no time. The part in use grows or shrinks by one length in a slot."""
    if distribution[-2] + distribution[-1] > _RARE:
        return len(distribution) - 2
    if distribution[-4] + distribution[-3] > _RARE:
        return len(distribution) - 4
    return max(len(distribution) - 6, 0)


def _listen(broadcast: Broadcast, common: FloatArray, settings: Any) -> None:
    width = len(common) // broadcast.users
    models = records(broadcast.prepared, _MODEL)
    all_odds = 0.0
    nobody_sends = 1.0
    for start in range(0, len(common), width):
        standing = _standing(common, start)
        if standing.enabled:
            all_odds += standing.odds
            nobody_sends /= 1 + standing.odds

    for user in range(broadcast.users):
        own = _standing(common, width * user)
        model = models[user]
        distribution = common[width * user + _FIELDS : width * (user + 1)][: int(own.in_use) + 4]
        others_odds = max(all_odds - own.odds, 0.0)
        no_other = nobody_sends * (1 + own.odds)
        if broadcast.now == 0:
            distribution[0] = model.turns_off
            distribution[1] = model.turns_on
        elif own.enabled and broadcast.heard == IDLE:
            _weigh(distribution, model, 1.0, 0.0, False)
        elif own.enabled and broadcast.heard == ACK:
            _weigh(distribution, model, others_odds, 1.0, True)
        elif own.enabled:
            two_others = max(1 - no_other * (1 + others_odds), 0.0) + 1e-20
            _weigh(distribution, model, two_others, max(1 - no_other, 1e-20), False)
        chance = _advance(distribution, model)
        rate = model.arrives_off + (model.arrives_on - model.arrives_off) * distribution[1::2].sum()
        own.in_use = _worth_following(distribution)
        own.enabled = 0.0
        own.odds = chance / (1 - chance)
        own.claim = chance / (1 - settings.sharp * chance) / (rate + 1e-12) ** settings.lean
    _enable(common, width, settings.odds)


def _enable(common: FloatArray, width: int, wanted_odds: float) -> None:
    """By falling claim, until the odds add up. Equal claims are frequent, and take one pass together."""
    best = np.inf
    while wanted_odds > 0 and best > 0:
        next_best = 0.0
        for start in range(0, len(common), width):
            standing = _standing(common, start)
            if standing.claim < best:
                next_best = max(next_best, standing.claim)
            elif standing.claim == best and wanted_odds > 0:
                standing.enabled = 1.0
                wanted_odds -= standing.odds
        best = next_best


@protocol(
    name="belief",
    settings=_grid,
    feedback="exact",
    prepare=_prepare,
    listen=_listen,
    common=lambda scenario: scenario.num_users * (_FIELDS + 2 * _depth(scenario)),
)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """All keep the same distribution of each user's queue, and enable those who are likeliest to send.

    They stop when the odds of sending add up to `odds`. The order is that of p / (1 − `sharp`·p) / λ^`lean`,
    where p is a user's probability of sending, and λ its rate as far as they know its bursts.
    A user is taken to stay silent in the worst share `faded` of its slots.
    """
    width = len(slot.common) // slot.users
    return _standing(slot.common, width * slot.user).enabled > 0


belief = rule.tuned
