"""Evaluation, comparisons, sweeps, figures, the leaderboard and the command line."""

from typing import TYPE_CHECKING

from aloha_env.support.exports import lazily

if TYPE_CHECKING:
    from aloha_env.benchmark.c_export.writing import export
    from aloha_env.benchmark.comparison import Comparison, compare
    from aloha_env.benchmark.episodes.recording import record
    from aloha_env.benchmark.episodes.step_loops import agents_for
    from aloha_env.benchmark.episodes.watching import watch
    from aloha_env.benchmark.evaluation import Evaluation, evaluate
    from aloha_env.benchmark.robustness.measuring import stress
    from aloha_env.benchmark.sweeps.cells import grid
    from aloha_env.benchmark.sweeps.curves import LearningCurve, draw_curves
    from aloha_env.benchmark.sweeps.running import sweep

__all__ = [
    "Comparison",
    "Evaluation",
    "LearningCurve",
    "agents_for",
    "compare",
    "draw_curves",
    "evaluate",
    "export",
    "grid",
    "record",
    "stress",
    "sweep",
    "watch",
]

# Loaded on first use, so that `aloha-env --help` does not wait for Numba and SciPy.
__getattr__ = lazily(
    __name__,
    {
        ".c_export.writing": "export",
        ".comparison": "Comparison compare",
        ".evaluation": "Evaluation evaluate",
        ".sweeps.curves": "LearningCurve draw_curves",
        ".episodes.recording": "record",
        ".episodes.step_loops": "agents_for",
        ".sweeps.cells": "grid",
        ".robustness.measuring": "stress",
        ".sweeps.running": "sweep",
        ".episodes.watching": "watch",
    },
)
