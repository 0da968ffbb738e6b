"""The code in the manual's pages."""

import re
import shlex

import typer
from networks import ROOT

from aloha_env.benchmark.cli import app

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORT_TASKS = """import dataclasses
from aloha_env.benchmark.leaderboard.rules import TASKS
for name in ("bursty-20", "symmetric-5"):
    TASKS[name] = dataclasses.replace(TASKS[name], warmup=1600, slots=3200)
TASKS["come-and-go"] = dataclasses.replace(TASKS["come-and-go"], networks=64)
"""


LITTLE_EFFORT = """import aloha_env.benchmark, aloha_env.policies
aloha_env.benchmark.evaluate.__kwdefaults__["effort"] = 0.1
aloha_env.policies.scale_to_budget.__defaults__ = (None, 0.1)
"""


def blocks(language, pages=PAGES):
    return [code for page in pages for code in re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())]


def unparsed(line):
    """The words of an `aloha-env` command that it has no use for. An unknown option raises."""
    command, words = typer.main.get_command(app), shlex.split(line.partition(">")[0], comments=True)[1:]
    while hasattr(command, "commands"):
        command = command.commands[words.pop(0)]
    return command.make_context("aloha-env", words).args


def shortened(code, steps=20_000):
    """With the same calls, but less training and simulation, and short tasks on the board."""
    code = re.sub(r"(\.learn\(|steps=|AGENT_STEPS, .* = |else )\d+(_000)+", rf"\g<1>{steps}", code)
    code = re.sub(r"(UPDATES = .*)\b(120|240)\n", r"\g<1>20\n", code)
    return LITTLE_EFFORT + SHORT_TASKS * ("leaderboard" in code) + code
