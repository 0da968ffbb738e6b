"""Networks that reset and step from explicit actions.

A network's state is its users' observations, (K, 5), their traffic's states, and its random counter. Each user
takes one 64-bit draw a slot: the high half moves its channel, and the low half decides its queue.
"""

from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics import arrivals, slot, spaces
from aloha_env.dynamics.layout import (
    ARRIVAL,
    ARRIVAL_LIMIT,
    ATTEMPT,
    BUFFER_SIZE,
    CAPTURE_MARGIN,
    DECODED,
    DEPARTURE,
    DOMINANT,
    DROP,
    EXPECTED_SERVICE,
    FEEDBACK,
    FIRST_ROW,
    IDLE,
    NUM_STATES,
    PEAK_POWER,
    POWER_SPENT,
    PREVIOUS_STATE,
    PREVIOUS_THRESHOLD,
    QUEUE,
    REWARD,
    SERVICE_SCALE,
    STATE,
)
from aloha_env.dynamics.scenario_arrays import compile_scenario
from aloha_env.dynamics.streams import INCREMENT, high_half, low_half, scramble, side_draws, start_counters
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.compiled import inlined, kernel

in_range = inlined(spaces.in_range)


class NetworkState(NamedTuple):
    observations: IntArray
    """(networks, K, 5)."""
    counters: Array
    """(networks,) uint64."""
    traffic_states: Array
    """(networks, K) float64."""


def start_networks(scenario: Scenario, networks: int, seed: int | None) -> NetworkState:
    check_batch(scenario, networks)
    shape = (networks, scenario.num_users)
    state = NetworkState(np.empty((*shape, 5), np.int64), start_counters(seed, networks), np.empty(shape))
    reset_networks(*state, *compile_scenario(scenario))
    return state


def check_batch(scenario: Scenario, networks: int) -> None:
    users = networks * scenario.num_users
    limits.require("users in one batch", users, limits.BATCHED_USERS, "Use fewer networks or runs.")


@kernel
def reset_networks(
    state: Array,
    counters: Array,
    traffic_states: Array,
    users: Array,
    constants: Array,
    gains: Array,
    guide: Array,
    cumulative: Array,
    traffic: Array,
) -> None:
    for network in range(len(state)):
        for user in range(len(users)):
            counters[network] += INCREMENT
            bits = scramble(counters[network])
            states, first = users[user, NUM_STATES], users[user, FIRST_ROW]
            before = np.int64(slot.next_state(first + states, high_half(bits), guide, cumulative))
            state[network, user, QUEUE] = constants[BUFFER_SIZE] * traffic[user].keeps_full
            state[network, user, PREVIOUS_STATE] = before - first
            state[network, user, PREVIOUS_THRESHOLD] = states
            state[network, user, FEEDBACK] = IDLE
            state[network, user, STATE] = slot.next_state(before, low_half(bits), guide, cumulative) - first
            traffic_states[network, user] = arrivals.first_state(traffic[user], side_draws(bits)[0])


@inlined
def at(row: Any, width: int, column: Any) -> Any:
    """An index into a flat array. Unsigned, so that Numba need not test it for being negative."""
    return np.uint64(row) * np.uint64(width) + np.uint64(column)


@inlined
def take_actions(
    network: int, state: Array, actions: Array, prices: Array, events: Array, amounts: Array, model: Any, general: bool
) -> tuple[int, int, float, float]:
    """The first half of a slot: the number of attempts, the last sender, their received power, and the users' costs."""
    users, constants, gains = model[:3]
    count, plane = len(prices), len(state) // 5
    dominant, peak_power = constants[DOMINANT] != 0.0, constants[PEAK_POWER]
    interferes = general or constants[CAPTURE_MARGIN] != 0.0
    attempt_count, sender, all_received, all_costs = 0, 0, 0.0, 0.0
    for k in range(count):
        i = network * count + k
        queue, channel_state = state[at(i, 5, QUEUE)], state[at(i, 5, STATE)]
        threshold = min(np.int64(np.ceil(actions[at(i, 2, 0)])), users[at(k, 3, NUM_STATES)])
        power = slot.clipped_power(actions[at(i, 2, 1)], peak_power)
        attempt = slot.attempts(channel_state, threshold, queue, power, dominant)
        spent = power * attempt
        attempt_count, sender = attempt_count + attempt, k if attempt else sender
        if interferes:
            all_received += spent * gains[np.uint64(users[at(k, 3, FIRST_ROW)] + channel_state)]
        all_costs += slot.cost(queue, spent, prices[np.uint64(k)])
        state[at(i, 5, PREVIOUS_STATE)] = channel_state
        state[at(i, 5, PREVIOUS_THRESHOLD)] = threshold
        events[at(ATTEMPT, plane, i)] = attempt
        amounts[at(POWER_SPENT, plane, i)] = spent
    return attempt_count, sender, all_received, all_costs


@inlined
def decode(
    i: int, k: int, heard: int, all_received: float, state: Array, events: Array, amounts: Array, model: Any
) -> float:
    """In the paper's model: enter whether a user gets through, and return its departure probability."""
    users, constants, gains = model[:3]
    plane, row = len(state) // 5, np.uint64(users[at(k, 3, FIRST_ROW)] + state[at(i, 5, STATE)])
    received, service = amounts[at(POWER_SPENT, plane, i)] * gains[row], 0.0
    if events[at(ATTEMPT, plane, i)] and slot.is_decoded(heard, received, all_received, constants[CAPTURE_MARGIN]):
        service = slot.service(state[at(i, 5, QUEUE)], received, constants[SERVICE_SCALE])
        events[at(DECODED, plane, i)], amounts[at(EXPECTED_SERVICE, plane, i)] = True, service
    return service


@inlined
def _write_queue(i: int, outcome: tuple[int, bool, bool, bool], state: Array, events: Array) -> None:
    plane = len(state) // 5
    (
        state[at(i, 5, QUEUE)],
        events[at(ARRIVAL, plane, i)],
        events[at(DROP, plane, i)],
        events[at(DEPARTURE, plane, i)],
    ) = outcome


@inlined
def move_users(
    network: int,
    world: Any,
    prices: Array,
    local_ratio: float,
    events: Array,
    amounts: Array,
    model: Any,
    general: bool,
    so_far: tuple[int, float, float, float],
    draw: Any,
    source: Any,
) -> None:
    """The second half of a slot: rewards, channels, queues and feedback.

    `so_far` is the number of attempts, their received power, the users' costs, and the largest departure probability.
    `draw(source, k)` gives user k's 64 bits.
    """
    state, _, traffic_states = world
    users, constants, gains, guide, cumulative, traffic = model
    attempt_count, all_received, all_costs, most_service = so_far
    count, plane, buffer_size = len(prices), len(state) // 5, np.int64(constants[BUFFER_SIZE])
    heard, team_reward = slot.feedback(attempt_count), 0.0 - (1.0 - local_ratio) * all_costs / count
    for k in range(count):
        i = network * count + k
        queue, first = state[at(i, 5, QUEUE)], users[at(k, 3, FIRST_ROW)]
        row, spent = np.uint64(first + state[at(i, 5, STATE)]), amounts[at(POWER_SPENT, plane, i)]
        own_cost = local_ratio * slot.cost(queue, spent, prices[np.uint64(k)]) if local_ratio else 0.0
        amounts[at(REWARD, plane, i)] = team_reward - own_cost
        bits, arrival_limit = draw(source, k), np.uint64(users[at(k, 3, ARRIVAL_LIMIT)])
        state[at(i, 5, STATE)] = slot.next_state(row, high_half(bits), guide, cumulative) - first
        if general:
            attempt, received = events[at(ATTEMPT, plane, i)], spent * gains[row]
            decoded, service, heard, traffic_states[i], outcome = slot.general_outcome(
                attempt, received, queue, attempt_count, all_received, bits, traffic[k], traffic_states[i], constants
            )
            _write_queue(i, outcome, state, events)
            events[at(DECODED, plane, i)], amounts[at(EXPECTED_SERVICE, plane, i)] = decoded, service
        elif low_half(bits) < slot.event_limit(arrival_limit, most_service):
            service = amounts[at(EXPECTED_SERVICE, plane, i)]
            _write_queue(i, slot.queue_event(queue, buffer_size, low_half(bits), arrival_limit, service), state, events)
        state[at(i, 5, FEEDBACK)] = heard


@inlined
def _draw_after(counter: Any, k: int) -> Any:
    return scramble(counter + np.uint64(k + 1) * INCREMENT)


@inlined
def step_network(
    network: int,
    world: Any,
    actions: Array,
    prices: Array,
    local_ratio: float,
    events: Array,
    amounts: Array,
    model: Any,
    general: bool,
) -> None:
    """Play one slot in place. Rare outputs are only ever set, so `events` and `amounts` must come in as zeros.

    `world` and `model` are a `NetworkState` and `ScenarioArrays`. All arrays but `cumulative` are flat, which saves
    index arithmetic: `actions` from (networks, K, 2), `events` from (5, networks, K), `amounts` from (3, networks, K).
    Unless `general`, the scenario must be of the paper's model, and a constant False compiles to a shorter loop.
    """
    state, counters, count = world[0], world[1], len(prices)
    attempt_count, sender, all_received, all_costs = take_actions(
        network, state, actions, prices, events, amounts, model, general
    )
    heard, most_service = slot.feedback(attempt_count), 0.0
    if not general and (attempt_count == 1 or model[1][CAPTURE_MARGIN] != 0.0):
        for k in range(sender if attempt_count == 1 else 0, sender + 1):
            service = decode(network * count + k, k, heard, all_received, state, events, amounts, model)
            most_service = max(most_service, service)
    so_far, counter = (attempt_count, all_received, all_costs, most_service), counters[np.uint64(network)]
    move_users(network, world, prices, local_ratio, events, amounts, model, general, so_far, _draw_after, counter)
    counters[np.uint64(network)] = counter + np.uint64(count) * INCREMENT


@inlined
def begin_slot(actions: Array, events: Array, amounts: Array, model: Any) -> int:
    """Clear the rare outputs and return -1, or return a bad action's index."""
    users, constants = model[:2]
    count, fewest_states, peak_power, all_fit = len(users) // 3, users[NUM_STATES], constants[PEAK_POWER], True
    for k in range(count):
        fewest_states = min(fewest_states, users[at(k, 3, NUM_STATES)])
    for i in range(len(actions) // 2):  # without a branch, so that the compiler vectorises it
        all_fit &= in_range(actions[at(i, 2, 0)], fewest_states) & in_range(actions[at(i, 2, 1)], peak_power)
    for i in range(0 if all_fit else len(actions) // 2):
        states = users[at(i % count, 3, NUM_STATES)]
        if not (in_range(actions[at(i, 2, 0)], states) & in_range(actions[at(i, 2, 1)], peak_power)):
            return i
    for i in range(np.uint64(len(events))):
        events[i] = False
    for i in range(np.uint64(len(actions) // 2)):
        amounts[at(EXPECTED_SERVICE, len(actions) // 2, i)] = 0.0
    return -1


@inlined
def _step_all(
    world: Any,
    actions: Array,
    prices: Array,
    local_ratio: float,
    events: Array,
    amounts: Array,
    model: Any,
    general: bool,
) -> int:
    bad = begin_slot(actions, events, amounts, model)
    for network in range(len(world[1]) if bad < 0 else 0):
        step_network(network, world, actions, prices, local_ratio, events, amounts, model, general)
    return bad


@kernel
def step_networks(
    world: Any, actions: Array, prices: Array, local_ratio: float, events: Array, amounts: Array, model: Any
) -> int:
    """For the paper's model: step every network and return -1, or change nothing and return a bad action's index."""
    return _step_all(world, actions, prices, local_ratio, events, amounts, model, False)


@kernel
def step_general_networks(
    world: Any, actions: Array, prices: Array, local_ratio: float, events: Array, amounts: Array, model: Any
) -> int:
    """The same for any scenario."""
    return _step_all(world, actions, prices, local_ratio, events, amounts, model, True)


def flat_world(state: NetworkState) -> tuple[Array, ...]:
    """Views for `step_network`. Numba reads a plain tuple faster than a named one."""
    return tuple(part.reshape(-1) for part in state)


def flat_model(scenario: Scenario) -> tuple[Array, ...]:
    users, *rest = compile_scenario(scenario)
    return users.ravel(), *rest
