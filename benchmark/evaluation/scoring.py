"""How a scenario's runs are played and scored: on one network in its steady state, or on a family's draws."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

from aloha_env.agents.interface import Playable
from aloha_env.benchmark.evaluation.adaptation import adapt
from aloha_env.benchmark.evaluation.checks import checked_against, checked_ratio, tell_of_starved_users, with_shortfall
from aloha_env.benchmark.evaluation.plans import Plan, plan_of_draws, plan_of_long_runs
from aloha_env.benchmark.evaluation.results import Evaluation, evaluation_of
from aloha_env.benchmark.evaluation.statistics import has_drifted
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, notice
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.policies.bounds.cold_start import OPTIMUM, yardstick_name
from aloha_env.policies.bounds.selection import quick_bound
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import measure


@dataclass(frozen=True)
class Scoring(ABC):
    scenario: Scenario

    @abstractmethod
    def plan(self, policy: Playable, effort: float) -> Plan:
        """The default one."""

    def check_lengths(self, chosen: Mapping[str, int]) -> None:  # noqa: B027
        """Raise unless a caller may choose these parts of the plan."""

    @abstractmethod
    def evaluate(self, policy: Playable, plan: Plan, seed: int, threads: int, name: str) -> Evaluation:
        """With a notice for all that makes its figure no result."""

    @property
    @abstractmethod
    def label(self) -> str:
        """Of the figure that a policy is judged by."""


class SteadyState(Scoring):
    """Long runs of one network, after a warm-up."""

    def plan(self, policy: Playable, effort: float) -> Plan:
        return plan_of_long_runs(policy, self.scenario, effort)

    def evaluate(self, policy: Playable, plan: Plan, seed: int, threads: int, name: str) -> Evaluation:
        stream = derive_seed("evaluation", seed)
        spans = (plan.slots // 4, plan.slots - plan.slots // 4)
        early, late = measure(policy, self.scenario, plan.runs, stream, plan.warmup, *spans, threads=threads)
        result = evaluation_of(early + late, self.scenario, plan, seed, self._has_settled(early, late, plan.warmup))
        tell_of_starved_users(result, name)
        result = with_shortfall(result, (early, late))
        bound = quick_bound(self.scenario)
        return result if bound is None else checked_against(result, bound)

    def _has_settled(self, early: Totals, late: Totals, warmup: int) -> bool:
        objective = objective_of(self.scenario)
        needed = self.scenario.warmup_slots
        if has_drifted(objective.steady_parts(early), objective.steady_parts(late)):
            sign = "were still drifting"
            needed = max(needed, 4 * warmup)
        elif 2 * warmup < needed:
            sign = "may not have settled"
        else:
            return True
        notice(
            f"The {objective.steady_parts_label} {sign} after a warm-up of {warmup:,} slots, so the figures may be "
            f"biased. Try a warm-up of {needed:,}."
        )
        return False

    @property
    def label(self) -> str:
        return objective_of(self.scenario).label


class ColdStart(Scoring):
    """One run in each of many networks, which counts from its first slot, against that network's optimum."""

    def plan(self, policy: Playable, effort: float) -> Plan:
        return plan_of_draws(policy, self.scenario, effort)

    def check_lengths(self, chosen: Mapping[str, int]) -> None:
        if chosen.get("warmup"):
            raise AlohaError(f"The runs of {self.scenario} start cold, since adapting is the task. Leave warmup out.")

    def evaluate(self, policy: Playable, plan: Plan, seed: int, threads: int, name: str) -> Evaluation:
        stream = derive_seed("evaluation", seed)
        totals, adaptation = adapt(policy, self.scenario, plan.runs, stream, plan.slots, threads)
        result = replace(evaluation_of(totals, self.scenario, plan, seed, settled=True), adaptation=adaptation)
        tell_of_starved_users(result, name)
        return checked_ratio(result) if yardstick_name(self.scenario) == OPTIMUM else result

    @property
    def label(self) -> str:
        return f"ratio to the {yardstick_name(self.scenario)}"


def scoring_of(scenario: Scenario) -> Scoring:
    return ColdStart(scenario) if scenario.starts_cold else SteadyState(scenario)
