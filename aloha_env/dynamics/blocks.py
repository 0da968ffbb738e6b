"""A quicker order for a batch of the paper's networks without capture: each part of a slot for many at once.

Whether a network has a lone sender is a coin toss for the processor. A list of those that do spares it the guess,
and the draws of neighbouring networks fit in one vector.
"""

from typing import Any

import numpy as np

from aloha_env.dynamics.layout import ACK, BUFFER_SIZE, DOMINANT, PEAK_POWER, SERVICE_SCALE
from aloha_env.dynamics.stepping import at, begin_slot, decode, move_users, take_actions
from aloha_env.dynamics.streams import INCREMENT, scramble
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel

BLOCK = 64
_NOTE = np.dtype(
    [
        ("attempt_count", np.int64),
        ("all_costs", np.float64),
        ("service", np.float64),
        ("lone_network", np.int32),  # these two list the block's lone senders
        ("lone_user", np.int32),
    ]
)


def suits_blocks(scenario: Scenario, networks: int) -> bool:
    return scenario.is_papers_model and not scenario.capture_margin and networks >= BLOCK


def block_space(scenario: Scenario) -> tuple[Array, Array]:
    """Working space, which follows the model's arrays in a call of `step_in_blocks`."""
    return np.zeros(BLOCK, (np.record, _NOTE)), np.zeros(scenario.num_users * BLOCK, np.uint64)


@inlined
def _drawn(source: tuple[Array, int], k: int) -> Any:
    return source[0][at(k, BLOCK, source[1])]


@kernel
def step_in_blocks(
    world: Any, actions: Array, prices: Array, local_ratio: float, events: Array, amounts: Array, model: Any
) -> int:
    """Does what `step_networks` does."""
    users, constants, gains, guide, cumulative, traffic, notes, draws = model
    # As a tuple the constants stay in registers, and the code behind each zero falls away.
    held = (constants[BUFFER_SIZE], constants[DOMINANT], 0.0, constants[SERVICE_SCALE], constants[PEAK_POWER])
    model = (users, (*held, 0.0, 0.0, 0.0), gains, guide, cumulative, traffic)
    state, counters, count = world[0], world[1], len(prices)
    bad = begin_slot(actions, events, amounts, model)
    if bad >= 0:
        return bad
    for first in range(0, len(counters), BLOCK):
        size, lone = min(BLOCK, len(counters) - first), np.uint64(0)
        for n in range(size):
            attempt_count, sender, _, costs = take_actions(
                first + n, state, actions, prices, events, amounts, model, False
            )
            note = notes[np.uint64(n)]
            note.attempt_count, note.all_costs, note.service = attempt_count, costs, 0.0
            notes[lone].lone_network, notes[lone].lone_user = n, sender
            lone += np.uint64(attempt_count == 1)
        for index in range(lone):
            n, k = notes[index].lone_network, notes[index].lone_user
            notes[np.uint64(n)].service = decode((first + n) * count + k, k, ACK, 0.0, state, events, amounts, model)
        for k in range(count):
            for n in range(size):
                counters[np.uint64(first + n)] += INCREMENT
                draws[at(k, BLOCK, n)] = scramble(counters[np.uint64(first + n)])
        for n in range(size):
            note = notes[np.uint64(n)]
            so_far = (note.attempt_count, 0.0, note.all_costs, note.service)
            move_users(first + n, world, prices, local_ratio, events, amounts, model, False, so_far, _drawn, (draws, n))
    return -1
