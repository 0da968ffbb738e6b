"""A table in C."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.dynamics.fields import OBSERVATION_WIDTH, STATE
from aloha_env.policies.c_export.programs import Answer, Member, Program, compact, middle_of
from aloha_env.support.arrays import Array, IntArray

_PAST = ("user->memory", "previous_state", "previous_threshold", "heard")
_PRESENT = ("row", "queue", "state", "choice")


def table_program(policy: TablePolicy, user: int) -> Program:
    table = policy.tables[policy.table_of_user[user]]
    arrays = {name: compact(array) for name, array in table.arrays().items()}
    entries = {name: _entry(name, array, _PAST if name == "context" else _PRESENT) for name, array in arrays.items()}
    values = {"entries": entries, "choices": table.shape[3], "first_memory": policy.initial_memory[user]}
    return Program("table", ["CHOICE"], [Member("memory", np.int32)], arrays, values, 0, partial(_answers, policy))


def _entry(name: str, array: Array, indices: tuple[str, ...]) -> str:
    """An axis of length 1 stands for every value."""
    return name + "".join(f"[{index if length > 1 else 0}]" for index, length in zip(indices, array.shape, strict=True))


def _answers(policy: TablePolicy, user: int, observations: IntArray) -> Iterator[Answer]:
    states = policy.scenario.users[user].channel.num_states
    table = policy.tables[policy.table_of_user[user]]
    context, thresholds, powers, probabilities, memories = table.expanded(policy.scenario.buffer_size, states)
    random = np.random.default_rng(user)
    memory = policy.initial_memory[user]
    for seen in observations:
        queue, *past, state = seen[:OBSERVATION_WIDTH]
        cell = (context[memory, *past], queue, state)
        chances = probabilities[cell] / probabilities[cell].sum(dtype=float)
        choice = random.choice(len(chances), p=chances / chances.sum())
        memory = memories[cell][choice]
        threshold = thresholds[cell][choice]
        send = seen[STATE] >= threshold and (queue > 0 or policy.scenario.system == "dominant")
        yield Answer([middle_of(choice, chances)], send, powers[cell][choice] * send, 0, chances[choice], threshold)
