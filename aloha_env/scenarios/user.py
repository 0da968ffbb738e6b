"""One transmitter."""

from dataclasses import dataclass

from aloha_env.channels.channel import Channel
from aloha_env.errors import AlohaError, notice, real_number
from aloha_env.scenarios.legacy import RULES, Legacy
from aloha_env.scenarios.models import model_from_spec
from aloha_env.scenarios.traffic import BERNOULLI, Traffic, traffic_from_spec
from aloha_env.scenarios.zones import checked_zone


@dataclass(frozen=True)
class User:
    """One transmitter. `arrival_rate` (λ) is the long-run mean in packets per second.

    `traffic` is a model from `scenarios.traffic`, or its name or table as in a scenario file. A user with a
    `legacy` rule, given likewise, follows it inside the environment and is no agent. `zone` names its place, for a
    scenario's `hidden`.
    """

    channel: Channel
    arrival_rate: float = None  # type: ignore[assignment]  # some traffic has none
    traffic: Traffic = BERNOULLI
    legacy: Legacy | None = None
    zone: str | None = None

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

    @property
    def has_traffic(self) -> bool:
        return self.arrival_rate > 0 or not self.traffic.has_rate
