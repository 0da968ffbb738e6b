"""The two kinds of task on the board. Nothing here may change."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from aloha_env.agents.interface import Playable
from aloha_env.benchmark.evaluation.measuring import evaluate
from aloha_env.benchmark.evaluation.results import Evaluation, Plan, evaluation_of
from aloha_env.benchmark.evaluation.statistics import MOST_POWER, over_budget
from aloha_env.benchmark.leaderboard.entries import GROUPS, RUNS, Result
from aloha_env.dynamics.streams import derive_seed
from aloha_env.objectives.totals import Totals, group_means
from aloha_env.policies.bounds.cold_start import OPTIMUM, yardstick_name
from aloha_env.scenarios.builtin import named_family
from aloha_env.scenarios.family import GROUP, Family
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy, measure, simulator
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray

_SHORT = 8  # a trial plays the warm-up, and one in this many of the measured slots
FAILED_FRESH = "failed on a fresh seed"
Tables = dict[str, dict[str, Any]]
_MOST_USER_NOISE = 0.015

_WARMUP_WINDOWS = 16
_WINDOWS = 32


def overall_name(suite: str) -> str:
    """The name of a suite's table."""
    return "overall" if suite == "paper" else f"overall-{suite}"


def highest_power(result: Evaluation) -> float:
    """The mean power of the user who spends most, or in a family of all users, over the budget."""
    return max(user.mean_power.value for user in result.users or [result]) / result.scenario.power_budget


def under_ceiling(passed_budget_test: bool, highest: float) -> bool:
    return passed_budget_test and highest <= MOST_POWER


def is_feasible(result: Evaluation) -> bool:
    """By the board's own test, which knows no "too short to tell"."""
    return under_ceiling(not over_budget(result.powers, result.scenario.power_budget).any(), highest_power(result))


@dataclass(frozen=True)
class Task:
    """One known network, with a charge for going over the power budget."""

    scenario: Scenario
    warmup: int
    slots: int
    seed: int
    bound: float
    price: float = 1.5
    """Overspending by a share x multiplies the queue by exp(price · x).

    That is well above what x buys. A higher price would turn calibration error into ranks.
    """

    runs: int = RUNS

    runs_key = "run_queues"
    """The field of a result that holds its runs' figures."""
    figure_label = "mean queue"

    def trial(self, policy: Playable, seed: int) -> FloatArray:
        """Some of the figures of a result, from a shorter run."""
        stream = derive_seed("evaluation", seed)
        (totals,) = measure(policy, self.scenario, RUNS, stream, self.warmup, self.slots // _SHORT)
        return totals.queue.mean(axis=1) / totals.slots

    def in_todays_terms(self, result: Result) -> Result:
        """Without the figures that an earlier release counted in another way."""
        return result

    def user_slots(self, checked: bool) -> float:
        """The work of a result, and of its trial if it is `checked`."""
        slots = self.warmup + self.slots + checked * (self.warmup + self.slots // _SHORT)
        return RUNS * slots * self.scenario.num_users

    def shortened(self) -> "Task":
        return replace(self, runs=RUNS // 4, slots=self.slots // 8)

    def run(self, policy: AnyPolicy, seed: int | None = None) -> tuple[Evaluation, dict[str, Any]]:
        chosen = self.seed if seed is None else seed
        totals, surplus, first_queue = self._play(policy, chosen)
        outcome = evaluation_of(totals, self.scenario, Plan(self.runs, self.warmup, totals.slots), chosen, settled=True)
        measured, whole = (overspending(self.scenario, rows, totals) for rows in (surplus[_WARMUP_WINDOWS:], surplus))
        # Power in the warm-up can buy only a head start, so its charge stops at twice the head start that there is.
        head_start = max(math.log((outcome.mean_queue.value + 1e-9) / (first_queue + 1e-9)), 0.0)
        exponent = self.price * measured + min(self.price * (whole - measured), 2 * head_start)
        return outcome, {
            "run_queues": steadied_queues(self.scenario, totals).tolist(),
            "feasible": is_feasible(outcome) and 1 + exponent / self.price <= MOST_POWER,
            "charge": math.exp(min(max(exponent, 0.0), 50.0)),
        }

    def _play(self, policy: AnyPolicy, seed: int) -> tuple[Totals, FloatArray, float]:
        """The measured slots' totals, the surplus that `overspending` takes, and the mean queue after the warm-up."""
        runs = simulator(policy, self.scenario, self.runs, derive_seed("evaluation", seed))
        spans = [self.warmup // _WARMUP_WINDOWS] * _WARMUP_WINDOWS + [self.slots // _WINDOWS] * _WINDOWS
        energies = []
        arrivals = []
        totals: Any = None
        with progress.task("Simulating", sum(spans)):
            for window, span in enumerate(spans):
                part = runs.run(1 if window == _WARMUP_WINDOWS else span)
                if window == _WARMUP_WINDOWS:
                    first_queue = float(part.queue.mean())
                    part = part + runs.run(span - 1)
                energies.append(part.energy.mean(axis=0) / self.scenario.power_budget - span)
                arrivals.append(part.arrivals.mean(axis=0))
                totals = part if window <= _WARMUP_WINDOWS else totals + part
        extra_arrivals = np.array(arrivals) - np.outer(spans, self.scenario.arrivals)
        surplus = np.array(energies) - extra_arrivals * energy_per_arrival(self.scenario, totals)
        return totals, surplus / totals.slots, first_queue


def steadied_queues(scenario: Scenario, totals: Totals) -> FloatArray:
    """Each run's mean queue, less what its chance arrivals explain. Their mean is known, whatever the policy."""
    queues = totals.queue.mean(axis=1) / totals.slots
    extra_arrivals = totals.arrivals.sum(axis=1) - totals.slots * scenario.arrivals.sum()
    return np.maximum(queues - np.polyfit(extra_arrivals, queues, 1)[0] * extra_arrivals, 0.0)


def energy_per_arrival(scenario: Scenario, totals: Totals) -> FloatArray:
    """(K,): by how many slots' budget a chance arrival raises a user's energy, so that chance is not charged."""
    energy, arrivals = (group_means(each, scenario.kind_of_user) for each in (totals.energy, totals.arrivals))
    slopes = np.array([np.polyfit(x, y, 1)[0] for x, y in zip(arrivals.T, energy.T, strict=True)])
    return np.clip(slopes[scenario.kind_of_user] / scenario.power_budget, 0, 2 / scenario.arrivals)


def overspending(scenario: Scenario, surplus: FloatArray, totals: Totals) -> float:
    """How far users went over budget, as a share of the measured slots' budget.

    `surplus` is (windows, K): each user's energy less its budget, as such a share.
    Each kind of user counts with its worst stretch of windows, so saving at one time never pays for another. A user
    who is further over than its kind, beyond noise, counts with that. Users weigh 1/K, or their share of the queue.
    """
    kinds = _worst_stretch(group_means(surplus, scenario.kind_of_user))[scenario.kind_of_user]
    noise = (totals.energy / (totals.slots * scenario.power_budget)).std(axis=0, ddof=1) / np.sqrt(len(totals.energy))
    excess = np.maximum(kinds, _worst_stretch(surplus) - np.minimum(3 * noise, _MOST_USER_NOISE))
    return float(excess @ np.maximum(totals.queue.sum(axis=0) / max(totals.queue.sum(), 1), 1 / scenario.num_users))


def _worst_stretch(surplus: FloatArray) -> FloatArray:
    """For each column, the largest sum over consecutive rows, or 0."""
    sums = np.pad(surplus, ((1, 0), (0, 0))).cumsum(axis=0)
    return (sums - np.minimum.accumulate(sums, axis=0)).max(axis=0)


@dataclass(frozen=True)
class FamilyTask:
    """Networks that a policy is not told."""

    name: str
    networks: int
    seed: int
    runs_key = "run_ratios"
    figure_label = "ratio"
    warmup = 0

    @property
    def scenario(self) -> Family:
        return named_family(self.name)

    @property
    def slots(self) -> int:
        return self.scenario.episode_slots

    @property
    def bound(self) -> float | None:
        """On the ratio. A yardstick is none."""
        return 1.0 if yardstick_name(self.scenario) == OPTIMUM else None

    def in_todays_terms(self, result: Result) -> Result:
        """Up to 0.5.0 giving up could end a wait, and a percentile could lie past the end of the run."""
        changes: dict[str, Any] = {}
        for key, longest in (
            ("p99_wait_slots", self.slots),
            ("delay_p99_seconds", self.slots * self.scenario.slot_seconds),
        ):
            if (getattr(result, key) or 0) > longest:
                changes[key] = float(longest)
        if "deadline_slots" in self.scenario.device_keys and result.lost_share is None:
            changes |= {"mean_wait_slots": None, "p99_wait_slots": None}
        return result.model_copy(update=changes)

    def shortened(self) -> "FamilyTask":
        return replace(self, networks=self.networks // 16)

    def run(self, policy: AnyPolicy, seed: int | None = None) -> tuple[Evaluation, dict[str, Any]]:
        """Power beyond the least buys nothing here, so there is no charge."""
        outcome = evaluate(policy, self.scenario, seed=self.seed if seed is None else seed, runs=self.networks)
        own = {"run_ratios": _by_group(outcome, GROUPS).tolist(), "objective": outcome.objective.value}
        figures = {key: getattr(outcome, key).value for key in ("mean_wait_slots", "p99_wait_slots", "unserved_share")}
        figures["worst_ratio"] = float(cast(Any, outcome.adaptation).ratios[-1].max())
        if self.scenario.gives_up:
            figures["lost_share"] = min(outcome.lost_share.value, 1.0)
        if self.scenario.has_legacy_users:
            figures["legacy_wait_slots"] = outcome.of_users(~self.scenario.is_agent).mean_wait_slots.value
        own |= {key: value for key, value in figures.items() if math.isfinite(value)}
        return outcome, {**own, "feasible": is_feasible(outcome), "charge": 1.0}

    def trial(self, policy: AnyPolicy, seed: int) -> FloatArray:
        return _by_group(evaluate(policy, self.scenario, seed=seed, runs=self.networks // 4), GROUPS // 4)

    def user_slots(self, checked: bool) -> float:
        return (1 + checked / 4) * self.networks * self.slots * 0.55 * self.scenario.num_users


def _by_group(outcome: Any, groups: int) -> FloatArray:
    """Neighbours in a preview's few networks are much alike, so there they go to different groups."""
    logs = np.log(outcome.adaptation.ratios[-1])
    return np.exp(logs.reshape(groups, -1, order="F" if len(logs) < groups * GROUP else "C").mean(axis=1))
