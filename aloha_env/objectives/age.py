"""The age of information."""

from aloha_env.objectives.base import ColdStarts, Limits, Objective, Outcome
from aloha_env.objectives.bound import Bound
from aloha_env.objectives.totals import Totals
from aloha_env.support.arrays import Array, FloatArray


class Age(Objective):
    name = "age"
    label = "mean age"
    unit = "slots"
    has_known_optimum = True
    needs_traffic_from_all = True
    keeps_ages = True
    wants_regular_service = True
    axis_scale = "log"  # it is huge until every user is heard from

    def by_run(self, totals: Totals) -> FloatArray:
        return totals.mean(totals.age) / totals.slots

    @staticmethod
    def set_costs(users: Array, states: Array) -> None:
        for k, user in enumerate(users):
            user.cost = states[k].age

    def bound(self, limits: Limits) -> Bound:
        """A user is youngest if its deliveries are evenly spaced."""
        rates = limits.evenest_rates()
        return Bound(float((1 / rates.of_users + 1).mean() / 2), rates.method)

    def yardstick(self, networks: ColdStarts) -> FloatArray:
        return networks.ages_in_turns()

    def dense_reward(self, outcome: Outcome) -> Array:
        """A delivery earns the age that it removes, over the mean age. Absent users have an age of 0."""
        before, after, agents = outcome.ages
        mean_age = before.mean(axis=1, keepdims=True, where=before > 0)
        gains = (before > 0) * (before + 1 - after) / mean_age
        return outcome.shared_out(gains, agents)
