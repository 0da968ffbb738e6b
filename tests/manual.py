"""The code in the manual's pages."""

import re
import shlex

import typer
from networks import ROOT

from aloha_env.benchmark.cli import app

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, pages=PAGES):
    return [code for page in pages for code in re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())]


def unparsed(line):
    """The words of an `aloha-env` command that it has no use for. An unknown option raises."""
    command, words = typer.main.get_command(app), shlex.split(line.partition(">")[0], comments=True)[1:]
    while hasattr(command, "commands"):
        command = command.commands[words.pop(0)]
    return command.make_context("aloha-env", words).args
