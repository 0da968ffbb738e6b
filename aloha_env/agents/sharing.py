"""Which users act alike, and how a policy carries over to another number of them."""

import numpy as np

from aloha_env.errors import NotApplicableError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, IntArray


def require_same_users(made_for: Scenario, scenario: Scenario) -> None:
    if scenario.num_users != made_for.num_users:
        raise NotApplicableError(
            f"The policy is for the {made_for.num_users} users of {made_for}, but {scenario.name} has "
            f"{scenario.num_users}."
        )


def donors(made_for: Scenario, scenario: Scenario, behaviour: IntArray) -> IntArray:
    """(K,): for each user of `scenario`, the user of `made_for` whose part it takes.

    Users of `made_for` act alike if they have the same value in `behaviour`.
    """
    if scenario.num_users == made_for.num_users:
        return np.arange(scenario.num_users)
    chosen = []
    for kind in scenario.kinds:
        same_channel = np.array([user.channel == kind.channel for user in made_for.kinds])
        same_kind = np.array([user == kind for user in made_for.kinds])
        closest = same_kind if same_kind.any() else same_channel if same_channel.any() else ~same_channel
        alike = np.flatnonzero(closest[made_for.kind_of_user])
        if len(set(behaviour[alike].tolist())) > 1:
            raise NotApplicableError(
                f"The policy tells the {made_for.num_users} users of {made_for} apart, but {scenario.name} has "
                f"{scenario.num_users}. Only a policy that equal users share runs with another number of them."
            )
        chosen.append(alike[0])
    return np.array(chosen)[scenario.kind_of_user]


def labels(*columns: Array) -> IntArray:
    """(K,): a number from 0 for each distinct combination of the users' values."""
    return np.unique(np.stack(columns, axis=1), axis=0, return_inverse=True)[1].ravel()
