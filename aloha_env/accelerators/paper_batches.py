"""Large batches of the paper's model, for `vector_env`: each part of a slot for a block of networks at once.

Whether a user sends is a coin toss for the processor. A list of those who may be decoded spares it the guess, the draws
of neighbouring networks fit in one vector, and a queue is touched only if its draw could move it.
"""

from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics import fields, slot, stepping
from aloha_env.dynamics.processes import next_row
from aloha_env.dynamics.state import Batch
from aloha_env.dynamics.stepping import Results
from aloha_env.dynamics.streams import INCREMENT, draw_limit, high_half, low_half, scramble
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import PAPERS_MODEL
from aloha_env.support.arrays import Array, Long, Real, record_type
from aloha_env.support.compiled import inlined, kernel, signed

BLOCK = 64
_WIDTH = np.uint64(fields.OBSERVATION_WIDTH)
_PAIR = np.uint64(fields.ACTION_WIDTH)


class _Note:
    """About one network of a block."""

    attempts: Long
    received: Real


class Space(NamedTuple):
    """A user's *position* in a block is its index times BLOCK, plus its network's place."""

    kinds: Array
    """(K,): each user's own, which saves a look-up."""
    notes: Array
    draws: Array
    """(positions,)."""
    senders: Array
    """The positions that may be decoded."""
    stirred: Array
    """The positions whose queue may move."""
    most_service: np.uint64
    """The limit on draws that peak power reaches in the best channel state."""


def takes(scenario: Scenario, networks: int) -> bool:
    return networks >= BLOCK and PAPERS_MODEL.takes(scenario)


def working_space(batch: Batch) -> Space:
    kinds = batch.catalogue.kinds[batch.users["kind"][0]]
    positions = BLOCK * batch.users.shape[1]
    most = slot.service_rate(batch.parameters.peak_power * batch.catalogue.gains.max(), batch.parameters.service_scale)
    lists = np.zeros((3, positions + 1), np.uint64)
    return Space(kinds, np.zeros(BLOCK, record_type(_Note)), lists[0], lists[1], lists[2], draw_limit(most))


@kernel
def step_in_blocks(batch: Batch, actions: Array, results: Results, space: Space) -> int:
    """Does what `stepping.step_batch` does. Of a user's record it keeps up only what outlasts a slot."""
    bad = stepping.first_bad_action(batch, actions)
    if bad >= 0:
        return bad
    events = results.events.flat
    service = results.amounts[stepping.EXPECTED_SERVICE].flat
    for index in range(np.uint64(results.events.size)):
        events[index] = False
    for index in range(np.uint64(batch.users.size)):
        service[index] = 0.0
    networks = np.uint64(len(batch.users))
    count = np.uint64(len(space.kinds))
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
    parameters = batch.parameters
    users = batch.users[first + n]
    count = np.uint64(len(space.kinds))
    before = senders
    costs = 0.0
    seen = results.observations.flat
    given = actions.flat
    attempted = results.events[stepping.ATTEMPT].flat
    spent = results.amounts[stepping.POWER_SPENT].flat
    for k in range(count):
        user = users[k]
        kind = space.kinds[k]
        position = k * np.uint64(BLOCK) + n
        i = (first + n) * count + k
        queue = user.queue
        state = user.state
        bits = space.draws[position]
        threshold = min(signed(np.ceil(given[i * _PAIR])), kind.states)
        power = min(max(np.float64(given[i * _PAIR + np.uint64(fields.POWER)]), 0.0), parameters.peak_power)
        attempt = slot.attempts(state, threshold, queue, power, parameters.dominant)
        following = next_row(kind.first_row + state, high_half(bits), batch.catalogue) - kind.first_row
        costs += queue + batch.prices[k] * (power * attempt)
        space.senders[senders] = space.stirred[stirred] = position
        senders += np.uint64(attempt)
        stirred += np.uint64(low_half(bits) < kind.arrival_limit + space.most_service * np.uint64(attempt))
        user.previous_state = state
        user.previous_threshold = threshold
        user.state = following
        attempted[i] = attempt
        spent[i] = power * attempt
        seen[i * _WIDTH + np.uint64(fields.QUEUE)] = queue
        seen[i * _WIDTH + np.uint64(fields.STATE)] = following
        seen[i * _WIDTH + np.uint64(fields.PREVIOUS_STATE)] = state
        seen[i * _WIDTH + np.uint64(fields.PREVIOUS_THRESHOLD)] = threshold
    attempts = np.int64(senders - before)
    rewards = results.amounts[stepping.REWARD].flat
    team_reward = 0.0 - (1.0 - parameters.local_ratio) * costs / count
    received = 0.0
    for k in range(count):
        user = users[k]
        i = (first + n) * count + k
        user.heard = seen[i * _WIDTH + np.uint64(fields.FEEDBACK)] = min(attempts, fields.COLLISION)
        rewards[i] = team_reward
        if parameters.local_ratio > 0.0:
            rewards[i] -= parameters.local_ratio * (user.queue + batch.prices[k] * spent[i])
        if parameters.capture_margin > 0.0:
            received += spent[i] * batch.catalogue.gains[np.uint64(space.kinds[k].first_row + user.previous_state)]
    space.notes[n].attempts = attempts
    space.notes[n].received = received
    return (senders if (attempts == 1) | (parameters.capture_margin > 0.0) else before), stirred


@inlined
def _decode(batch: Batch, first: Any, senders: np.uint64, results: Results, space: Space) -> None:
    for position in space.senders[:senders]:
        k = position // np.uint64(BLOCK)
        n = first + position % np.uint64(BLOCK)
        user = batch.users[n, k]
        note = space.notes[n - first]
        amounts = results.amounts[:, n, k]
        gain = batch.catalogue.gains[np.uint64(space.kinds[k].first_row + user.previous_state)]
        received = amounts[stepping.POWER_SPENT] * gain
        if note.attempts == 1 or slot.is_captured(received, note.received, batch.parameters.capture_margin):
            results.events[stepping.DECODED, n, k] = True
            service = slot.service_rate(received, batch.parameters.service_scale)
            amounts[stepping.EXPECTED_SERVICE] = service * (user.queue > 0)


@inlined
def _move_queues(batch: Batch, first: Any, stirred: np.uint64, results: Results, space: Space) -> None:
    for position in space.stirred[:stirred]:
        k = position // np.uint64(BLOCK)
        n = first + position % np.uint64(BLOCK)
        draw = low_half(space.draws[position])
        user = batch.users[n, k]
        kind = space.kinds[k]
        events = results.events[:, n, k]
        service = draw_limit(results.amounts[stepping.EXPECTED_SERVICE, n, k])
        arrival = draw < kind.arrival_limit
        departure = kind.arrival_limit <= draw < kind.arrival_limit + service
        drop = arrival & (user.queue == batch.parameters.buffer_size)
        user.queue = results.observations[n, k, fields.QUEUE] = user.queue + arrival - drop - departure
        events[stepping.ARRIVAL] = arrival
        events[stepping.DROP] = drop
        events[stepping.DEPARTURE] = departure
