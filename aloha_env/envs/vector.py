"""The batched environment: many networks a step."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from gymnasium import Space
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_differing_spaces, batch_space
from numpy.typing import ArrayLike

from aloha_env.dynamics import fields
from aloha_env.dynamics.fields import action_fields
from aloha_env.dynamics.state import Batch
from aloha_env.dynamics.stepping import new_results
from aloha_env.envs.base import DEFAULT_MAX_CYCLES, ArrayStep, Networks, fixed
from aloha_env.errors import AlohaError, whole_number
from aloha_env.objectives import objective_of
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.support.arrays import Array
from aloha_env.version import ENVIRONMENT_VERSION


class BatchedSpaces:
    """The users' spaces, stacked for one network (`single_...`) and for the whole batch."""

    num_envs: int
    observation_spaces: list[Space[Any]]
    action_spaces: list[Space[Any]]

    @cached_property
    def single_observation_space(self) -> Space[Any]:
        return batch_differing_spaces(self.observation_spaces)

    @cached_property
    def single_action_space(self) -> Space[Any]:
        return batch_differing_spaces(self.action_spaces)

    @cached_property
    def observation_space(self) -> Space[Any]:
        return batch_space(self.single_observation_space, self.num_envs)

    @cached_property
    def action_space(self) -> Space[Any]:
        return batch_space(self.single_action_space, self.num_envs)


class AlohaVectorEnv(Networks, BatchedSpaces):
    """`num_envs` independent networks. Every array is shaped (num_envs, num_users, ...), for the agents alone.

    A family's networks differ. `infos["present"]` then tells who acted in a step, or who starts at a reset. A step's
    `infos["next_present"]` goes with the observations that it returns, and differs when an episode has ended. Absent
    agents get no reward, and their actions are ignored.

    All networks are truncated in the same step and reset within it. That step returns the new
    episode's first observations, with the old one's last in `infos["final_obs"]`.

    It is not a `gymnasium.vector.VectorEnv`, whose rewards have no axis for users, so Gymnasium's vector
    wrappers refuse it. `autoreset_mode` only borrows their word for resetting within the step.
    `wrappers.episode_statistics` stands in for their `RecordEpisodeStatistics`.

    The other arguments are those of `aloha_v0.parallel_env`.
    """

    metadata: ClassVar[dict[str, Any]] = {"name": ENVIRONMENT_VERSION, "autoreset_mode": AutoresetMode.SAME_STEP}
    num_envs = fixed("num_envs", "_num_envs")

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        *,
        snr_db: float | None = None,
        system: str | None = None,
        max_cycles: int = DEFAULT_MAX_CYCLES,
        power_price: ArrayLike | None = None,
        local_ratio: float = 0.0,
    ) -> None:
        self._num_envs = whole_number("num_envs", num_envs, 1)
        loaded = load_scenario(scenario, snr_db=snr_db, system=system)
        super().__init__(loaded, self.num_envs, max_cycles, power_price, local_ratio)
        self.num_users = loaded.num_agents
        self.observation_spaces = [fields.observation_space(loaded, user) for user in loaded.agents]
        self.action_spaces = [fields.action_space(loaded, user) for user in loaded.agents]

    @property
    def render_mode(self) -> None:
        return None

    @render_mode.setter
    def render_mode(self, mode: object) -> None:
        if mode is not None:
            raise AlohaError("A batch cannot be rendered. parallel_env with the same seed shows its network 0.")

    @property
    def unwrapped(self) -> "AlohaVectorEnv":
        return self

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start every network. Network 0 follows `parallel_env` with the same seed."""
        return self._restart(seed, options), self._presence("present")

    def step(self, actions: ArrayLike) -> ArrayStep:
        """Play one slot from (num_envs, num_users, 2) actions, or 3 with bands. A bad action changes no network."""
        _ = self.batch  # which raises before the first reset
        joint = numeric_actions(actions, self._action_shape)
        results = new_results(*self._observation_shape)
        self._advance(np.ascontiguousarray(joint, np.float32 if joint.dtype == np.float32 else np.float64), results)
        observations = results.observations
        infos = self._infos_of(results) | self._presence("present")
        terminations = np.zeros(self._shape, np.bool_)
        truncations = np.zeros(self._shape, np.bool_)
        if self._cycles >= self._max_cycles:
            if objective_of(self.scenario).keeps_ages:
                infos["final_ages"] = self.ages()
            if objective_of(self.scenario).keeps_waits:
                infos["final_waits"] = self.waits()
            infos["final_obs"] = observations
            observations = self._restart(None)
            truncations = ~truncations
        infos |= self._presence("next_present")
        return observations, results.rewards, terminations, truncations, infos

    def _presence(self, key: str) -> dict[str, Array]:
        """The infos of a fixed network leave it out, since all are always there."""
        return {} if self._scenario.has_fixed_users else {key: self.present}

    def _adopt(self, batch: Batch) -> None:
        super()._adopt(batch)
        self._action_shape = (*self._shape, len(action_fields(self.scenario)))

    def state(self) -> Array:
        """(num_envs, ...): each network's global state."""
        return self.raw_observations().astype(np.float32).reshape(self.num_envs, -1)

    def close(self) -> None:
        """There is nothing to release."""


def numeric_actions(actions: ArrayLike, shape: tuple[int, ...]) -> Array:
    """`actions` as an array, once it holds numbers in `shape`."""
    try:
        joint = np.asarray(actions)
    except (ValueError, TypeError, RuntimeError) as error:
        if needs_detaching := fields.tensor_error("The batch of actions", actions):
            raise needs_detaching from error
        raise AlohaError(f"The actions must make an array of shape {shape}, but differ in length.") from error
    if joint.shape != shape or joint.dtype.kind not in "biuf":
        raise AlohaError(f"The actions must be numbers in shape {shape}, not {joint.dtype} in shape {joint.shape}.")
    return joint
