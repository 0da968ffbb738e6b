"""Commands that look at one scenario, or at a signal log for its channel."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from aloha_env.benchmark.cli import options
from aloha_env.benchmark.cli.console import VERDICTS, figure_text, print_json, print_table, say, say_how_tuned, working
from aloha_env.benchmark.cli.options import Texts
from aloha_env.benchmark.evaluation.records import GROUP_COLUMNS, group_rows, plus_minus, provenance
from aloha_env.channels.specs import trace_from_spec
from aloha_env.errors import AlohaError, positive_number
from aloha_env.objectives import objective_of
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import inline_toml, load_scenario, read_toml, scenario_to_dict, scenario_to_toml
from aloha_env.support.files import make_folder
from aloha_env.support.spreadsheet import is_number
from aloha_env.support.text import three_digits

_HEADINGS = {
    "mean_queue": "mean queue",
    "delay_seconds": "delay (s)",
    "throughput": "packets/s a user",
    "lost_share": "lost",
    "mean_power": "power",
}
_ON_A_FAMILY = {"tail_ratio": "worst 5%", "worse_than_dcf": "worse than dcf"}
_AS_A_NEIGHBOUR = {"legacy_throughput": "throughput", "legacy_delay": "delay"}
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


def _metric_tables(title: str, rows: Mapping[str, Mapping[str, Any]], scenario: Scenario) -> None:
    """`rows` are by policy. The first table starts with the figure that the scenario is judged by."""
    objective = objective_of(scenario)
    first_row = next(iter(rows.values()))
    headings = {key: heading for key, heading in _ON_A_FAMILY.items() if key in first_row}
    if scenario.starts_cold:
        headings["objective"] = objective.heading
    if scenario.starts_cold and objective.metric != "mean_wait_slots":
        headings["mean_wait_slots"] = "wait (slots)"
    headings |= {key: heading for key, heading in _HEADINGS.items() if key != objective.metric}
    if any(row["given_up_share"]["value"] for row in rows.values()):
        headings["given_up_share"] = "given up"
    first = "ratio" if scenario.starts_cold else _HEADINGS.get(objective.metric or "", objective.heading)
    body = []
    for name, row in rows.items():
        figures = [plus_minus(row[key]) for key in headings]
        body.append([name, figure_text(row), *figures, VERDICTS[row["feasible"]], row["tuned_on"] or ""])
    print_table(f"{title} (95% intervals)", ["policy", first, *headings.values(), "feasible", "tuned on"], body)

    print()
    print_table("By group", GROUP_COLUMNS, group_rows(rows), left=2)
    for heading, columns in {
        "Legacy users, over what they get beside dcf": _AS_A_NEIGHBOUR,
        "Delivered packets": _MORE_HEADINGS,
        "Shares of the slots": _AIR_HEADINGS,
    }.items():
        if columns.keys() <= first_row.keys():
            print()
            body = [[name, *(plus_minus(row[key]) for key in columns)] for name, row in rows.items()]
            print_table(heading, ["policy", *columns.values()], body)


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


def _say_decentralised(bound: float | None) -> None:
    if bound is not None:
        say(f"Lower bound for users who decide alone: {bound:.4g} packets.")


def benchmark(
    scenario: options.ScenarioName = DEFAULT_SCENARIO,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    policy: Annotated[Texts, Option(help=options.NAMED_POLICY_HELP)] = None,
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
        from aloha_env.benchmark.evaluation.scoring import scoring_of

        loaded = load_scenario(scenario, snr_db=snr_db, system=system)
        if out is not None:
            make_folder(out)
        lengths = {"runs": runs, "slots": slots, "warmup": warmup}
        tuning = {"calibrate": calibrate, "effort": effort, "tuned_on": tuned_on}
        policies = options.named_policies(policy or [])
        comparison = compare(policies, loaded, seed=seed, threads=threads, **tuning, **lengths)
        saved = [] if out is None else comparison.save(out)
        document = comparison.to_dict()
    if as_json:
        return print_json("benchmark", document)
    _metric_tables(str(loaded), {row["policy"]: row for row in document["rows"]}, loaded)
    limit = comparison.objective_bound
    method = comparison.bound_method
    about = method if limit is None else f"{_bound_words(loaded)}: {three_digits(limit)} ({method})."
    has_ratios = any(result.adaptation for result in comparison.results.values())
    about = _ratio_words(loaded) if has_ratios else about
    say(f"{about} Power budget: {loaded.power_budget:.4g}.")
    _say_decentralised(document["decentralised"])
    if has_ratios:
        say(f"All played the same {document['rows'][0]['runs']:,} networks.")
        say('"Worse than dcf" is the share of them on which the ratio is over 10% higher than that of dcf.')
    for row in document["rows"]:
        if row["settings"] or row["tuned_on"] != loaded.name:
            say_how_tuned(row, row["policy"])
    for name, reason in comparison.skipped.items():
        if name not in comparison.left_out:
            say(reason)
    if any(result.settled and not result.contradicts_bound for result in comparison.results.values()):
        say(f"The best {scoring_of(loaded).label} is that of {next(iter(comparison.results))}.")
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
    """Measure one policy, for each group and overall."""
    with working():
        from aloha_env.benchmark.evaluation import measuring

        where: dict[str, Any] = {"snr_db": snr_db, "system": system, "files": options.named_files(files)}
        lengths: dict[str, Any] = {"runs": runs, "slots": slots, "warmup": warmup}
        tuning: dict[str, Any] = {"calibrate": calibrate, "effort": effort, "tuned_on": tuned_on}
        tuning["scale_to_budget"] = scale_to_budget
        result = measuring.evaluate(policy, scenario, seed=seed, threads=threads, **where, **tuning, **lengths)
        document = {**provenance(result.scenario), "policy": policy, **result.to_dict()}
    if as_json:
        return print_json("evaluation", document)
    _metric_tables(str(result.scenario), {policy: document}, result.scenario)
    plan = result.plan
    budget = result.scenario.power_budget
    say(f"{plan.runs} runs of {plan.slots:,} slots after {plan.warmup:,} of warm-up. Power budget: {budget:.4g}.")
    if result.ratio:
        say(f"Each run is another network. {_ratio_words(result.scenario)}")
    for name, own in {"": document, **document["groups"]}.items():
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
    method: Annotated[str | None, Option(help="centralised-optimum, foresight, relaxation or pooled-queue.")] = None,
    effort: Annotated[float, Option(help="Scales the largest problem. 1 is about a minute and 1 GB.")] = 1.0,
    recompute: Annotated[bool, Option("--recompute", help="Ignore the results that come with the package.")] = False,
    as_json: options.Json = False,
) -> None:
    """Compute a figure of the objective that no policy within the power budget can beat."""
    with working():
        from aloha_env.policies import lower_bound, objective_bound
        from aloha_env.policies.bounds.relaxation import decentralised_or_none

        loaded = load_scenario(scenario, snr_db=snr_db, system=system)
        loaded.check_objective()
        is_on_queue = objective_of(loaded).metric == "mean_queue"
        if method and not is_on_queue:
            raise AlohaError(
                f"--method chooses a bound on the queue, and the objective is {loaded.objective}. Leave it out."
            )
        on_queue = lower_bound(loaded, method, effort, recompute)
        found = on_queue if is_on_queue else objective_bound(loaded)
        alone = decentralised_or_none(loaded)
    if as_json:
        own = {"objective": loaded.objective, "objective_bound": float(found), "objective_method": found.method}
        return print_json("bound", {**provenance(loaded), **on_queue.to_dict(), **own, "decentralised": alone})
    say(f"{_bound_words(loaded)} for {loaded}: {found:.5g} ({found.description})")
    _say_decentralised(alone)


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


def _traces_in(path: Path) -> tuple[list[Any], float]:
    def lowered(table: Any) -> dict[str, Any]:
        return {key.lower(): value for key, value in table.items()} if isinstance(table, dict) else {}

    if path.suffix.lower() != ".toml":
        return [{"trace": path.name, "states": 4}], 0.001
    document = lowered(read_toml(path))
    groups = document["users"] if isinstance(document.get("users"), list) else []
    specs = [spec for group in groups if "trace" in (spec := lowered(lowered(group).get("channel")))]
    if not specs:
        raise AlohaError(f"No channel in {path} has a `trace`. Name a log, or a scenario that uses one.")
    return specs, document.get("slot_seconds", 0.001)


def trace(
    file: Annotated[Path | None, Argument(help="A signal log, or a scenario file whose channels use some.")] = None,
    scenario: Annotated[Path | None, Option(help="The same as the argument.")] = None,
    states: Annotated[int | None, Option(help="Channel states. Default: 4.")] = None,
    column: Annotated[str | None, Option(help="A name, or a position from 1.")] = None,
    unit: Annotated[str | None, Option(help="linear, db, dbm or loss_db.")] = None,
    missing: Annotated[Texts, Option(help="A marker of a gap. Repeatable.")] = None,
    where: Annotated[Texts, Option(metavar="COLUMN=VALUE", help="Keep only such rows. Repeatable.")] = None,
    sample_seconds: Annotated[float | None, Option(help="The time between samples. Default: one slot.")] = None,
    noise_dbm: Annotated[float | None, Option(help="The receiver's noise, to which readings are referred.")] = None,
    mean_gain: Annotated[float | None, Option(help="Scale the gains to this mean.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is unclear.")] = None,
    slot_seconds: Annotated[float | None, Option(help="The slot's length. Default: 0.001.")] = None,
    out: Annotated[Path, Option(help="The folder for trace.png.")] = Path("."),
    as_json: options.Json = False,
    clock: Annotated[str | None, Option(help="The column that tells the time: a name, or a position from 1.")] = None,
    valid: Annotated[tuple[float, float] | None, Option(metavar="LOW HIGH", help="Others are gaps.")] = None,
) -> None:
    """Show how a measured signal log is read, and draw how well a Markov chain fits it."""
    with working():
        from aloha_env.benchmark.figures.trace_report import trace_report
        from aloha_env.support.plotting import save_figure

        if (path := file or scenario) is None:
            raise AlohaError("Name a signal log or a scenario file.")
        filters: dict[str, list[str]] = {}
        for key, equals, value in (each.partition("=") for each in where or ()):
            if not equals:
                raise AlohaError(f"--where takes COLUMN=VALUE, such as device=A, not {key!r}.")
            filters.setdefault(key, []).append(value)
        markers = [float(each) if is_number(each) and not {*",%"} & {*each} else each for each in missing or ()]
        given = {
            "states": states,
            "column": column,
            "unit": unit,
            "missing": markers or None,
            "where": {key: values[0] if len(values) == 1 else values for key, values in filters.items()} or None,
            "sample_seconds": sample_seconds,
            "noise_dbm": noise_dbm,
            "mean_gain": mean_gain,
            "decimal": decimal,
            "clock": clock,
            "valid": valid and list(valid),
        }
        specs, slot = _traces_in(path)
        specs = [{**spec, **{key: value for key, value in given.items() if value is not None}} for spec in specs]
        slot = positive_number("slot_seconds", slot if slot_seconds is None else slot_seconds)
        folder = make_folder(out)
        reports = []
        for number, spec in enumerate(specs, 1):
            document, figure = trace_report(str(spec["trace"]), trace_from_spec(spec, path.parent, slot))
            picture = folder / ("trace.png" if len(specs) == 1 else f"trace-{number}.png")
            save_figure(figure, picture)
            reports.append({**document, "figure": str(picture)})
    if as_json:
        return print_json("trace", {"traces": reports})
    for spec, report in zip(specs, reports, strict=True):
        skipped = ", ".join(f"{count:,} {reason}" for reason, count in report["samples_skipped"].items() if count)
        say(f"{report['trace']}: {report['assumed']}")
        say(f"Used {report['samples_used']:,} samples with {report['gaps']:,} gap(s). Skipped: {skipped or 'none'}.")
        rows = []
        for state, (gain, share) in enumerate(zip(report["gains"], report["stationary"], strict=True)):
            stay = 1 / max(1 - report["transitions"][state][state], 1e-300)
            rows.append([str(state), f"{gain:.3g}", f"{10 * math.log10(gain):.1f}", f"{share:.1%}", f"{stay:.3g}"])
        print_table("States", ["state", "gain", "dB", "share", "mean stay (slots)"], rows)
        say(f"Saved {report['figure']}. In a scenario file beside the log: channel = {inline_toml(spec)}")
