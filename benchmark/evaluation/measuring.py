"""Measure a policy: independent runs, a warm-up, and every metric with its interval."""

from collections.abc import Mapping
from dataclasses import replace

from aloha_env import policies
from aloha_env.agents.interface import Playable, made_for, name_of
from aloha_env.baselines.names import PolicyLike, policy_kind
from aloha_env.benchmark.evaluation.entrants import carried_over, entrant, scenario_for
from aloha_env.benchmark.evaluation.metrics import GroupMetrics, group_metrics
from aloha_env.benchmark.evaluation.plans import checked_lengths
from aloha_env.benchmark.evaluation.results import Evaluation
from aloha_env.benchmark.evaluation.scoring import scoring_of
from aloha_env.errors import notice, whole_number
from aloha_env.policies.budget.diagnosis import missed_budget, poor_delivery
from aloha_env.policies.budget.starvation import tell_of_starvation
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.support.files import PathLike
from aloha_env.support.threads import thread_count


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
    scoring.check_lengths(chosen)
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
    tell_of_starvation(loaded, result.totals, name)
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
    groups = _of_groups(result, resolved, made.groups_tuned_on)
    return replace(result, settings=resolved.tuned_settings, tuned_on=made.tuned_on, groups=groups)


def _of_groups(result: Evaluation, policy: Playable, tuned_on: Mapping[str, str | None]) -> dict[str, GroupMetrics]:
    scenario = result.scenario
    measured = (scenario, result.totals, result.plan.warmup)
    found = {
        name: group_metrics(*measured, group.users, group.policy.tuned_settings, tuned_on[name])
        for name, group in policy.groups(scenario).items()
    }
    for name in (name for name, metrics in found.items() if metrics is None):
        notice(f"The networks were too small to have agents of the group {name}, so it has no figures.")
    if found and scenario.has_legacy_users:
        key = "legacy"
        while key in found:
            key += " users"
        if key != "legacy":
            notice(f"A group of the mix is named 'legacy', so the scenario's own legacy users go by {key!r}.")
        found[key] = group_metrics(*measured, ~scenario.is_agent, {}, None)
    return {name: metrics for name, metrics in found.items() if metrics is not None}
