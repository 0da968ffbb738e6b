"""What a user has been through, counted from its own observations. Each feature is a function of one count.

Learners' features, a cell's inputs and the exported C all follow from `COUNTS` and `count_chance`. The C is translated
from this code, so it uses only whole numbers, branches, loops and calls, and no `%` or `//` of a negative number.

A user's wait here is not that of its record: one who mishears an ACK cannot tell that its packet has left.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from aloha_env.dynamics.chances import (
    gave_up_since_chance,
    has_short_turns,
    heard_since_chance,
    sent_since_chance,
    update_chance,
)
from aloha_env.dynamics.fields import ACK, COLLISION, IDLE
from aloha_env.dynamics.state import Access, Listener
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.turns import TurnRule
from aloha_env.support.arrays import Array, Flag, FloatArray, Int, Long, Short
from aloha_env.support.compiled import inlined, unsigned

SUCCEEDED, FAILED, NO_PACKET = range(COLLISION + 1, COLLISION + 4)
OUTCOMES = {"ack": ACK, "collision": COLLISION, "succeeded": SUCCEEDED, "failed": FAILED, "no_packet": NO_PACKET}
LONGEST_QUEUE = 63
LONGEST_WAIT = 255
NOISE_LEVELS = 256
LONGEST_FRAME = 62
KEPT_TURNS = 128  # room for two frames and this turn
RECENT_OUTCOMES = 48
KEPT_OUTCOMES = 64
LONGEST_CYCLE = 63
MOST_DIFFERENCE = 4
LONGEST_RUN = 4
MOST_ROUND_ACKS = 9999
ROUND_GAP = 3  # so many idle turns end a round
NO_PLACE, SERVED, MISSED = range(3)  # the first values of the count `place`
MOST_SLOTS_LEFT = 63
MOST_TRIES = 7
LAST_PLACE = 63
BACKLOG = 4  # packets

# A cell adds up the counts of every tier up to the highest that it reads, and its last bits depend on their number.
# So a tier never changes once it is released, and a new count takes a new one.
FOR_LEARNERS, BASIC, FRAMES, CYCLES, SITUATIONS = range(-1, 4)
LAST_TIER = SITUATIONS


class Experience:
    """What a user keeps, to have its counts."""

    clock: Long  # the slot of its last observation, from 0 when it is switched on
    first_state: Int  # the count `channel` in its lowest state
    noise: Short  # whoever draws it sets it
    last_outcome: Int  # since its last chance: what it heard if it was silent, or else `SUCCEEDED` or `FAILED`
    has_packet: Flag  # at its last chance
    waited: Int  # chances with a packet and without a success
    until_turn: Int  # chances until a round robin comes to it
    until_poll: Int  # the same for a round robin that stands still while packets get through
    # Its last frames of turns. A turn has room for one packet.
    outcomes: Annotated[Array, (np.int8, KEPT_TURNS)]  # a ring, by the number of the turn
    turn: Long  # that of its last chance
    held: Int  # its successes in the last frame
    acks: Int  # the others'
    until_held: Int  # turns until the next one that comes a frame after a success, or else a whole frame
    # Its cycle runs from one success of its own to the next. Each chance is a turn here.
    recent: Annotated[Array, (np.int8, KEPT_OUTCOMES)]  # a ring of outcomes
    latest: Short  # where the last one lies
    turns_since: Short  # its last success
    acks_since: Short
    cycle_turns: Short  # in the cycle that this success ended
    cycle_acks: Short
    idle_run: Short
    failures: Short  # in a row
    round_acks: Short  # in this round so far
    place: Short  # from 1, among the successes of the last round, or else 0
    next_place: Short
    # Its head packet.
    tries: Short
    expiry: Long  # the slot at which it is too late, which tells it from the next one


class CountRules(NamedTuple):
    """What the counts need of a scenario, and of the policy that reads them."""

    access: Access
    is_slotted: bool
    round_slots: int
    common_turn: int
    frame: int  # in turns, or 0 if frames are not counted
    follows_acks: bool  # whether turns are cut by the user's `turn_clock`, and not by its plain one


@inlined
def take_in(own: Experience, user: Listener, rules: CountRules, sent: bool, rest_of_a_slot: Long) -> None:
    """Once in every slot, for a policy that has nothing but the user's observations."""
    had_a_choice = own.has_packet | (not user.may_start)  # or else its action leaves no trace
    user.previous_state = sent & had_a_choice
    user.previous_threshold = 1
    own.clock += 1
    if own.clock > 0 and not rules.is_slotted:
        update_chance(user, rules.access, rest_of_a_slot * user.previous_state, True)
    if user.may_start:
        count_chance(own, user, rules, LAST_TIER)


@inlined
def count_chance(own: Experience, user: Listener, rules: CountRules, tier: int) -> None:
    """Whenever the user may start, for the counts up to this tier."""
    had_packet = own.has_packet
    count_outcome(own, user, rules)
    if tier >= FRAMES and rules.frame:
        count_frames(own, turn_clock(own, user, rules), rules)
    if tier >= CYCLES:
        count_cycles(own, had_packet)
        count_tries(own, user, rules)


@inlined
def count_outcome(own: Experience, user: Listener, rules: CountRules) -> None:
    sent = sent_since_chance(user, rules.is_slotted)
    heard = heard_since_chance(user, rules.is_slotted)
    heard_ack = heard == ACK
    goes_on_waiting = (user.queue > 0) & (not (sent & heard_ack))
    own.last_outcome = FAILED - heard_ack if sent else heard
    own.waited = min(own.waited + own.has_packet, LONGEST_WAIT) * goes_on_waiting
    own.has_packet = user.queue > 0
    own.until_turn = counted_down(own.until_turn, True, rules.round_slots)
    own.until_poll = counted_down(own.until_poll, not heard_ack, rules.round_slots)


@inlined
def counted_down(count: int, moves: bool, period: int) -> int:
    lower = count - moves
    return lower if lower >= 0 else period - 1


@inlined
def turn_clock(own: Experience, user: Listener, rules: CountRules) -> Long:
    return user.turn_clock if rules.follows_acks else own.clock


@inlined
def count_frames(own: Experience, clock: Long, rules: CountRules) -> None:
    """The last outcome goes to the turn of the last chance."""
    if own.last_outcome != IDLE:
        own.outcomes[unsigned(own.turn % KEPT_TURNS)] = own.last_outcome
    turn = own.turn + 1 if rules.common_turn == 1 else clock // rules.common_turn + 1
    while own.turn < turn:
        next_turn(own, rules.frame)


@inlined
def next_turn(own: Experience, frame: int) -> None:
    newest = outcome_ago(own, 0)
    oldest = outcome_ago(own, frame)
    own.held += int(newest == SUCCEEDED) - int(oldest == SUCCEEDED)
    own.acks += int(newest == ACK) - int(oldest == ACK)
    own.turn += 1
    own.outcomes[unsigned(own.turn % KEPT_TURNS)] = IDLE if own.has_packet else NO_PACKET
    if own.until_held > 1 and own.until_held < frame:
        own.until_held -= 1
    else:
        own.until_held = turns_until_held(own, frame) if own.held else frame


@inlined
def outcome_ago(own: Experience, turns: int) -> int:
    return own.outcomes[unsigned((own.turn + KEPT_TURNS - turns) % KEPT_TURNS)]


@inlined
def turns_until_held(own: Experience, frame: int) -> int:
    turns = 1
    while turns < frame and outcome_ago(own, frame - turns) != SUCCEEDED:
        turns += 1
    return turns


@inlined
def count_cycles(own: Experience, had_packet: bool) -> None:
    outcome = own.last_outcome
    own.latest = (own.latest + 1) % KEPT_OUTCOMES
    own.recent[unsigned(own.latest)] = outcome if had_packet or outcome != IDLE else NO_PACKET
    if outcome == SUCCEEDED:
        own.cycle_turns = own.turns_since
        own.cycle_acks = own.acks_since
        own.turns_since = own.acks_since = 0
        own.next_place = own.round_acks + 1
    own.turns_since = min(own.turns_since + 1, LONGEST_CYCLE)
    own.acks_since = min(own.acks_since + (outcome == ACK), LONGEST_CYCLE)
    own.failures = min(own.failures + (outcome == FAILED), LONGEST_RUN) * (had_packet & (outcome != SUCCEEDED))
    own.idle_run = min(own.idle_run + 1, LONGEST_RUN) * (outcome == IDLE)
    own.round_acks = min(own.round_acks + ((outcome == ACK) | (outcome == SUCCEEDED)), MOST_ROUND_ACKS)
    if own.idle_run == ROUND_GAP:
        own.place = own.next_place
        own.next_place = own.round_acks = 0


@inlined
def recent_outcome(own: Experience, chances_ago: int) -> int:
    """From 0, which is the last."""
    return own.recent[unsigned((own.latest + KEPT_OUTCOMES - chances_ago) % KEPT_OUTCOMES)]


@inlined
def difference(now: int, before: int) -> int:
    return min(max(now - before, -MOST_DIFFERENCE), MOST_DIFFERENCE) + MOST_DIFFERENCE


@inlined
def place_in_round(own: Experience) -> int:
    """How many ACKs came before the user's own in the last round, less those of this round."""
    if own.next_place:
        return SERVED
    return MISSED + 1 + min(max(own.place - 1 - own.round_acks, -1), MOST_DIFFERENCE) if own.place else NO_PLACE


@inlined
def count_tries(own: Experience, user: Listener, rules: CountRules) -> None:
    expiry = (own.clock + user.slots_left) * (user.slots_left > 0)
    is_done = (own.last_outcome == SUCCEEDED) | gave_up_since_chance(user, rules.is_slotted)
    has_left = is_done | (expiry != own.expiry) | (user.queue == 0)
    own.tries = 0 if has_left else min(own.tries + (own.last_outcome == FAILED), MOST_TRIES)
    own.expiry = expiry


@inlined
def is_mid_turn(own: Experience, user: Listener, rules: CountRules) -> bool:
    return rules.common_turn > 1 and turn_clock(own, user, rules) % rules.common_turn > 0


@inlined
def situation(user: Listener, rules: CountRules) -> int:
    """Its place in `_SITUATIONS`."""
    return 2 * has_short_turns(user, rules.access) + (user.queue >= BACKLOG)


@inlined
def step_of(count: int, first: int, second: int, third: int) -> int:
    """How many of these it has reached."""
    return int(count >= first) + int(count >= second) + int(count >= third)


Features = dict[str, Array]
"""By name, each with a value for each value of the count. So their length is the count's range."""


class Count(NamedTuple):
    tier: int
    value: Callable[[Experience, Listener, CountRules], int]
    features: Features | Callable[[Scenario, TurnRule], Features]


def _one_hot(name: str, values: Any) -> Features:
    return {f"{name}={value}": np.arange(len(values)) == index for index, value in enumerate(values)}


def _by_situation(name: str, values: Sequence[object]) -> Features:
    """For a count that is four times the place of a value, plus the `situation`."""
    return _one_hot("situation", [f"{each},{name}:{value}" for value in values for each in _SITUATIONS])


def _logarithm(most: int, divisor: float) -> FloatArray:
    return np.log2(1 + np.arange(most + 1)) / divisor


def _stretches(name: str, lows: Sequence[int], most: int) -> Features:
    """Each is 1 from its low value until the next one's."""
    at_least = np.take(lows, np.searchsorted(lows, np.arange(most + 1), side="right") - 1)
    return {f"{name}={low}": at_least == low for low in lows}


def outcome_features(pattern: str) -> Features:
    return {pattern.format(name): np.arange(NO_PACKET + 1) == outcome for name, outcome in OUTCOMES.items()}


def _queue(scenario: Scenario, rule: TurnRule) -> Features:
    queues = np.arange(min(scenario.buffer_size, LONGEST_QUEUE) + 1)
    return {"bias": queues >= 0, "has_packet": queues > 0, "queue": queues / (queues + 3)}


def _round_robin(name: str) -> Callable[[Scenario, TurnRule], Features]:
    def features(scenario: Scenario, rule: TurnRule) -> Features:
        places = np.arange(rule.round_slots(scenario))
        return {f"own_{name}": places == 0, f"until_{name}": places / len(places)}

    return features


def _channel(scenario: Scenario, rule: TurnRule) -> Features:
    """The count is the user's channel state, after the states of all earlier kinds of user."""
    channels = [kind.channel for kind in scenario.kinds]

    def against_the_agents(of_kinds: FloatArray) -> FloatArray:
        mean = of_kinds[scenario.kind_of_user[scenario.agents]].mean()
        logs = np.log(np.maximum(of_kinds / mean, 0.01)) if mean else np.zeros(len(of_kinds))
        return logs.repeat([channel.num_states for channel in channels])

    return {
        "channel": np.concatenate([2 * each.stationary.cumsum() - each.stationary - 1 for each in channels]),
        "load": against_the_agents(np.array([kind.arrival_rate for kind in scenario.kinds])),
        "strength": against_the_agents(np.array([each.stationary @ each.gains for each in channels])),
    }


_SITUATIONS = ("wary_light", "wary_backlog", "trusting_light", "trusting_backlog")
_LAST_OUTCOMES = ("heard_idle", "heard_ack", "heard_collision", "succeeded", "failed")
_WAITS = _stretches("wait", (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128), LONGEST_WAIT)
_DEADLINES = _stretches("slots_left", (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32), MOST_SLOTS_LEFT)
_IN_A_FRAME = _logarithm(LONGEST_FRAME, 2)
_IN_A_CYCLE = _logarithm(LONGEST_CYCLE, 3)
_DIFFERENCES = range(-MOST_DIFFERENCE, MOST_DIFFERENCE + 1)

COUNTS = (
    Count(BASIC, lambda own, user, rules: own.last_outcome, dict(zip(_LAST_OUTCOMES, np.eye(5), strict=True))),
    Count(BASIC, lambda own, user, rules: min(user.queue, LONGEST_QUEUE), _queue),
    Count(BASIC, lambda own, user, rules: own.waited, {"waited": _logarithm(LONGEST_WAIT, 4)} | _WAITS),
    Count(BASIC, lambda own, user, rules: own.until_turn, _round_robin("turn")),
    Count(BASIC, lambda own, user, rules: own.until_poll, _round_robin("poll")),
    Count(BASIC, lambda own, user, rules: own.first_state + user.state, _channel),
    Count(FOR_LEARNERS, lambda own, user, rules: user.may_start, {"may_start": np.arange(2)}),
    Count(FOR_LEARNERS, lambda own, user, rules: user.band, lambda each, _: _one_hot("band", range(each.bands))),
    Count(FOR_LEARNERS, lambda own, user, rules: own.noise, {"noise": np.linspace(-1, 1, NOISE_LEVELS)}),
    Count(FRAMES, lambda own, user, rules: is_mid_turn(own, user, rules), {"mid_turn": np.arange(2)}),
    Count(FRAMES, lambda own, user, rules: outcome_ago(own, rules.frame // 2), outcome_features("{}_half_a_frame_ago")),
    Count(FRAMES, lambda own, user, rules: outcome_ago(own, rules.frame), outcome_features("{}_a_frame_ago")),
    Count(FRAMES, lambda own, user, rules: outcome_ago(own, 2 * rules.frame), outcome_features("{}_two_frames_ago")),
    Count(FRAMES, lambda own, user, rules: own.held, {"holds_none": _IN_A_FRAME == 0, "held": _IN_A_FRAME}),
    Count(FRAMES, lambda own, user, rules: own.acks, {"acks": _IN_A_FRAME - 1}),
    Count(FRAMES, lambda own, user, rules: own.until_held, {"until_held": _IN_A_FRAME - 1}),
    Count(
        CYCLES,
        lambda own, user, rules: own.turns_since,
        {"cycle_turns": _IN_A_CYCLE} | _one_hot("turns_since_success", range(LONGEST_CYCLE + 1)),
    ),
    Count(
        CYCLES,
        lambda own, user, rules: own.acks_since,
        {"cycle_acks": _IN_A_CYCLE} | _one_hot("acks_since_success", range(LONGEST_CYCLE + 1)),
    ),
    Count(
        CYCLES,
        lambda own, user, rules: difference(own.turns_since, own.cycle_turns),
        _one_hot("turns_over_cycle", _DIFFERENCES),
    ),
    Count(
        CYCLES,
        lambda own, user, rules: difference(own.acks_since, own.cycle_acks),
        _one_hot("acks_over_cycle", _DIFFERENCES),
    ),
    Count(CYCLES, lambda own, user, rules: own.idle_run, _one_hot("idle_run", range(LONGEST_RUN + 1))),
    Count(CYCLES, lambda own, user, rules: own.failures, _one_hot("failures", range(LONGEST_RUN + 1))),
    Count(
        CYCLES,
        lambda own, user, rules: place_in_round(own),
        _one_hot("place", ["none", "served", "missed", *range(MOST_DIFFERENCE + 1)]),
    ),
    Count(
        CYCLES,
        lambda own, user, rules: min(user.slots_left, MOST_SLOTS_LEFT),
        {"time_left": _logarithm(MOST_SLOTS_LEFT, 3)} | _DEADLINES,
    ),
    Count(CYCLES, lambda own, user, rules: own.tries, _one_hot("tries", range(MOST_TRIES + 1))),
    Count(
        CYCLES, lambda own, user, rules: min(user.turn_place, LAST_PLACE), _one_hot("turn_place", range(LAST_PLACE + 1))
    ),
    Count(
        SITUATIONS,
        lambda own, user, rules: 4 * own.last_outcome + situation(user, rules),
        _by_situation("last", _LAST_OUTCOMES),
    ),
    Count(
        SITUATIONS,
        lambda own, user, rules: 4 * outcome_ago(own, rules.frame) + situation(user, rules),
        _by_situation("frame_ago", ["idle", *OUTCOMES]),
    ),
    Count(
        SITUATIONS,
        lambda own, user, rules: 4 * min(own.failures, 3) + situation(user, rules),
        _by_situation("failures", range(4)),
    ),
    Count(
        SITUATIONS,
        lambda own, user, rules: 4 * min(own.held, 3) + situation(user, rules),
        _by_situation("held", range(4)),
    ),
    Count(
        SITUATIONS,
        lambda own, user, rules: 4 * step_of(own.acks, 2, 5, 10) + situation(user, rules),
        _by_situation("acks", (0, 2, 5, 10)),
    ),
    Count(
        SITUATIONS,
        lambda own, user, rules: 4 * step_of(own.waited, 1, 6, 20) + situation(user, rules),
        _by_situation("wait", (0, 1, 6, 20)),
    ),
    Count(
        SITUATIONS,
        lambda own, user, rules: 4 * step_of(own.turns_since - own.cycle_turns, -1, 0, 1) + situation(user, rules),
        _by_situation("cycle", ("early", "next", "due", "late")),
    ),
)
