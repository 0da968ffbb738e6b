"""Options that several commands share, and help that shows what to type where Typer would show a Python type."""

import os
from pathlib import Path
from typing import Annotated, Any, get_type_hints

from typer import Option
from typer.core import TyperCommand, TyperGroup

from aloha_env.errors import AlohaError
from aloha_env.scenarios.builtin import BUILTIN_SCENARIOS, FAMILIES

_WORDS = {"int": "N", "float": "NUMBER", "Path": "PATH"}
_BY_NAME = {
    "snr_db": "DB",
    "system": "actual|dominant",
    "settings": "KEY=VALUE",
    "source": "SCENARIO",
    "tuned_on": "SCENARIO",
    "files": "[KEY=]PATH",
    "policy_class": "CLASS",
}

Texts = list[str] | None
SCENARIO_HELP = (
    f"A TOML file, one of {', '.join(BUILTIN_SCENARIOS)}, or a family: module:family, {', '.join(FAMILIES)}."
)

POLICY_HELP = "A built-in policy's name, a policy file, or module:factory."
NAMED_POLICY_HELP = f"{POLICY_HELP} Repeatable. NAME=POLICY gives it a name of your choice."

ScenarioOrOwn = Annotated[
    str | None, Option("--scenario", help=f"{SCENARIO_HELP} Default: a policy file's own, or symmetric-5.")
]
TunedOn = Annotated[str | None, Option(help="Tune built-in policies and protocols there, and run them as they are.")]
ScenarioName = Annotated[str, Option("--scenario", help=SCENARIO_HELP)]
SnrDb = Annotated[float | None, Option("--snr-db", help="The power budget over the noise power, in dB.")]
System = Annotated[str | None, Option("--system", help="actual or dominant.")]
Json = Annotated[bool, Option("--json", help="Print only JSON on standard output.")]
Seed = Annotated[int, Option("--seed", help="Fixes all randomness.")]
Calibrate = Annotated[bool, Option(help="Tune a built-in policy's power by simulation until it spends the budget.")]
Runs = Annotated[int | None, Option(help="Independent runs.")]
Slots = Annotated[int | None, Option(help="Measured slots in each run.")]
Warmup = Annotated[int | None, Option(help="Slots to discard at the start of each run.")]
Effort = Annotated[float, Option(help="Scales the default amount of simulation, tuning and calibration.")]
Threads = Annotated[int | None, Option(help="Threads for the evaluation. The result does not depend on it.")]
Ray = Annotated[bool, Option("--ray", help="Run on Ray: the cluster at RAY_ADDRESS, or a private local instance.")]
Out = Annotated[Path, Option("--out", help="The folder to write into.")]


ScaleToBudget = Annotated[bool, Option("--scale-to-budget", help="First scale its powers to spend the budget.")]
Files = Annotated[Texts, Option("--file", help="Pass it to the factory as KEY, by default its stem. Repeatable.")]


def named_policies(assignments: list[str]) -> list[str | tuple[str, str]]:
    """A file may have an equals sign in its path."""
    policies: list[str | tuple[str, str]] = []
    for assignment in assignments:
        name, _, policy = assignment.partition("=")
        policies.append((name, policy) if name and policy and not os.path.isfile(assignment) else assignment)
    return policies


def named_files(assignments: list[str] | None) -> dict[str, Path]:
    files = {}
    for assignment in assignments or ():
        key, _, path = assignment.partition("=")
        if not (path and key.isidentifier()):
            key = Path(assignment).stem
            path = assignment
        if not key.isidentifier() or key in files:
            raise AlohaError(f"{assignment} needs a keyword of its own, such as --file weights={path}.")
        files[key] = Path(path)
    return files


def _labelled(parameters: list[Any], callback: Any) -> list[Any]:
    hints = get_type_hints(callback) if callback else {}
    for parameter in parameters:
        if parameter.param_type_name == "argument":
            parameter.display_type_rich = lambda ctx: None
        elif parameter.metavar is None:
            hint = str(hints.get(parameter.name))
            word = next((word for kind, word in _WORDS.items() if kind in hint), parameter.name.upper())
            parameter.metavar = "" if parameter.is_flag else _BY_NAME.get(parameter.name, word)
    return parameters


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _labelled(super().get_params(ctx), self.callback)


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _labelled(super().get_params(ctx), self.callback)
