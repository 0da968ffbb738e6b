"""Version 0 of the environment. A change to dynamics or rewards gets a new module beside this one."""

from typing import Any

from aloha_env.envs.parallel import AlohaAECEnv, AlohaParallelEnv as parallel_env
from aloha_env.envs.vector import AlohaVectorEnv as vector_env

__all__ = ["env", "parallel_env", "vector_env"]


def env(*args: Any, **kwargs: Any) -> AlohaAECEnv:
    """The turn-based environment. It takes the arguments of `parallel_env`."""
    return AlohaAECEnv(parallel_env(*args, **kwargs))
