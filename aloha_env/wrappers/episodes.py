"""Statistics of each episode."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aloha_env.dynamics.layout import QUEUE
from aloha_env.support.arrays import Array, IntArray
from aloha_env.wrappers.base import Stretches, Transform
from aloha_env.wrappers.forms import wrap
from aloha_env.wrappers.specs import in_spec


class _EpisodeStatistics(Transform):
    needs_every_slot = True

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.restart()

    def restart(self) -> None:
        self._sums: Any = 0.0
        self._slots = 0

    def more_infos(self, rewards: Array, seen: IntArray, infos: Mapping[str, Array], ended: bool) -> dict[str, Any]:
        self._sums = self._sums + np.stack([rewards, seen[..., QUEUE], infos["power_spent"]])
        self._slots += 1
        return self._report() if ended else {}

    def infos_of_stretches(self, rewards: Array, stretches: Stretches, ended: bool) -> dict[str, Any]:
        amounts = (rewards, stretches.seen[..., QUEUE], stretches.infos["power_spent"])
        self._sums = self._sums + np.stack([stretches.summed(each) for each in amounts])
        self._slots = self.base.max_cycles
        return self._report() if ended else {}

    def _report(self) -> dict[str, Any]:
        returns, queue, energy = self._sums
        means = {"mean_queue": queue / self._slots, "mean_power": energy / self._slots}
        return {"episode": {"r": returns, "l": np.full(returns.shape, self._slots), **means}}


@in_spec
def episode_statistics(env: Any) -> Any:
    """Add `episode` to the infos of an episode's last step.

    It holds each user's return `r`, the length `l`, `mean_queue` and `mean_power`.
    """
    return wrap(env, _EpisodeStatistics(env))
