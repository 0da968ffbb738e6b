"""`stress`: freeze some policies, and change one condition at a time.

A family has its own. A fixed network is held against a central scheduler on the same traffic.
"""

import math
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from aloha_env.agents.interface import Playable, Simulator, made_for
from aloha_env.agents.mixing import Mix
from aloha_env.agents.power_control import PowerControl
from aloha_env.benchmark.comparison import Policies, as_a_neighbour, by_name
from aloha_env.benchmark.evaluation.measuring import carried_over, entrant, evaluate, scenario_for
from aloha_env.benchmark.evaluation.records import flat_row
from aloha_env.benchmark.evaluation.results import Evaluation, Plan
from aloha_env.benchmark.evaluation.scoring import scoring_of
from aloha_env.benchmark.evaluation.statistics import Estimate, ratio_estimate
from aloha_env.benchmark.robustness.conditions import AT_HOME, CANNOT_PLAY, DOES_NOT_APPLY, MEASURED, changed_scenarios
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, AlohaWarning, positive_number, whole_number
from aloha_env.objectives import objective_of
from aloha_env.policies import max_weight
from aloha_env.policies.bounds.cold_start import SCHEDULER, LongestWaitFirst, yardstick_name
from aloha_env.policies.budget.diagnosis import starvation
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.simulation import simulator
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray
from aloha_env.support.files import PathLike, make_folder

_SHARE_OF_EFFORT = 0.25  # for each cell, against one evaluation
LOSES_MORE = "loses more packets"
_COLUMNS = (
    *("policy", "condition", "value", "low", "high", "times_worse"),
    *("objective", "lost_share", "given_up_share", "status", "note"),
    *(f"legacy_{figure}{end}" for figure in ("throughput", "delay") for end in ("", "_low", "_high")),
)
_MORE_LOSS = 0.005  # a share of the packets that is worth telling


def stress(
    policies: Policies,
    scenario: ScenarioLike | None = None,
    *,
    out: PathLike | None = None,
    snr_db: float | None = None,
    system: str | None = None,
    seed: int = 0,
    effort: float = 1.0,
    tuned_on: ScenarioLike | None = None,
) -> pd.DataFrame:
    """A row for each policy and condition. With `out`, it also saves the table and a picture in that folder.

    `value` says how many times worse the `objective` is than one yardstick's, with a 95% interval of `low` to `high`.
    `times_worse` compares it with the policy's own in the condition "unchanged". A policy that loses more packets than
    there is never better: its figures are raised until `times_worse` is the factor by which fewer get through.
    Where `status` is "does not apply" or "cannot play" those are NaN, and `note` gives the reason.
    `legacy_throughput` and `legacy_delay` are those of legacy users, over what they get beside `dcf`.

    `policies` are as in `compare`, and the other arguments as in `evaluate`. Each is tuned once. Only Python code is
    told of the changed scenario.
    """
    chosen = by_name(policies)
    home = scenario_for(next(iter(chosen.values())), scenario, snr_db, system)
    whole_number("seed", seed, 0)
    share = _SHARE_OF_EFFORT * positive_number("effort", effort, 1e4)
    folder = None if out is None else make_folder(out)
    changed = changed_scenarios(home)
    entrants = {name: entrant(policy, home, tuned_on, effort=effort) for name, policy in chosen.items()}
    frozen = {name: carried_over(each.policy, home) for name, each in entrants.items()}
    plan: dict[str, Any] = {"seed": seed, "effort": share}
    if home.starts_cold:  # all play the same networks
        plan["runs"] = min(scoring_of(home).plan(policy, share).runs for policy in frozen.values())
    rows = []
    with progress.task("Stressing", len(changed) * len(chosen)) as advance:
        for condition in changed:
            for name, policy in frozen.items():
                with progress.muted():
                    figures = _measured(policy, home, changed[condition], plan)
                rows.append({"policy": name, "condition": condition, **figures})
                advance(1)
    table = _compared_with_home(pd.DataFrame(rows, columns=[*_COLUMNS, "lost_error"]))
    tuned = {name: each.tuned_on for name, each in entrants.items()}
    table.attrs = {"scenario": str(home), "label": ratio_label(home), "tuned_on": tuned}
    if folder is not None:
        from aloha_env.benchmark.figures.stress_chart import save_stress

        save_stress(table, folder)
    return table


def _measured(policy: Playable, home: Scenario, there: Scenario | str, plan: dict[str, Any]) -> dict[str, Any]:
    """At home, faults and notices are the caller's to see. Elsewhere they are results."""
    if isinstance(there, str):
        return {"status": DOES_NOT_APPLY, "note": there}
    if there == home:
        return _figures(evaluate(policy, home, **plan), plan["effort"])
    try:
        with warnings.catch_warnings(action="ignore", category=AlohaWarning):
            return _figures(evaluate(_moved(policy, home, there), there, **plan), plan["effort"])
    except AlohaError as error:
        return {"status": CANNOT_PLAY, "note": str(error)}


def _moved(policy: Playable, home: Scenario, there: Scenario) -> Playable:
    """Powers are in units of the noise. So under more noise, the same transmitter has less."""
    if isinstance(policy, Mix):
        return policy.with_members(lambda member: _moved(member, home, there))
    if there.snr_db == home.snr_db or made_for(policy) is None or policy.powers_follow_the_budget:
        return policy
    return policy.fitted(there, PowerControl(np.full(there.num_users, there.power_budget / home.power_budget)))


def _figures(result: Evaluation, effort: float) -> dict[str, Any]:
    figure = ratio_of(result, effort)
    caveats = [
        not result.settled and "no steady state",
        result.feasible is False and "over the power budget",
        result.contradicts_bound and "beyond the bound",
        starvation(result.scenario, result.totals) and "leaves users with nothing",
    ]
    return {
        **{key: math.nan if result.contradicts_bound else getattr(figure, key) for key in ("value", "low", "high")},
        **{key: getattr(result, key).value for key in ("objective", "lost_share", "given_up_share")},
        **flat_row({key: each.to_dict() for key, each in as_a_neighbour(result).items()}),
        "lost_error": result.lost_share.standard_error,
        "status": MEASURED,
        "note": ", ".join(caveat for caveat in caveats if caveat),
    }


def _compared_with_home(table: pd.DataFrame) -> pd.DataFrame:
    at_home = table[table["condition"] == AT_HOME].set_index("policy").loc[table["policy"]].reset_index()
    more_lost = table["lost_share"] - at_home["lost_share"]
    loses_more = more_lost > np.maximum(2 * np.hypot(table["lost_error"], at_home["lost_error"]), _MORE_LOSS)
    fewer_through = (1 - at_home["lost_share"]) / (1 - table["lost_share"]).clip(lower=1e-9)
    raised_by = (fewer_through * at_home["value"] / table["value"]).clip(lower=1).where(loses_more, 1)
    for key in ("value", "low", "high"):
        table[key] *= raised_by
    table["times_worse"] = table["value"] / at_home["value"]
    table["note"] = table["note"].mask(loses_more, (table["note"] + f", {LOSES_MORE}").str.removeprefix(", "))
    return table.drop(columns="lost_error")


def ratio_label(scenario: Scenario) -> str:
    """Late starts make a family's optimum that of ideal devices, which is the same figure."""
    if scenario.starts_cold and yardstick_name(scenario) != SCHEDULER:
        return f"ratio to the {yardstick_name(scenario)}"
    return "ratio to a central scheduler"


def ratio_of(result: Evaluation, effort: float) -> Estimate:
    """How many times worse the objective is than the yardstick's."""
    if result.ratio is not None:
        return result.ratio
    objective = objective_of(result.scenario)
    least = objective.least_figure(np.array(result.plan.slots), np.array(result.scenario.num_users))
    own = np.maximum(objective.by_run(result.totals), least)
    scheduled = np.maximum(_scheduled(result.scenario, result.plan, result.seed, effort), least)
    ratio = ratio_estimate(own, scheduled) if objective.is_a_cost else ratio_estimate(scheduled, own)
    factor = math.exp(ratio.high / ratio.value - 1)  # so that the interval stays above 0
    return Estimate(ratio.value, ratio.value / factor, ratio.value * factor, ratio.standard_error)


@lru_cache(maxsize=4)
def _scheduled(scenario: Scenario, plan: Plan, seed: int, effort: float) -> FloatArray:
    """(runs,). The paper's packets need a scheduler that follows the fading and keeps the budget."""
    stream = derive_seed("evaluation", seed)
    runs: Simulator
    if scenario.has_fixed_packets:
        runs = LongestWaitFirst(scenario, plan.runs, stream)
    else:
        runs = simulator(max_weight(scenario.replace(objective="queue"), effort=effort), scenario, plan.runs, stream)
    runs.run(plan.warmup)
    return objective_of(scenario).by_run(runs.run(plan.slots))
