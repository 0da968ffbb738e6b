"""The table of an actor without a hidden state."""

import math

import numpy as np

from aloha_env.agents.actors.encoder import Encoder
from aloha_env.agents.actors.history import last_outcome
from aloha_env.agents.tables.table import Table, compact_table
from aloha_env.policies.learned.actors import Actor, answers
from aloha_env.policies.learned.distributions import count_choices, distribution_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User
from aloha_env.support.arrays import IntArray

_VALUES_AT_ONCE = 2**20


def distinct_pasts(encoder: Encoder, role: int, states: int) -> tuple[IntArray, IntArray]:
    """Group the values of (H_prev, γ_prev, Z_prev) that the wrappers do not tell apart.

    Returns one observation of each group, and the group of each value as a (J, J + 1, 3) array.
    """
    pasts = np.pad(np.indices((states, states + 1, 3)).reshape(3, -1).T, ((0, 0), (1, 1)))
    marks = [last_outcome(pasts) * bool(encoder.history_slots)]
    for _, table in (*encoder.features.parts, *encoder.choices.parts):
        own = np.moveaxis(table[min(role, len(table) - 1)], 0, 3)
        found: dict[bytes, int] = {}
        distinct = np.array([found.setdefault(own[past].tobytes(), len(found)) for past in np.ndindex(own.shape[:3])])
        marks.append(distinct.reshape(own.shape[:3])[tuple(np.minimum(pasts[:, 1:4], np.array(own.shape[:3]) - 1).T)])
    _, first, group = np.unique(np.stack(marks, axis=1), axis=0, return_index=True, return_inverse=True)
    return pasts[first], group.reshape(states, states + 1, 3)


def table_entries(encoder: Encoder, output: str, role: int, scenario: Scenario, user: User) -> int:
    states = user.channel.num_states
    contexts = len(distinct_pasts(encoder, role, states)[0]) * math.prod(encoder.memory_sizes)
    return contexts * encoder.features.sizes[1] * states * count_choices(encoder, output, scenario, user)


def actor_table(actor: Actor, encoder: Encoder, role: int, scenario: Scenario, user: User) -> Table:
    """A context is a group of pasts together with a memory, which is a clock's phase and a record of outcomes."""
    states = user.channel.num_states
    choices = count_choices(encoder, actor.output, scenario, user)
    pasts, group = distinct_pasts(encoder, role, states)
    records = np.array(list(np.ndindex(*encoder.memory_sizes)))
    shape = (len(records), len(pasts), encoder.features.sizes[1], states)
    threshold, power, probability = np.empty((3, math.prod(shape), choices), np.float32)
    stride = max(_VALUES_AT_ONCE // max(encoder.features.width, 2 * choices), 1)
    width = encoder.output_width(actor.output)
    for start in range(0, math.prod(shape), stride):
        span = slice(start, min(start + stride, math.prod(shape)))
        record, past, queue, state = np.unravel_index(np.arange(span.start, span.stop), shape)
        rows = np.column_stack([np.full(len(past), role), queue, pasts[past, 1:4], state, records[record]])
        outputs = answers(actor, encoder.features(rows), np.zeros((len(rows), 0), np.float32), width)
        distribution = distribution_of(outputs, actor.output, rows, encoder, scenario, user)
        probability[span] = distribution.probability
        threshold[span] = distribution.threshold
        power[span] = distribution.power
    memories = np.repeat(records, len(pasts), axis=0)
    seen = np.tile(pasts, (len(records), 1))
    following = np.ravel_multi_index(tuple(encoder.next_memory(memories, seen).T), encoder.memory_sizes)
    context = np.arange(len(records)).reshape(-1, 1, 1, 1) * len(pasts) + group
    arrays = (threshold.astype(np.int32), power, probability)
    return compact_table(
        context, *(a.reshape(following.size, *shape[2:], -1) for a in arrays), following.reshape(-1, 1, 1, 1)
    )
