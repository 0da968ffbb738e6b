"""Measuring one policy on one scenario."""

from typing import TYPE_CHECKING

from aloha_env.support.exports import lazily

if TYPE_CHECKING:
    from aloha_env.benchmark.evaluation.checks import checked_against
    from aloha_env.benchmark.evaluation.entrants import carried_over
    from aloha_env.benchmark.evaluation.measuring import evaluate
    from aloha_env.benchmark.evaluation.metrics import METRICS, Metrics
    from aloha_env.benchmark.evaluation.plans import Plan
    from aloha_env.benchmark.evaluation.results import Evaluation, evaluation_of

__all__ = ["METRICS", "Evaluation", "Metrics", "Plan", "carried_over", "checked_against", "evaluate", "evaluation_of"]
__getattr__ = lazily(
    __name__,
    {
        ".checks": "checked_against",
        ".entrants": "carried_over",
        ".measuring": "evaluate",
        ".metrics": "METRICS Metrics",
        ".plans": "Plan",
        ".results": "Evaluation evaluation_of",
    },
)
