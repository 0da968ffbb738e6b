"""A Gymnasium environment: one learner among users who follow a given policy."""

import copy
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from aloha_env.agents.interface import Policy, reset_agent
from aloha_env.agents.sharing import checked_agent
from aloha_env.dynamics.spaces import action_error
from aloha_env.envs.gymnasium_view import GymnasiumView
from aloha_env.errors import AlohaError
from aloha_env.support.arrays import Array


class SingleUserEnv(GymnasiumView):
    """The view of `user` in a parallel environment. The other agents see and act without its wrappers."""

    _seeded = False

    def __init__(self, env: Any, others: Policy, user: int = 0) -> None:
        self._user = checked_agent(env.scenario, user)
        self._name = f"user_{user}"
        if user and not env.scenario.is_known:
            raise AlohaError(f"Only user 0 is in every network of {env.scenario}. Leave user out.")
        self.place = env.possible_agents.index(self._name)
        """The learner's index among the agents."""
        self._view(env)
        named = zip(self.scenario.agents, env.possible_agents, strict=True)
        self._others = {name: others(*self.scenario.told(k)) for k, name in named if k != user}

    def _view(self, env: Any) -> None:
        self.network = env
        self.observation_space = env.observation_space(self._name)
        self.action_space = env.action_space(self._name)

    def through(self, wrapped: Any) -> "SingleUserEnv":
        """The same user's view of `wrapped`, which is `network` in more wrappers."""
        view = copy.copy(self)
        view._view(wrapped)
        view.spec = None  # which would make the environment again without them
        return view

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        observations, infos = self.network.reset(seed=seed, options=options)
        super().reset(seed=seed)
        self._seeded |= seed is not None
        if not self._seeded:
            self.np_random = np.random.default_rng()
        for agent in self._others.values():
            reset_agent(agent, int(self.np_random.integers(2**32)))
        # Recorders such as Minari's need the same keys and types as in a step.
        return observations[self._name], self.network.empty_info() | infos[self._name]

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        base = self.network.unwrapped
        base.require_episode()
        unused = {name: self._any_action(name) for name in base.agents}
        base.before_step = self._with_others
        try:
            observations, rewards, _, truncations, infos = self.network.step({**unused, self._name: action})
        finally:
            del base.before_step
        return observations[self._name], rewards[self._name], False, truncations[self._name], infos[self._name]

    def action_masks(self) -> Array:
        """For discrete actions, as sb3-contrib's MaskablePPO asks for it."""
        return np.asarray(self.network.action_masks()[0, self.place])

    def _any_action(self, name: str) -> Array:
        space = self.network.action_space(name)
        return space.low if isinstance(space, Box) else np.zeros(space.shape, space.dtype)

    def _with_others(self, actions: Array) -> None:
        """The learner's action is checked first, so that a bad one leaves the others' memory as it is."""
        if error := action_error(self.scenario, self._user, actions[self.place]):
            raise error
        base = self.network.unwrapped
        observations = base.raw_observations()[0]
        for place in np.flatnonzero(base.switched_on[0]):  # what a user is given before that has no effect
            if place != self.place:
                action = self._others[base.possible_agents[place]].act(observations[place])
                if np.shape(action) != actions.shape[1:]:
                    raise action_error(self.scenario, self.scenario.agents[place], action) or AlohaError("Bad action.")
                actions[place] = action
