"""Evaluation, comparisons, sweeps, figures, the leaderboard and the command line."""

from typing import TYPE_CHECKING

from aloha_env.support.exports import lazily

if TYPE_CHECKING:
    from aloha_env.benchmark.comparison import Comparison as Comparison, compare as compare
    from aloha_env.benchmark.episodes import agents_for as agents_for, record as record, watch as watch
    from aloha_env.benchmark.evaluation.measuring import evaluate as evaluate
    from aloha_env.benchmark.evaluation.results import Evaluation as Evaluation
    from aloha_env.benchmark.exporting import export as export
    from aloha_env.benchmark.robustness.measuring import stress as stress
    from aloha_env.benchmark.sweeps.curves import LearningCurve as LearningCurve, draw_curves as draw_curves
    from aloha_env.benchmark.sweeps.running import grid as grid, sweep as sweep


# Loaded on first use, so that `aloha-env --help` does not wait for Numba and SciPy.
__getattr__ = lazily(__name__)
