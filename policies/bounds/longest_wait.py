"""A central scheduler that serves the earliest deadline, or else the longest wait. It is not proven optimal."""

from collections.abc import Iterator, Sequence

import numpy as np

from aloha_env.dynamics.airtime import is_free
from aloha_env.dynamics.layout import COLLISION
from aloha_env.dynamics.legacy_users import least_power
from aloha_env.dynamics.records import wait_of
from aloha_env.dynamics.state import Batch
from aloha_env.loops.closed_loop import SILENT, ClosedLoop, PolicyState, play_slots
from aloha_env.loops.statistics import Counters
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import ANY, ONE_SLOT_PACKETS
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel

SCHEDULED = ONE_SLOT_PACKETS.plus(
    traffic=ANY,
    feedback=("ack", "sense"),
    packet_slots=ANY,
    hidden=ANY,
    zone=ANY,
    packet_loss=ANY,
    retry_limit=ANY,
    deadline_slots=ANY,
    gap_slots=ANY,
    start_spread=ANY,
)
_ANY_DEADLINE = 2**62  # is more urgent than any wait


def longest_wait_first(scenario: Scenario, runs: int, seed: int) -> ClosedLoop:
    """On the networks, sessions and arrivals that `simulator` has on this seed."""
    gaps_left = np.zeros((runs, scenario.bands), np.int64)
    return ClosedLoop(_commanding_all, None, gaps_left, scenario, seed, None)


def scheduled_totals(scenario: Scenario, runs: int, seed: int, ends: Sequence[int]) -> Iterator[Totals]:
    """Over the first so many slots."""
    loop = longest_wait_first(scenario, runs, seed)
    totals = loop.run(ends[0])
    yield totals
    for end in ends[1:]:
        totals += loop.run(end - totals.slots)
        yield totals


def _commanding_all(rule: None, policy_state: PolicyState, batch: Batch, counts: Counters, slots: int) -> None:
    """Legacy users too, which changes none of a run's random draws."""
    parameters = batch.parameters._replace(has_legacy=False)
    _play(policy_state, batch._replace(parameters=parameters), counts, slots)


@kernel
def _play(policy_state: PolicyState, batch: Batch, counts: Counters, slots: int) -> None:
    play_slots(_decide, batch, policy_state, batch, counts, slots)


@inlined
def _decide(batch: Batch, policy_state: PolicyState, users: Array) -> None:
    for user in users:
        user.threshold = SILENT
    gap_slots = batch.parameters.access.gap_slots
    gaps_left = policy_state.memory
    for band in range(batch.parameters.bands):
        was_busy = gap_slots > 0 and batch.bands[0, band].attempts > 0
        gaps_left[band] = gap_slots + 1 if was_busy else max(gaps_left[band] - 1, 0)
        if not (gaps_left[band] or _is_taken(band, users)):
            _serve(band, users, batch)


@inlined
def _is_taken(band: int, users: Array) -> bool:
    is_taken = False
    for user in users:
        is_taken |= (user.on_air > 0) & (user.band == band)
    return is_taken


@inlined
def _serve(band: int, users: Array, batch: Batch) -> None:
    """Of those whose packet would get through, it starts the most urgent, once the rules allow."""
    chosen = -1
    most_urgent = 0
    for k, user in enumerate(users):
        is_left = user.present and user.queue > 0 and user.on_air == 0 and user.threshold > 0
        urgency = _ANY_DEADLINE - user.slots_left if user.slots_left else wait_of(batch.records[0, k])
        if urgency > most_urgent and is_left and least_power(user, batch.catalogue) <= batch.parameters.peak_power:
            chosen = k
            most_urgent = urgency
    if chosen < 0:
        return
    user = users[chosen]
    heard = user.heard if user.band == band else min(batch.bands[0, band].attempts, COLLISION)
    keeps_its_gap = user.band == band and user.gap_left > 0
    if is_free(0, heard, batch.parameters.access.senses) and not keeps_its_gap:
        # It is as if the scheduler had told the user in time where to listen.
        user.may_start = True
        user.band = band
        batch.held[0, chosen].band = band
        user.threshold = 0
        user.power = least_power(user, batch.catalogue)
