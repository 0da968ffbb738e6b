"""The result of an evaluation."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

from aloha_env.agents.sharing import labels
from aloha_env.benchmark.evaluation.adaptation import Adaptation
from aloha_env.benchmark.evaluation.metrics import (
    METRICS,
    AirUse,
    GroupMetrics,
    Metrics,
    air_use,
    fairness_of,
    metrics_of,
    unserved_share,
    wait_quantile,
)
from aloha_env.benchmark.evaluation.plans import Plan
from aloha_env.benchmark.evaluation.statistics import (
    UNDEFINED,
    Estimate,
    Runs,
    difference_estimate,
    mean_estimate,
    over_budget,
    surely_within,
)
from aloha_env.errors import AlohaError, notice
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals, group_means
from aloha_env.policies.bounds.cold_start import OPTIMUM, yardstick_name
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray

BUDGET_WORDS = {True: "feasible", False: "infeasible", None: "too short to tell if feasible"}


@dataclass(frozen=True, eq=False)
class Evaluation(Metrics):
    """The metrics over all users, with each user's in `users` and the sums of each run in `totals`."""

    scenario: Scenario
    plan: Plan
    seed: int
    settled: bool
    totals: Totals
    lower_bound: float = field(default=0.0, kw_only=True)
    """The bound that the figures were checked against."""
    settings: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    """A protocol's, as tuned for the scenario."""
    adaptation: Adaptation | None = field(default=None, kw_only=True)
    """For a family: how far each network's figure is from its optimum."""
    limit: float | None = field(default=None, kw_only=True)
    """The bound on an objective other than the queue."""
    contradicts_bound: bool = field(default=False, kw_only=True)
    """Whether the figure is beyond its bound by more than chance or a short warm-up explains. It is then no result."""
    shortfall: float = field(default=0.0, kw_only=True)
    """By about what share the runs' length lowers the objective. Its interval makes room for that."""
    tuned_on: str | None = field(default=None, kw_only=True)
    """The scenario that the policy was tuned or trained for. None for Python code."""
    groups: Mapping[str, GroupMetrics] = field(default_factory=dict, kw_only=True)
    """For a mix: the figures of each policy's users, and of any "legacy" users."""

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
        return metrics_of(self.scenario, self.totals, self.plan.warmup, users)

    @cached_property
    def fairness(self) -> Estimate:
        return fairness_of(self.scenario, self.totals)

    @cached_property
    def p99_wait_slots(self) -> Estimate:
        return wait_quantile(self.scenario, self.totals, self.plan.warmup, 0.99)

    @cached_property
    def unserved_share(self) -> Estimate:
        """Of the sessions that lasted 100 packet lengths or more: the share that delivered nothing."""
        return unserved_share(self.scenario, self.totals)

    @cached_property
    def _air_use(self) -> AirUse:
        return air_use(self.scenario, self.totals)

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
        is_over = over_budget(powers, budget) | over_budget(group_means(powers, kinds), budget)[kinds]
        verdicts = zip(is_over, surely_within(powers, budget), strict=True)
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
        shared_runs = self._shared_runs(other)
        if self.adaptation is None or other.adaptation is None:
            by_run = objective_of(self.scenario).by_run
            return mean_estimate(by_run(self.totals)[:shared_runs] - by_run(other.totals)[:shared_runs])
        if not shared_runs or self.plan.slots != other.plan.slots:
            raise AlohaError("The two evaluations played different networks. Give both the same runs and slots.")
        return self.adaptation.difference(other.adaptation)

    def queue_difference(self, other: "Evaluation") -> Estimate:
        """This mean queue minus the other's, paired over the runs that both played."""
        runs = self._shared_runs(other)
        objective = objective_of(self.scenario)
        if objective.metric != "mean_queue":
            notice(f"The objective of {self.scenario.name} is the {objective.label}. To compare that, use difference.")
        if not runs:
            return difference_estimate(self.run_queues, other.run_queues)
        return Runs.of(self.scenario, runs).mean(self.run_queues[:runs] - other.run_queues[:runs])

    def _shared_runs(self, other: "Evaluation") -> int:
        if (self.scenario, self.seed) != (other.scenario, other.seed):
            raise AlohaError("Two evaluations can be paired only if they share their scenario and their seed.")
        return min(self.plan.runs, other.plan.runs) * self.scenario.draws_alike(self.plan.runs, other.plan.runs)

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
            **({"groups": {name: group.to_dict() for name, group in self.groups.items()}} if self.groups else {}),
            "objective": {"name": self.scenario.objective, **self.objective.to_dict()},
            **({"ratio": self.ratio.to_dict()} if self.ratio else {}),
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
    overall = metrics_of(scenario, totals, plan.warmup, slice(None))
    return Evaluation(**vars(overall), scenario=scenario, plan=plan, seed=seed, settled=settled, totals=totals)
