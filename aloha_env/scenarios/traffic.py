"""How packets arrive. A model is one class here, and its fields are its keys in a scenario file."""

from dataclasses import dataclass
from typing import ClassVar

from aloha_env.errors import AlohaError, own_name, positive_number, registered
from aloha_env.scenarios.models import model_from_spec

Parameters = tuple[float, float, float]
SUPPLIES = ("arrivals", "full", "fresh")


@dataclass(frozen=True)
class Traffic:
    """A process with one number of state, which gives the probability of an arrival in each slot.

    `start` and `advance` are compiled by Numba, so they use arithmetic alone. Each gets a fresh uniform `draw`.
    """

    name: ClassVar[str]
    supply: ClassVar[str] = "arrivals"
    """Packets come at a rate; or the buffer is "full" while the state is 0, and else empty; or one is "fresh"."""

    @property
    def has_rate(self) -> bool:
        return self.supply == "arrivals"

    @property
    def share_on(self) -> float:
        """The share of the slots in which the user takes part."""
        return 1.0

    def parameters(self, rate: float, slot_seconds: float) -> Parameters:
        """What `start` and `advance` need, for a mean of `rate` packets a slot. Raise if the model cannot reach it."""
        return rate, 0.0, 0.0

    def busiest(self, rate: float) -> float:
        """The highest probability of an arrival in a slot that must leave room for a departure."""
        return rate

    def memory_slots(self, slot_seconds: float) -> float:
        """About how long the process takes to go through its moods."""
        return 1.0

    def on_off(self, rate: float, slot_seconds: float) -> Parameters | None:
        """For a tighter bound, if the model is such a chain: P(arrival while on), P(on to off) and P(off to on)."""
        return None

    @staticmethod
    def start(parameters: Parameters, draw: float) -> float:
        return 0.0

    @staticmethod
    def advance(parameters: Parameters, state: float, draw: float) -> tuple[float, float]:
        """The next state, and the probability of an arrival in this slot."""
        return state, parameters[0]


@dataclass(frozen=True)
class Bernoulli(Traffic):
    """Independent arrivals, as in the paper."""

    name = "bernoulli"

    def on_off(self, rate: float, slot_seconds: float) -> Parameters:
        return rate, 0.0, 1.0


@dataclass(frozen=True)
class Bursty(Traffic):
    """On for a share `duty` of the slots, for `burst_seconds` at a time on average. Packets arrive only then."""

    name = "bursty"
    burst_seconds: float
    duty: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "burst_seconds", positive_number("burst_seconds", self.burst_seconds))
        object.__setattr__(self, "duty", positive_number("duty", self.duty, 1))

    def parameters(self, rate: float, slot_seconds: float) -> Parameters:
        if rate > self.duty * (1 + 1e-9):
            raise AlohaError(
                f"With duty = {self.duty:g}, a burst would need {rate / self.duty:.3g} packets a slot, and one is the "
                "most. Raise duty, or lower arrival_rate."
            )
        shortest = slot_seconds * max(1.0, self.duty / (1 - self.duty) if self.duty < 1 else 0.0)
        if self.burst_seconds < shortest * (1 - 1e-9):
            raise AlohaError(
                f"burst_seconds must be at least {shortest:g}, so that bursts and the pauses between them last a slot."
            )
        return self.busiest(rate), self.duty, slot_seconds / self.burst_seconds if self.duty < 1 else 0.0

    def busiest(self, rate: float) -> float:
        return min(rate / self.duty, 1.0)

    def memory_slots(self, slot_seconds: float) -> float:
        return self.burst_seconds / slot_seconds

    def on_off(self, rate: float, slot_seconds: float) -> Parameters:
        while_on, duty, ending = self.parameters(rate, slot_seconds)
        return while_on, min(ending, 1.0), min(ending * duty / (1 - duty), 1.0) if duty < 1 else 1.0

    @staticmethod
    def start(parameters: Parameters, draw: float) -> float:
        return 1.0 if draw < parameters[1] else 0.0

    @staticmethod
    def advance(parameters: Parameters, state: float, draw: float) -> tuple[float, float]:
        while_on, duty, ending = parameters
        on = draw >= ending if state else draw * (1 - duty) < ending * duty
        return (1.0 if on else 0.0), state * while_on


@dataclass(frozen=True)
class Periodic(Traffic):
    """One packet every 1/λ seconds, from a random phase. The period need not be a whole number of slots."""

    name = "periodic"

    def busiest(self, rate: float) -> float:
        return 0.0  # an arrival takes its whole slot

    @staticmethod
    def start(parameters: Parameters, draw: float) -> float:
        return draw

    @staticmethod
    def advance(parameters: Parameters, state: float, draw: float) -> tuple[float, float]:
        phase = state + parameters[0]
        due = 1.0 if phase >= 1.0 else 0.0
        return phase - due, due


@dataclass(frozen=True)
class Saturated(Traffic):
    """The buffer starts full, and a new packet replaces each one that leaves."""

    name = "saturated"
    supply = "full"


@dataclass(frozen=True)
class Sessions(Traffic):
    """Saturated for `on_seconds` at a time on average, and then away for `off_seconds`. The state is 1 while away."""

    name = "sessions"
    supply = "full"
    on_seconds: float
    off_seconds: float

    def __post_init__(self) -> None:
        for key in ("on_seconds", "off_seconds"):
            object.__setattr__(self, key, positive_number(key, getattr(self, key)))

    @property
    def share_on(self) -> float:
        return self.on_seconds / (self.on_seconds + self.off_seconds)

    def parameters(self, rate: float, slot_seconds: float) -> Parameters:
        if min(self.on_seconds, self.off_seconds) < slot_seconds * (1 - 1e-9):
            raise AlohaError(f"on_seconds and off_seconds must each be at least one slot, {slot_seconds:g}.")
        return self.share_on, slot_seconds / self.on_seconds, slot_seconds / self.off_seconds

    def memory_slots(self, slot_seconds: float) -> float:
        return (self.on_seconds + self.off_seconds) / slot_seconds

    @staticmethod
    def start(parameters: Parameters, draw: float) -> float:
        return 0.0 if draw < parameters[0] else 1.0

    @staticmethod
    def advance(parameters: Parameters, state: float, draw: float) -> tuple[float, float]:
        _, leaving, returning = parameters
        away = draw >= returning if state else draw < leaving
        return (1.0 if away else 0.0), 0.0


@dataclass(frozen=True)
class Fresh(Traffic):
    """At the start of each slot the user holds one packet, which was made just then."""

    name = "fresh"
    supply = "fresh"


MODELS: tuple[type[Traffic], ...] = (Bernoulli, Bursty, Periodic, Saturated, Sessions, Fresh)
BERNOULLI = Bernoulli()
REGISTERED: dict[str, type[Traffic]] = {}


def add_traffic(own: type[Traffic]) -> None:
    if "__dataclass_fields__" not in vars(own) and own.__annotations__.keys() - {"name", "supply"}:
        raise AlohaError(f"{own.__name__} has settings, so it needs @dataclass(frozen=True). Add that.")
    REGISTERED[own_name(own, MODELS)] = own


def traffic_from_spec(spec: object) -> Traffic:
    """A model from its name, or from a table that holds `model` and its settings."""
    if isinstance(spec, Traffic) and type(spec) not in (*MODELS, *REGISTERED.values()):  # as in a worker process
        add_traffic(type(spec))
    return model_from_spec("traffic", spec, (*MODELS, *REGISTERED.values()), registered)
