"""The BenchMARL task's environment, beside TorchRL's wrapper around the PettingZoo one."""

from collections.abc import Callable
from typing import Any

from torchrl.envs.libs.pettingzoo import PettingZooWrapper

from aloha_env import aloha_v0
from aloha_env.training.benchmarl_task import AlohaTask
from aloha_env.wrappers import ready_to_learn

_NETWORKS = 128
_STEPS = 100


def works() -> tuple[Callable[[], float], ...]:
    """Rollouts of random actions, in frames. The wrapper holds one network, and BenchMARL steps its copies in turn."""
    batched: Any = AlohaTask().get_env_fun(_NETWORKS, False, 0, "cpu")()
    single = PettingZooWrapper(ready_to_learn(aloha_v0.parallel_env()), return_state=True, categorical_actions=True)
    return lambda: batched.rollout(_STEPS).numel(), lambda: single.rollout(_STEPS).numel()
