"""Tables from a policy's answers to every observation."""

import math

import numpy as np

from aloha_env.agents.interface import Policy
from aloha_env.agents.sharing import of_all_users
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.agents.tables.table import Table, check_entries, compact_table, require_table_fields
from aloha_env.dynamics.spaces import action_error, all_observations, observation_sizes
from aloha_env.errors import AlohaError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array


def memoryless_table(threshold: Array, power: Array, probability: Array) -> Table:
    """A compact table from arrays shaped (J, J + 1, 3, N + 1, J, choices), like `all_observations`."""
    arrays = np.broadcast_arrays(threshold, power, probability)
    pasts = arrays[0].shape[:3]
    return compact_table(np.arange(math.prod(pasts)).reshape(1, *pasts), *(a.reshape(-1, *a.shape[3:]) for a in arrays))


def tabulate(policy: Policy, scenario: Scenario) -> TablePolicy:
    """Ask a policy about every observation once, so that it can run in the table simulator.

    This is right only for a policy with no memory and no randomness. Its answers are checked in
    a second pass in reverse order, which catches most policies that have either.
    """
    require_table_fields(scenario)
    tables: dict[bytes, Table] = {}
    keys = []
    for user in scenario.agents:
        check_entries(math.prod(observation_sizes(scenario, user)))
        agent = policy(*scenario.told(user))
        grid = all_observations(scenario, user)
        answers = [np.array(agent.act(seen)) for seen in grid.reshape(-1, grid.shape[-1]).copy()]
        for answer in answers:
            if error := action_error(scenario, user, answer):
                raise error
        again = [np.array(agent.act(seen)) for seen in grid.reshape(-1, grid.shape[-1])[::-1].copy()]
        if not np.array_equal(answers, again[::-1]):
            raise AlohaError("The policy has memory or randomness, so it cannot be tabulated. Evaluate it as it is.")
        actions = np.array(answers, np.float64).reshape(*grid.shape[:-1], 1, 2)
        threshold = np.ceil(actions[..., 0]).clip(0, grid.shape[0]).astype(int)
        keys.append(actions.tobytes())
        tables[keys[-1]] = memoryless_table(threshold, actions[..., 1].clip(0, scenario.peak_power), np.ones(1))
    table_of_agent = np.array([list(tables).index(key) for key in keys])
    return TablePolicy(scenario, list(tables.values()), of_all_users(scenario, table_of_agent))
