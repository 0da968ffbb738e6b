"""The batched environment as a Stable-Baselines3 `VecEnv`."""

import copy
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from aloha_env.envs.base import forward_settings, typical_total
from aloha_env.errors import AlohaError, notice
from aloha_env.policies import as_policy, scale_to_budget
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array
from aloha_env.wrappers.forms import is_our_mask

_FEWEST_NETWORKS = 8
_ENV_OF_SPACE: dict[int, Any] = {}


def env_of_space(space: Any) -> Any:
    """The environment whose `AlohaVecEnv` has this very observation space, which a bare policy keeps; or None."""
    return _ENV_OF_SPACE.get(id(space))


class AlohaVecEnv(VecEnv):
    """Every user of every network is one environment to the learner, so all share its parameters.

    Environment i is user `i % K` of network `i // K`. A step's infos stay empty apart from what
    Stable-Baselines3 needs when an episode ends, because filling thousands of dicts would cost more
    than the step. `last_infos` holds the batched environment's infos for callbacks.

    Stable-Baselines3 cannot mask an environment. So of a family only the agents who are present are environments, and
    its draws are held to a fixed number of agents in all, which is close to their mean.
    """

    def __init__(self, env: Any) -> None:
        if not hasattr(env, "num_users"):
            raise AlohaError(f"AlohaVecEnv needs aloha_v0.vector_env(), wrapped or not, but got {type(env).__name__}.")
        for spaces in (env.observation_spaces, env.action_spaces):
            if any(space != spaces[0] for space in spaces):
                raise AlohaError(
                    "Users with different numbers of channel states cannot share a network as they are. "
                    "Apply one_hot_observations and an action wrapper first."
                )
        self.env = env
        self.last_infos: dict[str, Array] = {}
        self._actions = np.empty(0)
        space = copy.copy(env.observation_spaces[0])
        _ENV_OF_SPACE[id(space)] = env
        weakref.finalize(space, _ENV_OF_SPACE.pop, id(space))
        rows = env.num_envs * env.num_users
        self._present = None
        if not env.scenario.has_fixed_users:
            rows = env.unwrapped.total_agents = typical_total(env.scenario, env.num_envs)
            if env.num_envs < _FEWEST_NETWORKS:
                notice(
                    f"The networks of one episode always have {rows} agents together, which narrows what "
                    f"{env.scenario} draws. Use at least {_FEWEST_NETWORKS} networks."
                )
        super().__init__(rows, space, env.action_spaces[0])

    def flat(self, batch: Array) -> Array:
        """One row for each environment, from a (networks, agents, ...) array of the present episode."""
        return batch.reshape(self.num_envs, *batch.shape[2:]) if self._present is None else batch[self._present]

    def reset(self) -> Array:
        observations, infos = self.env.reset(seed=self._seeds[0], options=self._options[0])
        self._present = infos.get("present")
        self._reset_seeds()
        self._reset_options()
        return self.flat(observations)

    def step_async(self, actions: Array) -> None:
        self._actions = np.asarray(actions)

    def step_wait(self) -> VecEnvStepReturn:
        shape = (self.env.num_envs, self.env.num_users, *(self.action_space.shape or ()))
        if self._present is None:
            actions = self._actions.reshape(shape)
        else:
            actions = np.zeros(shape, self._actions.dtype)
            actions[self._present] = self._actions.reshape(-1, *shape[2:])
        observations, rewards, _, truncations, self.last_infos = self.env.step(actions)
        rewards = self.flat(rewards).astype(np.float32)
        truncations = self.flat(truncations)
        infos: list[dict[str, Any]]
        if "final_obs" in self.last_infos:
            finals = self.flat(self.last_infos["final_obs"])
            infos = [{"terminal_observation": final, "TimeLimit.truncated": True} for final in finals]
            self._present = None if self._present is None else self.env.present
        else:
            infos = [{} for _ in range(self.num_envs)]
        return self.flat(observations), rewards, truncations, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call the batched environment's method once, and repeat its result for every environment."""
        if method_name == "action_masks" and is_our_mask(self.env.action_masks):  # as MaskablePPO asks for them
            return list(self.flat(self.env.action_masks())[list(self._get_indices(indices))])
        self._require_all(indices)
        return [getattr(self.env, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[Array | None]:
        return [None] * self.num_envs

    def _require_all(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise AlohaError("All environments live in one batch, so they change together. Leave out `indices`.")


forward_settings(AlohaVecEnv, "env")


def export_policy(
    model: Any, env: Any = None, scenario: Scenario | None = None, calibrate: bool = True, effort: float = 1.0
) -> Any:
    """`as_policy`, followed by `scale_to_budget` if `calibrate`.

    `env` is the wrapped environment that the model was trained on, and defaults to the model's own. The model's
    `VecNormalize` and `VecFrameStack` apply either way. `scenario` is what the policy is for, if that differs from the
    one that the environment was made with.
    """
    policy = as_policy(model, env, scenario=scenario)
    return scale_to_budget(policy, effort=effort) if calibrate else policy
