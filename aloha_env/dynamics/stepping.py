"""A slot of a whole batch, from an array of actions to arrays of results."""

from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics import spaces
from aloha_env.dynamics.layout import (
    ACTION_WIDTH,
    FEEDBACK,
    OBSERVATION_WIDTH,
    POWER,
    PREVIOUS_STATE,
    PREVIOUS_THRESHOLD,
    QUEUE,
    STATE,
    THRESHOLD,
)
from aloha_env.dynamics.slot import play_slot
from aloha_env.dynamics.state import Batch, UserState
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.compiled import inlined, kernel, signed

_in_range = inlined(spaces.in_range)
# The planes of `Results.events` and `Results.amounts`.
ATTEMPT, DECODED, ARRIVAL, DROP, DEPARTURE = EVENTS = range(5)
POWER_SPENT, EXPECTED_SERVICE, REWARD = AMOUNTS = range(3)
_EACH_EVENT: Any = itemgetter(*EVENTS)  # quicker than unpacking an array
_IN_INFOS: Any = itemgetter(POWER_SPENT, EXPECTED_SERVICE)


class Results(NamedTuple):
    observations: IntArray
    """(networks, K, 5)."""
    events: Array
    """(events, networks, K) booleans."""
    amounts: Array
    """(amounts, networks, K)."""

    @property
    def rewards(self) -> Array:
        return self.amounts[REWARD]

    def infos(self) -> dict[str, Any]:
        return named_infos(*_EACH_EVENT(self.events), *_IN_INFOS(self.amounts))


def named_infos(
    attempt: object, decoded: object, arrival: object, drop: object, departure: object, spent: object, service: object
) -> dict[str, Any]:
    """Of one user, or of a whole batch."""
    return {
        "attempt": attempt,
        "decoded": decoded,
        "power_spent": spent,
        "expected_service": service,
        "arrival": arrival,
        "drop": drop,
        "departure": departure,
    }


def new_results(networks: int, users: int) -> Results:
    events, amounts = np.empty((len(EVENTS), networks, users), np.bool_), np.empty((len(AMOUNTS), networks, users))
    return Results(np.empty((networks, users, OBSERVATION_WIDTH), np.int64), events, amounts)


def observations_of(batch: Batch) -> IntArray:
    observations = np.empty((*batch.users.shape, OBSERVATION_WIDTH), np.int64)
    _observe_all(batch.users, observations)
    return observations


@kernel
def step_batch(batch: Batch, actions: Array, results: Results) -> int:
    """Play (networks, K, 2) actions and return -1, or change nothing and return a bad action's flat index."""
    bad = first_bad_action(batch, actions)
    if bad >= 0:
        return bad
    count = np.uint64(batch.users.shape[1])  # unsigned indices need no test for being negative
    given, seen = actions.reshape(-1, ACTION_WIDTH), results.observations.reshape(-1, OBSERVATION_WIDTH)
    events, amounts = results.events.reshape(len(results.events), -1), results.amounts.reshape(len(results.amounts), -1)
    for n in range(np.uint64(len(batch.users))):
        users = batch.users[n]
        for k in range(count):
            users[k].threshold, users[k].power = np.ceil(given[n * count + k, THRESHOLD]), given[n * count + k, POWER]
        play_slot(batch, signed(n))
        for k in range(count):
            user, i = users[k], n * count + k
            observe(user, seen[i])
            events[ATTEMPT, i], events[DECODED, i] = user.attempt, user.decoded
            events[ARRIVAL, i], events[DROP, i], events[DEPARTURE, i] = user.arrival, user.drop, user.departure
            amounts[POWER_SPENT, i], amounts[EXPECTED_SERVICE, i] = user.power, user.service
            amounts[REWARD, i] = user.reward
    return -1


@inlined
def first_bad_action(batch: Batch, actions: Array) -> int:
    kinds, peak_power, values = batch.catalogue.kinds, batch.network.peak_power, actions.flat
    fewest_states, all_fit = kinds[0].states, True
    for kind in kinds:
        fewest_states = min(fewest_states, kind.states)
    for i in range(np.uint64(batch.users.size)):  # without a branch, so that the compiler vectorises it
        first = i * np.uint64(ACTION_WIDTH)
        all_fit &= _in_range(values[first], fewest_states) & _in_range(values[first + np.uint64(POWER)], peak_power)
    for i in range(0 if all_fit else batch.users.size):
        n, k = divmod(i, batch.users.shape[1])
        states = kinds[batch.users[n, k].kind].states
        if not (_in_range(actions[n, k, THRESHOLD], states) & _in_range(actions[n, k, POWER], peak_power)):
            return i
    return -1


@inlined
def observe(user: UserState, seen: IntArray) -> None:
    seen[QUEUE], seen[FEEDBACK], seen[STATE] = user.queue, user.heard, user.state
    seen[PREVIOUS_STATE], seen[PREVIOUS_THRESHOLD] = user.previous_state, user.previous_threshold


@kernel
def _observe_all(users: Array, observations: IntArray) -> None:
    for n in range(np.uint64(len(users))):
        for k in range(np.uint64(users.shape[1])):
            observe(users[n, k], observations[n, k])
