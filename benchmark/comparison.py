"""Several policies on one scenario, with the same fading and traffic."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from aloha_env.agents.interface import name_of
from aloha_env.benchmark.evaluation import Evaluation, checked_against, evaluate
from aloha_env.benchmark.evaluation.names import LEARNED, PolicyLike, policy_kind
from aloha_env.benchmark.evaluation.records import flat_row, provenance
from aloha_env.benchmark.evaluation.scoring import scoring_of
from aloha_env.errors import NotApplicableError
from aloha_env.objectives import objective_of
from aloha_env.policies.bounds.cold_start import yardstick_name
from aloha_env.policies.bounds.selection import bound_or_reason
from aloha_env.policies.shipped import find_shipped
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.support import progress
from aloha_env.support.files import PathLike, make_folder, write_csv, write_json

_BOUND_EFFORT = 0.1  # the comparison should not wait long for its footnote
DEFAULT_POLICIES = (
    "reference",
    "binary-scheduling",
    "lcsihp-fixed-power",
    "variable-rate",
    "bsp",
    "p-persistent",
    "tdma",
    "ppo",
    "channel-holding",
    "ppo-memory",
    "evolved",
)
PACKET_POLICIES = (
    "reference",
    "p-persistent",
    "tdma",
    "backoff",
    "pseudo-bayesian",
    "tree",
    "cima",
    "aloha-q",
    "weighted-tdma",
    "polling",
    "splitting",
    "belief",
    "ppo-memory",
    "evolved",
)
# For other objectives than the queue, and for families.
SHARED_POLICIES = (
    *("p-persistent", "tdma", "backoff", "pseudo-bayesian", "tree", "aloha-q", "threshold-aloha", "policy-tree"),
    *("census", "courtesy", "long-turns"),
)
FAMILY_POLICIES = (*SHARED_POLICIES, "open-splitting", "ppo", "ppo-memory", "evolved")
# For long packets, carrier sense and the wait.
DYNAMIC_POLICIES = (
    *("p-persistent", "tdma", "dcf", "backoff", "eca", "idle-sense", "pseudo-bayesian", "tree", "policy-tree"),
    *("open-splitting", "reservation", "rounds", "ppo-memory", "evolved"),
)


@dataclass(frozen=True)
class Comparison:
    scenario: Scenario
    results: dict[str, Evaluation]
    """By policy, best first. Those without a steady state come last."""
    skipped: dict[str, str]
    """Why each policy that does not apply was left out."""
    lower_bound: float | None
    """On the mean queue. None where no valid bound is known, or where the objective is another."""
    bound_method: str = ""
    """How the bound was found, or why there is none."""
    objective_bound: float | None = None

    def to_dict(self) -> dict[str, Any]:
        rows = [{"policy": name, **result.to_dict()} for name, result in self.results.items()]
        if reference := self.results.get("reference"):
            for row, result in zip(rows, self.results.values(), strict=True):
                row["queue_minus_reference"] = result.queue_difference(reference).to_dict()
        return {
            **provenance(self.scenario),
            "lower_bound": self.lower_bound,
            "objective_bound": self.objective_bound,
            "bound_method": self.bound_method,
            "rows": rows,
            "skipped": self.skipped,
        }

    def save(self, out: PathLike) -> None:
        """Write benchmark.json, benchmark.csv, benchmark.png and delays.png, and for a family adaptation.png."""
        from aloha_env.benchmark.figures.adaptation_chart import adaptation_chart
        from aloha_env.benchmark.figures.delay_chart import delay_tails
        from aloha_env.benchmark.figures.queue_chart import Bar, queue_bars
        from aloha_env.support.plotting import save_figure

        folder = make_folder(out)
        document = self.to_dict()
        write_json(folder / "benchmark.json", "benchmark", document)
        write_csv(folder / "benchmark.csv", [flat_row(row) for row in document["rows"]])
        objective = objective_of(self.scenario)
        bars = []
        for name, r in self.results.items():
            figure = r.adaptation.ratio if r.adaptation else r.objective
            label = f"no result: {name}" if r.contradicts_bound else name if r.settled else f"unsettled: {name}"
            bars.append(Bar(label, figure.value, (figure.low, figure.high), r.feasible and label == name))
        about = (self.objective_bound, self.bound_method, objective.heading, objective.bound_label)
        if any(result.adaptation for result in self.results.values()):
            about = (1.0, "", scoring_of(self.scenario).label, yardstick_name(self.scenario))
            save_figure(adaptation_chart(self.scenario, self.results), folder / "adaptation.png")
        save_figure(queue_bars(str(self.scenario), bars, *about), folder / "benchmark.png")
        save_figure(delay_tails(self.scenario, self.results), folder / "delays.png")


def _defaults(scenario: Scenario) -> Sequence[str]:
    if not scenario.is_slotted or objective_of(scenario).keeps_waits:
        return DYNAMIC_POLICIES
    if not scenario.is_known:
        return FAMILY_POLICIES
    if not objective_of(scenario).is_the_papers:
        return SHARED_POLICIES
    return PACKET_POLICIES if scenario.has_fixed_packets else DEFAULT_POLICIES


def compare(
    policies: Sequence[PolicyLike] | None = None, scenario: ScenarioLike = DEFAULT_SCENARIO, **options: Any
) -> Comparison:
    """Evaluate each policy with `evaluate`'s options. Of the default ones, those that do not apply are skipped."""
    loaded = load_scenario(scenario, snr_db=options.pop("snr_db", None), system=options.pop("system", None))
    chosen: dict[str, PolicyLike] = {}
    for each in policies or _defaults(loaded):
        policy = each.strip().lower() if isinstance(each, str) and policy_kind(each) == "name" else each
        name = name_of(policy)
        chosen[name if chosen.get(name, policy) == policy else f"{name} ({len(chosen) + 1})"] = policy
    results = {}
    skipped = {}
    with progress.task("Comparing policies", len(chosen)) as advance:
        for name, policy in chosen.items():
            try:
                if not policies and name in LEARNED and not find_shipped(name, loaded):
                    raise NotApplicableError(
                        f"{name} was not trained for {loaded}. Name it with --policy to run it anyway."
                    )
                results[name] = evaluate(policy, loaded, **options)
            except NotApplicableError as error:
                if policies:
                    raise
                skipped[name] = str(error)
            advance(1)
    bound, about = bound_or_reason(loaded, options.get("effort", 1.0) * _BOUND_EFFORT)
    results = {name: result if bound is None else checked_against(result, bound) for name, result in results.items()}
    ordered = dict(
        sorted(results.items(), key=lambda item: (not item[1].settled or item[1].contradicts_bound, item[1].cost))
    )
    on_queue = bound if objective_of(loaded).metric == "mean_queue" else None
    return Comparison(loaded, ordered, skipped, on_queue, about, bound)
