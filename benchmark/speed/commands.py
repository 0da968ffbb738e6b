"""Whole commands, timed as a user meets them: in a new process."""

import json
import subprocess
import sys
import time
from typing import Any, NamedTuple


class Row(NamedTuple):
    """A measurement that has no peer."""

    what: str
    setting: str
    value: float
    unit: str


def timed_command(folder: str, *arguments: str) -> tuple[float, Any]:
    """The seconds that `aloha-env` takes in this folder, and the JSON that it prints."""
    command = [sys.executable, "-m", "aloha_env.benchmark.cli", *arguments, "--json"]
    start = time.perf_counter()
    printed = subprocess.run(command, check=True, capture_output=True, cwd=folder).stdout
    return time.perf_counter() - start, json.loads(printed)
