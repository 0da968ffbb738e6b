"""The few sums that a loss needs. A search keeps these, and not the delays and ages of `statistics`."""

from typing import NamedTuple

import numpy as np

from aloha_env.dynamics.rewards import grow_older
from aloha_env.dynamics.state import Batch
from aloha_env.objectives.totals import Totals
from aloha_env.objectives.wait import Wait
from aloha_env.support.arrays import Array, apart
from aloha_env.support.compiled import inlined, unsigned
from aloha_env.support.records import Long, Real, record_type


class Span(NamedTuple):
    """What to play, and to count."""

    warmup: int
    slots: int
    keeps_waits: bool


class _Sums:
    queue: Long
    energy: Real
    departures: Long
    drops: Long
    age: Long  # only if the batch keeps ages
    # Only if asked for.
    all_waits: Long
    backlogged: Long
    # As `Wait` keeps them.
    wait: Long
    waited: Long


_SUMS = record_type(_Sums)
_set_waits = inlined(Wait.set_costs)


def new_sums(batch: Batch) -> Array:
    return apart(np.zeros(batch.users.shape, _SUMS))


@inlined
def add_slot(sums: Array, batch: Batch, index: int, is_counted: bool, keeps_waits: bool) -> None:
    """After each slot of network `index`, whose `sums` these are. The batch must be one without rewards."""
    users = batch.users[index]
    if is_counted:
        for k in range(unsigned(len(users))):
            sums[k].queue += users[k].queue_before
            sums[k].energy += users[k].power
            sums[k].departures += users[k].departure
            sums[k].drops += users[k].drop
    if keeps_waits:
        _set_waits(users, sums)
        for k in range(unsigned(len(users))):
            sums[k].all_waits += sums[k].wait * is_counted
            sums[k].backlogged += (sums[k].wait > 0) & is_counted
    if batch.parameters.keeps_ages:
        for k in range(unsigned(len(users))):
            sums[k].age += batch.reward_states[index, k].age * is_counted
        grow_older(batch, index)


def totals_of(sums: Array, batch: Batch, slots: int) -> Totals:
    unknown = np.full(sums.shape, np.nan)
    return Totals(
        slots=slots,
        queue=sums["queue"],
        energy=sums["energy"],
        arrivals=unknown,
        drops=sums["drops"],
        departures=sums["departures"],
        age=sums["age"] if batch.parameters.keeps_ages else unknown,
        delays=unknown,
        present=batch.users["present"],
        wait=sums["all_waits"],
        backlogged=sums["backlogged"],
    )
