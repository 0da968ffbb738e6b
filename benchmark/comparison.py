"""Several policies on one scenario, with the same fading and traffic, and each beside Wi-Fi's own rule."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from aloha_env.agents.interface import name_of
from aloha_env.baselines.names import LEARNED, POLICIES, PolicyLike, policy_kind
from aloha_env.benchmark.evaluation.measuring import entrant, evaluate
from aloha_env.benchmark.evaluation.records import provenance
from aloha_env.benchmark.evaluation.results import Evaluation, Plan
from aloha_env.benchmark.evaluation.scoring import checked_against, scoring_of
from aloha_env.benchmark.evaluation.statistics import UNDEFINED, Estimate, Runs
from aloha_env.errors import AlohaError, AlohaWarning, MissingExtraError, NotApplicableError
from aloha_env.objectives import objective_of
from aloha_env.objectives.built_in import Delay
from aloha_env.policies.bounds.relaxation import decentralised_or_none
from aloha_env.policies.bounds.selection import bound_or_reason
from aloha_env.policies.shipped import find_shipped
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.support import progress
from aloha_env.support.files import PathLike, make_folder

Policies = Iterable[PolicyLike | tuple[str, PolicyLike]] | Mapping[str, PolicyLike]
_R = TypeVar("_R")

_BOUND_EFFORT = 0.1  # the comparison should not wait long for its footnote
_WORSE = 1.1


@dataclass(frozen=True)
class Comparison:
    scenario: Scenario
    results: dict[str, Evaluation]
    """By policy, best first. Those without a steady state come last."""
    skipped: dict[str, str]
    """Why each of the other built-in policies did not run, if none was named."""
    lower_bound: float | None
    """On the mean queue. None where no valid bound is known, or where the objective is another."""
    bound_method: str = ""
    """How the bound was found, or why there is none."""
    objective_bound: float | None = None
    left_out: tuple[str, ...] = ()
    """Those of `skipped` that are meant for other networks, and were not tried."""
    against_dcf: Mapping[str, Mapping[str, Estimate]] = field(default_factory=dict)
    """By policy, as the function `against_dcf` gives it."""

    def to_dict(self) -> dict[str, Any]:
        rows = [{"policy": name, **result.to_dict()} for name, result in self.results.items()]
        best = next(iter(self.results.values()))
        for row, result in zip(rows, self.results.values(), strict=True):
            row["difference_to_best"] = result.difference(best).to_dict()
            row |= {key: figure.to_dict() for key, figure in self.against_dcf.get(row["policy"], {}).items()}
            if reference := self.results.get("reference"):
                runs = min(result.plan.runs, reference.plan.runs)
                longer = result.run_queues[:runs] - reference.run_queues[:runs]
                row["queue_minus_reference"] = Runs.of(self.scenario, runs).mean(longer).to_dict()
        return {
            **provenance(self.scenario),
            "lower_bound": self.lower_bound,
            "decentralised": decentralised_or_none(self.scenario),
            "objective_bound": self.objective_bound,
            "bound_method": self.bound_method,
            "rows": rows,
            "skipped": self.skipped,
        }

    def save(self, out: PathLike) -> list[Path]:
        """Write benchmark.json, a LaTeX table, and each figure as PNG and PDF with its numbers as CSV."""
        from aloha_env.benchmark.figures.comparison_files import save_comparison

        return save_comparison(self, make_folder(out))


def default_policies(scenario: Scenario) -> list[str]:
    """Those that are meant for it. Some of them may still not apply."""
    return [name for name, policy in POLICIES.items() if policy.purpose.fits(scenario)]


def _require_trained(name: str, scenario: Scenario) -> None:
    if name in LEARNED and not find_shipped(name, scenario):
        raise NotApplicableError(f"{name} was not trained for {scenario}. Name it with --policy to run it anyway.")


def _usual_runs(policy: PolicyLike, family: Scenario, options: Mapping[str, Any]) -> int:
    tuning = {key: options[key] for key in ("tuned_on", "calibrate", "effort", "files") if key in options}
    return scoring_of(family).plan(entrant(policy, family, **tuning).policy, options.get("effort", 1.0)).runs


def by_name(policies: Policies) -> dict[str, PolicyLike]:
    """Those without a name go by their own, with a number if two share one."""
    if isinstance(policies, str) or not isinstance(policies, Iterable) or not policies:
        raise AlohaError(f"Give a list of policies, or a dict from names to policies, not {policies!r}.")
    chosen: dict[str, PolicyLike] = {}
    for each in policies.items() if isinstance(policies, Mapping) else policies:
        name, policy = each if isinstance(each, tuple) else (None, each)
        if isinstance(policy, str) and policy_kind(policy) == "name":
            policy = policy.strip().lower()
        name = name_of(policy) if name is None else str(name)
        chosen[name if chosen.get(name, policy) == policy else f"{name} ({len(chosen) + 1})"] = policy
    return chosen


def compare(policies: Policies | None = None, scenario: ScenarioLike = DEFAULT_SCENARIO, **options: Any) -> Comparison:
    """Evaluate each policy with `evaluate`'s options. The default ones are those that are meant for the scenario.

    `policies` is a list, or a dict from names of your choice. On a family all play the same networks: by default as
    many as the slowest policy would by itself.
    """
    loaded = load_scenario(scenario, snr_db=options.pop("snr_db", None), system=options.pop("system", None))
    chosen = by_name(policies or default_policies(loaded))
    left_out = () if policies else tuple(name for name in POLICIES if name not in chosen)
    why = "{} is left out, as it is meant for {}. Name it with --policy to run it."
    skipped = {name: why.format(name, POLICIES[name].purpose.words) for name in left_out}

    def for_each(work: Callable[[PolicyLike], _R], doing: str) -> dict[str, _R]:
        found = {}
        with progress.task(doing, len(chosen)) as advance:
            for name, policy in chosen.items():
                try:
                    if not policies:
                        _require_trained(name, load_scenario(options.get("tuned_on") or loaded))
                    found[name] = work(policy)
                except (NotApplicableError, MissingExtraError) as error:
                    if policies:
                        raise
                    skipped[name] = f"Skipped {name}. {error}" if isinstance(error, MissingExtraError) else str(error)
                advance(1)
        return found

    if not loaded.has_fixed_users and options.get("runs") is None:
        runs = for_each(lambda policy: _usual_runs(policy, loaded, options), "Tuning policies")
        options["runs"] = min(runs.values())
    results = for_each(lambda policy: evaluate(policy, loaded, **options), "Comparing policies")
    bound, about = bound_or_reason(loaded, options.get("effort", 1.0) * _BOUND_EFFORT)
    results = {name: result if bound is None else checked_against(result, bound) for name, result in results.items()}
    ranks = {name: (not each.settled or each.contradicts_bound, each.cost) for name, each in results.items()}
    ordered = {name: results[name] for name in sorted(ranks, key=ranks.__getitem__)}
    on_queue = bound if objective_of(loaded).metric == "mean_queue" else None
    against = {name: against_dcf(result) for name, result in ordered.items()}
    return Comparison(loaded, ordered, skipped, on_queue, about, bound, left_out, against)


def against_dcf(result: Evaluation) -> dict[str, Estimate]:
    """`as_a_neighbour`, and on a family `worse_than_dcf`: the share of networks with a ratio over 10% above dcf's."""
    found = as_a_neighbour(result)
    if result.adaptation and (theirs := _dcf_beside(result).adaptation):
        is_worse = result.adaptation.ratios[-1] > _WORSE * theirs.ratios[-1]
        found["worse_than_dcf"] = Runs.of(result.scenario, len(is_worse)).mean(1.0 * is_worse)
    return found


def as_a_neighbour(result: Evaluation) -> dict[str, Estimate]:
    """What any legacy users get, over what they get when all agents follow dcf.

    `legacy_throughput` compares the sums over all runs. `legacy_delay` is the geometric mean of the runs' ratios, with
    the delay of the objective of that name.
    """
    scenario = result.scenario
    if not scenario.has_legacy_users:
        return {}
    ours, theirs = (each.totals.among(~scenario.is_agent) for each in (result, _dcf_beside(result)))
    runs = Runs.of(scenario, result.plan.runs)
    delay, usual = Delay().by_run(ours), Delay().by_run(theirs)
    counted = (delay > 0) & (usual > 0)
    logs = runs.mean(np.log(np.divide(delay, usual, out=np.ones(len(delay)), where=counted)), counted)
    has_any = theirs.payload.any()
    return {
        "legacy_throughput": runs.ratio(ours.payload.sum(axis=1), theirs.payload.sum(axis=1)) if has_any else UNDEFINED,
        "legacy_delay": logs.exp(),
    }


def _dcf_beside(result: Evaluation) -> Evaluation:
    return _dcf_on(result.scenario, result.scenario.draw_code, result.plan, result.seed)


@lru_cache(maxsize=2)
def _dcf_on(scenario: Scenario, draw_code: str, plan: Plan, seed: int) -> Evaluation:
    with warnings.catch_warnings(action="ignore", category=AlohaWarning), progress.muted():
        return evaluate("dcf", scenario, seed=seed, **asdict(plan))
