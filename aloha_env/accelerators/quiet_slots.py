"""From one event to the next, over the slots in which nobody can decide: during long packets, gaps and rests.

Such slots only count down. A user's draws follow from the clock, so they are scanned ahead for the next event of its
traffic. Where users do not listen, one who rests is also left out of the slots that the others play.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics import slot
from aloha_env.dynamics.batches import networks_of
from aloha_env.dynamics.chances import SLOT_OF_REST, has_short_turns, keeps_whole_turns, update_chance
from aloha_env.dynamics.fields import IDLE
from aloha_env.dynamics.state import Access, Batch, Kind, UserState
from aloha_env.dynamics.streams import INCREMENT, RESOLUTION, high_half, low_half, scramble
from aloha_env.loops.closed_loop import call_by_batch, play_runs
from aloha_env.loops.statistics import RunStatistics, count_bands, play_and_count_users, statistics_of_run
from aloha_env.scenarios import traffic
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import ANY, PAPERS_MODEL
from aloha_env.support.arrays import Array, IntArray, padded_copy
from aloha_env.support.compiled import Callback, call_back, inlined, kernel, unsigned

SUPPORT = PAPERS_MODEL.plus(
    packet_model=("fixed",),
    traffic=("bursty", "periodic", "saturated", "sessions"),
    feedback=("ack", "sense"),
    legacy=("aloha", "backoff"),
    **dict.fromkeys(("bands", "objective", "hidden", "zone", "gap_slots", "start_spread", "duty_cycle"), ANY),
    **dict.fromkeys(("packet_slots", "own_packet_slots", "own_packet_bits", "packet_loss", "retry_limit"), ANY),
)
_BERNOULLI, _BURSTY, _PERIODIC, _SESSIONS = map(
    traffic.MODELS.index, (traffic.Bernoulli, traffic.Bursty, traffic.Periodic, traffic.Sessions)
)
_NEVER = 2**62
_BLOCK = 64  # draws that are scanned at once


def takes(scenario: Scenario, networks: Iterable[Scenario]) -> bool:
    """Users who neither listen nor rest nearly always have a decision. A family is judged by the networks at hand."""
    return (scenario.senses or scenario.has_duty_cycles) and all(
        SUPPORT.takes(network) and all(kind.channel.num_states == 1 for kind in network.kinds)
        for network in {id(each): each for each in networks}.values()
    )


def loop_for(scenario: Scenario, runs: int, seed: int) -> Callable[..., None]:
    """What plays these runs for a policy that does nothing while its users may not start."""
    return play_with_skips if takes(scenario, networks_of(scenario, runs, seed)) else play_runs


class _Lists(NamedTuple):
    """Each has room for all users."""

    awake: Array
    """The indices of those who play the slots."""
    wakes: IntArray
    """The slot from which each one does."""
    events: IntArray
    """As in `quiet_slots`."""


def play_with_skips(decide: Callback, batch: Batch, *others: Any) -> None:
    """As `play_runs`."""
    lists = _Lists(*(padded_copy(np.zeros(batch.users.shape[1], kind)) for kind in (np.uint64, np.int64, np.int64)))
    call_by_batch(_play_runs, decide, batch, *others, lists)


@kernel
def _play_runs(
    decide: Callback, batch: Batch, counts: RunStatistics, histogram_of_run: IntArray, slots: int, lists: _Lists
) -> None:
    for run in range(unsigned(len(batch.users))):
        _play_run(decide, batch, run, statistics_of_run(counts, histogram_of_run, run), slots, lists)


@inlined
def _play_run(decide: Callback, batch: Batch, run: int, counts: RunStatistics, slots: int, lists: _Lists) -> None:
    awake, wakes, events = lists
    now = batch.clocks[run]
    end = now + slots
    for k, user in enumerate(batch.users[run]):
        wakes[k] = now if user.present else _NEVER
        events[k] = -1
    count, next_wake = _find_awake(wakes, now, awake)
    while now < end:
        quiet = quiet_slots(batch, run, awake[:count], events, min(next_wake, end) - now, end)
        if quiet:
            pass_slots(batch, run, awake[:count], quiet)
            count_bands(counts, batch, run, quiet)
        else:
            call_back(decide, run)
            play_and_count_users(counts, batch, run, awake[:count])
        now = batch.clocks[run]
        sleeps = not batch.parameters.access.senses and _put_to_sleep(batch, run, awake[:count], wakes, events, end)
        if sleeps or now == next_wake:
            count, next_wake = _find_awake(wakes, now, awake)


@inlined
def _find_awake(wakes: IntArray, now: int, awake: Array) -> tuple[int, int]:
    """Lists them in `awake`. Returns their number, and when the next of the others wakes."""
    count = 0
    next_wake = _NEVER
    for k in range(unsigned(len(wakes))):
        awake[unsigned(count)] = k
        count += wakes[k] <= now
        next_wake = min(next_wake, wakes[k] if wakes[k] > now else _NEVER)
    return count, next_wake


@inlined
def _put_to_sleep(batch: Batch, run: int, awake: Array, wakes: IntArray, events: IntArray, end: int) -> bool:
    """Those who rest pass all but the last slot of that at once, and are left out until then. Returns if any did."""
    now = batch.clocks[run]
    has_any = False
    for k in awake:
        user = batch.users[run, k]
        if user.rest_owed > SLOT_OF_REST and not user.on_air:
            slots = min(_until_chance(user, batch.parameters.access) - 1, _next_event(batch, run, k, events, end) - now)
            if slots > 0:
                _pass_user(batch, run, k, slots)
                wakes[k] = now + slots
                has_any = True
    return has_any


@inlined
def quiet_slots(batch: Batch, run: int, playing: Any, events: IntArray, most: int, end: int) -> int:
    """How many of the next slots hold no decision, no end of a packet, and no event of the traffic.

    `events` keeps the slot of each user's next one, as far as the draws were scanned. That is never beyond `end`.
    """
    users = batch.users[run]
    for k in playing:
        if users[k].may_start | (users[k].on_air == 1):
            return 0
    slot.clear_bands(batch.bands[run])
    for k in playing:
        if users[k].on_air:
            kind = slot.kind_of(users[k], batch.catalogue)
            slot.occupy(batch.bands[run, unsigned(users[k].band)], users[k], kind, batch.catalogue)
            slot.make_heard(batch.bands[run, unsigned(users[k].band)], kind)
    for k in playing:
        if users[k].off_for | users[k].on_air:
            most = min(most, users[k].off_for + users[k].on_air - 1)
        elif _heard(batch, run, users[k]) == IDLE:
            most = min(most, _until_chance(users[k], batch.parameters.access))
        most = min(most, _next_event(batch, run, k, events, end) - batch.clocks[run])
    return most


@inlined
def _heard(batch: Batch, run: int, user: UserState) -> int:
    """In a quiet slot."""
    if user.on_air or not batch.parameters.access.senses:
        return IDLE
    return slot.sensed(batch.bands[run, unsigned(user.band)], slot.kind_of(user, batch.catalogue))


@inlined
def _until_chance(user: UserState, access: Access) -> int:
    """After so many idle slots the user may start."""
    slots = max(user.gap_left, (user.rest_owed + SLOT_OF_REST - 1) // SLOT_OF_REST, 1)
    if keeps_whole_turns(user, access) and not has_short_turns(user, access):
        slots = user.turn_place + slots + access.turn - 1
        slots -= _remainder(slots, access.turn) + user.turn_place
    return slots


@inlined
def _remainder(slots: int, turn: int) -> int:
    """A division is slow, and seldom needed."""
    return slots if slots < turn else slots - turn if slots < 2 * turn else slots % turn


@inlined
def _next_event(batch: Batch, run: int, k: int, events: IntArray, end: int) -> int:
    now = batch.clocks[run]
    if events[k] < now:
        user = batch.users[run, k]
        first = batch.counters[run] + np.uint64(user.rank) * INCREMENT
        stride = np.uint64(batch.users[run, -1].rank) * INCREMENT
        events[k] = now + _calm_slots(slot.kind_of(user, batch.catalogue), user.traffic_state, first, stride, end - now)
    return events[k]


@kernel
def _calm_slots(kind: Kind, state: float, counter: np.uint64, stride: np.uint64, most: int) -> int:
    """Those before the next in which a packet may arrive, or in which a burst or a session may begin or end."""
    first, second, third = kind.traffic_parameters
    if kind.traffic == _PERIODIC:
        slots = 0
        while slots < most and state + first < 1.0:
            state += first
            slots += 1
        return slots
    if kind.traffic == _BERNOULLI:
        return _first_below(counter, stride, most, kind.arrival_limit, False)
    if kind.traffic == _SESSIONS:
        return _first_below(counter, stride, most, _limit_above(third if state else second), True)
    if kind.traffic == _BURSTY:
        changing = third if state or not third else third * second / (1 - second)
        most = _first_below(counter, stride, most, _limit_above(changing), True)
        return _first_below(counter, stride, most, _limit_above(first), False) if state else most
    return most


@inlined
def _limit_above(probability: float) -> np.uint64:
    return np.uint64(np.int64(probability * RESOLUTION) + 2)


@inlined
def _first_below(counter: np.uint64, stride: np.uint64, most: int, limit: np.uint64, is_side_draw: bool) -> int:
    """The first of `most` slots whose draw is below the limit. A block has no branch, and runs in vectors."""
    done = 0
    while done + _BLOCK <= most:
        found = np.uint64(0)
        later = counter
        for _ in range(_BLOCK):
            found |= _draw(later, is_side_draw) - limit  # which sets the top bit if it is below
            later += stride
        if np.int64(found) < 0:
            break
        counter = later
        done += _BLOCK
    while done < most and _draw(counter, is_side_draw) >= limit:
        counter += stride
        done += 1
    return done


@inlined
def _draw(counter: np.uint64, is_side_draw: bool) -> np.uint64:
    return high_half(scramble(scramble(counter) + INCREMENT)) if is_side_draw else low_half(scramble(counter))


@inlined
def pass_slots(batch: Batch, run: int, playing: Any, slots: int) -> None:
    """At most as many as `quiet_slots` has just found."""
    for k in playing:
        _pass_user(batch, run, k, slots)
    slot.move_on(batch, run, slots)


@inlined
def _pass_user(batch: Batch, run: int, k: int, slots: int) -> None:
    """All but the last of the slots only count down. That one takes the usual way to the user's next chance."""
    user = batch.users[run, k]
    kind = slot.kind_of(user, batch.catalogue)
    access = batch.parameters.access
    slot.go_on(user, batch.held[run, k], kind)
    slot.fade(user, np.uint64(0), kind, batch.catalogue)
    for _ in range(slots if kind.traffic == _PERIODIC else 0):
        user.traffic_state += kind.traffic_parameters[0]
    if user.off_for:
        user.band = kind.band
        user.off_for -= slots
        return
    if user.attempt:
        batch.records[run, k].energy += slots * user.power
    slot.clear_outcome(user)
    user.arrival = user.drop = user.gave_up = False
    user.given_up = 0
    user.heard = _heard(batch, run, user)
    user.on_air -= slots * user.attempt
    earlier = slots - 1
    more_rest = kind.rest_of_a_slot * user.attempt
    user.gap_left = max(user.gap_left - earlier, 0)
    if access.rests:
        user.rest_owed = max(user.rest_owed + earlier * (more_rest if more_rest else -SLOT_OF_REST), 0)
    if access.turn:
        user.turn_place = _remainder(user.turn_place + earlier, access.turn)
        user.turn_clock += earlier
    update_chance(user, access, more_rest, True)
