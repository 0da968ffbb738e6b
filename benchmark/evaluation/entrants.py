"""A policy as a caller names it, made ready for a scenario."""

import os
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from aloha_env.agents.interface import Playable, made_for, name_of
from aloha_env.agents.mixing import Mix
from aloha_env.agents.policy_files import load_policy
from aloha_env.baselines.names import PolicyLike, home_of, is_made_anew, policy_kind, resolve_policy
from aloha_env.errors import CalibrationWarning, notice, positive_number
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario, load_task
from aloha_env.support.files import PathLike


class Entrant(NamedTuple):
    policy: Playable
    """As it was tuned, which may have been for another scenario."""
    tuned_on: str | None
    groups_tuned_on: Mapping[str, str | None]


def scenario_for(
    policy: PolicyLike, scenario: ScenarioLike | None, snr_db: float | None = None, system: str | None = None
) -> Scenario:
    """By default the one that the policy was made for, and otherwise symmetric-5."""
    if scenario is None:
        is_file = isinstance(policy, str | os.PathLike) and policy_kind(policy) == "file"
        scenario = made_for(load_policy(policy) if is_file else policy) or DEFAULT_SCENARIO  # type: ignore[arg-type]
    return load_scenario(scenario, snr_db=snr_db, system=system)


def entrant(
    policy: PolicyLike,
    scenario: Scenario,
    tuned_on: ScenarioLike | None = None,
    calibrate: bool = True,
    effort: float = 1.0,
    files: Mapping[str, PathLike] | None = None,
) -> Entrant:
    wanted_home = scenario if tuned_on is None else load_task(tuned_on)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)  # an evaluation will tell, and by name
        resolved = resolve_policy(policy, wanted_home, calibrate, positive_number("effort", effort, 1e4), files)
    home = home_of(policy, resolved)
    if tuned_on is not None and home != wanted_home and not is_made_anew(policy):
        notice(f"tuned_on has no effect on {name_of(policy)}, which runs as it is.")
    groups = {}
    if isinstance(resolved, Mix):
        groups = {name: home_of(resolved.given[name], member) for name, member in resolved.policies.items()}
    return Entrant(resolved, _named(home, scenario), {name: _named(own, scenario) for name, own in groups.items()})


def _named(home: Scenario | None, scenario: Scenario) -> str | None:
    """Its name, with whatever else it takes to tell it from `scenario`."""
    if home is None:
        return None
    label = home.name if (home.snr_db, home.system) == (scenario.snr_db, scenario.system) else str(home)
    differences = _differences(home, scenario) if home.name == scenario.name else []
    return f"{label} with {', '.join(differences)}" if differences else label


def _differences(home: Scenario, scenario: Scenario) -> list[str]:
    """In the words of `home`. A default that follows from other settings is left out."""
    given = home.settings()
    others = scenario.settings()
    changed = [key for key in given if getattr(home, key) != getattr(scenario, key) and given[key] != others[key]]
    found = [f"{key} = {getattr(home, key)}" for key in changed if key not in ("snr_db", "system")]
    if home.users != scenario.users or not (changed or home == scenario):
        found.append("other users")
    return found


def carried_over(policy: Playable, scenario: Scenario) -> Playable:
    """A policy that was made for another scenario, fitted to this one."""
    if isinstance(policy, Mix):
        return policy.with_members(lambda member: carried_over(member, scenario))
    own = made_for(policy)
    if own is None or own == scenario:
        return policy
    fitted = policy.fitted(scenario)
    if own.snr_db != scenario.snr_db and not scenario.has_fixed_packets:
        factor = scenario.power_budget / own.power_budget
        powers = f"multiplies its water level, which sets its powers, by {factor:.3g}"
        notice(
            f"The policy was made for a budget of {own.snr_db:g} dB, and "
            f"{powers if policy.powers_follow_the_budget else 'keeps its powers'} at {scenario.snr_db:g} dB. "
            "Use scale_to_budget, or --scale-to-budget, to spend the new budget."
        )
    return fitted
