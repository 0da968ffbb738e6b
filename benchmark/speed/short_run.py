"""A short training as a user starts it, for `aloha-env speed`."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from aloha_env.training.trainers.gradients import LEARNING_SECONDS


def short_run(steps: int) -> tuple[float, float, float]:
    """The mean queue that `aloha-env train` reports, its seconds in all, and those spent on rollouts and updates."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "aloha_env.benchmark.cli", "train", "--steps", str(steps), "--json"]
        start = time.perf_counter()
        printed = subprocess.run([*command, "--out", folder], check=True, capture_output=True).stdout
        seconds = time.perf_counter() - start
        learning = EventAccumulator(str(Path(folder) / "tensorboard")).Reload().Scalars(LEARNING_SECONDS)[-1].value
    return json.loads(printed)["mean_queue"]["value"], seconds, learning
