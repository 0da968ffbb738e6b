"""Commands that look at one scenario."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from aloha_env.benchmark.cli import options
from aloha_env.benchmark.cli.console import figure_text, plus_minus, print_json, print_table, say, working
from aloha_env.benchmark.evaluation.records import provenance, settings_text
from aloha_env.errors import AlohaError
from aloha_env.objectives import objective_of
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import load_scenario, scenario_to_dict, scenario_to_toml
from aloha_env.support.files import make_folder

_POLICY_HELP = "A built-in policy's name, a policy file, or module:factory."
_HEADINGS = {
    "mean_queue": "mean queue",
    "delay_seconds": "delay (s)",
    "throughput": "packets/s",
    "drop_probability": "drops",
    "mean_power": "power",
}
_MORE_HEADINGS = {
    "delay_p50_seconds": "median delay (s)",
    "delay_p99_seconds": "99th percentile (s)",
    "age_seconds": "mean age (s)",
    "fairness": "fairness",
}


def _metric_table(title: str, first_column: str, rows: Mapping[str, Mapping[str, Any]], scenario: Scenario) -> None:
    """It starts with the figure that the scenario is judged by."""
    objective = objective_of(scenario)
    has_ratios = any("ratio" in row for row in rows.values())
    headings = {"objective": objective.heading} if has_ratios else {}
    if has_ratios and objective.metric != "mean_wait_slots":
        headings["mean_wait_slots"] = "wait (slots)"
    headings |= {key: heading for key, heading in _HEADINGS.items() if key != objective.metric}
    first = "ratio" if has_ratios else _HEADINGS.get(objective.metric or "", objective.heading)
    body = [
        [
            name,
            figure_text(row) if "objective" in row or objective.metric in row else "",
            *(plus_minus(row[key]) for key in headings),
            "yes" if row["feasible"] else "NO",
        ]
        for name, row in rows.items()
    ]
    print_table(f"{title} (95% intervals)", [first_column, first, *headings.values(), "feasible"], body)
    print()
    body = [
        [name, *(plus_minus(row[key]) if key in row else "" for key in _MORE_HEADINGS)] for name, row in rows.items()
    ]
    print_table("Delivered packets", [first_column, *_MORE_HEADINGS.values()], body)


def _ratio_words(family: Scenario) -> str:
    from aloha_env.policies.bounds.cold_start import OPTIMUM, yardstick_name

    distance = "The ratio is the geometric mean over the networks of their distance from"
    if yardstick_name(family) == OPTIMUM:
        return f"{distance} the optimum, and 1 is perfect."
    return f"{distance} a central scheduler that serves the longest wait first."


def _bound_words(scenario: Scenario) -> str:
    objective = objective_of(scenario)
    return f"{objective.bound_label.capitalize()} on the {objective.label}"


def benchmark(
    scenario: options.ScenarioName = DEFAULT_SCENARIO,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    policy: Annotated[list[str] | None, Option(help=f"{_POLICY_HELP} Repeat it to compare your own choice.")] = None,
    out: Annotated[Path | None, Option(help="Also save JSON, CSV and a plot in this folder.")] = None,
    seed: options.Seed = 0,
    calibrate: options.Calibrate = True,
    effort: options.Effort = 1.0,
    runs: options.Runs = None,
    slots: options.Slots = None,
    warmup: options.Warmup = None,
    threads: options.Threads = None,
    as_json: options.Json = False,
) -> None:
    """Compare the paper's policy, its baselines and stronger policies on one scenario."""
    with working():
        from aloha_env.benchmark.comparison import compare

        loaded = load_scenario(scenario, snr_db=snr_db, system=system)
        if out is not None:
            make_folder(out)
        lengths = {"runs": runs, "slots": slots, "warmup": warmup}
        comparison = compare(policy, loaded, seed=seed, calibrate=calibrate, effort=effort, threads=threads, **lengths)
        if out is not None:
            comparison.save(out)
        document = comparison.to_dict()
    if as_json:
        return print_json("benchmark", document)
    _metric_table(str(loaded), "policy", {row["policy"]: row for row in document["rows"]}, loaded)
    limit = comparison.objective_bound
    method = comparison.bound_method
    about = method if limit is None else f"{_bound_words(loaded)}: {limit:#.3g} ({method})."
    has_ratios = any(result.adaptation for result in comparison.results.values())
    about = _ratio_words(loaded) if has_ratios else about
    say(f"{about} Power budget: {loaded.power_budget:.4g}.")
    for name, result in comparison.results.items():
        if result.settings:
            say(f"Settings of {name}: {settings_text(result.settings)}.")
    for reason in comparison.skipped.values():
        say(reason)
    if out is not None:
        pictures = "benchmark.png, adaptation.png" if has_ratios else "benchmark.png"
        say(f"Saved benchmark.json, benchmark.csv, {pictures} and delays.png in {out}.")


def evaluate(
    policy: Annotated[str, Option(help=_POLICY_HELP)] = "reference",
    scenario: Annotated[
        str | None, Option(help=f"{options.SCENARIO_HELP} Default: a policy file's own, or symmetric-5.")
    ] = None,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    seed: options.Seed = 0,
    calibrate: options.Calibrate = True,
    effort: options.Effort = 1.0,
    runs: options.Runs = None,
    slots: options.Slots = None,
    warmup: options.Warmup = None,
    threads: options.Threads = None,
    scale_to_budget: options.ScaleToBudget = False,
    files: options.Files = None,
    as_json: options.Json = False,
) -> None:
    """Measure one policy, for each user and overall."""
    with working():
        from aloha_env.benchmark import evaluation

        result = evaluation.evaluate(
            policy,
            scenario,
            snr_db=snr_db,
            system=system,
            seed=seed,
            calibrate=calibrate,
            effort=effort,
            threads=threads,
            runs=runs,
            slots=slots,
            warmup=warmup,
            scale_to_budget=scale_to_budget,
            files=options.named_files(files),
        )
        document = {**provenance(result.scenario), "policy": policy, **result.to_dict()}
    if as_json:
        return print_json("evaluation", document)
    names = [f"user_{index}" + " (legacy)" * bool(user.legacy) for index, user in enumerate(result.scenario.users)]
    users = {name: {**user, "settled": result.settled} for name, user in zip(names, document["users"], strict=False)}
    _metric_table(f"{policy} on {result.scenario}", "user", {**users, "overall": document}, result.scenario)
    plan = result.plan
    budget = result.scenario.power_budget
    say(f"{plan.runs} runs of {plan.slots:,} slots after {plan.warmup:,} of warm-up. Power budget: {budget:.4g}.")
    if result.ratio:
        say(f"Each run is another network. {_ratio_words(result.scenario)}")
    if result.settings:
        say(f"Settings: {settings_text(result.settings)}.")


def solve(
    scenario: options.ScenarioName = DEFAULT_SCENARIO,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    as_json: options.Json = False,
) -> None:
    """Solve the paper's reduced model, which describes the dominant system, and print what it predicts."""
    with working():
        from aloha_env import policies

        loaded = load_scenario(scenario, snr_db=snr_db, system=system)
        users = [asdict(prediction) for prediction in policies.solve(loaded)]
    if as_json:
        return print_json("solution", {**provenance(loaded), "users": users})
    rows = [[f"user_{index}", *(f"{value:.6g}" for value in user.values())] for index, user in enumerate(users)]
    title = f"The reduced model of {loaded.replace(system='dominant')}"
    print_table(title, ["user", "multiplier", "mean queue", "drops", "power"], rows)


def bound(
    scenario: options.ScenarioName = DEFAULT_SCENARIO,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    method: Annotated[
        str | None, Option(help="centralised-optimum, foresight, relaxation or pooled-queue. Default: the tightest.")
    ] = None,
    effort: Annotated[
        float, Option(help="Scales the largest problem that is attempted. 1 is about a minute and 1 GB.")
    ] = 1.0,
    recompute: Annotated[bool, Option("--recompute", help="Ignore the results that come with the package.")] = False,
    as_json: options.Json = False,
) -> None:
    """Compute a figure of the objective that no policy within the power budget can beat."""
    with working():
        from aloha_env.policies import lower_bound, objective_bound

        loaded = load_scenario(scenario, snr_db=snr_db, system=system)
        loaded.check_objective()
        is_on_queue = objective_of(loaded).metric == "mean_queue"
        if method and not is_on_queue:
            raise AlohaError(
                f"--method chooses a bound on the queue, and the objective is {loaded.objective}. Leave it out."
            )
        on_queue = lower_bound(loaded, method, effort, recompute)
        found = on_queue if is_on_queue else objective_bound(loaded)
    if as_json:
        own = {"objective": loaded.objective, "objective_bound": float(found), "objective_method": found.method}
        return print_json("bound", {**provenance(loaded), **on_queue.to_dict(), **own})
    say(f"{_bound_words(loaded)} for {loaded}: {found:.5g} ({found.description})")


def scenario(
    name: Annotated[str | None, Argument(help=options.SCENARIO_HELP)] = None,
    source: Annotated[str, Option("--scenario", help="The same as the argument.")] = DEFAULT_SCENARIO,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    as_json: options.Json = False,
) -> None:
    """Print a scenario as TOML: a built-in one to start from, or your own as it was read."""
    with working():
        loaded = load_scenario(name or source, snr_db=snr_db, system=system)
    if as_json:
        return print_json("scenario", scenario_to_dict(loaded))
    print(scenario_to_toml(loaded), end="")
