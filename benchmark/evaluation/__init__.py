"""Measuring one policy on one scenario."""

from typing import TYPE_CHECKING

from aloha_env.support.exports import lazily

if TYPE_CHECKING:
    from aloha_env.benchmark.evaluation.measuring import (
        Evaluation,
        carried_over,
        checked_against,
        evaluate,
        evaluation_of,
    )
    from aloha_env.benchmark.evaluation.metrics import METRICS, Metrics
    from aloha_env.benchmark.evaluation.plans import Plan

__all__ = ["METRICS", "Evaluation", "Metrics", "Plan", "carried_over", "checked_against", "evaluate", "evaluation_of"]
__getattr__ = lazily(__name__, {".measuring": " ".join(__all__)})
