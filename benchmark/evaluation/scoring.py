"""How a scenario's runs are planned, played and scored, and what can make their figure no result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aloha_env.agents.interface import Playable
from aloha_env.benchmark.evaluation.results import Evaluation, Plan, evaluation_of
from aloha_env.benchmark.evaluation.statistics import Adaptation, has_drifted, mean_estimate
from aloha_env.dynamics.batches import check_batch
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, notice, whole_number
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.policies.bounds.cold_start import OPTIMUM, ratios_to_yardsticks, yardstick_name
from aloha_env.policies.bounds.selection import quick_bound
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy, measure, pace, simulator, totals_up_to
from aloha_env.support import progress

_NETWORKS = {"compiled": 1024, "batched": 512, "one by one": 32}
_RUNS_OF_A_CROWD = 4
_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)
_MOST_WORK_IN_A_CROWD = {"compiled": 1e10, "batched": 1e9, "one by one": 6e7}
_MOST_SHORTFALL = 0.01
_POWER_BUYS = 7.0  # a share x more power shortens no queue that we know by over e^(7x)


class SteadyState(NamedTuple):
    """Long runs of one network, after a warm-up."""

    scenario: Scenario

    def plan(self, policy: Playable, effort: float = 1.0) -> Plan:
        """A warm-up that settles the scenario, and as much measuring as the policy's speed affords."""
        speed = pace(policy, self.scenario)
        return _long_enough(_steady_plan(self.scenario, speed, effort), self.scenario, speed, min(effort, 1.0))

    def evaluate(self, policy: Playable, plan: Plan, seed: int, threads: int, name: str) -> Evaluation:
        stream = derive_seed("evaluation", seed)
        spans = (plan.slots // 4, plan.slots - plan.slots // 4)
        early, late = measure(policy, self.scenario, plan.runs, stream, plan.warmup, *spans, threads=threads)
        result = evaluation_of(early + late, self.scenario, plan, seed, self._has_settled(early, late, plan.warmup))
        warn_of_the_floor(result, name)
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


class ColdStart(NamedTuple):
    """One run in each of many networks, which counts from its first slot, against that network's optimum."""

    scenario: Scenario

    def plan(self, policy: Playable, effort: float = 1.0) -> Plan:
        return Plan(max(round(_NETWORKS[pace(policy, self.scenario)] * effort), 8), 0, self.scenario.episode_slots)

    def evaluate(self, policy: Playable, plan: Plan, seed: int, threads: int, name: str) -> Evaluation:
        stream = derive_seed("evaluation", seed)
        totals, adaptation = adapt(policy, self.scenario, plan.runs, stream, plan.slots, threads)
        result = replace(evaluation_of(totals, self.scenario, plan, seed, settled=True), adaptation=adaptation)
        warn_of_the_floor(result, name)
        return checked_ratio(result) if yardstick_name(self.scenario) == OPTIMUM else result

    @property
    def label(self) -> str:
        return f"ratio to the {yardstick_name(self.scenario)}"


def scoring_of(scenario: Scenario) -> SteadyState | ColdStart:
    """It has the default `plan`, the `label` of its figure, and `evaluate`, which tells what makes that no result."""
    return ColdStart(scenario) if scenario.starts_cold else SteadyState(scenario)


def _steady_plan(scenario: Scenario, speed: str, effort: float) -> Plan:
    if speed == "compiled":
        runs = 32
        fewest_runs = 8
        warmups = 4
        most_work = 2e10
        wanted = 1e8 * effort
        if scenario.has_fixed_packets:  # queues move in every slot, and each slot costs more
            warmups = 1
            most_work = 8e8
            wanted = wanted / 5
    elif speed == "batched":
        runs = 128
        fewest_runs = 32
        warmups = 1
        most_work = 1e9
        wanted = 1.2e7 * effort
    else:
        runs = 12
        fewest_runs = 8
        warmups = 1
        most_work = 6e7
        wanted = 1.2e6 * effort
    warmup = scenario.warmup_slots
    users = scenario.num_users
    if effort < 0.5:
        runs = fewest_runs
        warmups = 1
        most_work *= effort if speed == "compiled" else min(10 * effort, 1.0)
    slots = max(int(wanted * min(1.0, 10 / users) / runs), warmups * warmup)
    runs = min(runs, max(int(most_work / (users * (warmup + slots))), fewest_runs))
    room = max(int(most_work / (users * runs)), 2000)
    if warmup + slots > room:
        warmup = min(warmup, room // 2)
        slots = room - warmup
    return Plan(runs, warmup, slots)


def _long_enough(plan: Plan, scenario: Scenario, speed: str, effort: float) -> Plan:
    """Some figures need long runs in a crowd. Runs of so many users differ little, so a few will do."""
    needed = effort * objective_of(scenario).slots_needed(scenario.num_users, scenario.bands) * scenario.turn_slots
    affordable = effort * _MOST_WORK_IN_A_CROWD[speed] / (_RUNS_OF_A_CROWD * scenario.num_users)
    slots = int(min(needed, affordable))
    if slots <= plan.slots:
        return plan
    return Plan(max(plan.runs * plan.slots // slots, _RUNS_OF_A_CROWD), plan.warmup, slots)


def checked_lengths(scenario: Scenario, runs: int | None, warmup: int | None, slots: int | None) -> dict[str, int]:
    """The parts of a plan that the caller chose."""
    given = {"runs": (runs, 2), "warmup": (warmup, 0), "slots": (slots, 4)}
    chosen = {key: whole_number(key, value, low, 10**13) for key, (value, low) in given.items() if value is not None}
    check_batch(scenario, chosen.get("runs", 1))
    if scenario.starts_cold and chosen.get("warmup"):
        raise AlohaError(f"The runs of {scenario} start cold, since adapting is the task. Leave warmup out.")
    return chosen


def warn_of_the_floor(result: Evaluation, name: str) -> None:
    if result.starved_share:
        notice(
            f"Under {name}, {100 * result.starved_share:.3g}% of the users were starved: they got nothing through in "
            f"their run of {result.plan.slots:,} slots. Fair throughput counts each of them as one packet. That floor "
            "decides the figure of those runs, which would otherwise be 0."
        )


def with_shortfall(result: Evaluation, parts: Sequence[Totals]) -> Evaluation:
    """`parts` are the totals of the runs' stretches."""
    objective = objective_of(result.scenario)
    shortfall = mean_estimate(objective.shortfall(parts))
    result = replace(result, shortfall=max(shortfall.value, 0.0))
    if not result.settled or shortfall.low <= _MOST_SHORTFALL:
        return result
    enough = round(4 * result.plan.slots * shortfall.value / _MOST_SHORTFALL)
    notice(
        f"Runs of {result.plan.slots:,} slots are too short: a user delivers so few packets that the {objective.label} "
        f"comes out about {shortfall.value:.0%} too low. Try {enough:,} slots."
    )
    return replace(result, settled=False)


def checked_ratio(result: Evaluation) -> Evaluation:
    """A family's ratio is withheld if it is below 1 by more than chance, or reaches 1 with starved users."""
    ratio = result.ratio
    if ratio is None or ratio.value > 1:
        return result
    if result.starved_share:
        cause = "the floor of one packet for starved users"
    elif 2 * ratio.high - ratio.value < 1 - 1e-9:
        cause = "an optimum that does not hold in such short runs"
    else:
        return result
    notice(f"The ratio came out at {ratio.value:.3g}, where 1 is perfect. It rests on {cause}, and is no result.")
    return replace(result, contradicts_bound=True)


def checked_against(result: Evaluation, bound: float) -> Evaluation:
    """A figure that passes its bound beyond sampling error is no result. A warm-up gets the blame only if short."""
    objective = objective_of(result.scenario)
    if objective.metric == "mean_queue":  # whose bound assumes the power budget, and has a field of its own
        bound = max(float(bound), result.lower_bound)
        result = replace(result, lower_bound=bound)
        is_far = _queue_is_far_below(result, bound)
    else:
        result = replace(result, limit=float(bound))
        is_far = _figure_is_far_from(result, bound)
    if result.contradicts_bound or not (result.settled and result.below_bound and is_far):
        return result
    side = "below" if objective.is_a_cost else "above"
    finding = f"The {objective.label} of {result.objective.value:.4g} is {side} the bound of {bound:.4g}"
    needed = result.scenario.warmup_slots
    if result.plan.warmup < needed:
        notice(f"{finding}, after a short warm-up. So it had not settled: try a warm-up of {needed:,}.")
        return replace(result, settled=False)
    cause = "our bound is wrong for this network, or the network settles far more slowly than usual"
    cause = "the floor for starved users has lifted it" if result.starved_share else cause
    notice(f"{finding}, although no drift was seen. So {cause}. Quote neither figure.")
    return replace(result, contradicts_bound=True)


def _figure_is_far_from(result: Evaluation, bound: float) -> bool:
    figure = result.objective
    rounding = 2 * result.scenario.num_users / result.plan.slots * bound  # a run ends within a round of turns
    return abs(figure.value - bound) > figure.high - figure.low + rounding


def _queue_is_far_below(result: Evaluation, bound: float) -> bool:
    queue = result.mean_queue
    overspent = result.mean_power.value / result.scenario.power_budget - 1
    bought = math.exp(_POWER_BUYS * min(max(overspent, 0.0), 1.0))
    return (queue.value + 2 * (queue.high - queue.value)) * bought < bound


def adapt(
    policy: AnyPolicy, family: Scenario, runs: int, seed: int, slots: int, threads: int | None = None
) -> tuple[Totals, Adaptation]:
    """One run from a cold start in each of `runs` networks."""
    objective = objective_of(family)
    ends = tuple(sorted({math.ceil(share * slots) for share in _SHARES}))
    with progress.task("Simulating", slots):
        *earlier, totals = totals_up_to(simulator(policy, family, runs, seed, threads), ends)
    figures = [objective.by_run(each) for each in (*earlier, totals)]
    ratios = ratios_to_yardsticks(family, np.array(figures), totals.present, seed, ends)
    agents = totals.present[:, family.agents].sum(axis=1)
    return totals, Adaptation(ends, ratios, agents)
