"""Which agents of a protocol share a band, and what each is told of the others."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.zones import zones_unchecked
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.records import Flag, Long, Short, record_type

# How an agent comes by its band.
DEALT, DRAWN_ONCE, DRAWN_EACH_TIME, CHOSEN = range(4)


class Member:
    """One agent of a band group."""

    kind: Short  # its row of the powers
    band: Short  # if it is dealt one
    user: Long  # its index in its group
    users: Long
    listens: Flag  # whether it keeps up the common memory that it reads
    common_start: Long
    common_end: Long
    prepared_start: Long
    prepared_end: Long


class BandGroup(NamedTuple):
    """Agents who run one copy of a protocol."""

    users: IntArray
    network: Scenario
    """Of them alone."""


def band_mode(scenario: Scenario, wanted: object) -> int:
    """For the `bands` of a `@protocol`. Dealing agents out needs their indices."""
    if scenario.bands == 1:
        return DEALT
    if wanted == "split":
        return DEALT if scenario.is_known else DRAWN_ONCE
    return DRAWN_EACH_TIME if wanted == "random" else CHOSEN


def band_groups(scenario: Scenario, mode: int) -> list[BandGroup]:
    """Dealt agents go to the bands in turn, and form a group on each. No group is larger than the first."""
    is_one_group_already = scenario.bands == 1 and not scenario.has_legacy_users
    if is_one_group_already or not scenario.is_known:
        return [BandGroup(scenario.agents, scenario)]
    return _split(scenario, mode)


@lru_cache(maxsize=16)
def _split(scenario: Scenario, mode: int) -> list[BandGroup]:
    count = min(scenario.bands, scenario.num_agents) if mode == DEALT else 1
    settings = {"bands": 1 if mode == DEALT else scenario.bands, "peak_power": scenario.peak_power}
    groups = [scenario.agents[band::count] for band in range(count)]
    with zones_unchecked():
        return [BandGroup(own, scenario.replace(users=[scenario.users[k] for k in own], **settings)) for own in groups]


def members_of(scenario: Scenario, mode: int, common_sizes: Sequence[int], prepared: Sequence[FloatArray]) -> Array:
    """(K,) of `Member`. The last two arguments are by group, and the groups' prepared numbers lie end to end."""
    members = np.zeros(scenario.num_users, record_type(Member))
    members["kind"] = scenario.kind_of_user
    shares_common_memory = hear_the_same(scenario, mode)
    common_start = prepared_start = 0
    for band, group in enumerate(band_groups(scenario, mode)):
        indices = np.arange(len(group.users))
        copy_of_member = np.zeros_like(indices) if shares_common_memory else indices
        starts = common_start + common_sizes[band] * copy_of_member
        columns = {
            "band": band,
            "user": indices if scenario.is_known else 0,
            "users": len(indices) if scenario.is_known else 1,
            "listens": indices == copy_of_member,
            "common_start": starts,
            "common_end": starts + common_sizes[band],
            "prepared_start": prepared_start,
            "prepared_end": prepared_start + len(prepared[band]),
        }
        for name, values in columns.items():
            members[name][group.users] = values
        common_start = int(starts[-1]) + common_sizes[band]
        prepared_start += len(prepared[band])
    return members


def hear_the_same(scenario: Scenario, mode: int) -> bool:
    """Whether a group needs only one copy of its common memory."""
    return scenario.has_common_feedback and mode == DEALT
