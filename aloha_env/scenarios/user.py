"""One transmitter."""

from dataclasses import KW_ONLY, dataclass, field

from aloha_env.channels.channel import Channel
from aloha_env.errors import AlohaError, notice, positive_number, real_number, whole_number
from aloha_env.scenarios.legacy import Legacy, legacy_from_spec
from aloha_env.scenarios.link import frame_slots
from aloha_env.scenarios.traffic import BERNOULLI, Traffic, traffic_from_spec
from aloha_env.scenarios.zones import checked_name
from aloha_env.support import limits

OWN_AIRTIME = ("packet_slots", "packet_bits", "duty_cycle")
PACKET_SETTINGS = ("packet_loss", "retry_limit", "deadline_slots", *OWN_AIRTIME)


class _FromRate(int):
    """A number that `rate_mbps` and `packet_bytes` gave, and that follows them in a copy."""


@dataclass(frozen=True)
class User:
    """One transmitter. `arrival_rate` (λ) is the long-run mean in packets per second.

    `traffic` is a model from `scenarios.traffic`, or its name or table as in a scenario file. A user with a
    `legacy` rule, given likewise, follows it inside the environment and is no agent. `zone` names its place, for a
    scenario's `hidden`. With fixed packets, `channel` defaults to one without fading.

    A packet that would be decoded is lost with the probability `packet_loss`. It is given up after `retry_limit` failed
    attempts, or if it has not started within `deadline_slots` of its arrival.

    `packet_slots` and `packet_bits` override the scenario's. With a `radio`, `rate_mbps` and `packet_bytes` give them.
    After each attempt the user rests, so that it is on the air for at most the share `duty_cycle` of the time.
    Results are given for each `name`, which changes nothing else.
    """

    channel: Channel = None  # type: ignore[assignment]  # a scenario fills it in
    arrival_rate: float = None  # type: ignore[assignment]  # some traffic has none
    traffic: Traffic = BERNOULLI
    legacy: Legacy | None = None
    zone: str | None = None
    packet_loss: float = 0.0
    retry_limit: int | None = None
    deadline_slots: int | None = None
    _: KW_ONLY
    packet_slots: int | None = None
    packet_bits: float | None = None
    duty_cycle: float | None = None
    name: str | None = field(default=None, compare=False)
    rate_mbps: float | None = field(default=None, compare=False)
    packet_bytes: int | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.channel, Channel | None):
            raise AlohaError(f"channel must be a Channel, such as named_channel('paper-1'), not {self.channel!r}.")
        object.__setattr__(self, "traffic", traffic_from_spec(self.traffic))
        rate = self.arrival_rate
        for key in ("zone", "name"):
            if getattr(self, key) is not None:
                checked_name(getattr(self, key), key)
        if self.legacy is not None:
            object.__setattr__(self, "legacy", legacy_from_spec(self.legacy))
        if not self.traffic.has_rate:
            if rate:
                name = self.traffic.name.capitalize()
                notice(f"{name} traffic supplies its own packets, so its arrival_rate has no effect. Leave it out.")
            rate = 0.0
        elif rate is None:
            raise AlohaError("The key 'arrival_rate' is missing. Add it.")
        object.__setattr__(self, "arrival_rate", real_number("arrival_rate", rate, low=0))
        self._check_packets()
        self._check_airtime()

    def _check_airtime(self) -> None:
        if self.has_a_radio:
            if not all(isinstance(size, _FromRate | None) for size in (self.packet_slots, self.packet_bits)):
                raise AlohaError("Give either rate_mbps and packet_bytes, or packet_slots and packet_bits.")
            size = 1500 if self.packet_bytes is None else self.packet_bytes
            slots = frame_slots(54 if self.rate_mbps is None else self.rate_mbps, size)
            vars(self).update(packet_slots=_FromRate(slots), packet_bits=_FromRate(8 * size))
            return
        if self.packet_slots is not None:
            vars(self)["packet_slots"] = whole_number("packet_slots", self.packet_slots, 1, limits.PACKET_SLOTS)
        if self.packet_bits is not None:
            vars(self)["packet_bits"] = positive_number("packet_bits", self.packet_bits)

    def _check_packets(self) -> None:
        if self.duty_cycle is not None:
            if not limits.LEAST_DUTY_CYCLE <= real_number("duty_cycle", self.duty_cycle) <= 1:
                span = f"from {limits.LEAST_DUTY_CYCLE:g} to 1"
                raise AlohaError(f"duty_cycle is a share {span}, not {self.duty_cycle!r}. For 1%, write 0.01.")
            vars(self)["duty_cycle"] = float(self.duty_cycle)
        vars(self)["packet_loss"] = real_number("packet_loss", self.packet_loss, 0, 1)
        if self.retry_limit is not None:
            vars(self)["retry_limit"] = whole_number("retry_limit", self.retry_limit, 1, limits.RETRIES)
            if self.traffic.supply == "fresh":
                raise AlohaError("A fresh packet is never sent twice, so retry_limit has no effect. Leave it out.")
        if self.deadline_slots is not None:
            vars(self)["deadline_slots"] = whole_number("deadline_slots", self.deadline_slots, 1, limits.DEADLINE_SLOTS)
            if not self.traffic.has_rate:
                raise AlohaError(
                    f"deadline_slots counts from a packet's arrival, and {self.traffic.name} traffic has none. Give "
                    "the group an arrival_rate and other traffic, or use retry_limit."
                )

    @property
    def packet_settings(self) -> dict[str, float]:
        """Those of `PACKET_SETTINGS` that it uses."""
        return {key: getattr(self, key) for key in PACKET_SETTINGS if getattr(self, key)}

    @property
    def has_a_radio(self) -> bool:
        return (self.rate_mbps, self.packet_bytes) != (None, None)

    @property
    def gives_up(self) -> bool:
        return bool(self.retry_limit or self.deadline_slots)

    @property
    def has_traffic(self) -> bool:
        return self.arrival_rate > 0 or not self.traffic.has_rate
