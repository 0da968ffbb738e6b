"""A task of protocol 2 whose networks a policy is not told. Nothing here may change."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aloha_env.benchmark.evaluation import Evaluation, evaluate
from aloha_env.benchmark.leaderboard.entries import GROUPS, Result
from aloha_env.benchmark.leaderboard.rules import BoardTask, is_feasible
from aloha_env.policies.bounds.cold_start import OPTIMUM, yardstick_name
from aloha_env.scenarios.builtin_families import named_family
from aloha_env.scenarios.family import GROUP, Family
from aloha_env.simulation import AnyPolicy
from aloha_env.support.arrays import FloatArray


@dataclass(frozen=True)
class FamilyTask(BoardTask):
    name: str
    networks: int
    seed: int
    runs_key = "run_ratios"
    figure_label = "ratio"
    warmup = 0
    price = 0.0

    @property
    def scenario(self) -> Family:
        return named_family(self.name)

    @property
    def slots(self) -> int:  # type: ignore[override]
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
        figures["worst_ratio"] = _worst_ratio(outcome)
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


def _worst_ratio(outcome: Any) -> float:
    return float(outcome.adaptation.ratios[-1].max())


def _by_group(outcome: Any, groups: int) -> FloatArray:
    """Neighbours in a preview's few networks are much alike, so there they go to different groups."""
    logs = np.log(outcome.adaptation.ratios[-1])
    return np.exp(logs.reshape(groups, -1, order="F" if len(logs) < groups * GROUP else "C").mean(axis=1))
