"""Learning frameworks. Each adapter needs only its own; the names here are those for Stable-Baselines3."""

import importlib.util
from typing import TYPE_CHECKING, Any

from aloha_env.errors import MissingExtraError
from aloha_env.support.exports import lazily

if TYPE_CHECKING:
    from aloha_env.training.sb3.export import export_policy
    from aloha_env.training.sb3.vec_env import AlohaVecEnv
    from aloha_env.training.trainers.recipes import Recipe, load_recipe
    from aloha_env.training.trainers.runs import resume, train

__all__ = ["AlohaVecEnv", "Recipe", "export_policy", "load_recipe", "resume", "train"]

_find = lazily(
    __name__,
    {
        ".sb3.vec_env": "AlohaVecEnv",
        ".sb3.export": "export_policy",
        ".trainers.recipes": "Recipe load_recipe",
        ".trainers.runs": "resume train",
    },
)


def _require(*frameworks: str) -> None:
    if not any(map(importlib.util.find_spec, frameworks)):
        raise MissingExtraError("Training", "train")


_require("stable_baselines3", "tensordict", "jax")


def __getattr__(name: str) -> Any:
    if name in __all__:
        _require("stable_baselines3")
    return _find(name)
