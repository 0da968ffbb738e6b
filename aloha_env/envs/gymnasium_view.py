"""The Gymnasium forms: one learner among users who follow a given policy, and the whole team."""

import copy
import inspect
import math
import traceback
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Tuple
from gymnasium.wrappers import TimeLimit

from aloha_env.agents.interface import Policy, checked_agent, reset_agent
from aloha_env.dynamics.fields import QUEUE, action_error
from aloha_env.envs.base import forward_settings
from aloha_env.envs.parallel import AlohaParallelEnv
from aloha_env.errors import AlohaError, whole_number
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array

_FROM_MAKE = ("OutermostWrapper", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit")
_COUNTED = {"mean_power": "power_spent", "departures_per_slot": "departure", "drops_per_slot": "drop"}
_MEANS = ("mean_queue", *_COUNTED)


def _callers_time_limit() -> float:
    """EPyMARL gives its limit to a wrapper, which tells its environment nothing. So this looks among the callers."""
    limits = [math.inf]
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code is TimeLimit.reset.__code__:
            limits.append(frame.f_locals["self"]._max_episode_steps)
    return min(limits)


class GymnasiumView(gymnasium.Env[Any, Any]):
    """A view of the parallel environment in `network`, which holds the settings."""

    metadata = {key: AlohaParallelEnv.metadata[key] for key in ("render_modes", "render_fps")}  # noqa: RUF012
    network: Any
    scenario: Scenario
    length_is_default = False
    """Whether `max_cycles` was left open, so that Gymnasium's `max_episode_steps` may set it."""
    _time_limit = math.inf

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """A `TimeLimit` around this sets a length that was left open, if its steps are slots."""
        super().reset(seed=None if seed is None else int(seed))
        self._time_limit = _callers_time_limit()
        is_open = self.length_is_default and self.network.max_cycles == self.scenario.episode_slots
        if self._time_limit < math.inf and is_open and not hasattr(self.network, "deciding"):
            self.network.max_cycles = self._time_limit

    def render(self) -> Any:
        return self.network.render()

    def close(self) -> None:
        self.network.close()


class OutermostWrapper(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """The outermost wrapper from `gymnasium.make`. Gymnasium's own would keep an assigned setting to themselves."""

    def __init__(self, env: Any) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        self._limit = env.spec.max_episode_steps if env.spec else None
        if self._limit is not None and env.unwrapped.length_is_default:
            env.unwrapped.max_cycles = self._limit

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "max_cycles" and self._limit is not None and whole_number(name, value, 1) > self._limit:
            raise AlohaError(f"max_episode_steps ends episodes after {self._limit} slots. Make a new environment.")
        super().__setattr__(name, value)


def view_inside(env: Any, harmless: tuple[str, ...] = ()) -> Any:
    """The view that `gymnasium.make` wrapped in `env`, or None. Other wrappers are an error, unless `harmless`."""
    if not isinstance(getattr(env, "unwrapped", None), GymnasiumView):
        return None
    while env is not env.unwrapped:
        if type(env).__name__ not in (*_FROM_MAKE, *harmless):
            raise AlohaError(
                f"{type(env).__name__} is another library's wrapper. Apply those of aloha_env before it, and leave it "
                "out for as_policy."
            )
        env = env.env
    return env


forward_settings(GymnasiumView, "network", "render_mode")
forward_settings(OutermostWrapper, "unwrapped", "render_mode")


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


class _Rewards(list[float]):
    """A list that tells its shape, which Minari asks for when it stores one."""

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)


class TeamEnv(GymnasiumView):
    """Observations and actions are tuples, and the reward is a list, with an item for each agent.

    The infos are numbers: the episode's means so far, over slots and users. `episode_limit` marks the last step as a
    truncation, which EPyMARL would otherwise store as terminal. A family's absent agents see zeros, and get no reward.
    """

    def __init__(self, env: Any) -> None:
        self.network = env
        self.n_agents = len(env.possible_agents)
        self.observation_space = Tuple(map(env.observation_space, env.possible_agents))
        self.action_space = Tuple(map(env.action_space, env.possible_agents))
        self._sums = np.zeros(1 + len(_COUNTED))
        self._slots = 0

    def seed(self, seed: int | None = None) -> None:
        self.reset(seed=seed)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[tuple[Array, ...], dict[str, Any]]:
        observations, _ = self.network.reset(seed=seed, options=options)
        super().reset(seed=seed)
        self._sums = np.zeros_like(self._sums)
        self._slots = 0
        return self._of_all(observations), {**dict.fromkeys(_MEANS, 0.0), "episode_limit": False}

    def get_avail_actions(self) -> list[list[int]]:
        """For each agent and action: 1 if it has an effect, or is to wait."""
        return list(self.network.action_masks()[0].astype(int).tolist())

    def _of_all(self, observations: dict[str, Array]) -> tuple[Array, ...]:
        seen = list(observations.values())
        return (*seen, *(np.zeros_like(seen[0]) for _ in range(self.n_agents - len(seen))))

    def step(self, actions: Sequence[Any]) -> tuple[tuple[Array, ...], Any, bool, bool, dict[str, float]]:
        queue = self.network.unwrapped.require_episode()[..., QUEUE].sum()
        if not hasattr(actions, "__len__") or len(actions) != self.n_agents:
            raise AlohaError(f"Give one action for each of the {self.n_agents} agents, not {actions!r}.")
        observations, rewards, _, _, infos = self.network.step(dict(zip(self.network.agents, actions, strict=False)))
        self._sums += [queue, *(sum(info[key] for info in infos.values()) for key in _COUNTED.values())]
        self._slots += 1
        means = dict(zip(_MEANS, (self._sums / (self._slots * len(infos))).tolist(), strict=True))
        truncated = not self.network.agents or self._slots >= self._time_limit
        of_all = _Rewards([*rewards.values(), *[0.0] * (self.n_agents - len(rewards))])
        return self._of_all(observations), of_all, False, truncated, {**means, "episode_limit": truncated}
