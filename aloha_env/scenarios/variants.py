"""Scenarios that are made from another. Where `Scenario` has a method of the same name, that describes it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from aloha_env.channels.channel import named_channel
from aloha_env.errors import AlohaError, does_not_apply, notice, real_number, unknown, whole_number
from aloha_env.scenarios.link import RADIO_RETRY_LIMIT
from aloha_env.scenarios.settings import ANY, PAPER_SETTINGS, PAPERS_MODEL, busiest_slot
from aloha_env.scenarios.user import User
from aloha_env.support import limits

QUICK_ARRIVALS = 0.005  # a slot, for the busiest user
_SHORT_PACKET = 2  # slots, so that packets can still overlap
_SOLVED_AT_MEAN_RATES = PAPERS_MODEL.plus(traffic=("bursty", "periodic"), feedback=("ack",), feedback_error=ANY)


def completed(users: Sequence[User], has_fixed_packets: bool, has_a_radio: bool) -> tuple[User, ...]:
    """With the settings that a scenario fills in for its users."""

    def complete(user: User) -> User:
        if user.channel is None:
            if not has_fixed_packets:
                raise AlohaError("A group has no channel. Add the key 'channel', or set packet_model = \"fixed\".")
            user = replace(user, channel=named_channel("none"))
        if has_a_radio and user.retry_limit is None and user.traffic.supply != "fresh":
            user = replace(user, retry_limit=RADIO_RETRY_LIMIT)
        return user

    return _each_changed(users, complete)


def _each_changed(users: Sequence[User], change: Callable[[User], User]) -> tuple[User, ...]:
    """A group's users are often one object, which is then changed once."""
    changed = {key: change(user) for key, user in {id(user): user for user in users}.items()}
    return tuple(changed[id(user)] for user in users)


def accelerated(scenario: Any, arrival_probability: float) -> Any:
    if scenario.has_fixed_packets or not scenario.has_bernoulli_traffic:
        return scenario
    fastest = max(float(scenario.arrivals.max()), 1e-12)
    factor = min(arrival_probability / fastest, 0.99 / busiest_slot(scenario))
    return scenario.replace(slot_seconds=scenario.slot_seconds * factor) if factor > 1 else scenario


def with_short_turns(scenario: Any) -> Any:
    """The same turns in fewer slots. That is the same game for agents who keep to whole turns, and quicker to learn on.

    It stays as it is where something else happens slot by slot.
    """
    kinds = scenario.drawn_kinds
    is_aligned = scenario.senses or scenario.has_common_clock
    counts_slots = any(kind.legacy or kind.deadline_slots or kind.channel.num_states > 1 for kind in kinds)
    counts_slots |= scenario.has_own_packets or scenario.has_duty_cycles
    factor = scenario.turn_slots / (_SHORT_PACKET + scenario.senses)
    is_busy = max(kind.traffic.busiest(kind.arrival_rate * scenario.slot_seconds) for kind in kinds) * factor > 0.5
    if scenario.common_turn == 1 or factor <= 1 or not is_aligned or counts_slots or is_busy or scenario.feedback_error:
        return scenario
    changes = {
        "packet_slots": _SHORT_PACKET,
        "gap_slots": 0,
        "slot_seconds": scenario.slot_seconds * factor,
        "bandwidth_hz": scenario.bandwidth_hz * scenario.packet_slots / (_SHORT_PACKET * factor),
        "start_spread": math.ceil(scenario.start_spread / factor),
    }
    if scenario.starts_cold:
        changes["slots"] = math.ceil(scenario.episode_slots / factor) + 4
    try:
        return scenario.replace(**changes)
    except AlohaError:  # such as sessions that are shorter than the new slot
        return scenario


def in_papers_model(scenario: Any, wanted_by: str) -> Any:
    if scenario.is_papers_model:
        return scenario
    scenario.require_service_law(wanted_by)
    if scenario.has_saturated_users:
        raise does_not_apply(wanted_by, scenario, "it needs arrival rates, and saturated traffic has none")
    _SOLVED_AT_MEAN_RATES.require(scenario, wanted_by)
    users = [User(user.channel, user.arrival_rate) for user in scenario.users]
    return scenario.replace(users=users, **PAPER_SETTINGS)


def with_users(scenario: Any, changes: dict[str, Any]) -> Any:
    names = [setting.name for setting in fields(User)]
    for key in changes.keys() - set(names):
        raise unknown("user's setting", key, names)
    return scenario.replace(users=_each_changed(scenario.users, partial(replace, **changes)))


def resized(scenario: Any, users: int | None, load: float) -> Any:
    count = scenario.num_agents if users is None else whole_number("users", users, 1, limits.USERS)
    factor = real_number("load", load, 0)
    name = scenario.name
    kept = np.arange(scenario.num_users)
    if count != scenario.num_agents:
        evenly_spread = scenario.agents[np.arange(count) * scenario.num_agents // count]
        kept = np.append(evenly_spread, kept[~scenario.is_agent])
        name += f" K={count}"
    if factor != 1:
        if not scenario.load:
            notice(f"No user of {scenario.name} has an arrival rate, so the load changes nothing.")
        name += f" load x{factor:g}"
    scaled = _each_changed(scenario.users, lambda user: replace(user, arrival_rate=user.arrival_rate * factor))
    return scenario.replace(users=[scaled[index] for index in kept], name=name)
