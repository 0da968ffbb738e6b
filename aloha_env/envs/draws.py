"""A family's draws for a learner that has a fixed number of rows."""

from collections.abc import Sequence

import numpy as np

from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array


def typical_total(scenario: Scenario, networks: int) -> int:
    """A number of agents that so many draws can have, and that is close to their mean."""
    sizes = np.array([network.num_agents for network in scenario.networks(np.arange(max(networks, 512)))])
    totals = np.random.default_rng(0).choice(sizes, (64, networks)).sum(axis=1)
    return int(totals[np.abs(totals - networks * sizes.mean()).argmin()])


def with_total(scenario: Scenario, counters: Array, total: int | None) -> Sequence[Scenario]:
    """The networks of these streams. Some are drawn again, until they have `total` agents if that is given."""
    networks = list(scenario.networks(counters))
    if total is None:
        return networks
    random = np.random.default_rng(counters)
    excess = sum(network.num_agents for network in networks) - total
    while excess:
        place = random.integers(len(networks))
        (other,) = scenario.networks(random.integers(2**63, size=1))
        changed = excess + other.num_agents - networks[place].num_agents
        if abs(changed) <= abs(excess) or random.random() < 0.01:  # a step away leads out of dead ends
            networks[place] = other
            excess = changed
    return networks
