"""The relaxed bound: users share the slots only on average."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar

from aloha_env.policies.paper.queue_mdp import Chances, QueueMDP, Solution
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User
from aloha_env.support import progress


def relaxed_mdp(scenario: Scenario, user: User) -> QueueMDP:
    """A user who is always decoded. Its phase is H_prev."""
    transitions = user.channel.transitions
    previous, state = np.nonzero(transitions)
    chances = Chances(previous, state, transitions[previous, state], np.ones(len(state)), user.channel.gains[state])
    return QueueMDP(scenario, user, sparse.csr_array(transitions), chances, np.arange(len(transitions)))


@lru_cache(maxsize=32)
def relaxed_bound(scenario: Scenario) -> float:
    """Let each user have the channel to itself, at a price ν a slot and ξ a unit of power.

    With θ at or below its least average cost, (Σ(θ − ξ·P0) − ν) / K is a bound for any prices, and this returns the
    best one found. With capture several users can share a slot, so ν is 0.
    """
    counts = np.bincount(scenario.kind_of_user)
    groups = [(relaxed_mdp(scenario, k), n) for k, n in zip(scenario.kinds, counts, strict=True) if k.arrival_rate > 0]
    latest: dict[QueueMDP, Solution] = {}

    @lru_cache
    def bound_at(slot_price: float) -> float:
        """Concave in ν, and a valid bound at every ν."""
        total = -slot_price
        for mdp, count in groups:
            best = latest[mdp] = mdp.solve_on_budget(slot_price, tolerance=1e-5, start=latest.get(mdp))
            total += count * (mdp.certified_cost(best, slot_price) - best.multiplier * scenario.power_budget)
        return float(total / scenario.num_users)

    with progress.task("Computing the lower bound"):
        free = max(bound_at(0.0), 0.0)
        airtime = sum(count * latest[mdp].airtime for mdp, count in groups)
        if scenario.capture_margin is not None or airtime <= 1 + 1e-9:
            return free
        high = 0.25
        while bound_at(high) > bound_at(high / 2):
            high *= 2
        found = minimize_scalar(lambda nu: -bound_at(float(nu)), bounds=(0, high), options={"xatol": 1e-5 * high})
        return max(free, -float(found.fun))
