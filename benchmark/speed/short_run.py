"""A short training as a user starts it, for `aloha-env speed`."""

import tempfile
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from aloha_env.benchmark.speed.commands import timed_command
from aloha_env.training.trainers.gradients import LEARNING_SECONDS


def short_run(steps: int) -> tuple[float, float, float]:
    """The mean queue that `aloha-env train` reports, its seconds in all, and those spent on rollouts and updates."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, result = timed_command(folder, "train", "--steps", str(steps), "--out", ".")
        learning = EventAccumulator(str(Path(folder) / "tensorboard")).Reload().Scalars(LEARNING_SECONDS)[-1].value
    return result["mean_queue"]["value"], seconds, learning
