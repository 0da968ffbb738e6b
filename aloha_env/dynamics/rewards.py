"""Step 8 of a slot: from the costs that the objective sets, to each user's reward."""

from collections.abc import Callable, Sequence

from aloha_env.dynamics.own_code import call_own_code
from aloha_env.dynamics.records import age_of, changes_record, record_slot, wait_of
from aloha_env.dynamics.state import Batch
from aloha_env.objectives import BUILT_IN
from aloha_env.objectives.base import Objective
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, unsigned


def _switch(objectives: Sequence[Objective]) -> Callable[[int, Array, Array], None]:
    """`set_costs`, with an objective's position as its first argument."""
    own = inlined(objectives[0].set_costs)
    if len(objectives) == 1:
        return inlined(lambda position, users, records: own(users, records))
    later = _switch(objectives[1:])

    def set_costs(position: int, users: Array, records: Array) -> None:
        if position == 0:
            own(users, records)
        else:
            later(position - 1, users, records)

    return inlined(set_costs)


_set_costs = _switch(BUILT_IN)


@inlined
def reward(batch: Batch, index: int) -> None:
    """A reward is minus the team's cost, blended with the share `local_ratio` of the user's own."""
    parameters = batch.parameters
    users = batch.users[index]
    records = batch.records[index]
    if parameters.own_costs:
        call_own_code(parameters.own_costs, users[0], records[0], len(users))
    else:
        _set_costs(parameters.objective, users, records)

    all_costs = 0.0
    for k in range(unsigned(len(users))):
        user = users[k]
        if user.present:
            user.cost += batch.prices[k] * user.power
            all_costs += user.cost
    team_cost = (1.0 - parameters.local_ratio) * all_costs / (1 if parameters.costs_add_up else users[-1].rank)
    for user in users:
        user.reward = 0.0 - team_cost - parameters.local_ratio * user.cost if user.present else 0.0


@inlined
def note_for_reward(keeps_records: bool, batch: Batch, index: int, k: int) -> None:
    """After step 7 of user `k`."""
    if keeps_records:
        user = batch.users[index, k]
        record = batch.records[index, k]
        now = batch.clocks[index]
        record.wait = wait_of(record, now)
        record.age = age_of(record, now)
        if changes_record(user):
            record_slot(record, batch.arrival_slots[index, k], user, now)
