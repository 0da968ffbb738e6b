"""Learners. Evolution needs no framework, and each adapter needs only its own."""

import importlib
from typing import TYPE_CHECKING, Any

from aloha_env.support.exports import lazily

if TYPE_CHECKING:
    from aloha_env.agents.cells.policy import cell_policy as cell_policy
    from aloha_env.training.evolution.scoring import cell_layout as cell_layout, score_weights as score_weights
    from aloha_env.training.sb3.vec_env import AlohaVecEnv as AlohaVecEnv, export_policy as export_policy
    from aloha_env.training.trainers.recipes import Recipe as Recipe, load_recipe as load_recipe
    from aloha_env.training.trainers.runs import resume as resume, train as train


_find = lazily(__name__)


def __getattr__(name: str) -> Any:
    if name in ("AlohaVecEnv", "export_policy"):
        importlib.import_module(f"{__name__}.trainers.recipes").require_stable_baselines()
    return _find(name)
