"""Step 8 of a slot: from the costs that the objective sets, to each user's reward."""

from collections.abc import Callable, Sequence

from aloha_env.dynamics.rings import add_newest, take_oldest
from aloha_env.dynamics.state import FRESH, Batch
from aloha_env.objectives import OBJECTIVES
from aloha_env.objectives.base import Objective
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel, unsigned


def _switch(objectives: Sequence[Objective]) -> Callable[[int, Array, Array], None]:
    """`set_costs`, with an objective's position as its first argument."""
    own = inlined(objectives[0].set_costs)
    if len(objectives) == 1:
        return inlined(lambda position, users, states: own(users, states))
    later = _switch(objectives[1:])

    def set_costs(position: int, users: Array, states: Array) -> None:
        if position == 0:
            own(users, states)
        else:
            later(position - 1, users, states)

    return inlined(set_costs)


COMPILED_OBJECTIVES = tuple(OBJECTIVES.values())
_set_costs = _switch(COMPILED_OBJECTIVES)


@inlined
def reward(batch: Batch, index: int) -> None:
    """A reward is minus the team's cost, blended with the share `local_ratio` of the user's own."""
    parameters = batch.parameters
    users = batch.users[index]
    states = batch.reward_states[index]
    _set_costs(parameters.objective, users, states)

    present = 0
    all_costs = 0.0
    for k in range(unsigned(len(users))):
        user = users[k]
        if user.present:
            user.cost += batch.prices[k] * user.power
            present += 1
            all_costs += user.cost
    team_cost = (1.0 - parameters.local_ratio) * all_costs / (1 if parameters.costs_add_up else present)
    for user in users:
        user.reward = 0.0 - team_cost - parameters.local_ratio * user.cost if user.present else 0.0

    if parameters.keeps_ages:
        grow_older(batch, index)


@inlined
def grow_older(batch: Batch, index: int) -> None:
    own = (batch.users[index], batch.reward_states[index], batch.arrival_slots[index])
    _grow_older(*own, batch.catalogue.kinds, batch.parameters.packet_slots)


@kernel
def _grow_older(users: Array, states: Array, rings: Array, kinds: Array, packet_slots: int) -> None:
    for k, user in enumerate(users):
        if not user.present:
            continue
        state = states[k]
        remaining = user.queue_before - user.departure
        if user.departure:
            arrival = take_oldest(rings[k], state, remaining)
            state.age = packet_slots - 1 if kinds[user.kind].supply == FRESH else state.slots - arrival
        for waiting in range(remaining, user.queue):
            add_newest(rings[k], state, waiting, state.slots)
        state.age += 1
        state.slots += 1
