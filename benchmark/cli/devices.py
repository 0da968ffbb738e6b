"""`aloha-env watch`, `stress` and `export`: the way from a policy to a device."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from aloha_env.benchmark.cli import options
from aloha_env.benchmark.cli.console import print_json, print_records, print_table, say, say_how_tuned, working
from aloha_env.benchmark.cli.options import Texts
from aloha_env.benchmark.evaluation.records import summary

_EPISODE_COLUMNS = {
    "policy": "{policy}",
    "deliveries": "{deliveries:,}",
    "lost": "{lost_share:.1%}",
    "mean queue": "{mean_queue:.3g}",
    "mean wait": "{mean_wait_slots:,.1f}",
    "longest wait": "{longest_wait_slots:,}",
}


def stress(
    policy: Annotated[list[str], Option(help=options.NAMED_POLICY_HELP)],
    scenario: options.ScenarioOrOwn = None,
    out: Annotated[Path | None, Option(help="A folder for the table and its picture.")] = None,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    seed: options.Seed = 0,
    tuned_on: options.TunedOn = None,
    effort: options.Effort = 1.0,
    as_json: options.Json = False,
) -> None:
    """Freeze policies, and change one condition at a time to see where each breaks."""
    with working():
        from aloha_env.benchmark.figures.stress_chart import NEIGHBOUR_COLUMNS, neighbour_rows, rows_of, title_of
        from aloha_env.benchmark.robustness import measuring

        where: dict[str, Any] = {"snr_db": snr_db, "system": system, "tuned_on": tuned_on}
        table = measuring.stress(options.named_policies(policy), scenario, out=out, seed=seed, effort=effort, **where)
    if as_json:
        rows = json.loads(table.to_json(orient="records", double_precision=15))
        return print_json("stress", {**table.attrs, "seed": seed, "rows": rows})
    applies = table["status"] != measuring.DOES_NOT_APPLY
    print_table(title_of(table), ["condition", *table["policy"].unique()], rows_of(table))
    if neighbours := neighbour_rows(table):
        print()
        print_table("Legacy users, over what they get beside dcf", NEIGHBOUR_COLUMNS, neighbours, left=2)
    for name, home in table.attrs["tuned_on"].items():
        say_how_tuned({"settings": {}, "tuned_on": home}, name)
    for row in table[applies & (table["note"] != "")].itertuples():
        say(f"{'* ' * (row.status == measuring.MEASURED)}{row.policy}, {row.condition}: {row.note}")
    for row in table[~applies].drop_duplicates("condition").itertuples():
        say(f"Does not apply: {row.condition}. {row.note}")
    if out is not None:
        say(f"Saved stress.csv, stress.tex, stress.png and stress.pdf in {out}.")


def export(
    policy: Annotated[str, Option(help="A built-in policy's name, or a policy file.")],
    out: options.Out,
    scenario: options.ScenarioOrOwn = None,
    user: Annotated[str | None, Option(help="Whose code to write: an index or a group. Default: the first.")] = None,
    prefix: Annotated[str, Option(help="Names the files, symbols and macros.")] = "aloha",
    snr_db: options.SnrDb = None,
    system: options.System = None,
    tuned_on: options.TunedOn = None,
    as_json: options.Json = False,
) -> None:
    """Write a table, a cell or an actor on features as plain C99, with a program that checks it."""
    with working():
        from aloha_env.benchmark import exporting

        where: dict[str, Any] = {"snr_db": snr_db, "system": system, "tuned_on": tuned_on}
        whose = int(user) if user and user.removeprefix("-").isdecimal() else user
        made = exporting.export(policy, scenario, out=out, user=whose, prefix=prefix, **where)
    if as_json:
        return print_json("export", {**made._asdict(), "folder": str(made.folder)})
    header, code, check = made.files
    say(f"Saved {header}, {code} and {check} in {out}.")
    say(f"The {made.kind} has {made.constant_bytes:,} bytes of constants. A user's state takes {made.state_bytes}.")
    say(f"A decision takes at most {made.multiplications:,} multiplications.")
    say(f"To check it there: cc -std=c99 -O2 {check} {code} -lm -o check && ./check")


def watch(
    out: options.Out,
    policy: Annotated[Texts, Option(help=f"{options.NAMED_POLICY_HELP} Default: reference.")] = None,
    scenario: options.ScenarioOrOwn = None,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    slots: Annotated[int | None, Option(help="The episode's length. Default: 10,000, or a family's own.")] = None,
    seed: options.Seed = 0,
    tuned_on: options.TunedOn = None,
    calibrate: options.Calibrate = True,
    effort: options.Effort = 1.0,
    as_json: options.Json = False,
) -> None:
    """Play one episode of each policy on the same traffic. Save it as CSV, and draw every user."""
    with working():
        from aloha_env.benchmark import episodes

        where = {"snr_db": snr_db, "system": system, "tuned_on": tuned_on}
        policies = options.named_policies(policy or ["reference"])
        tables = episodes.watch(
            policies, scenario, out=out, slots=slots, seed=seed, calibrate=calibrate, effort=effort, **where
        )
        rows = [
            {"policy": name, **summary(table), **{key: table.attrs[key] for key in ("settings", "tuned_on")}}
            for name, table in tables.items()
        ]
    if as_json:
        return print_json("episode", {"seed": seed, "rows": rows})
    print_records(f"One episode of {next(iter(tables.values())).attrs['scenario']}", _EPISODE_COLUMNS, rows)
    for row in rows:
        say_how_tuned(row, row["policy"])
    say(f"Saved episode.csv, episode.png and episode.pdf in {out}.")
