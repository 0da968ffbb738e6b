"""Learners. Evolution needs no framework, and each adapter needs only its own."""

from typing import TYPE_CHECKING, Any

from aloha_env.support.exports import lazily

if TYPE_CHECKING:
    from aloha_env.agents.cells.policy import cell_policy
    from aloha_env.training.evolution.scoring import cell_layout, score_weights
    from aloha_env.training.sb3.export import export_policy
    from aloha_env.training.sb3.vec_env import AlohaVecEnv
    from aloha_env.training.trainers.recipes import Recipe, load_recipe
    from aloha_env.training.trainers.runs import resume, train

__all__ = [
    "AlohaVecEnv",
    "Recipe",
    "cell_layout",
    "cell_policy",
    "export_policy",
    "load_recipe",
    "resume",
    "score_weights",
    "train",
]

_find = lazily(
    __name__,
    {
        "aloha_env.agents.cells.policy": "cell_policy",
        ".evolution.scoring": "cell_layout score_weights",
        ".sb3.vec_env": "AlohaVecEnv",
        ".sb3.export": "export_policy",
        ".trainers.recipes": "Recipe load_recipe require_stable_baselines",
        ".trainers.runs": "resume train",
    },
)


def __getattr__(name: str) -> Any:
    if name in ("AlohaVecEnv", "export_policy"):
        _find("require_stable_baselines")()
    return _find(name)
