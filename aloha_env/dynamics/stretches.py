"""Each network of a batch plays on by itself, until one of its agents has a decision."""

from typing import NamedTuple

import numpy as np

from aloha_env.dynamics.slot import kind_of, play_slot
from aloha_env.dynamics.state import Batch, UserState
from aloha_env.dynamics.stepping import Results, first_bad_action, new_results, take_action, write_results
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.compiled import inlined, kernel, unsigned

WAIT, SERVICE, TALLY, AGE, GIVEN_UP = _PLANES = range(5)  # the planes of `Log.users`
BAD_ACTION, LOG_IS_FULL, DONE = range(3)


class Log(NamedTuple):
    """A row for each slot that a network has played. The rows of a network lie together."""

    results: Results
    users: Array
    """(planes, rows, K), with legacy users. The age is that at the start of the slot."""
    slots: IntArray
    """(networks,): how many each has played in this step, also before the log was last emptied."""
    progress: IntArray
    """(2,): the network that is playing, or the flat index of a bad action; and the rows that were written."""


def new_log(batch: Batch, rows: int, shape: tuple[int, int, int]) -> Log:
    """`shape` is that of the batch's observations."""
    users = np.zeros((len(_PLANES), rows, batch.users.shape[1] * batch.parameters.keeps_records))
    return Log(new_results(rows, *shape[1:]), users, np.zeros(shape[0], np.int64), np.zeros(2, np.int64))


@kernel
def play_stretches(batch: Batch, actions: Array, slots_left: IntArray, log: Log) -> int:
    """Play the actions of those who decide, and then wait. After `LOG_IS_FULL` the next call goes on, from row 0."""
    network = log.progress[0]
    bad = -1 if log.progress[1] else first_bad_action(batch, actions)
    row = 0
    if bad >= 0:
        log.progress[0] = bad
        return BAD_ACTION
    while network < len(batch.users):
        users = batch.users[network]
        played = log.slots[network]
        if played == slots_left[network] or (played and has_a_decision(users)):
            network += 1
        elif row == len(log.results.observations):
            break
        else:
            if not played:
                _take_decisions(users, actions[network], batch)
            _keep_silent(users, batch)
            play_slot(batch, network)
            _write_row(batch, network, log, unsigned(row))
            log.slots[network] += 1
            row += 1
    log.progress[0] = network
    log.progress[1] = row
    return DONE if network == len(batch.users) else LOG_IS_FULL


@inlined
def has_a_decision(users: Array) -> bool:
    found = False
    for user in users:
        found |= decides(user)
    return found


@inlined
def decides(user: UserState) -> bool:
    """Whether it is an agent with a packet who may start."""
    return user.is_agent & user.may_start & (user.queue > 0)


@inlined
def _take_decisions(users: Array, actions: Array, batch: Batch) -> None:
    agent = unsigned(0)
    for user in users:
        if decides(user):
            take_action(user, actions[agent], batch.parameters)
        agent += unsigned(user.is_agent)


@inlined
def _keep_silent(users: Array, batch: Batch) -> None:
    """An agent who has no decision stays on its band."""
    for user in users:
        if user.is_agent & user.present & (not decides(user)):
            user.threshold = kind_of(user, batch.catalogue).states
            user.power = 0.0


@inlined
def _write_row(batch: Batch, network: int, log: Log, row: int) -> None:
    write_results(batch.users[network], log.results, row, batch.parameters)
    for k in range(unsigned(log.users.shape[2])):
        log.users[WAIT, row, k] = batch.records[network, k].wait
        log.users[AGE, row, k] = batch.records[network, k].age
        log.users[TALLY, row, k] = batch.records[network, k].tally
        log.users[SERVICE, row, k] = batch.users[network, k].service
        log.users[GIVEN_UP, row, k] = batch.users[network, k].given_up


@kernel
def add_rows(values: Array, networks: IntArray, sums: Array) -> None:
    for row in range(unsigned(len(networks))):
        network = unsigned(networks[row])
        for column in range(unsigned(values.shape[1])):
            sums[network, column] += values[row, column]
