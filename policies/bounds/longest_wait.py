"""A central scheduler that serves whoever has waited longest. It is a yardstick, and is not proven optimal."""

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
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel


def scheduled_totals(scenario: Scenario, runs: int, seed: int, ends: Sequence[int]) -> Iterator[Totals]:
    """Over the first so many slots, for the networks, sessions and arrivals that `simulator` has on this seed."""
    loop = ClosedLoop(_commanding_all, None, np.zeros((runs, 1)), scenario, seed, None)
    totals = loop.run(ends[0])
    yield totals
    for end in ends[1:]:
        totals += loop.run(end - totals.slots)
        yield totals


def _commanding_all(rule: None, policy_state: PolicyState, batch: Batch, counts: Counters, slots: int) -> None:
    """Legacy users too, and nobody mishears. Neither changes a run's random draws."""
    parameters = batch.parameters._replace(has_legacy=False, feedback_error=0.0)
    _play(policy_state, batch._replace(parameters=parameters), counts, slots)


@kernel
def _play(policy_state: PolicyState, batch: Batch, counts: Counters, slots: int) -> None:
    play_slots(_decide, batch, policy_state, batch, counts, slots)


@inlined
def _decide(batch: Batch, policy_state: PolicyState, users: Array) -> None:
    for user in users:
        user.threshold = SILENT
    for band in range(batch.parameters.bands):
        if not _is_taken(band, users):
            _serve(band, users, batch)


@inlined
def _is_taken(band: int, users: Array) -> bool:
    is_taken = False
    for user in users:
        is_taken |= (user.on_air > 0) & (user.band == band)
    return is_taken


@inlined
def _serve(band: int, users: Array, batch: Batch) -> None:
    """Of those whose packet would get through, it starts the one who has waited longest, once the rules allow."""
    chosen = -1
    longest = 0
    for k, user in enumerate(users):
        is_left = user.present and user.on_air == 0 and user.threshold > 0
        wait = wait_of(batch.records[0, k])
        if wait > longest and is_left and least_power(user, batch.catalogue) <= batch.parameters.peak_power:
            chosen = k
            longest = wait
    if chosen < 0:
        return
    user = users[chosen]
    heard = user.heard if user.band == band else min(batch.bands[0, band].attempts, COLLISION)
    if is_free(0, heard, batch.parameters.senses):
        # It is as if the scheduler had told the user in time where to listen.
        user.may_start = True
        user.band = band
        batch.held[0, chosen].band = band
        user.threshold = 0
        user.power = least_power(user, batch.catalogue)
