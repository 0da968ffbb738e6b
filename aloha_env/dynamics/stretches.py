"""Each network of a batch plays on by itself, until one of its agents has a decision."""

from typing import NamedTuple

import numpy as np

from aloha_env.dynamics.slot import kind_of, play_slot
from aloha_env.dynamics.state import Batch
from aloha_env.dynamics.stepping import Results, first_bad_action, new_results, take_actions, write_results
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.compiled import inlined, kernel, unsigned

WAIT, AGE, DELIVERED, GIVEN_UP = _PLANES = range(4)  # the planes of `Log.users`
BAD_ACTION, LOG_IS_FULL, DONE = range(3)


class Log(NamedTuple):
    """A row for each slot that a network has played. The rows of a network lie together."""

    results: Results
    users: IntArray
    """(4, rows, K), with legacy users: the wait in that slot, the age at its start, and the packets that left."""
    slots: IntArray
    """(networks,): how many rows each has."""
    progress: IntArray
    """(2,): the network that is playing, or the flat index of a bad action; and the rows so far."""


def new_log(batch: Batch, rows: int, shape: tuple[int, int, int]) -> Log:
    """`shape` is that of the batch's observations."""
    users = np.zeros((len(_PLANES), rows, batch.users.shape[1] * batch.parameters.keeps_records), np.int64)
    return Log(new_results(rows, *shape[1:]), users, np.zeros(shape[0], np.int64), np.zeros(2, np.int64))


def doubled(log: Log) -> Log:
    observations, *planes = log.results
    longer = [np.concatenate([each, each], axis=1) for each in (*planes, log.users)]
    return log._replace(results=Results(np.vstack([observations] * 2), *longer[:2]), users=longer[2])


@kernel
def play_stretches(batch: Batch, actions: Array, slots_left: IntArray, log: Log) -> int:
    """Play the actions, and then wait. After `LOG_IS_FULL`, a call with a longer log goes on where this one stopped."""
    network = log.progress[0]
    row = log.progress[1]
    bad = -1 if row else first_bad_action(batch, actions)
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
            if played:
                _keep_silent(users, batch)
            else:
                take_actions(users, actions[network], batch.parameters)
            play_slot(batch, network)
            _write_row(batch, network, log, unsigned(row))
            log.slots[network] += 1
            row += 1
    log.progress[0] = network
    log.progress[1] = row
    return DONE if network == len(batch.users) else LOG_IS_FULL


@inlined
def has_a_decision(users: Array) -> bool:
    """Whether some agent with a packet may start."""
    found = False
    for user in users:
        found |= user.is_agent & user.may_start & (user.queue > 0)
    return found


@inlined
def _keep_silent(users: Array, batch: Batch) -> None:
    for user in users:
        if user.is_agent & user.present:
            user.threshold = kind_of(user, batch.catalogue).states
            user.power = 0.0


@inlined
def _write_row(batch: Batch, network: int, log: Log, row: int) -> None:
    write_results(batch.users[network], log.results, row, batch.parameters)
    for k in range(unsigned(log.users.shape[2])):
        log.users[WAIT, row, k] = batch.records[network, k].wait
        log.users[AGE, row, k] = batch.records[network, k].age
        log.users[DELIVERED, row, k] = batch.users[network, k].departure
        log.users[GIVEN_UP, row, k] = batch.users[network, k].given_up


@kernel
def add_rows(values: Array, networks: IntArray, sums: Array) -> None:
    for row in range(unsigned(len(networks))):
        network = unsigned(networks[row])
        for column in range(unsigned(values.shape[1])):
            sums[network, column] += values[row, column]
