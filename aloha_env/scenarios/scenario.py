"""A network: its users, buffers, power budget and physical constants."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from aloha_env.channels.channel import Channel
from aloha_env.errors import (
    AlohaError,
    NotApplicableError,
    choose,
    notice,
    positive_number,
    real_number,
    unknown,
    whole_number,
)
from aloha_env.scenarios.legacy import RULES, Legacy
from aloha_env.scenarios.link import needed_signal, service_rate
from aloha_env.scenarios.models import model_from_spec
from aloha_env.scenarios.traffic import BERNOULLI, Fresh, Sessions, Traffic, traffic_from_spec
from aloha_env.support import limits
from aloha_env.support.arrays import Array, FloatArray, IntArray, frozen

SYSTEMS = ("actual", "dominant")
SETTINGS = (
    "buffer_size",
    "snr_db",
    "slot_seconds",
    "bandwidth_hz",
    "packet_bits",
    "system",
    "capture_margin",
    "peak_power",
    "packet_model",
    "feedback",
    "feedback_error",
    "bands",
    "objective",
)
OBJECTIVE_NAMES = ("queue", "throughput", "fair-throughput", "age")
# The settings that go beyond the paper, with the values that give its model.
PAPER_SETTINGS = {
    "packet_model": "exponential",
    "feedback": "ternary",
    "feedback_error": 0.0,
    "bands": 1,
    "objective": "queue",
}
DELIVERY_ROUNDING = 1e-6  # a signal this much too weak still delivers, because actions are 32-bit floats


class _Default(float):
    """A number that the caller left open."""


_DEFAULT_BANDWIDTH = _Default(1000.0)


@dataclass(frozen=True)
class User:
    """One transmitter. `arrival_rate` (λ) is the long-run mean in packets per second.

    `traffic` is a model from `scenarios.traffic`, or its name or table as in a scenario file. A user with a
    `legacy` rule, given likewise, follows it inside the environment and is no agent.
    """

    channel: Channel
    arrival_rate: float = None  # type: ignore[assignment]  # some traffic has none
    traffic: Traffic = BERNOULLI
    legacy: Legacy | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.channel, Channel):
            raise AlohaError(f"channel must be a Channel, such as named_channel('paper-1'), not {self.channel!r}.")
        object.__setattr__(self, "traffic", traffic_from_spec(self.traffic))
        rate = self.arrival_rate
        if self.legacy is not None:
            object.__setattr__(self, "legacy", model_from_spec("legacy", self.legacy, RULES))
        if not self.traffic.has_rate:
            if rate:
                name = self.traffic.name.capitalize()
                notice(f"{name} traffic supplies its own packets, so its arrival_rate has no effect. Leave it out.")
            rate = 0.0
        elif rate is None:
            raise AlohaError("The key 'arrival_rate' is missing. Add it.")
        object.__setattr__(self, "arrival_rate", real_number("arrival_rate", rate, low=0))

    @property
    def has_traffic(self) -> bool:
        return self.arrival_rate > 0 or not self.traffic.has_rate


def check_users(count: int) -> None:
    limits.require("users", count, limits.USERS, "Use a smaller network.")


def check_all_states(count: int) -> None:
    fix = "Let more users share a channel, or use fewer states."
    limits.require("states over all distinct channels", count, limits.ALL_CHANNEL_STATES, fix)


@dataclass(frozen=True, init=False, repr=False)
class Scenario:
    """K users who share slotted channels, the `bands`. Powers are in units of the noise power.

    Scenarios with the same numbers are equal, whatever their names. With fixed packets `bandwidth_hz`
    defaults to packet_bits / slot_seconds, at which a received power of 1 delivers.
    """

    users: tuple[User, ...]
    buffer_size: int
    snr_db: float
    slot_seconds: float
    bandwidth_hz: float
    packet_bits: float
    system: str
    capture_margin: float | None
    peak_power: float
    packet_model: str
    feedback: str
    feedback_error: float
    bands: int
    objective: str
    name: str = field(compare=False)
    _bandwidth_is_default: bool = field(compare=False)
    _peak_is_default: bool = field(compare=False)
    is_family: ClassVar[bool] = False
    is_known: ClassVar[bool] = True
    """Whether agents are told the network, and their index in it."""
    draw_code: ClassVar[str] = ""
    """For a family: a hash of the code that draws."""

    def __init__(
        self,
        users: Iterable[User],
        buffer_size: int,
        snr_db: float = 10.0,
        *,
        slot_seconds: float = 0.001,
        bandwidth_hz: float = _DEFAULT_BANDWIDTH,
        packet_bits: float = 1000.0,
        system: str = "actual",
        capture_margin: float | None = None,
        peak_power: float | None = None,
        name: str = "custom",
        packet_model: str = "exponential",
        feedback: str = "ternary",
        feedback_error: float = 0.0,
        bands: int = 1,
        objective: str = "queue",
    ) -> None:
        members = tuple(users)
        check_users(len(members))
        if not members or not all(isinstance(user, User) for user in members):
            raise AlohaError("users must be a list of at least one User.")
        check_all_states(sum(channel.num_states for channel in {user.channel for user in members}))
        snr_db = real_number("snr_db", snr_db, -limits.SNR_DB, limits.SNR_DB)
        default_peak = 20 * len(members) * 10 ** (snr_db / 10)
        vars(self).update(
            users=members,
            buffer_size=whole_number("buffer_size", buffer_size, 1, limits.BUFFER_SIZE),
            snr_db=snr_db,
            slot_seconds=positive_number("slot_seconds", slot_seconds),
            bandwidth_hz=positive_number("bandwidth_hz", bandwidth_hz),
            packet_bits=positive_number("packet_bits", packet_bits),
            system=choose("system", system, SYSTEMS),
            capture_margin=None if capture_margin is None else positive_number("capture_margin", capture_margin, 1),
            peak_power=default_peak if peak_power is None else positive_number("peak_power", peak_power, 1e30),
            packet_model=choose("packet_model", packet_model, ("exponential", "fixed")),
            feedback=choose("feedback", feedback, ("ternary", "ack")),
            feedback_error=real_number("feedback_error", feedback_error, 0, 1),
            bands=whole_number("bands", bands, 1, limits.BANDS),
            objective=choose("objective", objective, OBJECTIVE_NAMES),
            name=name,
            _bandwidth_is_default=isinstance(bandwidth_hz, _Default),
            _peak_is_default=peak_power is None,
        )
        if self.has_fixed_packets and self._bandwidth_is_default:
            vars(self)["bandwidth_hz"] = self.packet_bits / self.slot_seconds
        self._check_sharing()
        self._check_rates()

    def _check_sharing(self) -> None:
        for key in self.shared_keys:
            self.require_fixed_packets(key)
        if all(kind.legacy for kind in self.kinds):
            raise AlohaError("Every user has a legacy rule, so there is no agent. Add a user without one.")
        for kind in self.kinds:
            if kind.legacy and kind.legacy.band >= self.bands:
                raise AlohaError(
                    f"A legacy user has band = {kind.legacy.band}, and bands = {self.bands}. Bands count from 0: lower "
                    "band, or raise bands."
                )
            if self.objective in ("fair-throughput", "age") and not kind.has_traffic:
                raise AlohaError(
                    f'objective = "{self.objective}" needs packets from every user, and one has arrival_rate = 0. '
                    "Leave that user out."
                )

    def _check_rates(self) -> None:
        for kind in self.kinds:
            rate = kind.arrival_rate * self.slot_seconds
            if rate > 1.0:
                raise AlohaError(
                    f"arrival_rate = {kind.arrival_rate:g} is {rate:.3g} packets a slot, and one is the most. "
                    "Lower it, or slot_seconds."
                )
            kind.traffic.parameters(rate, self.slot_seconds)
            if self.has_fixed_packets and kind.has_traffic and self.least_power(kind)[-1] > self.peak_power:
                reach = service_rate(self.peak_power * kind.channel.gains[-1], self.service_scale)
                raise AlohaError(
                    f'With packet_model = "fixed" a packet must fit in one slot, but at peak power and in the best '
                    f"channel state a slot holds only {reach:.3g} of one. Raise bandwidth_hz or leave it out, raise "
                    "slot_seconds or peak_power, or lower packet_bits."
                )
        if not self.has_fixed_packets and self._busiest_slot > 1.0:
            raise AlohaError(
                f"At peak power the probabilities of an arrival and a departure in one slot sum to "
                f'{self._busiest_slot:.3g}, above 1. If a packet takes one slot, set packet_model = "fixed". Otherwise '
                "lower slot_seconds, arrival_rate, bandwidth_hz or peak_power, or raise packet_bits."
            )

    def __hash__(self) -> int:
        """Of a few fields, since every cache asks for it and there may be thousands of users."""
        return hash((len(self.users), self.users[0], self.buffer_size, self.snr_db))

    @property
    def num_users(self) -> int:
        return len(self.users)

    @cached_property
    def is_agent(self) -> Array:
        """(K,): False for legacy users."""
        return frozen(np.array([user.legacy is None for user in self.users]))

    @cached_property
    def agents(self) -> IntArray:
        """The agents' indices among all users."""
        return frozen(np.flatnonzero(self.is_agent))

    @property
    def num_agents(self) -> int:
        return len(self.agents)

    @property
    def has_legacy_users(self) -> bool:
        return self.num_agents < self.num_users

    @property
    def shared_keys(self) -> list[str]:
        """Those settings of shared networks that it uses."""
        used = {
            "bands": self.bands > 1,
            "objective": self.objective != "queue",
            "legacy": any(kind.legacy for kind in self.kinds),
            "traffic of sessions or fresh packets": any(isinstance(k.traffic, Sessions | Fresh) for k in self.kinds),
        }
        return [key for key, is_used in used.items() if is_used]

    def networks(self, seeds: Array) -> Sequence["Scenario"]:
        """The network of each random stream. Only a family's differ."""
        return [self] * len(seeds)

    def draws_alike(self, first: int, second: int) -> bool:
        """Whether the smaller of two batches of these sizes has the first networks of the larger."""
        return True

    def told(self, user: int) -> tuple["Scenario", int]:
        """The arguments from which a policy makes this user's agent."""
        return self, int(user)

    @property
    def task(self) -> "Scenario":
        """What a policy is made for: the scenario itself, or the family whose outline it is."""
        return vars(self).get("_family", self)

    def require_known(self, wanted_by: str, need: str) -> None:
        """Raise if this is a family."""

    def require_fixed_packets(self, wanted_by: str) -> None:
        if not self.has_fixed_packets:
            raise AlohaError(f'{wanted_by} needs packet_model = "fixed". Add that.')

    def check_objective(self) -> None:
        """For those who are about to learn or to compare."""
        if self.objective == "queue" and not any(kind.traffic.has_rate for kind in self.kinds):
            packets = ', with packet_model = "fixed"' * (not self.has_fixed_packets)
            notice(
                f"No policy can shorten the queues of {self.name}, whose users always have packets, so all tie "
                f'and the reward prefers silence. Set objective = "throughput", "fair-throughput" or "age"{packets}.'
            )

    @property
    def power_budget(self) -> float:
        """The mean power that each user may spend, P0."""
        return 10 ** (self.snr_db / 10)

    @property
    def service_scale(self) -> float:
        """The departure probability that one bit/s/Hz buys: βWτ/Nb."""
        return (self.capture_margin or 1.0) * self.bandwidth_hz * self.slot_seconds / self.packet_bits

    @property
    def has_fixed_packets(self) -> bool:
        return self.packet_model == "fixed"

    @property
    def has_common_feedback(self) -> bool:
        """Whether all agents on a band hear the same."""
        always_there = all(kind.legacy or kind.traffic.share_on == 1 for kind in self.kinds)
        return self.feedback == "ternary" and self.feedback_error == 0 and always_there

    @property
    def has_bernoulli_traffic(self) -> bool:
        return all(kind.traffic == BERNOULLI for kind in self.kinds)

    @property
    def has_saturated_users(self) -> bool:
        """Whether some have no arrival rate, because they always have a packet while they take part."""
        return not all(kind.traffic.has_rate for kind in self.kinds)

    @cached_property
    def is_papers_model(self) -> bool:
        return self.has_bernoulli_traffic and self.has_common_feedback and not self.has_fixed_packets

    def least_power(self, user: User) -> FloatArray:
        """(J,): with fixed packets, the power at which a lone attempt delivers. It may be above the peak."""
        return np.minimum(needed_signal(self.service_scale), 1e300 * user.channel.gains[0]) / user.channel.gains

    def delivering_power(self, user: User) -> FloatArray:
        """(J,): `least_power`, or 0 where that is above the peak."""
        least = self.least_power(user)
        return np.where(least <= self.peak_power, least, 0.0)

    @property
    def budget_can_bind(self) -> bool:
        """False for fixed packets if even an agent who sent in every slot would stay within it."""
        spending = (kind.channel.stationary @ self.delivering_power(kind) for kind in self.kinds if not kind.legacy)
        return not self.has_fixed_packets or bool(max(spending) > self.power_budget)

    @cached_property
    def kinds(self) -> tuple[User, ...]:
        """The distinct users, in order of first appearance."""
        return tuple(dict.fromkeys(self.users))

    @cached_property
    def kind_of_user(self) -> IntArray:
        """(K,): each user's index into `kinds`."""
        index = {kind: position for position, kind in enumerate(self.kinds)}
        return frozen(np.array([index[user] for user in self.users]))

    @cached_property
    def arrivals(self) -> FloatArray:
        """(K,): each user's mean number of arrivals in a slot, λτ."""
        return frozen(np.array([user.arrival_rate for user in self.users]) * self.slot_seconds)

    @property
    def load(self) -> float:
        """The mean number of arrivals in a slot, over all users."""
        return sum(user.arrival_rate for user in self.users) * self.slot_seconds

    @property
    def first_of_kind(self) -> IntArray:
        """The first user of each kind."""
        return np.unique(self.kind_of_user, return_index=True)[1]

    @property
    def is_symmetric(self) -> bool:
        return len(self.kinds) == 1

    @property
    def _busiest_slot(self) -> float:
        return max(
            kind.traffic.busiest(kind.arrival_rate * self.slot_seconds)
            + float(service_rate(self.peak_power * kind.channel.gains[-1], self.service_scale))
            for kind in self.kinds
        )

    def settings(self) -> dict[str, Any]:
        """The arguments that made this scenario, apart from its users and name."""
        values = {key: getattr(self, key) for key in SETTINGS}
        if self._bandwidth_is_default:
            values["bandwidth_hz"] = _DEFAULT_BANDWIDTH
        return {**values, "peak_power": None} if self._peak_is_default else values

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some arguments changed. A default peak power follows the new budget."""
        arguments = {"users": self.users, "name": self.name, **self.settings()}
        for key in changes.keys() - arguments.keys():
            raise unknown("scenario setting", key, arguments)
        return Scenario(**{**arguments, **changes})

    def accelerated(self, arrival_probability: float = 0.005) -> "Scenario":
        """The same network with a longer slot, so that its queues move more often per slot.

        The load and the fading per slot stay the same. While queues still move far more slowly than
        channels, mean queues and powers change little, so a search or a learner needs fewer slots.
        That does not hold for fixed packets or for other traffic than the paper's, which stay as they are.
        """
        if self.has_fixed_packets or not self.has_bernoulli_traffic:
            return self
        fastest = float(self.arrivals.max())
        factor = min(arrival_probability / max(fastest, 1e-12), 0.99 / self._busiest_slot)
        return self.replace(slot_seconds=self.slot_seconds * factor) if factor > 1 else self

    def in_papers_model(self, wanted_by: str) -> "Scenario":
        """The paper's model at the same mean rates, in which its policies are solved."""
        if self.is_papers_model:
            return self
        self.require_service_law(wanted_by)
        if self.has_saturated_users:
            raise NotApplicableError(
                f"{wanted_by} does not apply to {self.name}: it needs arrival rates, and saturated traffic has none."
            )
        return self.replace(users=[User(user.channel, user.arrival_rate) for user in self.users], **PAPER_SETTINGS)

    def require_service_law(self, wanted_by: str) -> None:
        if self.has_fixed_packets:
            raise NotApplicableError(
                f"{wanted_by} does not apply to {self.name}: it trades power for rate by the paper's service law, "
                f'and with packet_model = "fixed" a packet just gets through or not.'
            )

    @property
    def is_symmetric_on_average(self) -> bool:
        """Whether users differ in nothing but the pattern of their traffic."""
        return len({(kind.channel, kind.arrival_rate, kind.legacy) for kind in self.kinds}) == 1

    def resized(self, users: int | None = None, load: float = 1.0) -> "Scenario":
        """A copy with `users` agents, drawn evenly from these, and with every arrival rate multiplied by `load`."""
        count = self.num_agents if users is None else whole_number("users", users, 1, limits.USERS)
        factor = real_number("load", load, 0)
        if factor != 1 and not self.load:
            notice(f"No user of {self.name} has an arrival rate, so the load changes nothing.")
        scaled = [replace(kind, arrival_rate=kind.arrival_rate * factor) for kind in self.kinds]
        chosen = self.kind_of_user[self.agents[np.arange(count) * self.num_agents // count]]
        chosen = self.kind_of_user if count == self.num_agents else np.append(chosen, self.kind_of_user[~self.is_agent])
        marks = [f"K={count}"] * (count != self.num_agents) + [f"load x{factor:g}"] * (factor != 1)
        return self.replace(users=[scaled[kind] for kind in chosen], name=" ".join([self.name, *marks]))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.users, self.name, self.settings())  # so that a copy is read-only too

    def __str__(self) -> str:
        return f"{self.name} at {self.snr_db:g} dB, {self.system} system"

    def __repr__(self) -> str:
        return f"Scenario({self}, {self.num_users} users, buffer {self.buffer_size})"


def _rebuild(users: tuple[User, ...], name: str, settings: dict[str, Any]) -> Scenario:
    return Scenario(users, name=name, **settings)
