"""The `aloha-env` command. Each command imports what it needs when it runs, so that `--help` is quick."""

from typing import Annotated

import typer

from aloha_env.benchmark.cli import analysis, devices, experiments, leaderboard
from aloha_env.benchmark.cli.options import Command, Group
from aloha_env.version import __version__

app = typer.Typer(cls=Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    analysis.benchmark,
    analysis.evaluate,
    devices.watch,
    devices.stress,
    devices.export,
    analysis.solve,
    analysis.bound,
    analysis.scenario,
    analysis.trace,
    experiments.train,
    experiments.tune,
    experiments.sweep,
    experiments.curves,
    experiments.reproduce,
    experiments.speed,
):
    app.command(cls=Command)(command)
app.add_typer(leaderboard.app, name="leaderboard")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"aloha-env {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """A multi-agent RL benchmark for slotted-ALOHA random access. Start with `aloha-env benchmark`."""


def main() -> None:
    app(prog_name="aloha-env")
