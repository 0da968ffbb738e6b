"""Several policies on one scenario, with the same fading and traffic."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from aloha_env.agents.interface import name_of
from aloha_env.baselines.names import LEARNED, POLICIES, PolicyLike, policy_kind
from aloha_env.benchmark.evaluation import Evaluation, checked_against, evaluate
from aloha_env.benchmark.evaluation.entrants import entrant
from aloha_env.benchmark.evaluation.records import provenance
from aloha_env.benchmark.evaluation.scoring import scoring_of
from aloha_env.errors import AlohaError, MissingExtraError, NotApplicableError
from aloha_env.objectives import objective_of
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

    def to_dict(self) -> dict[str, Any]:
        rows = [{"policy": name, **result.to_dict()} for name, result in self.results.items()]
        best = next(iter(self.results.values()))
        for row, result in zip(rows, self.results.values(), strict=True):
            row["difference_to_best"] = result.difference(best).to_dict()
            if reference := self.results.get("reference"):
                row["queue_minus_reference"] = result.queue_difference(reference).to_dict()
        return {
            **provenance(self.scenario),
            "lower_bound": self.lower_bound,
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


def _left_out(name: str) -> str:
    return f"{name} is left out, as it is meant for {POLICIES[name].purpose.words}. Name it with --policy to run it."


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
    skipped = {name: _left_out(name) for name in left_out}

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
    ordered = dict(
        sorted(results.items(), key=lambda item: (not item[1].settled or item[1].contradicts_bound, item[1].cost))
    )
    on_queue = bound if objective_of(loaded).metric == "mean_queue" else None
    return Comparison(loaded, ordered, skipped, on_queue, about, bound, left_out)
