"""Scenarios that are made from another. The methods of `Scenario` with these names describe them."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from aloha_env.errors import NotApplicableError, notice, real_number, unknown, whole_number
from aloha_env.scenarios.checks import busiest_slot
from aloha_env.scenarios.settings import ANY, PAPER_SETTINGS, PAPERS_MODEL
from aloha_env.scenarios.user import User
from aloha_env.support import limits

_SOLVED_AT_MEAN_RATES = PAPERS_MODEL.plus(traffic=("bursty", "periodic"), feedback=("ack",), feedback_error=ANY)


def accelerated(scenario: Any, arrival_probability: float) -> Any:
    if scenario.has_fixed_packets or not scenario.has_bernoulli_traffic:
        return scenario
    fastest = max(float(scenario.arrivals.max()), 1e-12)
    factor = min(arrival_probability / fastest, 0.99 / busiest_slot(scenario))
    return scenario.replace(slot_seconds=scenario.slot_seconds * factor) if factor > 1 else scenario


def in_papers_model(scenario: Any, wanted_by: str) -> Any:
    if scenario.is_papers_model:
        return scenario
    scenario.require_service_law(wanted_by)
    if scenario.has_saturated_users:
        raise NotApplicableError(
            f"{wanted_by} does not apply to {scenario.name}: it needs arrival rates, and saturated traffic has none."
        )
    _SOLVED_AT_MEAN_RATES.require(scenario, wanted_by)
    users = [User(user.channel, user.arrival_rate) for user in scenario.users]
    return scenario.replace(users=users, **PAPER_SETTINGS)


def with_users(scenario: Any, changes: dict[str, Any]) -> Any:
    names = [setting.name for setting in fields(User)]
    for key in changes.keys() - set(names):
        raise unknown("user's setting", key, names)
    changed = [replace(kind, **changes) for kind in scenario.kinds]
    return scenario.replace(users=[changed[kind] for kind in scenario.kind_of_user])


def resized(scenario: Any, users: int | None, load: float) -> Any:
    count = scenario.num_agents if users is None else whole_number("users", users, 1, limits.USERS)
    factor = real_number("load", load, 0)
    name = scenario.name
    kinds = scenario.kind_of_user
    if count != scenario.num_agents:
        evenly_spread = scenario.agents[np.arange(count) * scenario.num_agents // count]
        kinds = np.append(kinds[evenly_spread], kinds[~scenario.is_agent])
        name += f" K={count}"
    if factor != 1:
        if not scenario.load:
            notice(f"No user of {scenario.name} has an arrival rate, so the load changes nothing.")
        name += f" load x{factor:g}"
    scaled = [replace(kind, arrival_rate=kind.arrival_rate * factor) for kind in scenario.kinds]
    return scenario.replace(users=[scaled[kind] for kind in kinds], name=name)
