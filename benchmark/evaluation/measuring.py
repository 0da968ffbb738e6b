"""Measure a policy as a caller names it: independent runs, a warm-up, and every metric with its interval."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from aloha_env import policies
from aloha_env.agents.interface import Playable, made_for, name_of
from aloha_env.agents.mixing import Mix
from aloha_env.agents.policy_files import load_policy
from aloha_env.baselines.names import PolicyLike, home_of, is_made_anew, policy_kind, resolve_policy
from aloha_env.benchmark.evaluation.metrics import GroupMetrics
from aloha_env.benchmark.evaluation.results import Evaluation, unused_name
from aloha_env.benchmark.evaluation.scoring import checked_lengths, scoring_of
from aloha_env.errors import CalibrationWarning, notice, positive_number, whole_number
from aloha_env.policies.budget.diagnosis import missed_budget, poor_delivery, warn_of_starvation
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario, load_task
from aloha_env.support.files import PathLike
from aloha_env.support.workers import thread_count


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


def evaluate(
    policy: PolicyLike,
    scenario: ScenarioLike | None = None,
    *,
    snr_db: float | None = None,
    system: str | None = None,
    seed: int = 0,
    runs: int | None = None,
    slots: int | None = None,
    warmup: int | None = None,
    calibrate: bool = True,
    effort: float = 1.0,
    threads: int | None = None,
    scale_to_budget: bool = False,
    files: Mapping[str, PathLike] | None = None,
    tuned_on: ScenarioLike | None = None,
) -> Evaluation:
    """Simulate a policy and estimate its metrics.

    `policy` is a built-in name, a policy file, "module:factory", a table, a network, a `@protocol`, or a class or
    function that makes an agent from (scenario, user). `scenario` defaults to the one that a table was
    made for, and otherwise to symmetric-5. One `seed` gives every policy the same fading
    and traffic, on streams that `env.reset`, training and calibration never use. `effort` scales the
    default amount of simulation, calibration's included. `threads` has no effect on the result.
    `scale_to_budget` applies that function first. `files` go to a Python factory as keyword arguments.
    A built-in policy or a protocol is tuned for `scenario`. With `tuned_on` it is tuned there, and runs here as it is.
    """
    loaded = scenario_for(policy, scenario, snr_db, system)
    whole_number("seed", seed, 0)
    threads = thread_count(threads)
    scoring = scoring_of(loaded)
    chosen = checked_lengths(loaded, runs, warmup, slots)
    loaded.check_objective()
    made = entrant(policy, loaded, tuned_on, calibrate, effort, files)
    if scale_to_budget:
        resolved = policies.scale_to_budget(made.policy, loaded, effort)
    else:
        resolved = carried_over(made.policy, loaded)
    plan = replace(scoring.plan(resolved, effort), **chosen)
    name = name_of(policy)
    name = "this policy" if name == type(policy).__name__ else name
    result = scoring.evaluate(resolved, plan, seed, threads, name)
    if not result.starved_share:  # or else the notice of the floor has told of it
        warn_of_starvation(loaded, result.totals, name)
    subject = "This policy" if name == "this policy" else name
    is_tuned_by_us = resolved.tuned_settings or (isinstance(policy, str) and policy_kind(policy) == "name")
    is_moved = made_for(made.policy) not in (None, loaded)
    if is_moved and result.totals.energy.any() and not result.totals.departures.any():
        notice(f"{subject} was made for {made.tuned_on}. On {loaded} it spends power, and delivers no packet.")
    elif is_tuned_by_us and result.adaptation is None:
        is_calibrated_here = calibrate and made_for(made.policy) == loaded
        finding = poor_delivery(loaded, result.totals) or (is_calibrated_here and missed_budget(loaded, result.totals))
        if finding:
            notice(f"{subject} {finding}")
    groups = _of_a_mix(result, resolved, made.groups_tuned_on)
    return replace(result, settings=resolved.tuned_settings, tuned_on=made.tuned_on, groups_of_a_mix=groups)


def _of_a_mix(result: Evaluation, policy: Playable, tuned_on: Mapping[str, str | None]) -> dict[str, GroupMetrics]:
    scenario = result.scenario
    found = {}
    for name, group in policy.groups(scenario).items():
        if metrics := result.of_group(group.users):
            found[name] = replace(metrics, settings=group.policy.tuned_settings, tuned_on=tuned_on[name])
        else:
            notice(f"The networks were too small to have agents of the group {name}, so it has no figures.")
    if found and scenario.has_legacy_users and (legacy := result.of_group(~scenario.is_agent)):
        key = unused_name("legacy", found)
        if key != "legacy":
            notice(f"A group of the mix is named 'legacy', so the scenario's own legacy users go by {key!r}.")
        found[key] = legacy
    return found
