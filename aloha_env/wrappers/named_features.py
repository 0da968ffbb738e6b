"""The counts that our evolved cells get, for any learner."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from aloha_env.errors import AlohaError
from aloha_env.features.frames import usual_frame
from aloha_env.features.tables import all_tables, chosen_features
from aloha_env.features.tracker import FeatureSet, Tracker
from aloha_env.support.arrays import Array
from aloha_env.wrappers.base import Stretches, Transform, inside, transforms_of
from aloha_env.wrappers.forms import wrap
from aloha_env.wrappers.specs import in_spec


class Features(Transform):
    needs_every_slot = True

    def __init__(self, env: Any, names: Sequence[str], whole_turns: bool) -> None:
        super().__init__(env)
        if any(type(inner).observations is not Transform.observations for inner in transforms_of(env)):
            raise AlohaError("features needs the raw observations. Apply it once, before others that change them.")
        self.chosen = FeatureSet(chosen_features(self.scenario, names), usual_frame(self.scenario), whole_turns)
        is_single = inside(env) is not env
        learners = np.arange(self.scenario.num_agents) == env.unwrapped.place if is_single else True
        self.base.keep_to_whole_turns(learners & whole_turns)
        tables = {name: values for own in all_tables(self.scenario) for name, values in own.items()}
        largest = np.array([max(np.abs(tables[name]).max(), 1) for name in self.chosen.names], np.float32)
        self.observation_spaces = [Box(-largest, largest)] * len(self.observation_spaces)

    @property
    def values(self) -> Array:
        """(networks, agents): what it keeps now."""
        return self._tracker.state

    def restart(self) -> None:
        self._tracker = Tracker(self.chosen, self.scenario, self.scenario.agents, ~self.base.batch.counters[:, None])
        self._tracker.state["clock"] = -self.base.batch.agents_starts

    def observations(self, observations: Array) -> Array:
        out = np.zeros((*observations.shape[:2], len(self.chosen.names)), np.float32)
        self._tracker.fill(observations, out.reshape(-1, out.shape[2]))
        return out

    def over_stretches(self, rewards: Array, stretches: Stretches) -> Array:
        self._tracker.catch_up(stretches.seen, stretches.slots, stretches.earlier_slots)
        return rewards

    def feature_names(self, inner: list[str]) -> list[str]:
        return list(self.chosen.names)


@in_spec
def features(env: Any, names: Sequence[str] | None = None, whole_turns: bool = False) -> Any:
    """Replace each observation with exact counts of what its user has observed so far.

    By default those are the ones that tell something in the scenario. `names` chooses others, and may hold "default".

    With `whole_turns` an agent may start only when a turn begins, and its counts go by turns. That lines up long
    packets where users cannot hear each other. Under carrier sense without a common clock, an idle slot counts as
    a whole turn while no user seems hidden. A policy that is made from this environment keeps to all that.
    """
    return wrap(env, Features(env, ["default"] if names is None else names, bool(whole_turns)))
