"""Checks that a scenario's settings fit together."""

from typing import Any

from aloha_env.errors import AlohaError
from aloha_env.objectives import objective_of
from aloha_env.scenarios.link import service_rate
from aloha_env.scenarios.user import User
from aloha_env.support import limits


def check_users(count: int) -> None:
    limits.require("users", count, limits.USERS, "Use a smaller network.")


def check_all_states(count: int) -> None:
    fix = "Let more users share a channel, or use fewer states."
    limits.require("states over all distinct channels", count, limits.ALL_CHANNEL_STATES, fix)


def check_airtime(scenario: Any) -> None:
    in_use = {'feedback = "sense"': scenario.senses, "packet_slots": scenario.packet_slots > 1}
    for key in (*filter(in_use.get, in_use), *scenario.device_keys):
        scenario.require_fixed_packets(key)
        if scenario.system != "actual":
            raise AlohaError(f'{key} needs system = "actual", in which only a packet goes on the air. Change system.')
    places = {"zone": any(kind.zone for kind in scenario.kinds), "hidden": scenario.hidden}
    for key in filter(places.get, places):
        if not scenario.senses:
            raise AlohaError(f'{key} tells who can hear whom, so it needs feedback = "sense". Add that.')
    if scenario.gap_slots and not scenario.senses:
        raise AlohaError(
            'gap_slots is how long a user must hear an idle band, so it needs feedback = "sense". Add that.'
        )


def check_sharing(scenario: Any) -> None:
    for key in scenario.shared_keys:
        scenario.require_fixed_packets(key)
    if all(kind.legacy for kind in scenario.kinds):
        raise AlohaError("Every user has a legacy rule, so there is no agent. Add a user without one.")
    for kind in scenario.kinds:
        if kind.legacy and kind.legacy.band >= scenario.bands:
            raise AlohaError(
                f"A legacy user has band = {kind.legacy.band}, and bands = {scenario.bands}. Bands count from 0: lower "
                "band, or raise bands."
            )
        if objective_of(scenario).needs_traffic_from_all and not kind.has_traffic:
            raise AlohaError(
                f'objective = "{scenario.objective}" needs packets from every user, and one has arrival_rate = 0. '
                "Leave that user out."
            )


def check_rates(scenario: Any) -> None:
    for kind in scenario.kinds:
        rate = kind.arrival_rate * scenario.slot_seconds
        if rate > 1.0:
            raise AlohaError(
                f"arrival_rate = {kind.arrival_rate:g} is {rate:.3g} packets a slot, and one is the most. "
                "Lower it, or slot_seconds."
            )
        kind.traffic.parameters(rate, scenario.slot_seconds)  # which raises if the model cannot reach that rate
        if scenario.has_fixed_packets and kind.has_traffic and scenario.least_power(kind)[-1] > scenario.peak_power:
            raise AlohaError(
                f'With packet_model = "fixed" a packet must fit in its slots, but at peak power and in the best '
                f"channel state they hold only {_most_service(scenario, kind):.3g} of one. Raise bandwidth_hz or "
                "leave it out, raise slot_seconds or peak_power, or lower packet_bits."
            )
    if not scenario.has_fixed_packets and busiest_slot(scenario) > 1.0:
        raise AlohaError(
            f"At peak power the probabilities of an arrival and a departure in one slot sum to "
            f'{busiest_slot(scenario):.3g}, above 1. If a packet takes one slot, set packet_model = "fixed". Otherwise '
            "lower slot_seconds, arrival_rate, bandwidth_hz or peak_power, or raise packet_bits."
        )


def _most_service(scenario: Any, user: User) -> float:
    return float(service_rate(scenario.peak_power * user.channel.gains[-1], scenario.service_scale))


def busiest_slot(scenario: Any) -> float:
    """The highest sum of one user's probabilities of an arrival and of a departure."""
    return max(
        kind.traffic.busiest(kind.arrival_rate * scenario.slot_seconds) + _most_service(scenario, kind)
        for kind in scenario.kinds
    )
