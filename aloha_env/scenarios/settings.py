"""A scenario's settings: their names, checks that they fit together, and those that a piece of work supports."""

from collections.abc import Collection
from typing import Any

from aloha_env.errors import AlohaError, does_not_apply
from aloha_env.objectives import objective_of
from aloha_env.scenarios.link import RADIO, RADIO_SETTINGS, service_rate
from aloha_env.scenarios.user import User
from aloha_env.support import limits

SYSTEMS = ("actual", "dominant")
_OF_THE_LINK = ("snr_db", "slot_seconds", "bandwidth_hz", "packet_bits")
_OF_THE_PAPER = ("buffer_size", *_OF_THE_LINK, "system", "capture_margin", "peak_power")
# The settings that go beyond the paper, with the values that give its model.
PAPER_SETTINGS = {
    "packet_model": "exponential",
    "feedback": "ternary",
    "feedback_error": 0.0,
    "bands": 1,
    "objective": "queue",
    "packet_slots": 1,
    "hidden": (),
    "gap_slots": 0,
    "start_spread": 0,
}
SETTINGS = (*_OF_THE_PAPER, *PAPER_SETTINGS)
ANY = None


class Support:
    """The settings that a bound, a solver or an accelerator is right for, each with `ANY` or with a list of values.

    Every other setting must be at its default. So a new setting, or a new value of an old one, is refused until
    somebody has checked it and listed it.
    """

    def __init__(self, **allowed: Collection[Any] | None) -> None:
        self._allowed = allowed

    def plus(self, **allowed: Collection[Any] | None) -> "Support":
        return Support(**{**self._allowed, **allowed})

    def obstacle(self, scenario: Any) -> str | None:
        """The first setting that stands in the way, as in a scenario file."""
        for key, value in scenario.settings_in_use:
            allowed = self._allowed.get(key, ())
            if allowed is not ANY and value not in allowed:
                name = key.replace("own_", "a group's own ")
                return f'{name} = "{value}"' if isinstance(value, str) else f"{name} = {value}"
        return None

    def takes(self, scenario: Any) -> bool:
        return self.obstacle(scenario) is None

    def require(self, scenario: Any, wanted_by: str) -> None:
        if obstacle := self.obstacle(scenario):
            raise does_not_apply(wanted_by, scenario, f"it does not support {obstacle}")


PAPERS_MODEL = Support(channel=ANY, arrival_rate=ANY, **dict.fromkeys(_OF_THE_PAPER, ANY)).plus(system=SYSTEMS)
# A packet takes one slot of one band, and all users meet at the access point. What they hear does not matter.
ONE_SLOT_PACKETS = PAPERS_MODEL.plus(
    packet_model=("fixed",),
    traffic=("bursty", "periodic", "saturated", "sessions", "fresh"),
    feedback=("ack",),
    feedback_error=ANY,
    bands=ANY,
    legacy=("aloha", "tdma", "backoff"),
    objective=ANY,
)


def check_users(count: int) -> None:
    limits.require("users", count, limits.USERS, "Use a smaller network.")


def check_all_states(count: int) -> None:
    fix = "Let more users share a channel, or use fewer states."
    limits.require("states over all distinct channels", count, limits.ALL_CHANNEL_STATES, fix)


def check_combined(scenario: Any) -> None:
    """Settings that are each valid may still not go together."""
    _check_airtime(scenario)
    _check_sharing(scenario)
    _check_rates(scenario)


def _check_airtime(scenario: Any) -> None:
    if scenario.slot_seconds != RADIO_SETTINGS["slot_seconds"] and any(user.has_a_radio for user in scenario.users):
        raise AlohaError(
            f'rate_mbps and packet_bytes need radio = "{RADIO}" and its slots of 9 µs. Add that, and leave '
            "slot_seconds out. Or give packet_slots and packet_bits."
        )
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
        raise AlohaError('gap_slots is how long a user must hear an idle band. It needs feedback = "sense". Add that.')


def _check_sharing(scenario: Any) -> None:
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


def _check_rates(scenario: Any) -> None:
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
    return float(service_rate(scenario.peak_power * user.channel.gains[-1], scenario.service_scale_of(user)))


def busiest_slot(scenario: Any) -> float:
    """The highest sum of one user's probabilities of an arrival and of a departure."""
    return max(
        kind.traffic.busiest(kind.arrival_rate * scenario.slot_seconds) + _most_service(scenario, kind)
        for kind in scenario.kinds
    )
