"""The result of an evaluation, by group and by network."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from aloha_env.agents.interface import labels
from aloha_env.benchmark.evaluation import metrics, statistics
from aloha_env.benchmark.evaluation.metrics import METRICS, AirUse, GroupMetrics, Metrics
from aloha_env.benchmark.evaluation.statistics import UNDEFINED, Adaptation, Estimate, Runs
from aloha_env.dynamics.batches import group_names, networks_of, places_of
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, whole_number
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals, group_means
from aloha_env.policies.bounds.cold_start import OPTIMUM, yardstick_name
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import PACKET_SETTINGS, User
from aloha_env.support import progress
from aloha_env.support.arrays import Array, FloatArray

if TYPE_CHECKING:
    import pandas as pd

BUDGET_WORDS = {True: "feasible", False: "infeasible", None: "too short to tell if feasible"}


@dataclass(frozen=True)
class Plan:
    """How much to simulate: each of `runs` runs plays `warmup` slots and then `slots` measured ones."""

    runs: int
    warmup: int
    slots: int


@dataclass(frozen=True, eq=False)
class Evaluation(Metrics):
    """The metrics over all users, with each user's in `users` and the sums of each run in `totals`."""

    scenario: Scenario
    plan: Plan
    seed: int
    settled: bool
    totals: Totals
    _: KW_ONLY
    lower_bound: float = 0.0
    """The bound that the figures were checked against."""
    settings: Mapping[str, float] = field(default_factory=dict)
    """A protocol's, as tuned for the scenario."""
    adaptation: Adaptation | None = None
    """For a family: how far each network's figure is from its optimum."""
    limit: float | None = None
    """The bound on an objective other than the queue."""
    contradicts_bound: bool = False
    """Whether the figure is beyond its bound by more than chance or a short warm-up explains. It is then no result."""
    shortfall: float = 0.0
    """By about what share the runs' length lowers the objective. Its interval makes room for that."""
    tuned_on: str | None = None
    """The scenario that the policy was tuned or trained for. None for Python code."""
    groups_of_a_mix: Mapping[str, GroupMetrics] = field(default_factory=dict)

    @cached_property
    def groups(self) -> dict[str, GroupMetrics]:
        """The figures of each group, by its `name`. Users without one go by their place, or in a family their role.

        A mix has those of each policy's users and of any "legacy" users, and then of the groups that have a name.
        """
        found = dict(self.groups_of_a_mix)
        for name, (users, delays) in members_of_groups(self._networks, self.scenario, self.totals, not found).items():
            if own := metrics.group_metrics(self.scenario, self.totals, self.plan.warmup, users, delays):
                found[unused_name(name, found)] = own
        return found

    def of_group(self, users: Array) -> GroupMetrics | None:
        """Of a (K,) mask. None if a family's networks seldom have those users."""
        return metrics.group_metrics(
            self.scenario, self.totals, self.plan.warmup, users, self.totals.delays[:, users].sum(1)
        )

    @cached_property
    def _networks(self) -> Sequence[Scenario]:
        return networks_of(self.scenario, self.plan.runs, derive_seed("evaluation", self.seed))

    def network(self, row: int) -> Scenario:
        """That of a row of `networks`."""
        return self._networks[whole_number("row", row, 0, self.plan.runs - 1)]

    def networks(self) -> "pd.DataFrame":
        """A row for each run: what its network had, and then its `objective`, `ratio`, `mbps` and `lost_share`."""
        totals = self.totals
        return described(self._networks).assign(
            objective=objective_of(self.scenario).by_run(totals),
            ratio=self.adaptation.ratios[-1] if self.adaptation else np.nan,
            mbps=metrics.megabits_a_second(self.scenario, totals).sum(axis=1),
            lost_share=(totals.drops + totals.given_up).sum(axis=1) / np.maximum(totals.arrivals.sum(axis=1), 1),
        )

    @cached_property
    def objective(self) -> Estimate:
        """The figure that the scenario's `objective` names."""
        figure = Runs.of(self.scenario, len(self.totals.queue)).mean(objective_of(self.scenario).by_run(self.totals))
        return replace(figure, high=figure.high * (1 + self.shortfall))

    @property
    def starved_share(self) -> float:
        """Under fair throughput: the share of users who got nothing through in a run, and count as one packet."""
        return objective_of(self.scenario).starved_share(self.totals)

    @property
    def ratio(self) -> Estimate | None:
        """For a family: the geometric mean over its networks of their distance from the optimum. 1 is perfect."""
        if self.adaptation is None:
            return None
        return UNDEFINED if self.contradicts_bound else self.adaptation.ratio

    @property
    def cost(self) -> float:
        """To sort by, best first."""
        return self.ratio.value if self.ratio else objective_of(self.scenario).cost(self.objective.value)

    @cached_property
    def users(self) -> list[Metrics]:
        """Legacy users too. A family has none that its runs share."""
        if not self.scenario.is_known:
            return []
        with progress.task("Summing up each user", expected_seconds=4e-4 * self.scenario.num_users):
            return [self.of_users([user]) for user in range(self.scenario.num_users)]

    def of_users(self, users: Any) -> Metrics:
        """The metrics of a group, given as indices or as a mask."""
        return metrics.metrics_of(self.scenario, self.totals, self.plan.warmup, users)

    @cached_property
    def fairness(self) -> Estimate:
        return metrics.fairness_of(self.scenario, self.totals)

    @cached_property
    def p99_wait_slots(self) -> Estimate:
        return metrics.wait_quantile(self.scenario, self.totals, self.plan.warmup, 0.99)

    @cached_property
    def unserved_share(self) -> Estimate:
        """Of the sessions that lasted 100 packet lengths or more: the share that delivered nothing."""
        return metrics.unserved_share(self.scenario, self.totals)

    @cached_property
    def _air_use(self) -> AirUse:
        return metrics.air_use(self.scenario, self.totals)

    idle_share = property(attrgetter("_air_use.idle_share"))
    success_share = property(attrgetter("_air_use.success_share"))
    collision_share = property(attrgetter("_air_use.collision_share"))
    attempts_per_delivery = property(attrgetter("_air_use.attempts_per_delivery"))

    @property
    def powers(self) -> FloatArray:
        """(runs, agents): each one's mean power. A family has one column for all. Legacy users have no budget."""
        totals = self.totals
        agents = self.scenario.agents
        energy = totals.energy[:, agents] if self.scenario.is_known else totals.mean(totals.energy, agents)[:, None]
        return energy / totals.slots

    @cached_property
    def agents_feasible(self) -> list[bool | None]:
        """`feasible` for each column of `powers`. Equal users are also tested together, which takes fewer runs."""
        powers = self.powers
        budget = self.scenario.power_budget
        kinds = labels(self.scenario.kind_of_user[self.scenario.agents[: powers.shape[1]]])
        is_over = (
            statistics.over_budget(powers, budget) | statistics.over_budget(group_means(powers, kinds), budget)[kinds]
        )
        verdicts = zip(is_over, statistics.surely_within(powers, budget), strict=True)
        return [False if over else True if within else None for over, within in verdicts]

    @property
    def feasible(self) -> bool | None:
        """False if some agent is clearly over 1.01 times the budget. True if all are clearly under 1.05 times it.

        None if the runs are too short to tell.
        """
        return False if False in self.agents_feasible else None if None in self.agents_feasible else True

    @property
    def below_bound(self) -> bool:
        """Whether the figure came out beyond what any policy within the budget can do."""
        if self.adaptation is not None:
            return self.adaptation.ratio.value < 1 - 1e-9 and yardstick_name(self.scenario) == OPTIMUM
        if self.limit is not None:
            return self.cost < objective_of(self.scenario).cost(self.limit) - 1e-9 * self.limit
        return self.feasible is not False and self.mean_queue.value < self.lower_bound * (1 - 1e-9)

    @property
    def run_queues(self) -> FloatArray:
        """(runs,): the mean queue of each run."""
        return self.totals.mean(self.totals.queue) / self.totals.slots

    def difference(self, other: "Evaluation") -> Estimate:
        """This objective minus the other's, or on a family this ratio minus the other's, paired run by run."""
        if (self.scenario, self.seed) != (other.scenario, other.seed):
            raise AlohaError("Two evaluations can be paired only if they share their scenario and their seed.")
        shared_runs = min(self.plan.runs, other.plan.runs) * self.scenario.draws_alike(self.plan.runs, other.plan.runs)
        if self.adaptation is None or other.adaptation is None:
            by_run = objective_of(self.scenario).by_run
            return statistics.mean_estimate(by_run(self.totals)[:shared_runs] - by_run(other.totals)[:shared_runs])
        if not shared_runs or self.plan.slots != other.plan.slots:
            raise AlohaError("The two evaluations played different networks. Give both the same runs and slots.")
        return self.adaptation.difference(other.adaptation)

    def to_dict(self) -> dict[str, Any]:
        verdicts = dict(zip(self.scenario.agents.tolist(), self.agents_feasible, strict=False))
        users = [{**user.to_dict(), "feasible": verdicts.get(k, True)} for k, user in enumerate(self.users)]
        run = {"settled": self.settled, "below_bound": self.below_bound, "seed": self.seed, **asdict(self.plan)}
        return {
            **super().to_dict(),
            **{name: getattr(self, name).to_dict() for name in ("fairness", "p99_wait_slots", "unserved_share")},
            **{name: figure.to_dict() for name, figure in self._air_use._asdict().items()},
            "feasible": self.feasible,
            "contradicts_bound": self.contradicts_bound,
            "starved_share": self.starved_share,
            **run,
            "settings": dict(self.settings),
            "tuned_on": self.tuned_on,
            "users": users,
            "groups": {name: group.to_dict() for name, group in self.groups.items()},
            "objective": {"name": self.scenario.objective, **self.objective.to_dict()},
            **({"ratio": self.ratio.to_dict()} if self.ratio else {}),
            **({"tail_ratio": self.adaptation.tail_ratio.to_dict()} if self.adaptation else {}),
        }

    def __repr__(self) -> str:
        figures = ", ".join(f"{name} {getattr(self, name)}" for name in METRICS[:5])
        if objective_of(self.scenario).metric not in METRICS[:5]:
            figures = f"{self.scenario.objective} {self.objective}, {figures}"
        figures = f"ratio {self.ratio}, {figures}" if self.ratio else figures
        caveat = ", no steady state" if not self.settled else ", below the bound by chance" * self.below_bound
        caveat = ", beyond the bound and so no result" if self.contradicts_bound else caveat
        figures += f", lost_share {self.lost_share}" * (self.given_up_share.value > 0)
        return f"Evaluation({figures}, {BUDGET_WORDS[self.feasible]}{caveat})"


def evaluation_of(totals: Totals, scenario: Scenario, plan: Plan, seed: int, settled: bool) -> Evaluation:
    overall = metrics.metrics_of(scenario, totals, plan.warmup, slice(None))
    return Evaluation(**vars(overall), scenario=scenario, plan=plan, seed=seed, settled=settled, totals=totals)


if TYPE_CHECKING:
    import pandas as pd

_SETTINGS = ("arrival_rate", "rate_mbps", "packet_bytes", *PACKET_SETTINGS)


def described(networks: Sequence[Scenario]) -> "pd.DataFrame":
    """`load` is in packets a slot. Further columns give the mean of each setting that varies, by group if named."""
    import pandas as pd

    usual = pd.DataFrame(
        {
            "agents": [each.num_agents for each in networks],
            "legacy": [each.num_users - each.num_agents for each in networks],
            "hidden": [each.has_hidden_users for each in networks],
            "load": [each.load for each in networks],
        }
    )
    names = group_names(networks)
    settings = pd.DataFrame([_settings_of(each, names) for each in networks])
    return usual.join(settings.loc[:, settings.nunique() > 1])


def _settings_of(network: Scenario, names: Sequence[str]) -> dict[str, float]:
    found = {key: value for key, value in _means(network.users).items() if key != "arrival_rate" and not names}
    for name in names:
        users = [user for user in network.users if user.name == name]
        found |= {f"{name}.{key}": value for key, value in {"count": len(users), **_means(users)}.items()}
    return found


def _means(users: Sequence[User]) -> dict[str, float]:
    """Over those who have each setting."""
    values: dict[str, list[float]] = {}
    for user in users:
        for key, value in {**{key: getattr(user, key) for key in _SETTINGS}, **vars(user.traffic)}.items():
            if isinstance(value, int | float) and not (user.has_a_radio and key in ("packet_slots", "packet_bits")):
                values.setdefault(key, []).append(value)
    return {key: float(f"{np.mean(own):.9g}") for key, own in values.items()}


def members_of_groups(
    networks: Sequence[Scenario], scenario: Scenario, totals: Totals, with_unnamed: bool
) -> dict[str, tuple[Array, Array]]:
    """By name: a (K,) or (runs, K) mask, and the histograms of those users' delays."""
    names = group_names(networks[:1] if scenario.has_fixed_users else networks)
    if scenario.has_fixed_users:
        masks = {name: users for name, users in scenario.groups.items() if with_unnamed or name in names}
        return {name: (users, totals.delays[:, users].sum(axis=1)) for name, users in masks.items()}

    numbers = np.full(totals.present.shape, -1)
    for row, network in zip(numbers, networks, strict=True):
        row[places_of(network, scenario)] = [names.index(user.name) if user.name else -1 for user in network.users]
    found = {name: (numbers == number, totals.group_delays[:, number]) for number, name in enumerate(names)}
    is_agent = scenario.is_agent
    roles = {"others": np.ones_like(is_agent)} if names else {"agents": is_agent, "legacy": ~is_agent}
    for role, users in roles.items() if with_unnamed else ():
        delays = totals.delays[:, users].sum(axis=1) - totals.group_delays.sum(axis=1)
        found[unused_name(role, found)] = (users & (numbers < 0), delays)
    return found


def unused_name(name: str, taken: Container[str]) -> str:
    return unused_name(f"{name} users", taken) if name in taken else name
