"""A family: a distribution from which each episode draws its network."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from aloha_env.errors import AlohaError, does_not_apply, positive_number, real_number, whole_number
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.draws import Derived, Draw, Drawing, Missing, Mixture, Steered, digest_of, drawn_by
from aloha_env.scenarios.legacy import Aloha
from aloha_env.scenarios.scenario import OPEN_BANDWIDTH, OpenCount, Scenario, copy_of, default_objective
from aloha_env.scenarios.user import PACKET_SETTINGS, User
from aloha_env.scenarios.zones import check_zones, zones_unchecked
from aloha_env.support import limits
from aloha_env.support.arrays import Array, IntArray

RUN_SLOTS = 4000
GROUP = 32
"""So many networks in a row spread evenly over a family. Groups are independent, and their networks are not."""
_LATTICE = (1, 13, 7)
_FEWEST_GROUPS = 8
_TRIAL_DRAWS = 32
_DRAWS_FOR_THE_LONGEST = 256
_TURNS_IN_A_RUN = 1000
_USUAL_SLOTS = OpenCount(RUN_SLOTS)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Family(Scenario):
    """Networks that one policy must serve without being told which it is in. It goes wherever a scenario does.

    Args:
        draw: makes a `Scenario` with fixed packets from a NumPy generator. Draws may differ in their users and in
            what is `hidden`. All agents have one channel and one duty cycle.
        most_agents, most_legacy: how many agents, and how many legacy users, a draw may have.
        slots: the length of a run, which starts cold. The default is 4,000, or that of a family that `draw` draws from.
        longest_deadline, longest_packet: the most `deadline_slots` and `packet_slots` in any draw, which bound an
            observation. By default they are found from some draws.

    Its `users` only stand for the places that a draw may fill, the agents' first.
    """

    is_family = True
    is_known = False
    has_fixed_users = False
    starts_cold = True

    slots: int = field(compare=False)
    digest: str = field(compare=False)
    """Of a few draws. It tells families apart where a file holds one, without its code."""
    draw: Drawing = field(compare=False)

    def __init__(
        self,
        draw: Draw,
        most_agents: int,
        most_legacy: int = 0,
        *,
        slots: int = _USUAL_SLOTS,
        name: str | None = None,
        longest_deadline: int | None = None,
        longest_packet: int | None = None,
    ) -> None:
        if not callable(draw):
            raise AlohaError(f"A family's draw is a function from a NumPy generator to a Scenario, and {draw!r} came.")
        name = name or getattr(draw, "__name__", "family").strip("<>")
        vars(self)["draw"] = draw if isinstance(draw, Drawing) else Drawing(draw)
        first = self.samples[0]
        first.require_fixed_packets("A family")
        agents, legacy = _stand_ins(self.samples, longest_deadline, longest_packet)
        places = [agents] * whole_number("most_agents", most_agents, 1, limits.USERS)
        places += [legacy] * whole_number("most_legacy", most_legacy, 0, limits.USERS)
        settings = {**self._drawn_settings, "hidden": {pair for each in self.samples for pair in each.hidden}}
        if first._objective_is_default:
            settings["objective"] = default_objective(kind for each in self.samples for kind in each.kinds)
        with zones_unchecked():
            super().__init__(places, name=name, **settings)

        usual_slots = first.drawn_from.episode_slots if first.drawn_from else RUN_SLOTS
        vars(self)["slots"] = whole_number("slots", usual_slots if slots is _USUAL_SLOTS else slots, 4, 10**7)
        if self.start_spread >= self.slots:
            raise AlohaError(
                f"With start_spread = {self.start_spread}, some users miss the whole run. Lower it, or raise slots."
            )
        networks = [*map(self._as_its_own, self.samples)]
        if not any(each.drawn_from for each in self.samples):  # or else the zones were checked in the whole
            check_zones(name, self.hidden, (kind.zone for network in networks for kind in network.kinds))
        if digest_of(networks[:4], self.hidden) != self._digest(4):
            raise AlohaError("A family's draw must take all its randomness from the generator that it is given.")
        vars(self).update(digest=digest_of(networks[:_TRIAL_DRAWS], self.hidden), draw_code=self.draw.code())

    @staticmethod
    def mix(parts: Mapping[Any, float], *, slots: int | None = None, name: str = "mix") -> "Family":
        """Each network comes from one of the `parts`: families or scenarios, in any form, with their weights.

        They must agree in all settings but `hidden`, and in the length of a run unless `slots` is given.
        """
        if not isinstance(parts, Mapping):
            raise AlohaError(f'Family.mix takes parts with their weights, as in {{"wifi": 1}}, not {parts!r}.')
        return mixture_of(parts.items(), slots, name)

    @staticmethod
    def of(networks: Iterable[Any], *, slots: int | None = None, name: str = "networks") -> "Family":
        """Each of these networks is drawn equally often. Those that a family drew keep the length of its runs."""
        if isinstance(networks, str | Scenario) or not isinstance(networks, Iterable):
            raise AlohaError(f"Family.of takes a list of scenarios, not {networks!r}.")
        return mixture_of([(network, 1.0) for network in networks], slots, name)

    def __eq__(self, other: object) -> bool:
        """Draws may differ so seldom that only their code shows it. One from a file has none to compare."""
        if type(other) is not type(self) or not isinstance(other, Family):
            return NotImplemented
        codes = {self.draw_code, other.draw_code} - {""}
        return len(codes) < 2 and (self.slots, self.digest) == (other.slots, other.digest) and super().__eq__(other)

    __hash__ = Scenario.__hash__

    def as_it_is_now(self) -> "Family":
        """A draw may read something that changes, as in a curriculum. Nothing that was kept for it then holds."""
        if not self.draw.may_change:
            return self
        vars(self)["draw_code"] = self.draw.code()
        is_alike = _shared_settings(drawn_by(self.draw, 0)) == self._drawn_settings
        if is_alike and self._digest(_TRIAL_DRAWS) == self.digest:
            return self
        return self._redrawn(self.draw, self.name, self.num_agents)

    def _digest(self, draws: int) -> str:
        return digest_of([self.network(seed) for seed in range(draws)], self.hidden)

    @cached_property
    def samples(self) -> list[Scenario]:
        """Some draws, and its examples. Deadlines and own packets take more, so that the longest is likely there."""
        drawn = [drawn_by(self.draw, seed) for seed in range(_TRIAL_DRAWS)]
        with zones_unchecked():
            if examples := self.draw.examples():
                return [*drawn, *examples]
        if any(kind.deadline_slots or kind.packet_slots for each in drawn for kind in each.kinds):
            drawn += [drawn_by(self.draw, seed) for seed in range(_TRIAL_DRAWS, _DRAWS_FOR_THE_LONGEST)]
        return drawn

    @cached_property
    def outline(self) -> Scenario:
        """All that an agent is told: one user, with the family's spaces and settings."""
        outline = copy_of(self.users[:1], self.name, self._common_settings)
        vars(outline)["_family"] = self
        return outline

    def network(self, seed: int | np.random.Generator) -> Scenario:
        """One draw. Its peak power is the family's, so that no action space tells the number of users."""
        return self._as_its_own(drawn_by(self.draw, seed))

    def _as_its_own(self, drawn: Scenario) -> Scenario:
        if differences := [key for key, value in _shared_settings(drawn).items() if value != self._drawn_settings[key]]:
            raise AlohaError(
                f"The draws of {self.name} differ in {', '.join(differences)}. Let them differ in their users alone, "
                "and in hidden."
            )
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
            raise AlohaError(f'In a family, {self.objective} needs arrival rates. Set objective="delay".')
        users = sorted(drawn.users, key=lambda user: user.legacy is not None)
        network = copy_of(users, self.name, {**self._common_settings, "hidden": drawn.hidden})
        vars(network).update(drawn_from=self, inherits_its_peak=self._peak_is_default)
        return network

    def _check_observed(self, drawn: Scenario) -> None:
        """All draws share one observation space, and all that agents are told holds in each."""
        stand_in = self.users[0]
        if drawn.longest_packet > self.longest_packet:
            raise AlohaError(f"A draw of {self.name} needs longest_packet={drawn.longest_packet}. Pass the most.")
        if (drawn.hidden and not self.hidden) or (drawn.has_duty_cycles and not self.has_duty_cycles):
            raise AlohaError(f"Too few draws of {self.name} have hidden or a duty_cycle. Give them a share of a mix.")
        for kind in (kind for kind in drawn.kinds if not kind.legacy):
            if kind.duty_cycle != stand_in.duty_cycle:
                raise AlohaError(f"The agents of {self.name} differ in their duty_cycle. Give all of them the same.")
            if not math.isclose(self.service_scale_of(kind), self.service_scale_of(stand_in)):
                raise AlohaError(f"The packets of {self.name} need different powers. Leave bandwidth_hz out.")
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
            found.append(self.network(Steered(seed, folded.tolist())))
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
        return _shared_settings(self.samples[0])

    @cached_property
    def _common_settings(self) -> dict[str, Any]:
        return {**self.settings(), "peak_power": self.peak_power}

    @cached_property
    def drawn_kinds(self) -> Sequence[User]:
        return list(dict.fromkeys(kind for network in self.networks(np.arange(GROUP)) for kind in network.kinds))

    @cached_property
    def has_common_feedback(self) -> bool:
        return all(network.has_common_feedback for network in self.samples)

    def told(self, user: int) -> tuple[Scenario, int]:
        return self.outline, 0

    def require_known(self, wanted_by: str, need: str) -> None:
        reason = f"it needs {need}, and a family tells its agents nothing of the network that was drawn"
        raise does_not_apply(wanted_by, self, reason)

    def replace(self, **changes: Any) -> "Family":
        """A copy with some settings changed in every draw, or with another number of `slots`."""
        if "users" in changes:
            raise AlohaError(f"{self.name} is a family, which draws its own users. Define another family.")
        name = changes.pop("name", self.name)
        slots = changes.pop("slots", self.slots)
        draw = Derived(self.draw, partial(Scenario.replace, **changes), changes_users=False)
        return self._redrawn(draw, name, self.num_agents, slots=slots)

    def varied(self, change: Callable[[Scenario], Scenario], more_agents: int = 0, more_legacy: int = 0) -> "Family":
        draw = Derived(self.draw, change, is_code=True)
        return self._redrawn(draw, self.name, self.num_agents + more_agents, more_legacy)

    def _redrawn(
        self, draw: Draw, name: str, most_agents: int, more_legacy: int = 0, slots: int | None = None
    ) -> "Family":
        """With another draw, which is made from its own."""
        spare = self.num_users - self.num_agents + more_legacy
        slots = self.slots if slots is None else slots
        longest = {"longest_deadline": self.users[0].deadline_slots, "longest_packet": self.users[0].packet_slots}
        return Family(draw, most_agents, spare, slots=slots, name=name, **longest)

    def resized(self, users: int | None = None, load: float = 1.0) -> Scenario:
        """Each draw gets `users` agents, who share the load that it had."""
        if (users, load) == (None, 1.0):
            return self
        count = self.num_agents if users is None else whole_number("users", users, 1, limits.USERS)
        name = self.name + f" K={count}" * (users is not None) + f" load x{load:g}" * (load != 1)
        draw = Derived(self.draw, partial(_with_agents, users=users, load=real_number("load", load, 0)))
        return self._redrawn(draw, name, count)

    def __reduce__(self) -> tuple[Any, ...]:
        places = copy_of(self.users, self.name, self.settings())
        return stored_family, (places, self.slots, self.digest, self.draw, self.draw_code)

    def __str__(self) -> str:
        return f"the family {self.name}"

    def __repr__(self) -> str:
        return f"Family({self.name}, up to {self.num_agents} agents)"


def stored_family(places: Scenario, slots: int, digest: str, draw: Drawing | None = None, code: str = "") -> Family:
    """As a file holds it. Without its draw it still equals the original."""
    family = object.__new__(Family)
    vars(family).update(vars(places), slots=slots, digest=digest, draw=draw or Missing(places.name), draw_code=code)
    return family


def family_of(draw: Drawing, slots: int | None, name: str) -> Family:
    """For a draw that has examples. By default a run has room for 1,000 of their longest packets."""
    examples = [*draw.examples(), *getattr(draw, "parts", ())]
    most_agents = max(each.num_agents for each in examples)
    most_legacy = max(each.num_users - each.num_agents for each in examples)
    usual_slots = max(RUN_SLOTS, *(_TURNS_IN_A_RUN * each.turn_slots + each.start_spread for each in examples))
    return Family(draw, most_agents, most_legacy, slots=usual_slots if slots is None else slots, name=name)


def mixture_of(weighted: Iterable[tuple[Any, float]], slots: int | None, name: str) -> Family:
    from aloha_env import load_scenario  # which needs this module

    pairs = [(load_scenario(part), positive_number(f"The weight of {part}", weight)) for part, weight in weighted]
    if not pairs:
        raise AlohaError("A family needs at least one network or part.")
    parts, weights = zip(*pairs, strict=True)
    lengths = {each.episode_slots for part in parts if (each := part if part.is_family else part.drawn_from)}
    described = [_to_agree_on(part) for part in parts]
    found = {key: [*dict.fromkeys(each[key] for each in described)] for key in described[0]}
    found["the slots of a run"] = sorted(lengths) if slots is None else []
    differences = [f"{key} ({' and '.join(map(str, values))})" for key, values in found.items() if len(values) > 1]
    if differences:
        raise AlohaError(
            f"{', '.join(dict.fromkeys(part.name for part in parts))} cannot be one family. They differ in "
            f"{', '.join(differences)}. Make them agree with `replace`."
        )
    return family_of(Mixture(parts, list(weights)), min(lengths, default=None) if slots is None else slots, name)


def _to_agree_on(part: Scenario) -> dict[str, Any]:
    agent = part.users[part.agents[0]]
    own = {"objective": part.objective, "the agents' channel": agent.channel, "duty_cycle": agent.duty_cycle}
    return _shared_settings(part) | own


def _shared_settings(network: Scenario) -> dict[str, Any]:
    """Those in which a family's draws must agree. A stored network names even a default bandwidth."""
    settings = with_open_peak(network).settings()
    del settings["hidden"]
    if network.bandwidth_hz == network.default_bandwidth and not network.has_own_packets:
        settings["bandwidth_hz"] = OPEN_BANDWIDTH
    return settings


def with_open_peak(network: Scenario) -> Scenario:
    """Without a peak power that only the family which drew it has chosen."""
    return network.replace(peak_power=None) if network.inherits_its_peak else network


def _with_agents(network: Scenario, users: int | None, load: float) -> Scenario:
    share = network.num_agents / users if users and network.load else 1.0
    return network.resized(users, load * share)


def _stand_ins(networks: Sequence[Scenario], deadline: int | None, packet: int | None) -> tuple[User, User]:
    """For the agents and for the legacy users. Both have the longest packet, so that all agree on a turn."""
    agent = networks[0].users[networks[0].agents[0]]
    kinds = [kind for network in networks for kind in network.kinds]
    if packet is not None:
        packet = whole_number("longest_packet", packet, 1, limits.PACKET_SLOTS)
    if packet or any(kind.packet_slots for kind in kinds):
        packet = max(packet or 1, *(network.longest_packet for network in networks))
    agents = _stand_in(agent, [kind for kind in kinds if not kind.legacy], deadline, packet)
    legacy = _stand_in(agent, [kind for kind in kinds if kind.legacy], deadline, packet)
    return agents, replace(legacy, legacy=Aloha(0))


def _stand_in(agent: User, kinds: Sequence[User], longest_deadline: int | None, longest_packet: int | None) -> User:
    """It has the largest of each packet setting, so what it observes covers all these kinds."""
    largest = {key: max((kind.packet_settings.get(key, 0) for kind in kinds), default=0) for key in PACKET_SETTINGS}
    with_arrivals = next((kind for kind in kinds if kind.traffic.has_rate), None)
    if with_arrivals and longest_deadline is not None:
        given = whole_number("longest_deadline", longest_deadline, 1, limits.DEADLINE_SLOTS)
        largest["deadline_slots"] = max(largest["deadline_slots"], given)
    model = with_arrivals if with_arrivals and largest["deadline_slots"] else agent
    unused = dict.fromkeys((*PACKET_SETTINGS, "name", "rate_mbps", "packet_bytes")) | {"packet_loss": 0.0}
    settings: dict[str, Any] = unused | {key: value for key, value in largest.items() if value}
    settings["packet_slots"] = longest_packet
    return replace(model, **settings)
