"""One transmitter."""

from dataclasses import dataclass

from aloha_env.channels.channel import Channel
from aloha_env.errors import AlohaError, notice, real_number, whole_number
from aloha_env.scenarios.legacy import RULES, Legacy
from aloha_env.scenarios.models import model_from_spec
from aloha_env.scenarios.traffic import BERNOULLI, Traffic, traffic_from_spec
from aloha_env.scenarios.zones import checked_zone
from aloha_env.support import limits

PACKET_SETTINGS = ("packet_loss", "retry_limit", "deadline_slots")


@dataclass(frozen=True)
class User:
    """One transmitter. `arrival_rate` (λ) is the long-run mean in packets per second.

    `traffic` is a model from `scenarios.traffic`, or its name or table as in a scenario file. A user with a
    `legacy` rule, given likewise, follows it inside the environment and is no agent. `zone` names its place, for a
    scenario's `hidden`.

    A packet that would be decoded is lost with the probability `packet_loss`. It is given up after `retry_limit` failed
    attempts, or if it has not started within `deadline_slots` of its arrival.
    """

    channel: Channel
    arrival_rate: float = None  # type: ignore[assignment]  # some traffic has none
    traffic: Traffic = BERNOULLI
    legacy: Legacy | None = None
    zone: str | None = None
    packet_loss: float = 0.0
    retry_limit: int | None = None
    deadline_slots: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.channel, Channel):
            raise AlohaError(f"channel must be a Channel, such as named_channel('paper-1'), not {self.channel!r}.")
        object.__setattr__(self, "traffic", traffic_from_spec(self.traffic))
        rate = self.arrival_rate
        if self.zone is not None:
            checked_zone(self.zone)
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
        self._check_packets()

    def _check_packets(self) -> None:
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
    def gives_up(self) -> bool:
        return bool(self.retry_limit or self.deadline_slots)

    @property
    def has_traffic(self) -> bool:
        return self.arrival_rate > 0 or not self.traffic.has_rate
