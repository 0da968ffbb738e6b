"""The agents of any policy, for a step loop."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.agents.interface import Agent, blamed_on_policy, make_agent, reset_agent
from aloha_env.baselines.names import PolicyLike
from aloha_env.benchmark.evaluation.entrants import carried_over, entrant
from aloha_env.dynamics import spaces
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.support.arrays import Array


def agents_for(
    policy: PolicyLike, env: Any, seed: int | None = None, *, tuned_on: ScenarioLike | None = None, effort: float = 1.0
) -> dict[str, Agent]:
    """By name, an agent for each of `env.possible_agents`. They are new, so call it again for each episode.

    `policy`, `tuned_on` and `effort` are as in `evaluate`. `seed` fixes the agents' random choices.
    """
    scenario = _unwrapped_scenario(env)
    ready = carried_over(entrant(policy, scenario, tuned_on, effort=effort).policy, scenario)
    groups = ready.groups(scenario).values()
    random = np.random.default_rng(None if seed is None else derive_seed("agents", seed))
    agents = {}
    for place, (name, user) in enumerate(zip(env.possible_agents, scenario.agents, strict=True)):
        own = next((group.policy for group in groups if group.users[user]), ready)
        agent = make_agent(own, *scenario.told(user))
        with blamed_on_policy("resetting"):
            reset_agent(agent, int(random.integers(2**32)))
        agents[name] = agent if hasattr(agent, "act") else _OneRow(agent)
        if not scenario.has_common_clock:
            agents[name] = _OnceSwitchedOn(agents[name], env.unwrapped, place)
    return agents


def _unwrapped_scenario(env: Any) -> Scenario:
    scenario = getattr(getattr(env, "unwrapped", None), "scenario", None)
    if not isinstance(scenario, Scenario) or not callable(getattr(env, "observation_space", None)):
        raise AlohaError(f"agents_for needs aloha_v0.parallel_env() or aloha_v0.env(), not {env!r}.")
    name = env.possible_agents[0]
    raw = (spaces.observation_space(scenario, scenario.agents[0]), spaces.action_space(scenario, scenario.agents[0]))
    if (env.observation_space(name), env.action_space(name)) != raw:
        raise AlohaError(
            "A policy's agents see and act without wrappers. Pass env.unwrapped, or use record(policy, env) to play "
            "through the wrappers."
        )
    return scenario


class _OneRow:
    def __init__(self, batched: Any) -> None:
        self._batched = batched

    def act(self, observation: Array) -> ArrayLike:
        return self._batched.act_batch(np.array([observation]))[0]


class _OnceSwitchedOn:
    """The agent is not asked before, so it cannot count the slots of the episode."""

    def __init__(self, agent: Agent, env: Any, place: int) -> None:
        self._agent = agent
        self._env = env
        self._place = place
        self._silence = env.action_space(env.possible_agents[place]).low

    def act(self, observation: Array) -> ArrayLike:
        return self._agent.act(observation) if self._env.switched_on[0, self._place] else self._silence.copy()
