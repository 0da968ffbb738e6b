"""The step of a whole stack of transforms, in arrays."""

from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from aloha_env.envs.base import ArrayStep
from aloha_env.envs.vector import numeric_actions
from aloha_env.support.arrays import Array
from aloha_env.wrappers.base import Transform


def checked_actions(actions: ArrayLike, shape: tuple[int, ...], transform: Transform) -> Array:
    """As an array, with zeros for absent agents: what they are given does not matter."""
    joint = numeric_actions(actions, shape)
    if transform.base.has_absent_agents:
        joint = joint.copy()
        joint[~transform.base.present] = 0
    return joint


class Pipeline:
    """Transforms, innermost first, around a `core` that steps arrays. It calls only the methods that they override."""

    def __init__(self, core: Callable[[Array], ArrayStep], transforms: Sequence[Transform]) -> None:
        def overriding(method: str) -> list[Transform]:
            usual = getattr(Transform, method)
            return [each for each in transforms if getattr(getattr(each, method), "__func__", None) is not usual]

        self.core = core
        self.transforms = transforms
        self._base = transforms[0].base
        self._acting = overriding("actions")[::-1]
        self._observing = overriding("observations")
        self._reporting = overriding("more_infos")
        self._rewarding = [each for each in transforms if each in overriding("rewards") + self._reporting]
        self._users_own = [each for each in transforms if not type(each).__module__.startswith("aloha_env.")]

    def step(self, actions: Array) -> ArrayStep:
        """A user's own transform gets a copy of `seen`, since it may write there, and its actions are checked."""
        seen = self._base.raw_observations()
        for transform in self._acting:
            if transform in self._users_own:
                shape = (*seen.shape[:2], *transform.inner_action_shape)
                actions = checked_actions(transform.actions(actions, seen.copy()), shape, transform)
            else:
                actions = transform.actions(actions, seen)
        observations, rewards, terminations, truncations, infos = self.core(actions)
        has_restarted = "final_obs" in infos
        for transform in self._rewarding:
            own_seen = seen.copy() if transform in self._users_own else seen
            rewards = transform.rewards(rewards, own_seen, infos)
            if transform in self._reporting:
                infos |= transform.more_infos(rewards, own_seen, infos, has_restarted or self._base.has_ended)
        if has_restarted:
            infos["final_obs"] = self._observed(infos["final_obs"])
            for transform in self.transforms:
                transform.restart()
        return self._observed(observations), rewards, terminations, truncations, infos

    def _observed(self, observations: Array) -> Array:
        for transform in self._observing:
            observations = transform.observations(observations)
        return observations
