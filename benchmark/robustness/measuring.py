"""`stress`: freeze some policies, and change one condition at a time."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from aloha_env.agents.interface import Playable, made_for
from aloha_env.agents.mixing import Mix
from aloha_env.agents.power_control import PowerControl
from aloha_env.benchmark.comparison import Policies, by_name
from aloha_env.benchmark.evaluation import Evaluation, evaluate
from aloha_env.benchmark.evaluation.entrants import carried_over, entrant, scenario_for
from aloha_env.benchmark.evaluation.scoring import scoring_of
from aloha_env.benchmark.robustness.conditions import AT_HOME, changed_scenarios
from aloha_env.benchmark.robustness.ratios import ratio_label, ratio_of
from aloha_env.errors import AlohaError, AlohaWarning, positive_number, whole_number
from aloha_env.policies.budget.starvation import starvation
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.support import progress
from aloha_env.support.files import PathLike, make_folder

MEASURED, DOES_NOT_APPLY, CANNOT_PLAY = "measured", "does not apply", "cannot play"
_SHARE_OF_EFFORT = 0.25  # for each cell, against one evaluation
LOSES_MORE = "loses more packets"
_COLUMNS = (
    *("policy", "condition", "value", "low", "high", "times_worse"),
    *("objective", "lost_share", "given_up_share", "status", "note"),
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
                with progress.shown_on(None):
                    rows.append(
                        {"policy": name, "condition": condition, **_cell(policy, home, changed[condition], plan)}
                    )
                advance(1)
    table = _compared_with_home(pd.DataFrame(rows, columns=[*_COLUMNS, "lost_error"]))
    tuned = {name: each.tuned_on for name, each in entrants.items()}
    table.attrs = {"scenario": str(home), "label": ratio_label(home), "tuned_on": tuned}
    if folder is not None:
        from aloha_env.benchmark.figures.stress_chart import save_stress

        save_stress(table, folder)
    return table


def _cell(policy: Playable, home: Scenario, there: Scenario | str, plan: dict[str, Any]) -> dict[str, Any]:
    """At home, faults and notices are the caller's to see. Elsewhere they are results."""
    if isinstance(there, str):
        return {"status": DOES_NOT_APPLY, "note": there}
    if there == home:
        return _figures(evaluate(policy, home, **plan), plan["effort"])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AlohaWarning)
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
