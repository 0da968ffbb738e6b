"""Measure a policy: independent runs, a warm-up, and every metric with its interval."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace

from aloha_env import policies
from aloha_env.agents.interface import Playable, made_for, name_of
from aloha_env.agents.policy_files import load_policy
from aloha_env.benchmark.evaluation.names import PolicyLike, policy_kind, resolve_policy
from aloha_env.benchmark.evaluation.plans import checked_lengths
from aloha_env.benchmark.evaluation.results import Evaluation
from aloha_env.benchmark.evaluation.scoring import scoring_of
from aloha_env.errors import CalibrationWarning, notice, positive_number, whole_number
from aloha_env.policies.budget.diagnosis import missed_budget, poor_delivery
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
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
) -> Evaluation:
    """Simulate a policy and estimate its metrics.

    `policy` is a built-in name, a policy file, "module:factory", a table, a network, a `@protocol`, or a class or
    function that makes an agent from (scenario, user). `scenario` defaults to the one that a table was
    made for, and otherwise to symmetric-5. One `seed` gives every policy the same fading
    and traffic, on streams that `env.reset`, training and calibration never use. `effort` scales the
    default amount of simulation, calibration's included. `threads` has no effect on the result.
    `scale_to_budget` applies that function first. `files` go to a Python factory as keyword arguments.
    """
    if isinstance(policy, str | os.PathLike) and policy_kind(policy) == "file":
        policy = load_policy(policy)
    wanted = (made_for(policy) or DEFAULT_SCENARIO) if scenario is None else scenario
    loaded = load_scenario(wanted, snr_db=snr_db, system=system)
    whole_number("seed", seed, 0)
    threads = thread_count(threads)
    scoring = scoring_of(loaded)
    chosen = checked_lengths(loaded, runs, warmup, slots)
    scoring.check_lengths(chosen)
    loaded.check_objective()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)  # the evaluation itself will tell, and by name
        resolved = resolve_policy(policy, loaded, calibrate, positive_number("effort", effort, 1e4), files)
    resolved = policies.scale_to_budget(resolved, loaded, effort) if scale_to_budget else carried_over(resolved, loaded)
    plan = replace(scoring.plan(resolved, effort), **chosen)
    name = name_of(policy)
    result = scoring.evaluate(resolved, plan, seed, threads, "this policy" if name == type(policy).__name__ else name)
    is_tuned_by_us = resolved.tuned_settings or (isinstance(policy, str) and policy_kind(policy) == "name")
    if is_tuned_by_us and result.adaptation is None:
        finding = poor_delivery(loaded, result.totals) or (calibrate and missed_budget(loaded, result.totals))
        if finding:
            notice(f"{name_of(policy)} {finding}")
    return replace(result, settings=resolved.tuned_settings)


def carried_over(policy: Playable, scenario: Scenario) -> Playable:
    """A policy that was made for another scenario, fitted to this one."""
    own = made_for(policy)
    if own is None or own == scenario:
        return policy
    fitted = policy.fitted(scenario)
    if own.snr_db != scenario.snr_db and not scenario.has_fixed_packets:
        notice(
            f"The policy was made for a budget of {own.snr_db:g} dB, and keeps its powers at "
            f"{scenario.snr_db:g} dB. Use scale_to_budget, or --scale-to-budget, to spend the new budget."
        )
    return fitted
