"""Commands that run for minutes."""

import shlex
import sys
import tomllib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from aloha_env.agents.policy_files import save_policy
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.benchmark.cli import options
from aloha_env.benchmark.cli.console import (
    VERDICTS,
    figure_text,
    print_json,
    print_records,
    print_table,
    say,
    say_aside,
    working,
)
from aloha_env.benchmark.cli.options import Texts
from aloha_env.benchmark.evaluation.records import plus_minus, provenance
from aloha_env.errors import AlohaError, StarvationWarning
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.support.files import make_folder


def _parse_settings(assignments: list[str]) -> dict[str, Any]:
    settings = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise AlohaError(f"--set takes KEY=VALUE, such as gamma=0.95, not {assignment!r}.")
        try:
            settings[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            settings[key.strip()] = text
    return settings


def _command() -> str:
    return shlex.join(["aloha-env", *sys.argv[1:]])


def _report(policy: TablePolicy, path: Path, as_json: bool) -> None:
    with working():
        from aloha_env.benchmark.evaluation.measuring import evaluate
        from aloha_env.benchmark.evaluation.results import BUDGET_WORDS
        from aloha_env.benchmark.evaluation.scoring import scoring_of

        result = evaluate(policy).to_dict()
    if as_json:
        return print_json("evaluation", {**provenance(policy.scenario), "policy": str(path), **result})
    verdict = "over the power budget" if result["feasible"] is False else BUDGET_WORDS[result["feasible"]]
    label = scoring_of(policy.scenario).label.capitalize()
    say(f"Saved {path}. {label} on {policy.scenario}: {figure_text(result)}, {verdict}.")
    if result["lost_share"]["value"]:
        say(f"Share of packets lost: {plus_minus(result['lost_share'])}.")
    if "ratio" in result:
        say(f"Mean wait: {plus_minus(result['mean_wait_slots'])} slots.")


def train(
    out: options.Out,
    scenario: Annotated[str | None, Option(help=f"{options.SCENARIO_HELP} Default: symmetric-5.")] = None,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    algorithm: Annotated[str | None, Option(help="ppo, ppo-memory, dqn, a2c or evolve. Default: by scenario.")] = None,
    features: Annotated[bool, Option("--features", help="PPO on named features, from decisions alone.")] = False,
    steps: Annotated[int | None, Option(help="Agent-steps to train for.")] = None,
    settings: Annotated[Texts, Option("--set", help="KEY=VALUE: change a tuned setting. Repeatable.")] = None,
    seed: Annotated[int | None, Option(help="The training seed. Default: 0.")] = None,
    resume: Annotated[bool, Option("--resume", help="Continue the run in --out from its last checkpoint.")] = False,
    as_json: options.Json = False,
) -> None:
    """Train an agent, export it to OUT/policy.npz, and evaluate it."""
    with working():
        from aloha_env import training
        from aloha_env.training.trainers.recipes import default_algorithm
        from aloha_env.training.trainers.run_folder import RunFolder

        warnings.simplefilter("ignore", StarvationWarning)  # the evaluation that follows tells of it
        changes = _parse_settings(settings or []) | ({} if steps is None else {"steps": steps})
        if features and (algorithm or "ppo").lower() not in ("ppo", "ppo-features"):
            raise AlohaError(f"--features is a recipe for ppo, not for {algorithm}. Leave one of them out.")
        algorithm = "ppo-features" if features else algorithm and algorithm.lower()
        try:
            if resume:
                stored = RunFolder(out).read_config()
                asked = load_scenario(scenario or stored.scenario, snr_db=snr_db, system=system)
                recipe = stored.recipe.changed(**changes)
                names = (None, recipe.algorithm, f"{recipe.algorithm}-memory", getattr(recipe, "name", None))
                is_alike = (asked, recipe) == (stored.scenario, stored.recipe) and algorithm in names
                if not is_alike or seed not in (None, stored.seed):
                    raise AlohaError(f"The run in {out} has other settings. Resume with --out alone, or start anew.")
                policy = training.resume(out, asked)
            else:
                loaded = load_scenario(scenario or DEFAULT_SCENARIO, snr_db=snr_db, system=system)
                recipe = training.load_recipe(algorithm or default_algorithm(loaded), loaded, **changes)
                policy = training.train(out, loaded, recipe, seed or 0, _command())
        except KeyboardInterrupt:
            if RunFolder(out).config.exists():
                say_aside(f"Stopped. Continue with: aloha-env train --out {shlex.quote(str(out))} --resume")
            raise
    _report(policy, out / "policy.npz", as_json)


def tune(
    out: Annotated[Path, Option(help="The policy file to write.")],
    scenario: options.ScenarioName = DEFAULT_SCENARIO,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    memory: Annotated[bool, Option("--memory", help="Let users keep a small private memory.")] = False,
    effort: options.Effort = 1.0,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Search for a channel-holding policy, save it as a policy file, and evaluate it."""
    with working():
        from aloha_env.baselines.protocols.holding import tune_holding

        loaded = load_scenario(scenario, snr_db=snr_db, system=system)
        if out.exists():
            raise AlohaError(f"{out} exists, and tuning never overwrites. Choose another file.")
        make_folder(out.parent)
        policy = replace(tune_holding(loaded, True, effort, memory, seed), metadata={"command": _command()})
        save_policy(policy, out)
    _report(policy, out, as_json)


def sweep(
    out: options.Out,
    scenario: Annotated[Texts, Option(help=f"{options.SCENARIO_HELP} Repeatable.")] = None,
    snr_db: Annotated[list[float] | None, Option(help="Repeatable.")] = None,
    system: Annotated[Texts, Option(help="actual or dominant. Repeatable.")] = None,
    policy: Annotated[Texts, Option(help="A name, file, module:factory or train:ALGORITHM. Repeatable.")] = None,
    users: Annotated[
        list[int] | None,
        Option(help="Agents. Each keeps its arrival rate, but a family keeps its load. Repeatable."),
    ] = None,
    load: Annotated[list[float] | None, Option(help="A factor on every arrival rate. Repeatable.")] = None,
    feedback_error: Annotated[list[float] | None, Option(help="The probability of mishearing. Repeatable.")] = None,
    tuned_on: options.TunedOn = None,
    scale_to_budget: options.ScaleToBudget = False,
    training_seed: Annotated[list[int] | None, Option(help="For train: policies. Repeatable.")] = None,
    steps: Annotated[int | None, Option(help="Agent-steps for train: policies.")] = None,
    seed: options.Seed = 0,
    effort: options.Effort = 1.0,
    workers: Annotated[int | None, Option(help="Local processes. Default: one for each core.")] = None,
    ray: options.Ray = False,
    as_json: options.Json = False,
) -> None:
    """Evaluate every combination of the options, and draw the result. Run it again to resume."""
    with working():
        from aloha_env.benchmark.evaluation.scoring import scoring_of
        from aloha_env.benchmark.sweeps import running

        axes = (scenario or [DEFAULT_SCENARIO], policy or ["reference"], snr_db or (None,), system or (None,))
        points = running.grid(
            *axes,
            training_seed or [0],
            seed=seed,
            effort=effort,
            steps=steps,
            users=users or (None,),
            loads=load or (1.0,),
            scale_to_budget=scale_to_budget,
            feedback_errors=feedback_error or (None,),
            tuned_on=tuned_on,
        )
        records = running.sweep(points, out, ray, workers)
    if as_json:
        return print_json("sweep", {"rows": records})
    title = f"Saved sweep.json{', sweep.png, sweep.pdf' * (out / 'sweep.png').exists()} and sweep.csv in {out}"
    figure = " or ".join(dict.fromkeys(scoring_of(point.scenario).label for point in points))
    others = ["packets a slot", "delay (s)", "wait (slots)", "lost", "feasible", "tuned on"]
    print_table(title, ["scenario", "policy", figure, *others], map(_sweep_row, points, records), left=2)


def _sweep_row(point: Any, record: dict[str, Any]) -> list[str]:
    scenario = point.scenario
    names = [str(scenario), point.policy + ("" if point.training_seed is None else f", seed {point.training_seed}")]
    if "skipped" in record:
        return [*names, "does not apply", *[""] * 6]
    packets = record["throughput"]["value"] * scenario.num_users * scenario.slot_seconds
    carried = "" if "ratio" in record else f"{packets:.4g}"
    others = (plus_minus(record[key]) for key in ("delay_seconds", "mean_wait_slots", "lost_share"))
    return [*names, figure_text(record), carried, *others, VERDICTS[record["feasible"]], record.get("tuned_on") or ""]


def curves(
    sources: Annotated[list[Path], Argument(help="Run folders, sweeps that trained, and files of LearningCurve.")],
    out: options.Out,
) -> None:
    """Draw the objective against agent-steps over seeds, and write the same data for marl-eval."""
    with working():
        from aloha_env.benchmark.sweeps.curves import draw_curves

        paths = draw_curves(sources, out)
    say("Saved " + ", ".join(map(str, paths)))


def reproduce(
    out: options.Out,
    quick: Annotated[bool, Option("--quick", help="Four SNRs and shorter runs.")] = False,
    seed: options.Seed = 0,
    ray: options.Ray = False,
) -> None:
    """Redraw the paper's result figures from 0 to 30 dB, with their data. Run it again to resume."""
    with working():
        from aloha_env.benchmark.sweeps import reproduction

        names = reproduction.reproduce(out, quick, seed, ray)
    say(f"Saved in {out}, each with a CSV file: {', '.join(names)}.")


def speed(
    repeats: Annotated[int, Option(help="Interleaved repeats behind each median.")] = 9,
    scaling: Annotated[bool, Option(help="Also measure scaling, memory and start-up.")] = True,
    learning: Annotated[bool, Option("--learning", help="Also time whole trainings, for 10 minutes.")] = False,
    as_json: options.Json = False,
) -> None:
    """Time each way of stepping beside a peer, in the same run. Use an otherwise idle machine."""
    with working():
        from aloha_env.benchmark.speed.races import measure_speed
        from aloha_env.benchmark.speed.scaling import measure_learning, measure_scaling
        from aloha_env.training.trainers.recipes import require_stable_baselines

        if learning:
            require_stable_baselines()
        document = measure_speed(repeats) | (measure_scaling(repeats) if scaling else {})
        document |= {"learning": measure_learning()} if learning else {}
    if as_json:
        return print_json("speed", document)
    names = {key: f"{{{key}}}" for key in ("path", "peer", "unit")}
    rates = {"ours": "{rate:,.0f}", "the peer's": "{peer_rate:,.0f}", "ratio": "{ratio:.2f}"}
    print_records("Per second, on symmetric-5 unless named", names | rates, document["rows"], left=3)
    for reason in document["skipped"]:
        say(reason)
    for key, title in {"scaling": "Scaling and start-up", "learning": "Whole commands"}.items():
        if key in document:
            print()
            columns = {"what": "{what}", "setting": "{setting}", "measured": "{value:.3g} {unit}"}
            print_records(title, columns, document[key], left=2)
