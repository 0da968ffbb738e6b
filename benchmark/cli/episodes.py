"""`aloha-env watch`."""

from typing import Annotated

from typer import Option

from aloha_env.benchmark.cli import options
from aloha_env.benchmark.cli.console import print_json, print_table, say, say_how_tuned, working


def watch(
    out: options.Out,
    policy: Annotated[list[str] | None, Option(help=f"{options.NAMED_POLICY_HELP} Default: reference.")] = None,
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
        from aloha_env.benchmark.episodes import recording, watching

        where = {"snr_db": snr_db, "system": system, "tuned_on": tuned_on}
        policies = options.named_policies(policy or ["reference"])
        tables = watching.watch(
            policies, scenario, out=out, slots=slots, seed=seed, calibrate=calibrate, effort=effort, **where
        )
        rows = [
            {"policy": name, **recording.summary(table), **{key: table.attrs[key] for key in ("settings", "tuned_on")}}
            for name, table in tables.items()
        ]
    if as_json:
        return print_json("episode", {"seed": seed, "rows": rows})
    print_table(
        f"One episode of {next(iter(tables.values())).attrs['scenario']}",
        ["policy", "deliveries", "lost", "mean queue", "mean wait", "longest wait"],
        [
            [
                row["policy"],
                f"{row['deliveries']:,}",
                f"{row['lost_share']:.1%}",
                f"{row['mean_queue']:.3g}",
                f"{row['mean_wait_slots']:,.1f}",
                f"{row['longest_wait_slots']:,}",
            ]
            for row in rows
        ],
    )
    for row in rows:
        say_how_tuned(row, row["policy"])
    say(f"Saved episode.csv, episode.png and episode.pdf in {out}.")
