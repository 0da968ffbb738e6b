"""What the Gymnasium forms share."""

import inspect
import math
import traceback
from typing import Any

import gymnasium
from gymnasium.wrappers import TimeLimit

from aloha_env.envs.parallel import AlohaParallelEnv
from aloha_env.envs.settings import forward_settings
from aloha_env.errors import AlohaError, whole_number
from aloha_env.scenarios.scenario import Scenario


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
        if type(env).__name__ not in (
            "OutermostWrapper",
            "OrderEnforcing",
            "PassiveEnvChecker",
            "TimeLimit",
            *harmless,
        ):
            raise AlohaError(
                f"{type(env).__name__} is another library's wrapper. Apply those of aloha_env before it, and leave it "
                "out for as_policy."
            )
        env = env.env
    return env


forward_settings(GymnasiumView, "network", "render_mode")
forward_settings(OutermostWrapper, "unwrapped", "render_mode")
