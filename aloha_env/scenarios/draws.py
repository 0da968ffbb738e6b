"""The draws of families that the package makes: from other families and networks, or from a file."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aloha_env.errors import AlohaError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User
from aloha_env.scenarios.zones import zones_unchecked
from aloha_env.support.code import fingerprint

Draw = Callable[[np.random.Generator], Scenario]


class Drawing:
    """A draw, with what is known of it. This one is a plain function, of which nothing is."""

    def __init__(self, function: Draw) -> None:
        self.function = function

    def __call__(self, random: np.random.Generator) -> Scenario:
        return self.function(random)

    def examples(self) -> Sequence[Scenario]:
        """Networks that show all that its draws can have."""
        return ()

    def code(self) -> str:
        """A hash that tells it from other draws."""
        return fingerprint(self.function)

    @property
    def may_change(self) -> bool:
        """Whether it runs a user's code, which may read something that changes."""
        return not str(getattr(self.function, "__module__", "")).startswith("aloha_env.")

    @property
    def source(self) -> "Drawing":
        """What a file can hold in its place, beside the family's settings."""
        return self


@dataclass(frozen=True)
class Derived(Drawing):
    inner: Drawing
    change: Callable[[Scenario], Scenario]
    changes_users: bool = True
    is_code: bool = False
    """Or else the change shows in the family's settings or its digest."""

    def __call__(self, random: np.random.Generator) -> Scenario:
        return self.change(self.inner(random))

    def examples(self) -> Sequence[Scenario]:
        return [self.change(each) for each in self.inner.examples()]

    def code(self) -> str:
        return fingerprint(self.inner.code(), self.change) if self.is_code else self.inner.code()

    @property
    def may_change(self) -> bool:
        return self.inner.may_change

    @property
    def source(self) -> Drawing:
        return self if self.changes_users else self.inner.source


@dataclass(frozen=True)
class Mixture(Drawing):
    parts: Sequence[Any]
    """Families and networks."""
    weights: list[float]

    def __call__(self, random: np.random.Generator) -> Scenario:
        part = self.parts[picked(self.weights, random.random())]
        return self._alike(part.network(random) if part.is_family else part)

    def _alike(self, network: Scenario) -> Scenario:
        first = self.parts[0]
        return network.replace(objective=first.objective) if network._objective_is_default else network

    def examples(self) -> Sequence[Scenario]:
        networks = [each for part in self.parts for each in (part.samples if part.is_family else [part])]
        return [*map(self._alike, networks)]

    def code(self) -> str:
        marks = [(part.draw.code(), part.digest) if part.is_family else digest_of([part], ()) for part in self.parts]
        return fingerprint(repr((marks, self.weights)))

    @property
    def may_change(self) -> bool:
        return any(part.is_family and part.draw.may_change for part in self.parts)


@dataclass(frozen=True)
class Missing(Drawing):
    name: str
    may_change = False

    def __call__(self, random: np.random.Generator) -> Scenario:
        raise AlohaError(
            f"The family {self.name} is Python code, which no file holds. Pass it as the scenario, or name it with "
            "--scenario module:family."
        )

    def code(self) -> str:
        return ""


class Steered(np.random.Generator):
    """Its first calls of `random()` return the given numbers."""

    def __init__(self, seed: int, first: list[float]) -> None:
        super().__init__(np.random.PCG64(seed))
        self._first = first

    def random(self, *arguments: Any, **settings: Any) -> Any:
        is_steered = self._first and not (arguments or settings)
        return self._first.pop(0) if is_steered else super().random(*arguments, **settings)


def drawn_by(draw: Draw, seed: int | np.random.Generator) -> Scenario:
    with zones_unchecked():
        drawn = draw(np.random.default_rng(seed))
    if type(drawn) is not Scenario:
        raise AlohaError(f"A family's draw is a function from a NumPy generator to a Scenario, and {drawn!r} came.")
    return drawn


def digest_of(networks: Sequence[Scenario], usual_hidden: object) -> str:
    """What a network or a user leaves at its default adds nothing, so that stored digests stay the same."""
    marks = [[*map(_marks, each.users), *[each.hidden] * (each.hidden != usual_hidden)] for each in networks]
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:16]


def _marks(user: User) -> tuple[Any, ...]:
    channel = (user.channel.num_states, f"{user.channel.gains.sum():.9g}")
    names = filter(None, (user.zone, user.name))
    sizes = [(key, float(value) if key == "packet_bits" else value) for key, value in user.packet_settings.items()]
    return *channel, user.arrival_rate, user.traffic, user.legacy, *names, *sizes


def picked(weights: list[float], luck: float) -> int:
    return min(int(np.searchsorted(np.cumsum(weights), luck * sum(weights), side="right")), len(weights) - 1)
