"""Large batches of the paper's model, for `vector_env`: each part of a slot for a block of networks at once.

Whether a user sends is a coin toss for the processor. A list of those who may be decoded spares it the guess, the draws
of neighbouring networks fit in one vector, and a queue is touched only if its draw could move it.
"""

from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics import slot, stepping
from aloha_env.dynamics.fading import next_row
from aloha_env.dynamics.layout import (
    ACTION_WIDTH,
    COLLISION,
    FEEDBACK,
    OBSERVATION_WIDTH,
    POWER,
    PREVIOUS_STATE,
    PREVIOUS_THRESHOLD,
    QUEUE,
    STATE,
)
from aloha_env.dynamics.state import Batch
from aloha_env.dynamics.stepping import Results
from aloha_env.dynamics.streams import INCREMENT, draw_limit, high_half, low_half, scramble
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel, signed
from aloha_env.support.records import Long, Real, record_type

BLOCK = 64
_WIDTH, _PAIR = np.uint64(OBSERVATION_WIDTH), np.uint64(ACTION_WIDTH)


class _Note:
    """About one network of a block."""

    attempts: Long
    received: Real


class Space(NamedTuple):
    """A *seat* is a user's place in a block, as its index times BLOCK plus its network's place."""

    kinds: Array
    """(K,): each user's own, which saves a look-up."""
    notes: Array
    draws: Array
    """(seats,)."""
    senders: Array
    """The seats that may be decoded."""
    stirred: Array
    """The seats whose queue may move."""
    most_service: np.uint64
    """The limit on draws that peak power reaches in the best channel state."""


def takes(scenario: Scenario, networks: int) -> bool:
    return scenario.is_papers_model and networks >= BLOCK


def working_space(batch: Batch) -> Space:
    kinds, seats = batch.catalogue.kinds[batch.users["kind"][0]], BLOCK * batch.users.shape[1]
    most = slot.service_rate(batch.network.peak_power * batch.catalogue.gains.max(), batch.network.service_scale)
    lists = np.zeros((3, seats + 1), np.uint64)
    return Space(kinds, np.zeros(BLOCK, record_type(_Note)), lists[0], lists[1], lists[2], draw_limit(most))


@kernel
def step_in_blocks(batch: Batch, actions: Array, results: Results, space: Space) -> int:
    """Does what `stepping.step_batch` does. Of a user's record it keeps up only what outlasts a slot."""
    bad = stepping.first_bad_action(batch, actions)
    if bad >= 0:
        return bad
    events, service = results.events.flat, results.amounts[stepping.EXPECTED_SERVICE].flat
    for index in range(np.uint64(results.events.size)):
        events[index] = False
    for index in range(np.uint64(batch.users.size)):
        service[index] = 0.0
    networks, count = np.uint64(len(batch.users)), np.uint64(len(space.kinds))
    for first in range(np.uint64(0), networks, np.uint64(BLOCK)):
        size = min(np.uint64(BLOCK), networks - first)
        for k in range(count):
            for n in range(size):
                batch.counters[first + n] += INCREMENT
                space.draws[k * np.uint64(BLOCK) + n] = scramble(batch.counters[first + n])
        senders = stirred = np.uint64(0)
        for n in range(size):
            senders, stirred = _play(batch, first, n, actions, results, space, senders, stirred)
        _decode(batch, first, senders, results, space)
        _move_queues(batch, first, stirred, results, space)
    return -1


@inlined
def _play(
    batch: Batch,
    first: Any,
    n: Any,
    actions: Array,
    results: Results,
    space: Space,
    senders: np.uint64,
    stirred: np.uint64,
) -> tuple[np.uint64, np.uint64]:
    """All of a network's slot that needs no logarithm and moves no queue. Returns the new lengths of the two lists."""
    network, users, count = batch.network, batch.users[first + n], np.uint64(len(space.kinds))
    before, costs, seen, given = senders, 0.0, results.observations.flat, actions.flat
    attempted, spent = results.events[stepping.ATTEMPT].flat, results.amounts[stepping.POWER_SPENT].flat
    for k in range(count):
        user, kind, seat, i = users[k], space.kinds[k], k * np.uint64(BLOCK) + n, (first + n) * count + k
        queue, state, bits = user.queue, user.state, space.draws[seat]
        threshold = min(signed(np.ceil(given[i * _PAIR])), kind.states)
        power = min(max(np.float64(given[i * _PAIR + np.uint64(POWER)]), 0.0), network.peak_power)
        attempt = slot.attempts(state, threshold, queue, power, network.dominant)
        following = next_row(kind.first_row + state, high_half(bits), batch.catalogue) - kind.first_row
        costs += queue + batch.prices[k] * (power * attempt)
        space.senders[senders] = space.stirred[stirred] = seat
        senders += np.uint64(attempt)
        stirred += np.uint64(low_half(bits) < kind.arrival_limit + space.most_service * np.uint64(attempt))
        user.previous_state, user.previous_threshold, user.state = state, threshold, following
        attempted[i], spent[i] = attempt, power * attempt
        seen[i * _WIDTH + np.uint64(QUEUE)], seen[i * _WIDTH + np.uint64(STATE)] = queue, following
        seen[i * _WIDTH + np.uint64(PREVIOUS_STATE)] = state
        seen[i * _WIDTH + np.uint64(PREVIOUS_THRESHOLD)] = threshold
    attempts, rewards = np.int64(senders - before), results.amounts[stepping.REWARD].flat
    team_reward, received = 0.0 - (1.0 - network.local_ratio) * costs / count, 0.0
    for k in range(count):
        user, i = users[k], (first + n) * count + k
        user.heard = seen[i * _WIDTH + np.uint64(FEEDBACK)] = min(attempts, COLLISION)
        rewards[i] = team_reward
        if network.local_ratio > 0.0:
            rewards[i] -= network.local_ratio * (user.queue + batch.prices[k] * spent[i])
        if network.capture_margin > 0.0:
            received += spent[i] * batch.catalogue.gains[np.uint64(space.kinds[k].first_row + user.previous_state)]
    space.notes[n].attempts, space.notes[n].received = attempts, received
    return (senders if (attempts == 1) | (network.capture_margin > 0.0) else before), stirred


@inlined
def _decode(batch: Batch, first: Any, senders: np.uint64, results: Results, space: Space) -> None:
    for seat in space.senders[:senders]:
        k, n = seat // np.uint64(BLOCK), first + seat % np.uint64(BLOCK)
        user, note, amounts = batch.users[n, k], space.notes[n - first], results.amounts[:, n, k]
        gain = batch.catalogue.gains[np.uint64(space.kinds[k].first_row + user.previous_state)]
        received = amounts[stepping.POWER_SPENT] * gain
        if note.attempts == 1 or slot.is_captured(received, note.received, batch.network.capture_margin):
            results.events[stepping.DECODED, n, k] = True
            amounts[stepping.EXPECTED_SERVICE] = slot.service_rate(received, batch.network.service_scale) * (
                user.queue > 0
            )


@inlined
def _move_queues(batch: Batch, first: Any, stirred: np.uint64, results: Results, space: Space) -> None:
    for seat in space.stirred[:stirred]:
        k, n, draw = seat // np.uint64(BLOCK), first + seat % np.uint64(BLOCK), low_half(space.draws[seat])
        user, kind, events = batch.users[n, k], space.kinds[k], results.events[:, n, k]
        service = draw_limit(results.amounts[stepping.EXPECTED_SERVICE, n, k])
        arrival, departure = draw < kind.arrival_limit, kind.arrival_limit <= draw < kind.arrival_limit + service
        drop = arrival & (user.queue == batch.network.buffer_size)
        user.queue = results.observations[n, k, QUEUE] = user.queue + arrival - drop - departure
        events[stepping.ARRIVAL], events[stepping.DROP], events[stepping.DEPARTURE] = arrival, drop, departure
