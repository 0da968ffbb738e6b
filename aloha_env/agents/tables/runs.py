"""The simulator for table policies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aloha_env.accelerators import paper_tables
from aloha_env.agents.interface import Simulator
from aloha_env.agents.tables.table import Table
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.streams import RESOLUTION
from aloha_env.loops.closed_loop import ENTRY, Automaton, ClosedLoop, decide_by_tables
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import IntArray


class Role(NamedTuple):
    """Users of one kind who share a table."""

    table: Table
    users: IntArray
    initial_memory: IntArray


def table_simulator(roles: Sequence[Role], scenario: Scenario, runs: int, seed: int, threads: int | None) -> Simulator:
    users = start_batch(scenario, runs, seed).users
    blocks = []
    held_blocks = []
    offset = 0
    start, stride, states = np.zeros((3, scenario.num_users), np.int64)
    first_contexts = np.zeros(users.shape, np.int64)
    for table, alike, memory in roles:
        count = scenario.users[alike[0]].channel.num_states
        context, *arrays = table.expanded(scenario.buffer_size, count)
        order = np.argsort(-arrays[2], axis=-1, kind="stable")
        likeliest_first = (np.moveaxis(np.take_along_axis(array, order, -1), -1, 0) for array in arrays)
        threshold, power, probability, next_memory = likeliest_first
        block = np.zeros(threshold.shape, ENTRY)
        edges = probability.cumsum(axis=0, dtype=np.float64)
        block["threshold"] = threshold
        block["power"] = power
        block["last_draw"] = np.round(edges / edges[-1] * RESOLUTION) - 1
        offsets = offset + context.astype(np.int64) * (scenario.buffer_size + 1) * count
        block["next_context"] = offsets[next_memory, np.arange(count), threshold]
        own = users[:, alike]
        first_contexts[:, alike] = offsets[memory, own["previous_state"], own["previous_threshold"], own["heard"]]
        start[alike] = offset
        stride[alike] = block[0].size
        states[alike] = count
        blocks.append(block.ravel())
        offset += block.size
        if not scenario.is_slotted:
            held = block.copy()
            held["next_context"] = offsets[next_memory, np.arange(count), count]
            held_blocks.append(held.ravel())
    # Each first context gets a stand-in for the entry of the slot before, which leads to it.
    contexts, which = np.unique(first_contexts, return_inverse=True)
    openers = np.zeros(len(contexts), ENTRY)
    openers["next_context"] = contexts[:, None]
    entries = np.concatenate([*blocks, openers, *held_blocks], dtype=ENTRY)
    is_random = any(role.table.shape[3] > 1 for role in roles)
    tables = Automaton(entries, start, stride, states, is_random, offset + len(openers))
    last_entries = (offset + which.reshape(users.shape)).astype(np.uint64)
    if paper_tables.takes(scenario):
        return paper_tables.TableSimulator(tables, last_entries, scenario, seed, threads)
    return ClosedLoop(decide_by_tables, tables, last_entries, scenario, seed, threads)
