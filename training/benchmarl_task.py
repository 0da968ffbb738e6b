"""The batched environment for TorchRL, and as a BenchMARL task."""

from collections.abc import Callable
from typing import Any

from aloha_env import aloha_v0, wrappers
from aloha_env.dynamics.fields import agent_names
from aloha_env.envs.base import Default
from aloha_env.errors import AlohaError, MissingExtraError
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.wrappers.forms import waiting_mask
from aloha_env.wrappers.presets import split_settings

try:
    import torch
    from benchmarl.environments.common import TaskClass
    from tensordict import TensorDict
    from torchrl.data import Categorical, Composite, Unbounded
    from torchrl.envs import EnvBase
except ModuleNotFoundError as error:
    raise MissingExtraError("The BenchMARL task", "benchmarl") from error

GROUP = "user"
_MAX_STEPS = Default(2000)


class AlohaTorchEnv(EnvBase):
    """A `vector_env` with `Discrete` actions as one TorchRL environment, whose batch is its networks.

    In a family, an absent agent sees zeros, which no real agent does, and its `action_mask` leaves it one action. That
    keeps it out of a policy gradient, and a `priority_weight` of 0 keeps it out of the losses of IQL and SAC. The team
    values of VDN and QMIX, and PPO's critic, still learn a value for those zeros. The mask also leaves one action to
    an agent who may not start.
    """

    def __init__(self, env: Any, seed: int | None = None, device: Any = "cpu") -> None:
        if not hasattr(env, "num_users") or not hasattr(env.action_spaces[0], "n"):
            raise AlohaError("AlohaTorchEnv needs a vector_env with Discrete actions, such as ready_to_learn gives.")
        super().__init__(device=device, batch_size=(env.num_envs,))
        self.networks = env
        self._seed = seed
        self._first = None
        batch = (env.num_envs,)
        team = (env.num_envs, env.num_users)

        def per_user(**specs: Any) -> Any:
            return Composite({GROUP: Composite(specs, shape=team)}, shape=batch)

        self.observation_spec = per_user(observation=Unbounded((*team, *env.observation_spaces[0].shape)))
        self._masks = not (env.scenario.has_fixed_users and env.scenario.is_slotted)
        if self._masks:
            choices = int(env.action_spaces[0].n)
            self.observation_spec[GROUP, "action_mask"] = Categorical(2, (*team, choices), dtype=torch.bool)
            self.observation_spec["priority_weight"] = Unbounded(team)
        self.observation_spec["state"] = Unbounded((*batch, *env.state_space.shape))
        self.full_action_spec = per_user(action=Categorical(int(env.action_spaces[0].n), team))
        self.full_reward_spec = per_user(reward=Unbounded((*team, 1)))
        flags = {key: Categorical(2, (*batch, 1), dtype=torch.bool) for key in ("done", "terminated", "truncated")}
        self.full_done_spec = Composite(flags, shape=batch)

    @property
    def numpy_env(self) -> Any:
        """As the JAX form names it, for `feature_names`."""
        return self.networks

    def _set_seed(self, seed: int | None) -> None:
        self._seed = seed

    def _packed(self, observations: Any, state: Any, ended: bool, present: Any, **more: Any) -> Any:
        users = {key: torch.from_numpy(value).float() for key, value in {"observation": observations, **more}.items()}
        flags = {"done": ended, "terminated": False, "truncated": ended}
        content = {key: torch.full((*self.batch_size, 1), value) for key, value in flags.items()}
        content["state"] = torch.from_numpy(state).float()
        if present is not None:
            is_present = torch.from_numpy(present)[..., None]
            users["observation"] = users["observation"] * is_present
            users["action_mask"] = torch.from_numpy(self._action_masks(present, ended))
            content["priority_weight"] = is_present[..., 0].float()
        content[GROUP] = TensorDict(users, observations.shape[:2])
        return TensorDict(content, self.batch_size, device=self.device)

    def _action_masks(self, present: Any, ended: bool) -> Any:
        """After an episode's last step the networks have started again, so its users' own masks are gone."""
        if ended:
            return present[..., None] | waiting_mask(self.networks.action_spaces[0])
        return self.networks.action_masks()

    def _reset(self, tensordict: Any = None, **_: Any) -> Any:
        """All networks end together, and the step in which they did has reset them already."""
        fresh = self._first is None or self._seed is not None
        observations = self.networks.reset(seed=self._seed)[0] if fresh else self._first
        self._seed = self._first = None
        present = self.networks.present if self._masks else None
        return self._packed(observations, self.networks.state(), False, present)

    def _step(self, tensordict: Any) -> Any:
        observations, rewards, _, _, infos = self.networks.step(tensordict[GROUP, "action"].cpu().numpy())
        ended = "final_obs" in infos
        state = self.networks.state()
        self._first = observations if ended else None
        if ended:
            observations = infos["final_obs"]
            state = observations.reshape(state.shape) if observations.size == state.size else state
        present = infos.get("present", self.networks.present) if self._masks else None
        return self._packed(observations, state, ended, present, reward=rewards[..., None])


def _of_group(env: Any, key: str) -> Any:
    own = env.full_observation_spec_unbatched[GROUP]
    return Composite({GROUP: Composite({key: own[key].clone()}, shape=own.shape)})


class AlohaTask(TaskClass):
    """A scenario behind `wrappers.ready_to_learn`. Each argument goes to that, or else to `vector_env`.

    Episodes start with empty queues, and last `max_steps` slots: by default
    2,000, or the length of a family's runs.
    """

    def __init__(self, scenario: ScenarioLike = DEFAULT_SCENARIO, max_steps: int = _MAX_STEPS, **settings: Any) -> None:
        self.scenario = load_scenario(scenario)
        max_steps = int(getattr(self.scenario, "slots", max_steps)) if max_steps is _MAX_STEPS else max_steps
        super().__init__(self.scenario.name.replace("-", "_"), {"max_steps": max_steps, **settings})
        self.make_env(1)  # so that bad settings fail here

    def make_env(self, num_envs: int = 1) -> Any:
        preset, settings = split_settings(self.config)
        env = aloha_v0.vector_env(num_envs, self.scenario, max_cycles=settings.pop("max_steps"), **settings)
        return wrappers.ready_to_learn(env, **preset)

    def get_env_fun(self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any) -> Callable[[], Any]:
        return lambda: AlohaTorchEnv(self.make_env(num_envs), seed, device)

    def supports_continuous_actions(self) -> bool:
        return False

    def supports_discrete_actions(self) -> bool:
        return True

    def max_steps(self, env: Any) -> int:
        return self.config["max_steps"]

    def has_render(self, env: Any) -> bool:
        return False

    def group_map(self, env: Any) -> dict[str, list[str]]:
        return {GROUP: agent_names(self.scenario)}

    def observation_spec(self, env: Any) -> Any:
        return _of_group(env, "observation")

    def state_spec(self, env: Any) -> Any:
        return Composite({"state": env.full_observation_spec_unbatched["state"].clone()})

    def action_spec(self, env: Any) -> Any:
        return env.full_action_spec_unbatched.clone()

    def info_spec(self, env: Any) -> None:
        return None

    def action_mask_spec(self, env: Any) -> Any:
        return _of_group(env, "action_mask") if (GROUP, "action_mask") in env.observation_spec.keys(True) else None

    @staticmethod
    def env_name() -> str:
        return "aloha"
