"""`aloha-env stress` and `aloha-env export`: the way from a policy to a device."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from aloha_env.benchmark.cli import options
from aloha_env.benchmark.cli.console import print_json, print_table, say, working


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
        from aloha_env.benchmark.figures.stress_chart import rows_of, title_of
        from aloha_env.benchmark.robustness import measuring

        where: dict[str, Any] = {"snr_db": snr_db, "system": system, "tuned_on": tuned_on}
        table = measuring.stress(options.named_policies(policy), scenario, out=out, seed=seed, effort=effort, **where)
    if as_json:
        rows = json.loads(table.to_json(orient="records", double_precision=15))
        return print_json("stress", {**table.attrs, "seed": seed, "rows": rows})
    applies = table["status"] != measuring.DOES_NOT_APPLY
    print_table(title_of(table), ["condition", *table["policy"].unique()], rows_of(table))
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
    user: Annotated[int | None, Option(help="Whose code to write, where users differ. Default: the first.")] = None,
    snr_db: options.SnrDb = None,
    system: options.System = None,
    tuned_on: options.TunedOn = None,
    as_json: options.Json = False,
) -> None:
    """Write a table, a cell or an actor on features as plain C99, with a program that checks it."""
    with working():
        from aloha_env.benchmark.c_export import writing

        made = writing.export(policy, scenario, out=out, user=user, snr_db=snr_db, system=system, tuned_on=tuned_on)
    if as_json:
        return print_json("export", {**made._asdict(), "folder": str(made.folder)})
    say(f"Saved aloha_policy.h, aloha_policy.c and check.c in {out}.")
    say(f"The {made.kind} has {made.constant_bytes:,} bytes of constants. A user's state takes {made.state_bytes}.")
    say("To check it there: cc -std=c99 -O2 check.c aloha_policy.c -lm -o check && ./check")
