"""Kernels that reset and step networks from explicit actions.

A network's state is its users' observations, (K, 5), and its random counter. Each user takes one
64-bit draw a slot: the high half moves its channel, and the low half decides its queue.
"""

import math
from typing import Any

import numpy as np

from aloha_env import slot
from aloha_env.arrays import FEEDBACK, IDLE, PREVIOUS_STATE, PREVIOUS_THRESHOLD, QUEUE, STATE, Array
from aloha_env.compiled import inlined, kernel
from aloha_env.model import (
    ARRIVAL_LIMIT,
    BUFFER_SIZE,
    CAPTURE_MARGIN,
    DOMINANT,
    FIRST_ROW,
    NUM_STATES,
    PEAK_POWER,
    SERVICE_SCALE,
)
from aloha_env.streams import INCREMENT, high_half, low_half, scramble

# The planes of a step's two outputs.
ATTEMPT, DECODED, ARRIVAL, DROP, DEPARTURE = range(5)
POWER_SPENT, EXPECTED_SERVICE, REWARD = range(3)

ROUNDING = 1e-5


@kernel
def reset_networks(state: Array, counters: Array, users: Array, guide: Array, cumulative: Array) -> None:
    for network in range(len(state)):
        for user in range(len(users)):
            counters[network] += INCREMENT
            bits = scramble(counters[network])
            states, first = users[user, NUM_STATES], users[user, FIRST_ROW]
            before = np.int64(slot.next_state(first + states, high_half(bits), guide, cumulative))
            state[network, user, QUEUE] = 0
            state[network, user, PREVIOUS_STATE] = before - first
            state[network, user, PREVIOUS_THRESHOLD] = states
            state[network, user, FEEDBACK] = IDLE
            state[network, user, STATE] = slot.next_state(before, low_half(bits), guide, cumulative) - first


@inlined
def in_range(value: Any, high: Any) -> Any:
    """Whether part of an action lies in [0, high], give or take rounding. NaN does not."""
    return (value >= -ROUNDING) & (value <= high * (1.0 + ROUNDING))


@inlined
def step_network(
    network: int,
    state: Array,
    counters: Array,
    actions: Array,
    events: Array,
    amounts: Array,
    users: Array,
    constants: Array,
    gains: Array,
    guide: Array,
    cumulative: Array,
) -> None:
    """Play one slot in place. `events` is (5, networks, K) and `amounts` is (3, networks, K)."""
    n = np.uint64(network)
    dominant, peak_power = constants[DOMINANT] != 0.0, constants[PEAK_POWER]
    buffer_size, margin = np.int64(constants[BUFFER_SIZE]), constants[CAPTURE_MARGIN]
    attempt_count, all_received = 0, 0.0
    for k in range(np.uint64(len(users))):
        threshold = min(math.ceil(actions[n, k, 0]), users[k, NUM_STATES])
        power = min(max(np.float64(actions[n, k, 1]), 0.0), peak_power)
        attempt = slot.attempts(state[n, k, STATE], threshold, state[n, k, QUEUE], power, dominant)
        spent = power * attempt
        attempt_count += attempt
        all_received += spent * gains[np.uint64(users[k, FIRST_ROW] + state[n, k, STATE])]
        state[n, k, PREVIOUS_THRESHOLD] = threshold
        events[ATTEMPT, n, k] = attempt
        amounts[POWER_SPENT, n, k] = spent
    heard = slot.feedback(attempt_count)
    counter = counters[n]
    for k in range(np.uint64(len(users))):
        queue, first = state[n, k, QUEUE], users[k, FIRST_ROW]
        row = np.uint64(first + state[n, k, STATE])
        received = amounts[POWER_SPENT, n, k] * gains[row]
        decoded = slot.is_decoded(heard, received, all_received, margin) & events[ATTEMPT, n, k]
        service = slot.service(queue, received, constants[SERVICE_SCALE]) if decoded else 0.0
        counter += INCREMENT
        bits = scramble(counter)
        arrival_limit = np.uint64(users[k, ARRIVAL_LIMIT])
        queue, arrival, drop, departure = slot.queue_event(queue, buffer_size, low_half(bits), arrival_limit, service)
        state[n, k, QUEUE] = queue
        state[n, k, PREVIOUS_STATE] = state[n, k, STATE]
        state[n, k, FEEDBACK] = heard
        state[n, k, STATE] = slot.next_state(row, high_half(bits), guide, cumulative) - first
        events[DECODED, n, k] = decoded
        events[ARRIVAL, n, k] = arrival
        events[DROP, n, k] = drop
        events[DEPARTURE, n, k] = departure
        amounts[EXPECTED_SERVICE, n, k] = service
    counters[n] = counter


@kernel
def step_networks(
    state: Array,
    counters: Array,
    actions: Array,
    prices: Array,
    local_ratio: float,
    events: Array,
    amounts: Array,
    users: Array,
    constants: Array,
    gains: Array,
    guide: Array,
    cumulative: Array,
) -> int:
    """Step every network and return -1, or change nothing and return the flat index of a bad action."""
    count = np.uint64(len(users))
    for n in range(np.uint64(len(state))):
        for k in range(count):
            threshold_fits = in_range(actions[n, k, 0], users[k, NUM_STATES])
            if not (threshold_fits & in_range(actions[n, k, 1], constants[PEAK_POWER])):
                return np.int64(n * count + k)  # type: ignore[return-value]
    team_share = (1.0 - local_ratio) / len(users)
    for n in range(np.uint64(len(state))):
        for k in range(count):
            amounts[REWARD, n, k] = state[n, k, QUEUE]
        step_network(n, state, counters, actions, events, amounts, users, constants, gains, guide, cumulative)
        total = 0.0
        for k in range(count):
            amounts[REWARD, n, k] = slot.cost(amounts[REWARD, n, k], amounts[POWER_SPENT, n, k], prices[k])
            total += amounts[REWARD, n, k]
        for k in range(count):
            amounts[REWARD, n, k] = 0.0 - (team_share * total + local_ratio * amounts[REWARD, n, k])
    return -1
