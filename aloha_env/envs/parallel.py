"""The PettingZoo environments: the parallel one, and its turn-based (AEC) view."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from aloha_env.dynamics import fields
from aloha_env.dynamics.fields import action_error, action_fields
from aloha_env.dynamics.state import Batch
from aloha_env.dynamics.stepping import Results, named_infos, new_results
from aloha_env.envs.base import DEFAULT_MAX_CYCLES, ArrayStep, Networks, forward_settings
from aloha_env.envs.rendering import RENDER_MODES, Timeline
from aloha_env.errors import AlohaError, choose, notice, unknown
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.support.arrays import Array
from aloha_env.version import ENVIRONMENT_VERSION

Infos = dict[str, dict[str, Any]]
Step = tuple[dict[str, Any], dict[str, float], dict[str, bool], dict[str, bool], Infos]

UNEVENTFUL = named_infos(False, False, 0.0, 0.0, False, False, False)  # a copy is quicker than a new one


class _Buffers(NamedTuple):
    """What every step uses again. The last four are views of the one network's part."""

    actions: Array
    results: Results
    given: Array
    observations: Array
    events: Array
    amounts: Array


def in_agent_order(actions: Mapping[str, Any], agents: Sequence[str]) -> list[Any]:
    """The actions as a list, once every agent has one and nobody else does."""
    try:
        if len(actions) == len(agents):
            return [actions[name] for name in agents]
    except (KeyError, TypeError, IndexError):
        pass
    if not isinstance(actions, Mapping):
        raise AlohaError(f"actions must be a dict from each agent's name to its action, not {type(actions).__name__}.")
    for name in actions.keys() - set(agents):
        raise unknown("agent", name, agents)
    missing = [name for name in agents if name not in actions]
    raise AlohaError(f"The action of {', '.join(missing[:5])} is missing. Every agent acts in every slot.")


class SpacesByAgent(ParallelEnv):
    def observation_space(self, agent: str) -> Any:
        if agent not in self.observation_spaces:
            raise unknown("agent", agent, self.possible_agents)
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        if agent not in self.action_spaces:
            raise unknown("agent", agent, self.possible_agents)
        return self.action_spaces[agent]


class AlohaParallelEnv(Networks, SpacesByAgent, ParallelEnv):
    """Users who share slotted-ALOHA bands. Each agent picks (threshold, power), and its band if there are several.

    Args:
        scenario: a built-in name, a TOML file's path or a `Scenario`. A family draws a network at each reset.
        snr_db, system: override the scenario's.
        max_cycles: the number of slots in an episode. The default is 10,000, or the length of a family's runs.
        power_price: ξ in the cost Q + ξ·P. The default is 0.5 over the power budget, and 0 for other objectives.
        local_ratio: the share of an agent's own cost in its reward. The rest is the team's mean cost.
        render_mode: "ansi", "rgb_array", "human" or None.
    """

    metadata: ClassVar[dict[str, Any]] = {
        "name": ENVIRONMENT_VERSION,
        "render_modes": list(RENDER_MODES),
        "render_fps": 8,
        "is_parallelizable": True,
    }
    before_step: Callable[[Array], None] | None = None
    """Changes the present agents' actions in place, after all wrappers. So act the others of a `SingleUserEnv`."""

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        *,
        snr_db: float | None = None,
        system: str | None = None,
        max_cycles: int = DEFAULT_MAX_CYCLES,
        power_price: ArrayLike | None = None,
        local_ratio: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        loaded = load_scenario(scenario, snr_db=snr_db, system=system)
        super().__init__(loaded, 1, max_cycles, power_price, local_ratio)
        self.agents: list[str] = []
        self._timeline: Timeline | None = None
        self.render_mode = render_mode
        named = list(zip(loaded.agents, self.possible_agents, strict=True))
        self.observation_spaces = {name: fields.observation_space(loaded, user) for user, name in named}
        self.action_spaces = {name: fields.action_space(loaded, user) for user, name in named}

    @property
    def render_mode(self) -> str | None:
        return self._render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        chosen = None if mode is None else choose("render mode", mode, RENDER_MODES)
        if chosen != getattr(self, "_render_mode", None):
            self.close()
            self._timeline = None if chosen is None else self._timeline or Timeline(self.scenario)
        self._render_mode = chosen

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[dict[str, Any], Infos]:
        """Start with empty queues. A seed fixes all randomness; later resets continue its stream."""
        observations = self._restart(seed, options)[0]
        self.agents = self._acting[:]
        if self._timeline is not None:
            self._timeline.clear()
        return dict(zip(self.agents, observations, strict=False)), {name: {} for name in self.agents}

    def require_episode(self) -> Array:
        """Raise unless a step may be taken now. Returns the raw observations."""
        seen = self.raw_observations()
        if not self.agents:
            raise RuntimeError(f"The episode ended after {self._cycles} slots. Call reset() to start another.")
        return seen

    def empty_info(self) -> dict[str, Any]:
        """An agent's info for a step in which nothing happened."""
        return UNEVENTFUL | ({"given_up": 0} if self._scenario.gives_up else {})

    def step(self, actions: Mapping[str, Any]) -> Step:
        """Play one slot. A bad action raises `AlohaError` and changes nothing."""
        if not self.agents:
            self.require_episode()
        names = self._acting
        buffers = self._buffers
        self._read_actions(actions, buffers.given)
        self._play(buffers.results)
        after = buffers.observations.copy()
        attempt, decoded, arrival, drop, departure = buffers.events.tolist()
        power, service, reward = buffers.amounts.tolist()
        observations = {}
        rewards = {}
        infos = {}
        terminations = {}
        for user, name in enumerate(names):
            observations[name] = after[user]
            rewards[name] = reward[user]
            terminations[name] = False
            if attempt[user] or arrival[user]:
                infos[name] = named_infos(
                    attempt[user], decoded[user], power[user], service[user], arrival[user], drop[user], departure[user]
                )
            else:
                infos[name] = UNEVENTFUL.copy()
        if self._scenario.gives_up:
            for name, count in zip(names, self._given_up()[0].tolist(), strict=False):
                infos[name]["given_up"] = count
        truncations = terminations.copy() if self.agents else dict.fromkeys(names, True)
        return observations, rewards, terminations, truncations, infos

    def step_arrays(self, actions: Array) -> ArrayStep:
        """`step` for wrappers, in an episode. It takes and gives (1, agents, ...) arrays, apart from the two flags."""
        self._buffers.actions[...] = actions
        results = new_results(*self._observation_shape)
        self._play(results)
        terminations = dict.fromkeys(self._acting, False)
        truncations = terminations.copy() if self.agents else dict.fromkeys(self._acting, True)
        return results.observations, results.rewards, terminations, truncations, self._infos_of(results)

    @property
    def slots_left(self) -> int:
        """In an episode that goes on."""
        return max(self._max_cycles - self._cycles, 1)

    def count_slots(self, slots: int) -> None:
        """For a wrapper that has played them on `batch` itself."""
        self._cycles += slots
        if self.has_ended:
            self.agents = []

    def _play(self, results: Results) -> None:
        if self.before_step is not None:
            self.before_step(self._buffers.given)
        self._advance(self._buffers.actions, results)
        if self._cycles >= self._max_cycles:
            self.agents = []
        if self._timeline is not None:
            self._timeline.record(self._cycles - 1, self.batch, self._networks[0])
            if self.render_mode == "human":
                self.render()

    def _adopt(self, batch: Batch) -> None:
        super()._adopt(batch)
        results = new_results(*self._observation_shape)
        own = (results.observations[0], results.events[:, 0], results.amounts[:, 0])
        actions = np.zeros((*self._shape, len(action_fields(self.scenario))))
        self._acting = self.possible_agents[: self._networks[0].num_agents]
        self._buffers = _Buffers(actions, results, actions[0, : len(self._acting)], *own)

    def _read_actions(self, actions: Mapping[str, Any], joint: Array) -> None:
        listed = in_agent_order(actions, self._acting)
        try:
            given = np.array(listed)
            if given.shape == joint.shape and given.dtype.kind in "biuf":
                joint[...] = given
                return
        except (ValueError, TypeError, RuntimeError):
            pass
        errors = map(partial(fields.action_error, self.scenario), self.scenario.agents, listed)
        raise next(filter(None, errors), AlohaError(f"Each action must be {fields.action_form(self.scenario)}."))

    def state(self) -> Array:
        """Every agent's observation, end to end."""
        return self.raw_observations().astype(np.float32).ravel()

    def render(self) -> str | Array | None:
        """The last slots as a timeline: text, an RGB image, or a window."""
        if self._timeline is None or self.render_mode is None:
            notice("render() needs a render_mode: make the environment with 'ansi', 'rgb_array' or 'human'.")
            return None
        return self._timeline.render(self.render_mode, 1 / self.metadata["render_fps"])

    def close(self) -> None:
        if self._timeline is not None:
            self._timeline.close()


class AlohaAECEnv(parallel_to_aec_wrapper):
    """Agents hand in their actions in turn, and the slot is played after the last.

    PettingZoo's conversion would notice a bad action only then, when its author can no longer mend
    it. This checks each action as it comes.
    """

    scenario: Scenario

    def __init__(self, env: AlohaParallelEnv) -> None:
        super().__init__(env)
        self.agents: list[str] = []
        self._users = {name: user for user, name in enumerate(env.possible_agents)}

    def observe(self, agent: str) -> Any:
        self.env.observation_space(agent)  # refuses an unknown agent
        return self.env.raw_observations()[0, self._users[agent]]

    def last(self, observe: bool = True) -> Any:
        if not self.agents:
            self.env.require_episode()
        return super().last(observe)

    def step(self, action: Any) -> None:
        if not self.agents:
            self.env.require_episode()
        agent = self.agent_selection
        if self.truncations[agent]:
            if action is not None:
                raise AlohaError(f"The episode has ended for {agent}, so its action must be None.")
        elif error := action_error(self.scenario, self.scenario.agents[self._users[agent]], action):
            raise error
        super().step(None if action is None else np.array(action, np.float64))


forward_settings(AlohaAECEnv, "env", "render_mode", "np_random")
