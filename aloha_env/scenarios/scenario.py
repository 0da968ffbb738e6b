"""A network: its users, buffers, power budget and physical constants."""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from aloha_env.errors import (
    AlohaError,
    choose,
    does_not_apply,
    notice,
    positive_number,
    real_number,
    registered,
    unknown,
    whole_number,
)
from aloha_env.objectives import BUILT_IN, OBJECTIVES, add_objective, objective_of
from aloha_env.objectives.base import Objective
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios import variants
from aloha_env.scenarios.legacy import Legacy, Tdma
from aloha_env.scenarios.link import RADIO, RADIO_SETTINGS, needed_signal
from aloha_env.scenarios.settings import PAPERS_MODEL, SETTINGS, SYSTEMS, check_all_states, check_combined, check_users
from aloha_env.scenarios.traffic import BERNOULLI, Fresh, Sessions, Traffic
from aloha_env.scenarios.user import User
from aloha_env.scenarios.zones import Pairs, check_zones, checked_pairs, zones_unchecked
from aloha_env.support import limits
from aloha_env.support.arrays import Array, FloatArray, IntArray, frozen
from aloha_env.support.code import class_fingerprint


class _Open:
    """A default, which stands where the caller has left a setting open."""


class _OpenNumber(_Open, float): ...


class OpenCount(_Open, int): ...


class _OpenName(_Open, str): ...


OPEN_BANDWIDTH = _OpenNumber(1000.0)
_DEFAULT_OBJECTIVE = _OpenName("queue")


@dataclass(frozen=True, init=False, repr=False)
class Scenario:
    """K users who share slotted channels, the `bands`. Powers are in units of the noise power.

    Scenarios with the same numbers are equal, whatever their names. With fixed packets `bandwidth_hz`
    defaults to packet_bits / (packet_slots · slot_seconds), at which a received power of 1 delivers. The `objective`
    defaults to "queue" if all users have arrivals, and otherwise to "delay". `radio="802.11a"` fills in that
    radio's timing, feedback and retry limit wherever they are left open.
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
    packet_slots: int
    hidden: Pairs
    gap_slots: int
    start_spread: int
    _objective_code: str  # so that nothing cached outlives an edit of a registered objective
    _fits_any_packet: bool
    name: str = field(compare=False)
    _bandwidth_is_default: bool = field(compare=False)
    _peak_is_default: bool = field(compare=False)
    _objective_is_default: bool = field(compare=False)
    # A fixed network is a family with one draw. These, and the methods that `Family` overrides, are the difference.
    is_family: ClassVar[bool] = False
    is_known: ClassVar[bool] = True
    """Whether agents are told the network, and their index in it."""
    has_fixed_users: ClassVar[bool] = True
    """Whether every episode has all of its `users`, and the same ones."""
    starts_cold: ClassVar[bool] = False
    """Whether a run counts from its first slot, and is judged by its ratio to a yardstick."""
    draw_code: ClassVar[str] = ""
    """For a family: a hash of the code that draws."""
    drawn_from: ClassVar["Scenario | None"] = None
    """The family that drew this network."""
    inherits_its_peak: ClassVar[bool] = False
    """Whether its peak power is that family's default."""

    def __init__(
        self,
        users: Iterable[User],
        buffer_size: int,
        snr_db: float = 10.0,
        *,
        slot_seconds: float = _OpenNumber(0.001),
        bandwidth_hz: float = OPEN_BANDWIDTH,
        packet_bits: float = _OpenNumber(1000.0),
        system: str = "actual",
        capture_margin: float | None = None,
        peak_power: float | None = None,
        name: str = "custom",
        packet_model: str = _OpenName("exponential"),
        feedback: str = _OpenName("ternary"),
        feedback_error: float = 0.0,
        bands: int = 1,
        objective: str = _DEFAULT_OBJECTIVE,
        packet_slots: int = OpenCount(1),
        hidden: Iterable[Sequence[str]] = (),
        gap_slots: int = OpenCount(0),
        start_spread: int = 0,
        radio: str | None = None,
    ) -> None:
        members = tuple(users)
        check_users(len(members))
        if not members or not all(isinstance(user, User) for user in members):
            raise AlohaError("users must be a list of at least one User.")

        def given(key: str, value: Any) -> Any:
            return RADIO_SETTINGS[key] if radio is not None and isinstance(value, _Open) else value

        if radio is not None:
            choose("radio", radio, (RADIO,))
        model = choose("packet_model", given("packet_model", packet_model), ("exponential", "fixed"))
        members = variants.completed(members, model == "fixed", radio is not None)
        check_all_states(sum(channel.num_states for channel in {user.channel for user in members}))
        snr_db = real_number("snr_db", snr_db, -limits.SNR_DB, limits.SNR_DB)
        default_peak = 20 * len(members) * 10 ** (snr_db / 10)
        is_open = isinstance(objective, _Open)
        vars(self).update(
            users=members,
            buffer_size=whole_number("buffer_size", buffer_size, 1, limits.BUFFER_SIZE),
            snr_db=snr_db,
            slot_seconds=positive_number("slot_seconds", given("slot_seconds", slot_seconds)),
            bandwidth_hz=positive_number("bandwidth_hz", bandwidth_hz),
            packet_bits=positive_number("packet_bits", given("packet_bits", packet_bits)),
            system=choose("system", system, SYSTEMS),
            capture_margin=None if capture_margin is None else positive_number("capture_margin", capture_margin, 1),
            peak_power=default_peak if peak_power is None else positive_number("peak_power", peak_power, 1e30),
            packet_model=model,
            feedback=choose("feedback", given("feedback", feedback), ("ternary", "ack", "sense")),
            feedback_error=real_number("feedback_error", feedback_error, 0, 1),
            bands=whole_number("bands", bands, 1, limits.BANDS),
            objective=default_objective(members) if is_open else registered("objective", objective, OBJECTIVES),
            packet_slots=whole_number("packet_slots", given("packet_slots", packet_slots), 1, limits.PACKET_SLOTS),
            hidden=checked_pairs(hidden),
            gap_slots=whole_number("gap_slots", given("gap_slots", gap_slots), 0, limits.PACKET_SLOTS),
            start_spread=whole_number("start_spread", start_spread, 0, limits.START_SPREAD),
            name=name,
            _bandwidth_is_default=isinstance(bandwidth_hz, _Open),
            _peak_is_default=peak_power is None,
            _objective_is_default=is_open,
        )
        if self.has_fixed_packets and self._bandwidth_is_default:
            vars(self)["bandwidth_hz"] = self.default_bandwidth
        vars(self)["_fits_any_packet"] = self._bandwidth_is_default and self.has_own_packets
        own = self.own_objective
        vars(self)["_objective_code"] = class_fingerprint(own) if own else ""
        check_combined(self)
        check_zones(name, self.hidden, (kind.zone for kind in self.kinds))

    def __hash__(self) -> int:
        """Of a few fields, since every cache asks for it and there may be thousands of users."""
        return hash((len(self.users), self.users[0], self.buffer_size, self.snr_db))

    @property
    def own_objective(self) -> type[Objective] | None:
        """Its class, if a user registered it."""
        return None if objective_of(self) in BUILT_IN else type(objective_of(self))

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
            "objective": objective_of(self).needs_fixed_packets,
            "legacy": any(kind.legacy for kind in self.kinds),
            "traffic of sessions or fresh packets": any(isinstance(k.traffic, Sessions | Fresh) for k in self.kinds),
        }
        return [key for key, is_used in used.items() if is_used]

    @cached_property
    def device_keys(self) -> tuple[str, ...]:
        """Those settings of real devices that it uses."""
        own = [key for key in ("gap_slots", "start_spread") if getattr(self, key)]
        return tuple(dict.fromkeys([*own, *(key for kind in self.kinds for key in kind.packet_settings)]))

    @cached_property
    def gives_up(self) -> bool:
        """Whether some users have a retry limit or a deadline."""
        return any(kind.gives_up for kind in self.kinds)

    @property
    def has_common_clock(self) -> bool:
        """Whether all users are switched on in the same slot."""
        return self.start_spread <= 1

    @property
    def senses(self) -> bool:
        """Whether users listen before they talk."""
        return self.feedback == "sense"

    @property
    def is_slotted(self) -> bool:
        """Whether every user may start in every slot."""
        return self.longest_packet == 1 and not (self.senses or self.has_duty_cycles)

    @cached_property
    def has_duty_cycles(self) -> bool:
        return any(kind.duty_cycle for kind in self.kinds)

    @property
    def has_own_packets(self) -> bool:
        """Whether some users have their own `packet_slots` or `packet_bits`."""
        return any(kind.packet_slots or kind.packet_bits for kind in self.kinds)

    @property
    def fits_any_packet(self) -> bool:
        """Whether users have packets of their own, and a received power of 1 delivers each."""
        return self._fits_any_packet

    def packet_slots_of(self, user: User) -> int:
        return user.packet_slots or self.packet_slots

    def packet_bits_of(self, user: User) -> float:
        return user.packet_bits or self.packet_bits

    @cached_property
    def longest_packet(self) -> int:
        """In slots."""
        return int(max(map(self.packet_slots_of, self.kinds)))

    @property
    def turn_slots(self) -> int:
        """The least time from the start of the longest packet to that of the next one, on one band."""
        return self.longest_packet + self.senses + self.gap_slots

    @property
    def common_turn(self) -> int:
        """Users agree that a turn begins when they may start and the clock is a multiple of this."""
        return 1 if self.senses and not self.hidden else self.turn_slots

    @property
    def keeps_time_by_acks(self) -> bool:
        """Whether the last ACK is the only clock that users share."""
        return self.senses and not self.has_common_clock

    @cached_property
    def settings_in_use(self) -> tuple[tuple[str, Any], ...]:
        """Each setting of the scenario or of a user that is not at its default, with its value or its model's name.

        They are found from the fields, so a new one cannot be left out. A user's own `packet_slots` and `packet_bits`
        go by own_packet_slots and own_packet_bits.
        """
        public = [each for each in fields(self) if each.compare and each.name[0] != "_" and each.name != "users"]
        values = {each.name: getattr(self, each.name) for each in public}
        defaults = {each.name: _DEFAULTS.get(each.name, each.default) for each in public}
        pairs = [(key, value) for key, value in values.items() if value != defaults[key]]
        for kind, setting in [(user, each) for user in self.kinds for each in fields(user) if each.compare]:
            value = getattr(kind, setting.name)
            key = f"own_{setting.name}" if setting.name in SETTINGS else setting.name
            if value not in (setting.default, values.get(setting.name) if key != setting.name else None):
                pairs.append((key, value.name if isinstance(value, Traffic | Legacy) else value))
        return tuple(dict.fromkeys(pairs))

    @property
    def drawn_kinds(self) -> Sequence[User]:
        """Its `kinds`, or for a family those of some draws."""
        return self.kinds

    def networks(self, seeds: Array) -> Sequence["Scenario"]:
        """The network of each random stream. Only a family's differ."""
        return [self] * len(seeds)

    @property
    def episode_slots(self) -> int:
        """An environment's default `max_cycles`."""
        return 10_000

    @property
    def warmup_slots(self) -> int:
        """A warm-up of about ten relaxation times of the slowest queue or channel.

        A queue is slowest when service just matches arrivals. It then diffuses over its N + 1 lengths,
        and relaxes in (N + 1)² / (π² λτ) slots. Fixed packets are served at the pace of the slots, so they get
        the time that arrivals take to fill a buffer, which is how long an overload takes to show.
        """
        arrivals = self.arrivals[self.arrivals > 0]
        queues = (self.buffer_size + 1) ** 2 / float(arrivals.min()) if len(arrivals) else 0.0
        if self.has_fixed_packets:
            turns = max(10_000.0 / self.turn_slots, 1000.0, objective_of(self).warmup_slots(self.num_users))
            queues = max(queues / (self.buffer_size + 1), turns * self.turn_slots)
        channels = max(kind.channel.relaxation_slots for kind in self.kinds)
        traffic = max(kind.traffic.memory_slots(self.slot_seconds) for kind in self.kinds)
        slowest = max(queues, 10 * channels, 10 * traffic, 1000.0)
        return math.ceil(round(min(slowest, 1e15), 3)) + self.start_spread

    def split_into_runs(self, runs: int, slots: int, fewest_draws: int) -> tuple[int, int]:
        """How to spend `runs` · `slots` slots on a quick measurement: the number of runs, and their length."""
        return runs, slots

    def loss(self, totals: Totals) -> float:
        """What tuning minimises."""
        return objective_of(self).pooled_loss(totals)

    @property
    def identities(self) -> IntArray:
        """(K,): equal for users whom no policy can tell apart."""
        return np.arange(self.num_users)

    def draws_alike(self, first: int, second: int) -> bool:
        """Whether the smaller of two batches of these sizes has the first networks of the larger."""
        return True

    @staticmethod
    def independent_groups(runs: int) -> int:
        """Into how many equal groups of neighbours so many runs fall, so that the groups are independent."""
        return runs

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
        if objective_of(self).needs_arrival_rates and not any(kind.traffic.has_rate for kind in self.kinds):
            notice(
                f"No policy can shorten the queues of {self.name}, whose users always have packets, so all tie "
                'and the reward prefers silence. Leave objective out, which gives "delay".'
            )

    @property
    def default_bandwidth(self) -> float:
        """For fixed packets."""
        return self.packet_bits / (self.packet_slots * self.slot_seconds)

    @property
    def power_budget(self) -> float:
        """The mean power that each user may spend, P0."""
        return 10 ** (self.snr_db / 10)

    @property
    def service_scale(self) -> float:
        """The departure probability that one bit/s/Hz buys in a packet's time: βWτL/Nb."""
        seconds = self.slot_seconds * self.packet_slots
        return (self.capture_margin or 1.0) * self.bandwidth_hz * seconds / self.packet_bits

    def service_scale_of(self, user: User) -> float:
        """The same for the user's own packets."""
        if self.fits_any_packet:
            return self.service_scale
        longer = self.packet_slots_of(user) / self.packet_slots
        return self.service_scale * longer * (self.packet_bits / self.packet_bits_of(user))

    @property
    def has_fixed_packets(self) -> bool:
        return self.packet_model == "fixed"

    @property
    def has_common_feedback(self) -> bool:
        """Whether all agents on a band hear the same, and may start at the same times."""
        always_there = all(kind.legacy or kind.traffic.share_on == 1 for kind in self.kinds)
        hears_all = self.feedback == "ternary" and self.is_slotted
        if self.senses:  # a sender knows only its own fate, so that must be the band's
            ignores_the_carrier = any(isinstance(kind.legacy, Tdma) for kind in self.kinds)
            hears_all = not (self.hidden or self.capture_margin or ignores_the_carrier)
        is_in_step = always_there and self.has_common_clock and not self.has_duty_cycles
        return hears_all and self.feedback_error == 0 and is_in_step

    @property
    def has_bernoulli_traffic(self) -> bool:
        return all(kind.traffic == BERNOULLI for kind in self.kinds)

    @property
    def has_saturated_users(self) -> bool:
        """Whether some have no arrival rate, because they always have a packet while they take part."""
        return not all(kind.traffic.has_rate for kind in self.kinds)

    @cached_property
    def is_papers_model(self) -> bool:
        return PAPERS_MODEL.takes(self)

    def least_power(self, user: User) -> FloatArray:
        """(J,): with fixed packets, the power at which a lone attempt delivers. It may be above the peak."""
        needed = needed_signal(self.service_scale_of(user))
        return np.minimum(needed, 1e300 * user.channel.gains[0]) / user.channel.gains

    def delivering_power(self, user: User) -> FloatArray:
        """(J,): `least_power`, or 0 where that is above the peak."""
        least = self.least_power(user)
        return np.where(least <= self.peak_power, least, 0.0)

    @cached_property
    def budget_can_bind(self) -> bool:
        """False for fixed packets if even an agent who sent in every slot would stay within it."""
        spending = (kind.channel.stationary @ self.delivering_power(kind) for kind in self.kinds if not kind.legacy)
        return not self.has_fixed_packets or bool(max(spending) > self.power_budget)

    @cached_property
    def kinds(self) -> tuple[User, ...]:
        """The distinct users, in order of first appearance."""
        return tuple(dict.fromkeys(self.users))

    @cached_property
    def groups(self) -> dict[str, Array]:
        """A (K,) mask for each group. Equal users without a name are a group, which goes by their place."""
        unnamed: dict[User, list[int]] = {}
        for index, user in enumerate(self.users):
            if user.name is None:
                unnamed.setdefault(user, []).append(index)
        labels = {kind: _group_label(indices) for kind, indices in unnamed.items()}
        names = np.array([user.name or labels[user] for user in self.users], object)
        return {name: frozen(names == name) for name in dict.fromkeys(names)}

    @property
    def has_hidden_users(self) -> bool:
        """Whether some of its users cannot hear each other."""
        zones = [user.zone for user in self.users]
        return any(zones.count(first) > (first == second) and second in zones for first, second in self.hidden)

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

    def settings(self) -> dict[str, Any]:
        """The arguments that made this scenario, apart from its users and name."""
        values = {key: getattr(self, key) for key in SETTINGS}
        if self._bandwidth_is_default:
            values["bandwidth_hz"] = OPEN_BANDWIDTH
        if self._objective_is_default:
            values["objective"] = _DEFAULT_OBJECTIVE
        return {**values, "peak_power": None} if self._peak_is_default else values

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some arguments changed. A default peak power or objective follows what it depends on."""
        arguments = {"users": self.users, "name": self.name, **self.settings()}
        for key in changes.keys() - arguments.keys():
            raise unknown("scenario setting", key, arguments)
        with nullcontext() if {"users", "hidden"} & changes.keys() else zones_unchecked():
            changed = Scenario(**{**arguments, **changes})
        inherits = self.inherits_its_peak and "peak_power" not in changes
        vars(changed).update(drawn_from=self.drawn_from, inherits_its_peak=inherits)
        return changed

    def with_users(self, **changes: Any) -> "Scenario":
        """A copy in which every user has these settings, such as `packet_loss=0.1`."""
        return self.varied(partial(variants.with_users, changes=changes))

    def varied(
        self, change: Callable[["Scenario"], "Scenario"], more_agents: int = 0, more_legacy: int = 0
    ) -> "Scenario":
        """After `change`, which a family applies to each draw. It must be told how many users that can add."""
        return change(self)

    def accelerated(self, arrival_probability: float = variants.QUICK_ARRIVALS) -> "Scenario":
        """The same network with a longer slot, so that its queues move more often per slot.

        The load and the fading per slot stay the same. While queues still move far more slowly than
        channels, mean queues and powers change little, so a search or a learner needs fewer slots.
        That does not hold for fixed packets or for other traffic than the paper's, which stay as they are.
        """
        return variants.accelerated(self, arrival_probability)

    def in_papers_model(self, wanted_by: str) -> "Scenario":
        """The paper's model at the same mean rates, in which its policies are solved."""
        return variants.in_papers_model(self, wanted_by)

    def require_service_law(self, wanted_by: str) -> None:
        if self.has_fixed_packets:
            need = "it trades power for rate by the paper's service law"
            reason = f'{need}, and with packet_model = "fixed" a packet just gets through or not'
            raise does_not_apply(wanted_by, self, reason)

    @property
    def is_symmetric_on_average(self) -> bool:
        """Whether users differ in nothing but the pattern of their traffic."""
        return len({(kind.channel, kind.arrival_rate, kind.legacy) for kind in self.kinds}) == 1

    def resized(self, users: int | None = None, load: float = 1.0) -> "Scenario":
        """A copy with `users` agents, drawn evenly from these, and with every arrival rate multiplied by `load`."""
        return variants.resized(self, users, load)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.users, self.name, self.settings(), self.own_objective)  # so a copy is read-only too

    def __str__(self) -> str:
        return f"{self.name} at {self.snr_db:g} dB, {self.system} system"

    def __repr__(self) -> str:
        return f"Scenario({self}, {self.num_users} users, buffer {self.buffer_size})"


def _group_label(indices: Sequence[int]) -> str:
    if len(indices) == 1:
        return f"user_{indices[0]}"
    is_a_row = indices[-1] - indices[0] == len(indices) - 1
    return f"user_{indices[0]} to {indices[-1]}" if is_a_row else f"user_{indices[0]} and {len(indices) - 1} alike"


def default_objective(users: Iterable[User]) -> str:
    """No policy moves the queue of a user who always has packets, so that objective would let it starve."""
    return "queue" if all(user.traffic.has_rate for user in users) else "delay"


_DEFAULTS = {name: each.default for name, each in inspect.signature(Scenario).parameters.items()}


def copy_of(users: Iterable[User], name: str, settings: dict[str, Any]) -> Scenario:
    """From the parts of a scenario that has been checked."""
    with zones_unchecked():
        return Scenario(users, name=name, **settings)


def _rebuild(users: tuple[User, ...], name: str, settings: dict[str, Any], own: type | None = None) -> Scenario:
    if own is not None and own is not type(OBJECTIVES.get(settings["objective"])):  # as in a worker process
        add_objective(own)
    return copy_of(users, name, settings)
