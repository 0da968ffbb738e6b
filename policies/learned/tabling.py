"""The table of an actor without a hidden state."""

import itertools
import math

import numpy as np
from scipy.special import ndtri, softmax

from aloha_env.agents.coding import PHASE, Coding
from aloha_env.agents.history import last_outcome
from aloha_env.agents.tables import Table
from aloha_env.agents.tabulation import compact_table
from aloha_env.errors import AlohaError
from aloha_env.policies.learned.actors import Actor, answers
from aloha_env.support.arrays import Array, IntArray

_QUANTILES = 7  # for each dimension of a Gaussian action
_VALUES_AT_ONCE = 2**20


def count_choices(coding: Coding, output: str) -> int:
    if output == "gaussian":
        return _QUANTILES**coding.dimensions
    return 1 if output == "actions" else math.prod(coding.branches)


def distinct_pasts(coding: Coding, role: int, states: int) -> tuple[IntArray, IntArray]:
    """Group the values of (H_prev, γ_prev, Z_prev) that the wrappers do not tell apart.

    Returns one observation of each group, and the group of each value as a (J, J + 1, 3) array.
    """
    pasts = np.pad(np.indices((states, states + 1, 3)).reshape(3, -1).T, ((0, 0), (1, 1)))
    marks = [last_outcome(pasts) * bool(coding.history_slots)]
    for _, table in (*coding.features.parts, *coding.choices.parts):
        own = np.moveaxis(table[min(role, len(table) - 1)], 0, 3)
        _, distinct = np.unique(own.reshape(math.prod(own.shape[:3]), -1), axis=0, return_inverse=True)
        marks.append(distinct.reshape(own.shape[:3])[tuple(np.minimum(pasts[:, 1:4], np.array(own.shape[:3]) - 1).T)])
    _, first, group = np.unique(np.stack(marks, axis=1), axis=0, return_index=True, return_inverse=True)
    return pasts[first], group.reshape(states, states + 1, 3)


def table_entries(coding: Coding, output: str, role: int, states: int) -> int:
    contexts = len(distinct_pasts(coding, role, states)[0]) * math.prod(coding.memory_sizes)
    return contexts * coding.features.sizes[1] * states * count_choices(coding, output)


def actor_table(actor: Actor, coding: Coding, role: int, states: int, peak_power: float) -> Table:
    """A context is a group of pasts together with a memory, which is a clock's phase and a record of outcomes."""
    pasts, group = distinct_pasts(coding, role, states)
    records = np.array(list(np.ndindex(*coding.memory_sizes)))
    shape = (len(records), len(pasts), coding.features.sizes[1], states)
    threshold, power, probability = np.empty((3, math.prod(shape), count_choices(coding, actor.output)), np.float32)
    stride = max(_VALUES_AT_ONCE // max(coding.features.width, coding.choices.width), 1)
    for start in range(0, math.prod(shape), stride):
        span = slice(start, min(start + stride, math.prod(shape)))
        record, past, queue, state = np.unravel_index(np.arange(span.start, span.stop), shape)
        rows = np.column_stack([np.full(len(past), role), queue, pasts[past, 1:4], state, records[record]])
        threshold[span], power[span], probability[span] = _distribution(actor, coding, rows, states)
    memories, seen = np.repeat(records, len(pasts), axis=0), np.tile(pasts, (len(records), 1))
    following = np.ravel_multi_index(tuple(coding.next_memory(memories, seen).T), coding.memory_sizes)
    context = np.arange(len(records)).reshape(-1, 1, 1, 1) * len(pasts) + group
    arrays = (threshold.clip(0, states).astype(np.int32), np.minimum(power, peak_power), probability)
    return compact_table(
        context, *(a.reshape(following.size, *shape[2:], -1) for a in arrays), following.reshape(-1, 1, 1, 1)
    )


def _distribution(actor: Actor, coding: Coding, rows: IntArray, states: int) -> tuple[Array, Array, Array]:
    """The threshold, power and probability of each choice."""
    width = coding.output_width(actor.output)
    outputs = answers(actor, coding.features(rows), np.zeros((len(rows), 0), np.float32), width).astype(np.float64)
    choices = coding.choices(rows).reshape(len(rows), -1, 2)
    if np.isnan(outputs).any():
        raise AlohaError(
            f"The actor returns NaN for the observation {rows[np.isnan(outputs).any(axis=1)][0, 1:PHASE]}."
        )
    if not coding.branches:
        actions = outputs[:, None]
        if actor.output == "gaussian":
            steps = itertools.product(ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES), repeat=coding.dimensions)
            mean, spread = np.split(actions, 2, axis=-1)
            actions = mean + spread * np.array(list(steps))
        return *coding.continuous(actions, choices[..., 0], states), np.array(1 / actions.shape[1])
    if actor.output == "actions":
        chosen = choices[np.arange(len(rows)), coding.choice_index(outputs)]
        return chosen[:, :1], chosen[:, 1:], np.array(1.0)
    probability = np.ones((len(rows), 1))
    for part in np.split(outputs, np.cumsum(coding.branches)[:-1], axis=1):
        part = softmax(part, axis=1) if actor.output == "logits" else part / part.sum(axis=1, keepdims=True)
        probability = (probability[:, :, None] * part[:, None]).reshape(len(rows), -1)
    return choices[..., 0], choices[..., 1], probability
