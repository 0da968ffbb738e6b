"""A slot of a whole batch, from an array of actions to arrays of results."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics import fields
from aloha_env.dynamics.slot import play_slot
from aloha_env.dynamics.state import Batch, Observation, Parameters, UserState
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.compiled import inlined, kernel, signed, unsigned

_in_range = inlined(fields.in_range)
# The planes of `Results.events` and `Results.amounts`.
ATTEMPT, DECODED, ARRIVAL, DROP, DEPARTURE = EVENTS = range(5)
POWER_SPENT, EXPECTED_SERVICE, REWARD = AMOUNTS = range(3)
_EACH_EVENT: Callable[[Array], tuple[Array, ...]] = itemgetter(*EVENTS)  # quicker than unpacking an array
_IN_INFOS: Callable[[Array], tuple[Array, ...]] = itemgetter(POWER_SPENT, EXPECTED_SERVICE)


class Results(NamedTuple):
    observations: IntArray
    """(networks, agents, fields)."""
    events: Array
    """(events, networks, agents) booleans."""
    amounts: Array
    """(amounts, networks, agents)."""

    @property
    def rewards(self) -> Array:
        return self.amounts[REWARD]

    def infos(self) -> dict[str, Any]:
        attempt, decoded, arrival, drop, departure = _EACH_EVENT(self.events)
        spent, service = _IN_INFOS(self.amounts)
        return named_infos(attempt, decoded, spent, service, arrival, drop, departure)


def named_infos(
    attempt: object, decoded: object, spent: object, service: object, arrival: object, drop: object, departure: object
) -> dict[str, Any]:
    """Of one user, or of a whole batch. The keys are in the order of the arguments."""
    return {
        "attempt": attempt,
        "decoded": decoded,
        "power_spent": spent,
        "expected_service": service,
        "arrival": arrival,
        "drop": drop,
        "departure": departure,
    }


def new_results(networks: int, agents: int, observation_width: int = fields.OBSERVATION_WIDTH) -> Results:
    observations = np.empty((networks, agents, observation_width), np.int64)
    events = np.empty((len(EVENTS), networks, agents), np.bool_)
    amounts = np.empty((len(AMOUNTS), networks, agents))
    return Results(observations, events, amounts)


def observation_shape(scenario: Scenario, networks: int) -> tuple[int, int, int]:
    return networks, scenario.num_agents, len(fields.observation_fields(scenario))


def observations_of(batch: Batch, shape: tuple[int, int, int]) -> IntArray:
    observations = np.empty(shape, np.int64)
    observe_all(batch.users, batch.parameters, observations)
    return observations


@kernel
def step_batch(batch: Batch, actions: Array, results: Results) -> int:
    """Play (networks, agents, ...) actions and return -1, or change nothing and return a bad action's flat index."""
    bad = first_bad_action(batch, actions)
    if bad >= 0:
        return bad
    flat = flattened(results)
    for n in range(unsigned(len(batch.users))):
        take_actions(batch.users[n], actions[n], batch.parameters)
        play_slot(batch, n)
        write_results(batch.users[n], flat, n * unsigned(actions.shape[1]), batch.parameters)
    return -1


@inlined
def take_actions(users: Array, actions: Array, parameters: Parameters) -> None:
    agent = unsigned(0)  # unsigned indices need no test for being negative
    for k in range(unsigned(len(users))):
        user = users[k]
        if user.is_agent:
            if user.present:
                take_action(user, actions[agent], parameters)
            agent += unsigned(1)


@inlined
def flattened(results: Results) -> Results:
    """With the networks' agents end to end."""
    observations = results.observations.reshape(-1, results.observations.shape[2])
    events = results.events.reshape(len(results.events), -1)
    return Results(observations, events, results.amounts.reshape(len(results.amounts), -1))


@inlined
def write_results(users: Array, flat: Results, first: int, parameters: Parameters) -> None:
    """Of one network's agents, from the place `first` on."""
    seen, events, amounts = flat
    i = first
    for k in range(unsigned(len(users))):
        user = users[k]
        if user.is_agent:
            observe(user, seen[i], parameters)
            events[ATTEMPT, i] = user.attempt
            events[DECODED, i] = user.decoded
            events[ARRIVAL, i] = user.arrival
            events[DROP, i] = user.drop
            events[DEPARTURE, i] = user.departure
            amounts[POWER_SPENT, i] = user.power
            amounts[EXPECTED_SERVICE, i] = user.service
            amounts[REWARD, i] = user.reward
            i += unsigned(1)


@inlined
def take_action(user: UserState, action: Array, parameters: Parameters) -> None:
    user.threshold = signed(np.ceil(action[fields.THRESHOLD]))
    user.power = action[fields.POWER]
    if parameters.chosen_band != fields.NO_COLUMN:
        user.band = min(int(action[parameters.chosen_band]), parameters.bands - 1)


@inlined
def first_bad_action(batch: Batch, actions: Array) -> int:
    """What absent agents are given does not matter."""
    if batch.parameters.chosen_band == fields.NO_COLUMN and _all_surely_fit(batch, actions):
        return -1
    for n in range(len(actions)):
        bad = first_bad_in_network(batch, actions, n)
        if bad >= 0:
            return bad
    return -1


@inlined
def first_bad_in_network(batch: Batch, actions: Array, n: int) -> int:
    agent = 0
    for user in batch.users[n]:
        if user.is_agent and user.present and not _fits(actions[n, unsigned(agent)], user, batch):
            return signed(n) * actions.shape[1] + agent
        agent += user.is_agent
    return -1


@inlined
def _fits(action: Array, user: UserState, batch: Batch) -> bool:
    parameters = batch.parameters
    fits = _in_range(action[fields.THRESHOLD], batch.catalogue.kinds[user.kind].states)
    fits &= _in_range(action[fields.POWER], parameters.peak_power)
    if parameters.chosen_band != fields.NO_COLUMN:
        fits &= _in_range(action[parameters.chosen_band], parameters.bands)
    return fits


@inlined
def _all_surely_fit(batch: Batch, actions: Array) -> bool:
    """A quick test of (threshold, power) pairs. It has no branch, so that it runs in vector instructions."""
    fewest_states = batch.catalogue.kinds[0].states
    for kind in batch.catalogue.kinds:
        fewest_states = min(fewest_states, kind.states)
    values = actions.flat
    all_fit = True
    for pair in range(unsigned(actions.size // fields.ACTION_WIDTH)):
        first = pair * unsigned(fields.ACTION_WIDTH)
        all_fit &= _in_range(values[first], fewest_states)
        all_fit &= _in_range(values[first + unsigned(fields.POWER)], batch.parameters.peak_power)
    return all_fit


@inlined
def observe(user: Observation, seen: IntArray, parameters: Parameters) -> None:
    seen[fields.QUEUE] = user.queue
    seen[fields.PREVIOUS_STATE] = user.previous_state
    seen[fields.PREVIOUS_THRESHOLD] = user.previous_threshold
    seen[fields.FEEDBACK] = user.heard
    seen[fields.STATE] = user.state
    if len(seen) == fields.OBSERVATION_WIDTH:
        return
    if parameters.observed_band != fields.NO_COLUMN:
        seen[unsigned(parameters.observed_band)] = user.band
    if parameters.observed_on_air != fields.NO_COLUMN:
        seen[unsigned(parameters.observed_on_air)] = user.on_air
    if parameters.observed_gave_up != fields.NO_COLUMN:
        seen[unsigned(parameters.observed_gave_up)] = user.gave_up
    if parameters.observed_slots_left != fields.NO_COLUMN:
        seen[unsigned(parameters.observed_slots_left)] = user.slots_left


@kernel
def observe_all(users: Array, parameters: Parameters, observations: IntArray) -> None:
    for n in range(unsigned(len(users))):
        observe_agents(users[n], parameters, observations[n])


@inlined
def observe_agents(users: Array, parameters: Parameters, observations: IntArray) -> None:
    agent = unsigned(0)
    for user in users:
        if user.is_agent:
            observe(user, observations[agent], parameters)
            agent += unsigned(1)
