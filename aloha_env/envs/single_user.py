"""A Gymnasium environment: one learner among users who follow a given policy."""

from typing import Any

import numpy as np

from aloha_env.agents.interface import Policy, reset_agent
from aloha_env.dynamics.spaces import action_error
from aloha_env.envs.gymnasium_view import GymnasiumView
from aloha_env.errors import whole_number
from aloha_env.support.arrays import Array


class SingleUserEnv(GymnasiumView):
    """The view of `user` in a parallel environment, whose rewards may be wrapped but not its spaces."""

    _seeded = False

    def __init__(self, env: Any, others: Policy, user: int = 0) -> None:
        self.network = env
        self._user = whole_number("user", user, 0, self.scenario.num_users - 1)
        self._name = env.possible_agents[user]
        self.observation_space, self.action_space = (
            env.observation_space(self._name),
            env.action_space(self._name),
        )
        self._others = {name: others(self.scenario, k) for k, name in enumerate(env.possible_agents) if k != user}
        self._observations: dict[str, Array] = {}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        self._observations, infos = self.network.reset(seed=seed, options=options)
        super().reset(seed=seed)
        self._seeded |= seed is not None
        if not self._seeded:
            self.np_random = np.random.default_rng()
        for agent in self._others.values():
            reset_agent(agent, int(self.np_random.integers(2**32)))
        return self._observations[self._name], infos[self._name]

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self.network.require_episode()
        if error := action_error(self.scenario, self._user, action):  # before the others use their memory
            raise error
        actions = {name: agent.act(self._observations[name]) for name, agent in self._others.items()}
        self._observations, rewards, _, truncations, infos = self.network.step({**actions, self._name: action})
        return (
            self._observations[self._name],
            rewards[self._name],
            False,
            truncations[self._name],
            infos[self._name],
        )
