"""The fixed rules of users who are no agents. A rule's fields are its keys in a scenario file."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar

from aloha_env.errors import AlohaError, real_number, whole_number
from aloha_env.scenarios.models import model_from_spec
from aloha_env.support import limits


@dataclass(frozen=True)
class Legacy:
    name: ClassVar[str]
    band: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        vars(self)["band"] = whole_number("band", self.band, 0)


@dataclass(frozen=True)
class Aloha(Legacy):
    """Sends with the same probability in every slot."""

    name = "aloha"
    probability: float

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["probability"] = real_number("probability", self.probability, 0, 1)


@dataclass(frozen=True)
class Tdma(Legacy):
    """Sends in these `slots` of each `frame`. Slots count from 0 at the reset."""

    name = "tdma"
    frame: int
    slots: tuple[int, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        frame = whole_number("frame", self.frame, 1, limits.FRAME)
        given = self.slots if isinstance(self.slots, Iterable) and not isinstance(self.slots, str) else ()
        slots = sorted(whole_number("each of slots", slot, 0) for slot in given)
        if not slots or slots[-1] >= frame or len(set(slots)) < len(slots):
            raise AlohaError(f"slots must be a list of different numbers from 0 to {frame - 1}, not {self.slots!r}.")
        vars(self).update(frame=frame, slots=tuple(slots))


@dataclass(frozen=True)
class Backoff(Legacy):
    """Waits a uniform number of slots below `window` · 2^stage. Each failure raises the stage, up to `stages`."""

    name = "backoff"
    window: int
    stages: int

    def __post_init__(self) -> None:
        super().__post_init__()
        window = whole_number("window", self.window, 1)
        stages = whole_number("stages", self.stages, 0, 30)
        limits.require("slots in window · 2^stages", window << stages, 2**30, "Lower window or stages.")
        vars(self).update(window=window, stages=stages)


@dataclass(frozen=True)
class Dcf(Legacy):
    """A name for the `Backoff` of 802.11."""

    name = "dcf"


def legacy_from_spec(spec: object) -> Legacy:
    rule = model_from_spec("legacy", spec, (Aloha, Tdma, Backoff, Dcf))
    return Backoff(16, 6, band=rule.band) if isinstance(rule, Dcf) else rule
