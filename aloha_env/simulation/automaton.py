"""A table policy with the slot rule applied to each entry in advance, for the fused simulator.

An entry fixes Q, H and the action. So whether it attempts, what it spends, which draws can move
its queue, and its next context for each feedback are all known before the first slot.
"""

from typing import NamedTuple

import numpy as np

from aloha_env.agents.tables import TablePolicy
from aloha_env.dynamics import slot
from aloha_env.dynamics.layout import (
    ARRIVAL_LIMIT,
    DOMINANT,
    FIRST_ROW,
    PEAK_POWER,
    SERVICE_SCALE,
)
from aloha_env.dynamics.scenario_arrays import compile_scenario
from aloha_env.dynamics.streams import RESOLUTION
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.traffic import Bernoulli
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.compiled import kernel

ENTRY = np.dtype(
    [
        ("power_spent", np.float64),
        ("next_context", np.uint32, 3),
        ("attempt", np.uint32),
        ("event_limit", np.uint32),
        ("last_draw", np.uint32),
    ],
    align=True,
)


class Automaton(NamedTuple):
    entries: Array
    """Entry `context + Q·J + H` is an observation's likeliest choice, where `context` is an offset.
    The next choice lies one `stride` further, and is due when the policy's draw passes `last_draw`."""
    thresholds: IntArray
    """The threshold of each entry."""
    received: FloatArray
    """The received power P·H of each entry."""
    start: IntArray
    """(K,): the offset of each user's first context."""
    stride: IntArray
    """(K,): the number of entries that hold one choice of each user's table."""
    is_random: bool


def compile_policy(policy: TablePolicy, scenario: Scenario) -> Automaton:
    policy.check(scenario)
    model = compile_scenario(scenario)
    first_users, role_of_user = policy.roles(scenario)
    blocks, thresholds, received, starts, strides = [], [], [], [0], []
    for user in first_users:
        states = scenario.users[user].channel.num_states
        context, *arrays = policy.tables[policy.table_of_user[user]].expanded(scenario.buffer_size, states)
        order = np.argsort(-arrays[2], axis=-1, kind="stable")
        threshold, power, probability, next_memory = (
            np.ascontiguousarray(np.moveaxis(np.take_along_axis(array, order, -1), -1, 0)) for array in arrays
        )
        block = np.zeros(threshold.shape, ENTRY)
        edges = probability.cumsum(axis=0, dtype=np.float64)
        block["last_draw"] = np.round(edges / edges[-1] * RESOLUTION) - 1
        following = context[next_memory, np.arange(states), threshold]
        block["next_context"] = starts[-1] + following * ((scenario.buffer_size + 1) * states)
        first = model.users[user, FIRST_ROW]
        gains, arrival_limit = (
            model.gains[first : first + states],
            np.uint64(model.users[user, ARRIVAL_LIMIT]),
        )
        flat = (block.ravel(), threshold.ravel(), power.ravel())
        _apply_slot_rule(*flat, gains, scenario.buffer_size, arrival_limit, model.constants)
        if not scenario.is_papers_model:  # the short cut is left to silent users whom only a plain arrival can stir
            is_plain = type(scenario.users[user].traffic) is Bernoulli and not scenario.feedback_error
            block["event_limit"][(block["attempt"] != 0) | (not is_plain)] = 2**32 - 1
        blocks.append(flat[0])
        thresholds.append(flat[1])
        received.append((block["power_spent"] * gains).ravel())
        strides.append(block[0].size)
        starts.append(starts[-1] + block.size)
    return Automaton(
        np.concatenate(blocks),
        np.concatenate(thresholds),
        np.concatenate(received),
        np.array(starts)[role_of_user],
        np.array(strides)[role_of_user],
        any(table.shape[3] > 1 for table in policy.tables),
    )


@kernel
def _apply_slot_rule(
    entries: Array,
    thresholds: Array,
    powers: Array,
    gains: Array,
    buffer_size: int,
    arrival_limit: np.uint64,
    constants: Array,
) -> None:
    for index in range(len(entries)):
        queue, state = index // len(gains) % (buffer_size + 1), index % len(gains)
        power = slot.clipped_power(powers[index], constants[PEAK_POWER])
        attempt = slot.attempts(state, thresholds[index], queue, power, constants[DOMINANT] != 0.0)
        service = slot.service(queue, power * attempt * gains[state], constants[SERVICE_SCALE])
        entries[index].attempt = attempt
        entries[index].power_spent = power * attempt
        entries[index].event_limit = min(slot.event_limit(arrival_limit, service), np.uint64(2**32 - 1))
