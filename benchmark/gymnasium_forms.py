"""What `gymnasium.make` calls. It lives here because the other users can be named policies."""

from typing import Any

from aloha_env import aloha_v0
from aloha_env.baselines.names import PolicyLike, resolve_policy
from aloha_env.envs.base import Default
from aloha_env.envs.gymnasium_view import SingleUserEnv, TeamEnv
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.wrappers import dense_reward, ready_to_learn
from aloha_env.wrappers.presets import split_settings

_FIRST_AGENT = Default(0)


def single_user_env(
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    others: PolicyLike = "reference",
    user: int = _FIRST_AGENT,
    dense: bool = False,
    **arguments: Any,
) -> SingleUserEnv:
    """`aloha_env/SingleUser-v0`, for the first agent unless `user` names one. Other arguments go to `parallel_env`."""
    env = aloha_v0.parallel_env(scenario, **arguments)
    alone = env.scenario.num_agents == 1 and others == "reference"
    policy: Any = None if alone else resolve_policy(others, env.scenario).fitted(env.scenario)
    user = int(env.scenario.agents[0]) if user is _FIRST_AGENT else user
    single = SingleUserEnv(dense_reward(env) if dense else env, policy, user)
    single.length_is_default = "max_cycles" not in arguments
    return single


def team_env(scenario: ScenarioLike = DEFAULT_SCENARIO, **arguments: Any) -> TeamEnv:
    """`aloha_env/Team-v0`, behind `wrappers.ready_to_learn`. Each argument goes to that, or else to `parallel_env`."""
    preset, arguments = split_settings(arguments)
    team = TeamEnv(ready_to_learn(aloha_v0.parallel_env(scenario, **arguments), **preset))
    team.length_is_default = "max_cycles" not in arguments
    return team


single_user_env.metadata = team_env.metadata = TeamEnv.metadata  # type: ignore[attr-defined]  # for the render modes
