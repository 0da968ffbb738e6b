"""A family: a distribution from which each episode draws its network."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aloha_env.errors import AlohaError, NotApplicableError, real_number, whole_number
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.legacy import Aloha
from aloha_env.scenarios.scenario import Scenario, copy_of, default_objective
from aloha_env.scenarios.user import PACKET_SETTINGS, User
from aloha_env.scenarios.zones import check_zones, zones_unchecked
from aloha_env.support import limits
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.code import fingerprint

Draw = Callable[[np.random.Generator], Scenario]
RUN_SLOTS = 4000
GROUP = 32
"""So many networks in a row spread evenly over a family. Groups are independent, and their networks are not."""
_LATTICE = (1, 13, 7)
_FEWEST_GROUPS = 8
_TRIAL_DRAWS = 32
_DEADLINE_DRAWS = 256


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Family(Scenario):
    """Networks that one policy must serve without being told which it is in. It goes wherever a scenario does.

    Args:
        draw: makes a `Scenario` with fixed packets from a NumPy generator. Draws may differ in their users alone, and
            all agents have one channel.
        most_agents, most_legacy: how many agents, and how many legacy users, a draw may have.
        slots: the length of a run, which starts cold.
        longest_deadline: the most `deadline_slots` in any draw, which bounds an observation. By default it is
            found from some draws.

    Its `users` only stand for the places that a draw may fill, the agents' first.
    """

    is_family = True
    is_known = False
    has_fixed_users = False
    starts_cold = True
    slots: int
    digest: str
    """Of a few draws. It tells families apart where a file holds one, without its code."""
    draw: Draw

    def __init__(
        self,
        draw: Draw,
        most_agents: int,
        most_legacy: int = 0,
        *,
        slots: int = RUN_SLOTS,
        name: str | None = None,
        longest_deadline: int | None = None,
    ) -> None:
        first = _drawn(draw, 0)
        agent = first.users[first.agents[0]]
        seen = _kinds_drawn(draw)
        agents = _stand_in(agent, [kind for kind in seen if not kind.legacy], longest_deadline)
        legacy = _stand_in(agent, [kind for kind in seen if kind.legacy], longest_deadline)
        places = [agents] * whole_number("most_agents", most_agents, 1, limits.USERS)
        places += [replace(legacy, legacy=Aloha(0))] * whole_number("most_legacy", most_legacy, 0, limits.USERS)
        first.require_fixed_packets("A family")
        name = name or getattr(draw, "__name__", "family").strip("<>")
        objective = default_objective(seen) if first._objective_is_default else first.objective
        settings: dict[str, Any] = {**first.settings(), "objective": objective}
        with zones_unchecked():
            super().__init__(places, name=name, **settings)
        vars(self).update(draw=draw, slots=whole_number("slots", slots, 4, 10**7))
        if self.start_spread >= self.slots:
            raise AlohaError(
                f"With start_spread = {self.start_spread}, some users miss the whole run. Lower it, or raise slots."
            )
        networks = [self.network(seed) for seed in range(_TRIAL_DRAWS)]
        check_zones(name, self.hidden, (kind.zone for network in networks for kind in network.kinds))
        if _digest_of(networks[:4]) != _digest_of([self.network(seed) for seed in range(4)]):
            raise AlohaError("A family's draw must take all its randomness from the generator that it is given.")
        vars(self)["digest"] = _digest_of(networks)
        vars(self)["draw_code"] = _code_of(draw)

    def __eq__(self, other: object) -> bool:
        """Draws may differ so seldom that only their code shows it. One from a file has none to compare."""
        if type(other) is not type(self) or not isinstance(other, Family):
            return NotImplemented
        codes = {self.draw_code, other.draw_code} - {""}
        return len(codes) < 2 and (self.slots, self.digest) == (other.slots, other.digest) and super().__eq__(other)

    __hash__ = Scenario.__hash__

    def as_it_is_now(self) -> "Family":
        """A draw may read something that changes, as in a curriculum. Nothing that was kept for it then holds."""
        own = _own_draw(self.draw)
        if str(getattr(own, "__module__", "")).startswith("aloha_env."):
            return self
        vars(self)["draw_code"] = _code_of(self.draw)
        is_alike = _drawn(self.draw, 0).settings() == self._drawn_settings
        if is_alike and _digest_of([self.network(seed) for seed in range(_TRIAL_DRAWS)]) == self.digest:
            return self
        return self._redrawn(self.draw, self.name, self.num_agents)

    @cached_property
    def outline(self) -> Scenario:
        """All that an agent is told: one user, with the family's spaces and settings."""
        outline = copy_of(self.users[:1], self.name, self._common_settings)
        vars(outline)["_family"] = self
        return outline

    def network(self, seed: int | np.random.Generator) -> Scenario:
        """One draw. Its peak power is the family's, so that no action space tells the number of users."""
        drawn = _drawn(self.draw, seed)
        for key, value in drawn.settings().items():
            if value != self._drawn_settings[key]:
                raise AlohaError(f"The draws of {self.name} differ in {key}. Let them differ in their users alone.")
        if any(kind.legacy is None and kind.channel != self.users[0].channel for kind in drawn.kinds):
            raise AlohaError(f"The agents of {self.name} differ in their channel. Give all of them the same.")
        for key, count, most in (
            ("most_agents", drawn.num_agents, self.num_agents),
            ("most_legacy", drawn.num_users - drawn.num_agents, self.num_users - self.num_agents),
        ):
            if count > most:
                raise AlohaError(f"A draw of {self.name} needs {key}={count}, and it is {most}. Raise it.")
        self._check_observed(drawn)
        if objective_of(self).needs_arrival_rates and drawn.has_saturated_users:
            raise AlohaError(
                f"In a family, the objective {self.objective} needs arrival rates. Give {self.name} delay."
            )
        users = sorted(drawn.users, key=lambda user: user.legacy is not None)
        return copy_of(users, self.name, self._common_settings)

    def _check_observed(self, drawn: Scenario) -> None:
        """All draws share one observation space."""
        stand_in = self.users[0]
        for kind in (kind for kind in drawn.kinds if not kind.legacy):
            if (kind.deadline_slots or 0) > (stand_in.deadline_slots or 0):
                raise AlohaError(f"A draw of {self.name} needs longest_deadline={kind.deadline_slots}. Pass the most.")
            if kind.retry_limit and not stand_in.retry_limit:
                raise AlohaError(f"Too few draws of {self.name} have a retry_limit. Give the others a high one.")

    def networks(self, seeds: Array) -> Sequence[Scenario]:
        """Each follows the family's distribution.

        Within a whole group, their first uniform numbers lie on a shifted lattice. A part of a lattice would cover a
        part of the family, so each of the networks that are left over starts a group of its own.
        """
        in_groups = len(seeds) - len(seeds) % GROUP
        found = []
        for index, seed in enumerate(seeds.tolist()):
            place = index % GROUP if index < in_groups else 0
            if place == 0:
                shift = np.random.default_rng([seed, GROUP]).random(len(_LATTICE))
            points = (shift + np.array(_LATTICE) * place / GROUP) % 1
            folded = np.minimum(2 * np.minimum(points, 1 - points), 1 - 1e-16)
            found.append(self.network(_Steered(seed, folded)))
        return found

    @property
    def episode_slots(self) -> int:
        return self.slots

    @property
    def warmup_slots(self) -> int:
        return 0

    def split_into_runs(self, runs: int, slots: int, fewest_draws: int) -> tuple[int, int]:
        return max(runs * slots // self.slots, fewest_draws), self.slots

    def loss(self, totals: Totals) -> float:
        return objective_of(self).loss(totals)

    @property
    def identities(self) -> IntArray:
        return self.kind_of_user

    def draws_alike(self, first: int, second: int) -> bool:
        return min(first, second) % GROUP == 0 or first // GROUP == second // GROUP

    @staticmethod
    def independent_groups(runs: int) -> int:
        """Without enough whole groups each network counts by itself, which only widens an interval."""
        return runs // GROUP if runs % GROUP == 0 and runs >= _FEWEST_GROUPS * GROUP else runs

    @cached_property
    def _drawn_settings(self) -> dict[str, Any]:
        return _drawn(self.draw, 0).settings()

    @cached_property
    def _common_settings(self) -> dict[str, Any]:
        return {**self.settings(), "peak_power": self.peak_power}

    @cached_property
    def has_common_feedback(self) -> bool:
        return all(self.network(seed).has_common_feedback for seed in range(_TRIAL_DRAWS))

    def told(self, user: int) -> tuple[Scenario, int]:
        return self.outline, 0

    def require_known(self, wanted_by: str, need: str) -> None:
        raise NotApplicableError(
            f"{wanted_by} does not apply to {self.name}: it needs {need}, and a family tells its agents nothing of the "
            "network that was drawn."
        )

    def replace(self, **changes: Any) -> "Family":
        """A copy with some settings changed in every draw, or with another number of `slots`."""
        if "users" in changes:
            raise AlohaError(f"{self.name} is a family, which draws its own users. Define another family.")
        name = changes.pop("name", self.name)
        slots = changes.pop("slots", self.slots)
        return self._redrawn(_Changed(self.draw, changes), name, self.num_agents, slots=slots)

    def varied(self, change: Callable[[Scenario], Scenario], more_agents: int = 0, more_legacy: int = 0) -> "Family":
        return self._redrawn(_Varied(self.draw, change), self.name, self.num_agents + more_agents, more_legacy)

    def _redrawn(
        self, draw: Draw, name: str, most_agents: int, more_legacy: int = 0, slots: int | None = None
    ) -> "Family":
        """With another draw, which is made from its own."""
        spare = self.num_users - self.num_agents + more_legacy
        slots = self.slots if slots is None else slots
        return Family(draw, most_agents, spare, slots=slots, name=name, longest_deadline=self.users[0].deadline_slots)

    def resized(self, users: int | None = None, load: float = 1.0) -> Scenario:
        """Each draw gets `users` agents, who share the load that it had."""
        if (users, load) == (None, 1.0):
            return self
        count = self.num_agents if users is None else whole_number("users", users, 1, limits.USERS)
        name = self.name + f" K={count}" * (users is not None) + f" load x{load:g}" * (load != 1)
        draw = _Resized(self.draw, users, real_number("load", load, 0))
        return self._redrawn(draw, name, count)

    def __reduce__(self) -> tuple[Any, ...]:
        places = copy_of(self.users, self.name, self.settings())
        return stored_family, (places, self.slots, self.digest, self.draw, self.draw_code)

    def __str__(self) -> str:
        return f"the family {self.name}"

    def __repr__(self) -> str:
        return f"Family({self.name}, up to {self.num_agents} agents)"


def stored_family(
    places: Scenario, slots: int, digest: str, draw: Draw | None = None, code: str | None = None
) -> Family:
    """As a file holds it. Without its code it still equals the original, but it cannot draw."""
    family = object.__new__(Family)
    vars(family).update(vars(places), slots=slots, digest=digest, draw=draw or _Missing(places.name))
    vars(family)["draw_code"] = _code_of(family.draw) if code is None else code
    return family


class _Steered(np.random.Generator):
    """Its first calls of `random()` return the given numbers."""

    def __init__(self, seed: int, first: Array) -> None:
        super().__init__(np.random.PCG64(seed))
        self._first = first.tolist()

    def random(self, *arguments: Any, **settings: Any) -> Any:
        return (
            self._first.pop(0)
            if self._first and not (arguments or settings)
            else super().random(*arguments, **settings)
        )


@dataclass(frozen=True)
class _Changed:
    draw: Draw
    changes: dict[str, Any]

    def __call__(self, random: np.random.Generator) -> Scenario:
        return self.draw(random).replace(**self.changes)


@dataclass(frozen=True)
class _Varied:
    draw: Draw
    change: Callable[[Scenario], Scenario]

    def __call__(self, random: np.random.Generator) -> Scenario:
        return self.change(self.draw(random))


@dataclass(frozen=True)
class _Resized:
    draw: Draw
    users: int | None
    load: float

    def __call__(self, random: np.random.Generator) -> Scenario:
        drawn = self.draw(random)
        share = drawn.num_agents / self.users if self.users and drawn.load else 1.0
        return drawn.resized(self.users, self.load * share)


@dataclass(frozen=True)
class _Missing:
    name: str

    def __call__(self, random: np.random.Generator) -> Scenario:
        raise AlohaError(
            f"The family {self.name} is Python code, which no file holds. Pass it as the scenario, or name it with "
            "--scenario module:family."
        )


def _own_draw(draw: Draw) -> Draw:
    while isinstance(draw, _Changed | _Resized | _Varied):
        draw = draw.draw
    return draw


def _code_of(draw: Draw) -> str:
    while isinstance(draw, _Changed | _Resized):  # whose changes show in the settings or the digest
        draw = draw.draw
    return "" if isinstance(draw, _Missing) else fingerprint(draw)


def _drawn(draw: Draw, seed: int | np.random.Generator) -> Scenario:
    with zones_unchecked():
        drawn = draw(np.random.default_rng(seed)) if callable(draw) else draw
    if not callable(draw) or type(drawn) is not Scenario:
        raise AlohaError(f"A family's draw is a function from a NumPy generator to a Scenario, and {drawn!r} came.")
    return drawn


def _kinds_drawn(draw: Draw) -> list[User]:
    """In some draws. Deadlines take more, so that the longest is likely among them."""
    kinds = [kind for seed in range(_TRIAL_DRAWS) for kind in _drawn(draw, seed).kinds]
    if any(kind.deadline_slots for kind in kinds):
        kinds += [kind for seed in range(_TRIAL_DRAWS, _DEADLINE_DRAWS) for kind in _drawn(draw, seed).kinds]
    return kinds


def _stand_in(agent: User, kinds: Sequence[User], longest_deadline: int | None) -> User:
    """It has the largest of each packet setting, so what it observes covers all these kinds."""
    largest = {key: max((kind.packet_settings.get(key, 0) for kind in kinds), default=0) for key in PACKET_SETTINGS}
    with_arrivals = next((kind for kind in kinds if kind.traffic.has_rate), None)
    if with_arrivals and longest_deadline is not None:
        given = whole_number("longest_deadline", longest_deadline, 1, limits.DEADLINE_SLOTS)
        largest["deadline_slots"] = max(largest["deadline_slots"], given)
    model = with_arrivals if with_arrivals and largest["deadline_slots"] else agent
    unused = {"packet_loss": 0.0, "retry_limit": None, "deadline_slots": None}
    settings: dict[str, Any] = unused | {key: value for key, value in largest.items() if value}
    return replace(model, **settings)


def _digest_of(networks: Sequence[Scenario]) -> str:
    marks = [[_marks(user) for user in network.users] for network in networks]
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:16]


def _marks(user: User) -> tuple[Any, ...]:
    channel = (user.channel.num_states, f"{user.channel.gains.sum():.9g}")
    zone = [user.zone] if user.zone else []  # stored digests of families without zones must stay the same
    return *channel, user.arrival_rate, user.traffic, user.legacy, *zone, *user.packet_settings.items()
