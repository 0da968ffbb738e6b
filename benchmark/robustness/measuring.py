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
from aloha_env.errors import AlohaError, AlohaWarning, positive_number, whole_number
from aloha_env.objectives import objective_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.support import progress
from aloha_env.support.files import PathLike, make_folder

MEASURED, DOES_NOT_APPLY, CANNOT_PLAY = "measured", "does not apply", "cannot play"
_SHARE_OF_EFFORT = 0.25  # for each cell, against one evaluation
_COLUMNS = ("policy", "condition", "value", "low", "high", "times_worse", "given_up_share", "status", "note")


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

    `value` is the scenario's objective or a family's ratio, and `low` and `high` its 95% interval. `times_worse`
    compares it with the policy's own in the condition "unchanged". Where `status` is "does not apply" or "cannot play"
    those are NaN, and `note` gives the reason.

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
        for condition, there in changed.items():
            for name, policy in frozen.items():
                with progress.shown_on(None):
                    rows.append({"policy": name, "condition": condition, **_cell(policy, home, there, plan)})
                advance(1)
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table["times_worse"] = _times_worse(table, home.starts_cold or objective_of(home).is_a_cost)
    tuned = {name: each.tuned_on for name, each in entrants.items()}
    table.attrs = {"scenario": str(home), "label": scoring_of(home).label, "tuned_on": tuned}
    if folder is not None:
        from aloha_env.benchmark.figures.stress_chart import save_stress

        save_stress(table, folder)
    return table


def _cell(policy: Playable, home: Scenario, there: Scenario | str, plan: dict[str, Any]) -> dict[str, Any]:
    """At home, faults and notices are the caller's to see. Elsewhere they are results."""
    if isinstance(there, str):
        return {"status": DOES_NOT_APPLY, "note": there}
    if there is home:
        return _figures(evaluate(policy, home, **plan))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AlohaWarning)
            return _figures(evaluate(_moved(policy, home, there), there, **plan))
    except AlohaError as error:
        return {"status": CANNOT_PLAY, "note": str(error)}


def _moved(policy: Playable, home: Scenario, there: Scenario) -> Playable:
    """Powers are in units of the noise. So under more noise, the same transmitter has less."""
    if isinstance(policy, Mix):
        return policy.with_members(lambda member: _moved(member, home, there))
    if there.snr_db == home.snr_db or made_for(policy) is None or policy.powers_follow_the_budget:
        return policy
    return policy.fitted(there, PowerControl(np.full(there.num_users, there.power_budget / home.power_budget)))


def _figures(result: Evaluation) -> dict[str, Any]:
    figure = result.ratio or result.objective
    caveats = {
        "no steady state": not result.settled,
        "over the power budget": not result.feasible,
        "beyond the bound": result.contradicts_bound,
    }
    return {
        **{key: math.nan if result.contradicts_bound else getattr(figure, key) for key in ("value", "low", "high")},
        "given_up_share": result.given_up_share.value,
        "status": MEASURED,
        "note": ", ".join(caveat for caveat, applies in caveats.items() if applies),
    }


def _times_worse(table: pd.DataFrame, is_a_cost: bool) -> pd.Series:
    at_home = table[table["condition"] == AT_HOME].set_index("policy")["value"]
    ratios = table["value"] / table["policy"].map(at_home)
    return ratios if is_a_cost else 1 / ratios
