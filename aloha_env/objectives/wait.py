"""How long users have gone without being served."""

import numpy as np

from aloha_env.objectives.base import Objective, Outcome
from aloha_env.objectives.totals import Totals
from aloha_env.support.arrays import Array, FloatArray


class Wait(Objective):
    """Averaged over the slots in which a user waits. So one long stall weighs more than many short ones."""

    name = "wait"
    label = "mean wait"
    unit = "slots"
    metric = "mean_wait_slots"
    keeps_waits = True
    wants_regular_service = True
    axis_scale = "log"  # it is huge until every user is served

    def by_run(self, totals: Totals) -> FloatArray:
        """1 is the least that a wait can be, and is that of a run without packets."""
        return np.maximum(totals.wait.sum(axis=1) / np.maximum(totals.backlogged.sum(axis=1), 1), 1.0)

    @staticmethod
    def set_costs(users: Array, states: Array) -> None:
        for k, user in enumerate(users):
            user.cost = states[k].wait

    def dense_reward(self, outcome: Outcome) -> Array:
        """A delivery earns the wait that it ends, over the mean wait."""
        return outcome.by_need(outcome.waits[0])
