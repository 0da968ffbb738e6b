"""Options that several commands share."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

from aloha_env.errors import AlohaError
from aloha_env.scenarios.builtin import BUILTIN_SCENARIOS
from aloha_env.scenarios.builtin_families import FAMILIES

SCENARIO_HELP = (
    f"A TOML file, one of {', '.join(BUILTIN_SCENARIOS)}, or a family: module:family, {', '.join(FAMILIES)}."
)

POLICY_HELP = "A built-in policy's name, a policy file, or module:factory."
NAMED_POLICY_HELP = f"{POLICY_HELP} Repeatable. NAME=POLICY gives it a name of your choice."

ScenarioOrOwn = Annotated[
    str | None, Option("--scenario", help=f"{SCENARIO_HELP} Default: a policy file's own, or symmetric-5.")
]
TunedOn = Annotated[
    str | None,
    Option(
        "--tuned-on", metavar="SCENARIO", help="Tune built-in policies and protocols there, and run them as they are."
    ),
]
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


ScaleToBudget = Annotated[
    bool, Option("--scale-to-budget", help="First scale the policy's powers until it spends the budget.")
]
Files = Annotated[
    list[str] | None,
    Option(
        "--file",
        metavar="[KEY=]PATH",
        help="Pass a file to the factory as the keyword KEY, by default its stem. Repeatable.",
    ),
]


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
