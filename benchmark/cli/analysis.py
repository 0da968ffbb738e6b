"""Commands that look at one scenario."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from aloha_env.benchmark.cli import options
from aloha_env.benchmark.cli.console import VERDICTS, figure_text, print_json, print_table, say, say_how_tuned, working
from aloha_env.benchmark.evaluation.records import plus_minus, provenance
from aloha_env.errors import AlohaError
from aloha_env.objectives import objective_of
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import load_scenario, scenario_to_dict, scenario_to_toml
from aloha_env.support.files import make_folder
from aloha_env.support.numbers import three_digits

_HEADINGS = {
    "mean_queue": "mean queue",
    "delay_seconds": "delay (s)",
    "throughput": "packets/s",
    "lost_share": "lost",
    "mean_power": "power",
}
_MORE_HEADINGS = {
    "delay_p50_seconds": "median delay (s)",
    "delay_p99_seconds": "99th percentile (s)",
    "age_seconds": "mean age (s)",
    "fairness": "fairness",
}
_AIR_HEADINGS = {
    "idle_share": "idle",
    "success_share": "successful",
    "collision_share": "collided",
    "attempts_per_delivery": "attempts a delivery",
}


def _metric_table(title: str, first_column: str, rows: Mapping[str, Mapping[str, Any]], scenario: Scenario) -> None:
    """It starts with the figure that the scenario is judged by."""
    objective = objective_of(scenario)
    has_ratios = any("ratio" in row for row in rows.values())
    headings = {"objective": objective.heading} if has_ratios else {}
    if has_ratios and objective.metric != "mean_wait_slots":
        headings["mean_wait_slots"] = "wait (slots)"
    headings |= {key: heading for key, heading in _HEADINGS.items() if key != objective.metric}
    if any(row["given_up_share"]["value"] for row in rows.values()):
        headings["given_up_share"] = "given up"
    first = "ratio" if has_ratios else _HEADINGS.get(objective.metric or "", objective.heading)

    def has_figure(row: Mapping[str, Any]) -> bool:
        return "ratio" in row if has_ratios else "objective" in row or objective.metric in row

    body = [
        [
            name,
            figure_text(row) if has_figure(row) else "",
            *(plus_minus(row[key]) for key in headings),
            VERDICTS[row["feasible"]] if "feasible" in row else "",
        ]
        for name, row in rows.items()
    ]
    print_table(f"{title} (95% intervals)", [first_column, first, *headings.values(), "feasible"], body)
    print()
    body = [
        [name, *(plus_minus(row[key]) if key in row else "" for key in _MORE_HEADINGS)] for name, row in rows.items()
    ]
    print_table("Delivered packets", [first_column, *_MORE_HEADINGS.values()], body)
    print()
    body = [
        [name, *(plus_minus(row[key]) for key in _AIR_HEADINGS)] for name, row in rows.items() if "idle_share" in row
    ]
    print_table("Shares of the slots", [first_column, *_AIR_HEADINGS.values()], body)


def _ratio_words(family: Scenario) -> str:
    from aloha_env.policies.bounds.cold_start import OPTIMUM, SCHEDULER, yardstick_name

    name = yardstick_name(family)
    words = {
        OPTIMUM: "the optimum, and 1 is perfect",
        SCHEDULER: "a central scheduler that serves the longest wait first",
    }
    return f"The ratio is the geometric mean over the networks of their distance from {words.get(name, f'the {name}')}."


def _bound_words(scenario: Scenario) -> str:
    objective = objective_of(scenario)
    return f"{objective.bound_label.capitalize()} on the {objective.label}"


def benchmark(
    scenario: options.ScenarioName = DEFAULT_SCENARIO,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    policy: Annotated[list[str] | None, Option(help=options.NAMED_POLICY_HELP)] = None,
    out: Annotated[Path | None, Option(help="Also save tables and figures in this folder.")] = None,
    seed: options.Seed = 0,
    calibrate: options.Calibrate = True,
    effort: options.Effort = 1.0,
    runs: options.Runs = None,
    slots: options.Slots = None,
    warmup: options.Warmup = None,
    threads: options.Threads = None,
    tuned_on: options.TunedOn = None,
    as_json: options.Json = False,
) -> None:
    """Compare the paper's policy, its baselines and stronger policies on one scenario."""
    with working():
        from aloha_env.benchmark.comparison import compare

        loaded = load_scenario(scenario, snr_db=snr_db, system=system)
        if out is not None:
            make_folder(out)
        lengths = {"runs": runs, "slots": slots, "warmup": warmup}
        tuning = {"calibrate": calibrate, "effort": effort, "tuned_on": tuned_on}
        comparison = compare(
            options.named_policies(policy or []), loaded, seed=seed, threads=threads, **tuning, **lengths
        )
        saved = [] if out is None else comparison.save(out)
        document = comparison.to_dict()
    if as_json:
        return print_json("benchmark", document)
    _metric_table(str(loaded), "policy", {row["policy"]: row for row in document["rows"]}, loaded)
    limit = comparison.objective_bound
    method = comparison.bound_method
    about = method if limit is None else f"{_bound_words(loaded)}: {three_digits(limit)} ({method})."
    has_ratios = any(result.adaptation for result in comparison.results.values())
    about = _ratio_words(loaded) if has_ratios else about
    say(f"{about} Power budget: {loaded.power_budget:.4g}.")
    if has_ratios:
        say(f"All played the same {document['rows'][0]['runs']:,} networks.")
    for row in document["rows"]:
        if row["settings"] or row["tuned_on"] != loaded.name:
            say_how_tuned(row, row["policy"])
    for name, reason in comparison.skipped.items():
        if name not in comparison.left_out:
            say(reason)
    if comparison.left_out:
        say(f"Left out, unless --policy names them: {', '.join(comparison.left_out)}.")
    if saved:
        say(f"Saved {', '.join(path.name for path in saved)} in {out}.")


def evaluate(
    policy: Annotated[str, Option(help=options.POLICY_HELP)] = "reference",
    scenario: options.ScenarioOrOwn = None,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    seed: options.Seed = 0,
    calibrate: options.Calibrate = True,
    effort: options.Effort = 1.0,
    runs: options.Runs = None,
    slots: options.Slots = None,
    warmup: options.Warmup = None,
    threads: options.Threads = None,
    tuned_on: options.TunedOn = None,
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
            tuned_on=tuned_on,
        )
        document = {**provenance(result.scenario), "policy": policy, **result.to_dict()}
    if as_json:
        return print_json("evaluation", document)
    names = [f"user_{index}" + " (legacy)" * bool(user.legacy) for index, user in enumerate(result.scenario.users)]
    users = {name: {**user, "settled": result.settled} for name, user in zip(names, document["users"], strict=False)}
    groups = {f"group {name}": own for name, own in document.get("groups", {}).items()}
    _metric_table(f"{policy} on {result.scenario}", "user", {**users, **groups, "overall": document}, result.scenario)
    plan = result.plan
    budget = result.scenario.power_budget
    say(f"{plan.runs} runs of {plan.slots:,} slots after {plan.warmup:,} of warm-up. Power budget: {budget:.4g}.")
    if result.ratio:
        say(f"Each run is another network. {_ratio_words(result.scenario)}")
    for name, own in {"": document, **document.get("groups", {})}.items():
        say_how_tuned(own, name)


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
