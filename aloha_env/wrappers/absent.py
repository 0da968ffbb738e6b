"""A family's environment with the same agents in every episode."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from aloha_env.envs.parallel import Infos, Step, in_agent_order
from aloha_env.errors import AlohaError
from aloha_env.wrappers.base import Transform
from aloha_env.wrappers.forms import ParallelWrapper


class AllAgents(ParallelWrapper):
    @property
    def agents(self) -> list[str]:
        return list(self.env.possible_agents) if self.env.agents else []

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[dict[str, Any], Infos]:
        observations, _ = self.env.reset(seed=seed, options=options)
        return self._with_zeros(observations), {name: {} for name in self.agents}

    def step(self, actions: Mapping[str, Any]) -> Step:
        self.env.unwrapped.require_episode()
        names = self.agents
        present = self.env.agents
        own = dict(zip(present, in_agent_order(actions, names), strict=False))
        observations, rewards, terminations, truncations, infos = self.env.step(own)
        first = present[0]
        return (
            self._with_zeros(observations),
            {name: rewards.get(name, 0.0) for name in names},
            dict.fromkeys(names, terminations[first]),
            dict.fromkeys(names, truncations[first]),
            {name: {**(infos.get(name) or _zeroed(infos[first])), "present": name in infos} for name in names},
        )

    def _with_zeros(self, observations: Mapping[str, Any]) -> dict[str, Any]:
        example = next(iter(observations.values()))
        return {name: observations.get(name, np.zeros_like(example)) for name in self.env.possible_agents}


def _zeroed(info: Any) -> Any:
    return {key: _zeroed(value) for key, value in info.items()} if isinstance(info, dict) else type(info)(0)


def keep_absent_agents(env: Any) -> Any:
    """For a library that needs the same agents in every episode of a family, as SuperSuit's vector wrapper does.

    An absent agent sees zeros, gets no reward, and its action is ignored. Each step's `infos[agent]["present"]` tells
    it from the others. Apply it after the other wrappers.
    """
    if not isinstance(env, ParallelEnv):
        raise AlohaError(
            f"keep_absent_agents takes aloha_v0.parallel_env() and its wrappers, not {type(env).__name__}."
        )
    return AllAgents(env, Transform(env))
