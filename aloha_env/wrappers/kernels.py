"""The compiled loops of the built-in wrappers. NumPy would take a microsecond for each of their small operations."""

from typing import NamedTuple

import numpy as np

from aloha_env.accelerators.quiet_slots import pass_slots, quiet_slots
from aloha_env.agents.actors.kernels import remember_outcome
from aloha_env.dynamics import fields, stepping
from aloha_env.dynamics.slot import everybody, kind_of, play_slot
from aloha_env.dynamics.state import Batch, UserState, is_basic
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.compiled import inlined, kernel, unsigned

_BAND = fields.POWER + 1
WAIT, SERVICE, TALLY, AGE, GIVEN_UP = _PLANES = range(5)  # the planes of `Log.users`
BAD_ACTION, LOG_IS_FULL, DONE = range(3)
_LONGEST_SPAN = 512  # slots, for which the draws of the traffic are scanned


@kernel
def decode_levels(
    chosen: Array,
    seen: IntArray,
    powers: Array,
    kinds: IntArray,
    silent: IntArray,
    bands: int,
    band_column: int,
    out: Array,
) -> bool:
    """Choice 0 waits on the last band, and then come each band's levels. Returns whether all choices were valid.

    `powers` is (kinds, channel states, 1 + levels). A user whose level has no power stays silent.
    """
    levels = powers.shape[2] - 1
    for network in range(unsigned(len(chosen))):
        for agent in range(unsigned(chosen.shape[1])):
            value = chosen[network, agent]
            if not (0 <= value <= levels * bands and value == int(value)):
                return False
            level = int(value)
            action = out[network, agent]
            if band_column != fields.NO_COLUMN:
                band = (level - 1) // levels
                action[_BAND] = band if level else seen[network, agent, band_column]
                level -= max(band, 0) * levels
            power = powers[unsigned(kinds[agent]), unsigned(seen[network, agent, fields.STATE]), unsigned(level)]
            action[fields.THRESHOLD] = silent[agent] * (power == 0)
            action[fields.POWER] = power
    return True


@kernel
def encode_observations(seen: IntArray, columns: IntArray, offsets: IntArray, kinds: IntArray, out: Array) -> bool:
    """One-hot codes of some columns, then whether the last threshold was met, then the user's kind if any are given.

    Each code lies between two offsets. Returns whether all values fitted there.
    """
    rows = seen.reshape(-1, seen.shape[2])
    codes = out.reshape(-1, out.shape[2])
    all_fit = True
    for index, column in enumerate(columns):
        first = unsigned(offsets[index])
        size = unsigned(offsets[index + 1]) - first
        for row in range(unsigned(len(rows))):
            value = unsigned(rows[row, unsigned(column)])
            if value < size:
                codes[row, first + value] = 1
            else:
                all_fit = False
    passed = unsigned(offsets[-1])
    for row in range(unsigned(len(rows))):
        codes[row, passed] = rows[row, fields.PREVIOUS_STATE] >= rows[row, fields.PREVIOUS_THRESHOLD]
    for agent, kind in enumerate(kinds):
        out[:, agent, offsets[-1] + 1 + kind] = 1
    return all_fit


@kernel
def append_codes(observations: Array, values: IntArray, size: int, out: Array) -> None:
    """Fill zeros with the observations, and then with a one-hot code of this size for each value."""
    width = unsigned(observations.shape[2])
    for network in range(unsigned(len(out))):
        for agent in range(unsigned(out.shape[1])):
            for column in range(width):
                out[network, agent, column] = observations[network, agent, column]
            for index in range(unsigned(values.shape[2])):
                out[network, agent, width + index * unsigned(size) + unsigned(values[network, agent, index])] = 1


@kernel
def remember(records: IntArray, seen: IntArray, networks: IntArray, skip_repeats: bool) -> None:
    """For rows of observations that each belong to one of the `networks`."""
    for row in range(unsigned(len(networks))):
        for agent in range(unsigned(seen.shape[1])):
            remember_outcome(records[unsigned(networks[row]), agent], seen[row, agent], skip_repeats)


@kernel
def weigh_service(
    seen: IntArray,
    service: FloatArray,
    power: FloatArray,
    present: Array,
    weights: FloatArray,
    prices: FloatArray,
    local_ratio: float,
    out: FloatArray,
) -> None:
    """The dense reward for the queue: service by the weight of its queue, less the power's cost, as a team's mean."""
    for row in range(unsigned(len(out))):
        total = 0.0
        count = 0
        for agent in range(unsigned(out.shape[1])):
            gain = weights[unsigned(seen[row, agent, fields.QUEUE])] * service[row, agent]
            out[row, agent] = gain - prices[agent] * power[row, agent]
            total += out[row, agent] * present[row, agent]
            count += present[row, agent]
        team = (1 - local_ratio) * (total / count)
        for agent in range(unsigned(out.shape[1])):
            out[row, agent] = (team + local_ratio * out[row, agent]) * present[row, agent]


@kernel
def add_columns(values: FloatArray, weight: float, sums: FloatArray) -> None:
    for column in range(unsigned(len(sums))):
        total = 0.0
        for row in range(unsigned(len(values))):
            total += values[row, column]
        sums[column] += total * weight


class Log(NamedTuple):
    """A row for each slot that a network has played, or for a span of quiet ones. Those of a network lie together."""

    results: stepping.Results
    users: Array
    """(planes, rows, K), with legacy users. The age is that at the start of the slot."""
    spans: IntArray
    """(rows,): the slots of each. They have the same observations before them and the same infos."""
    networks: IntArray
    """(rows,)."""
    slots: IntArray
    """(networks,): how many each has played in this step, also before the log was last emptied."""
    progress: IntArray
    """(2,): the network that is playing, or the flat index of a bad action; and the rows that were written."""
    events: IntArray
    """(K,): for `quiet_slots`."""


def new_log(batch: Batch, rows: int, shape: tuple[int, int, int]) -> Log:
    """`shape` is that of the batch's observations."""
    users = np.zeros((len(_PLANES), rows, batch.users.shape[1] * batch.parameters.keeps_records))
    whole_numbers = (np.zeros(size, np.int64) for size in (rows, rows, shape[0], 2, batch.users.shape[1]))
    return Log(stepping.new_results(rows, *shape[1:]), users, *whole_numbers)


@kernel
def play_stretches(batch: Batch, actions: Array, slots_left: IntArray, log: Log, has_spans: bool) -> int:
    """Play the actions of those who decide, and then wait. After `LOG_IS_FULL` the next call goes on, from row 0.

    A span follows a row with its first quiet slot, since what was observed before that one is still news.
    """
    network = log.progress[0]
    bad = -1 if log.progress[1] else stepping.first_bad_action(batch, actions)
    row = 0
    was_quiet = False
    if bad >= 0:
        log.progress[0] = bad
        return BAD_ACTION
    while network < len(batch.users):
        users = batch.users[network]
        played = log.slots[network]
        if played == slots_left[network] or (played and has_a_decision(users)):
            network += 1
        elif row == len(log.spans):
            break
        else:
            quiet = 0
            if not played:
                _take_decisions(users, actions[network], batch)
                log.events[:] = -1
            elif has_spans and not is_basic(batch):
                most = min(slots_left[network] - played, _LONGEST_SPAN)
                quiet = quiet_slots(batch, network, everybody(batch), log.events, most, batch.clocks[network] + most)
            span = quiet if quiet > 1 and was_quiet and row else 1
            if span > 1 and not is_basic(batch):
                pass_slots(batch, network, everybody(batch), span - 1)
            _keep_silent(users, batch)
            play_slot(batch, network)
            _write_row(batch, network, log, unsigned(row), span)
            log.slots[network] += span
            was_quiet = quiet > 0 and span == 1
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
            stepping.take_action(user, actions[agent], batch.parameters)
        agent += unsigned(user.is_agent)


@inlined
def _keep_silent(users: Array, batch: Batch) -> None:
    """An agent who has no decision stays on its band."""
    for user in users:
        if user.is_agent & user.present & (not decides(user)):
            user.threshold = kind_of(user, batch.catalogue).states
            user.power = 0.0


@inlined
def _write_row(batch: Batch, network: int, log: Log, row: int, span: int) -> None:
    log.spans[row] = span
    log.networks[row] = network
    first = row * unsigned(log.results.observations.shape[1])
    stepping.write_results(batch.users[network], stepping.flattened(log.results), first, batch.parameters)
    rewards = log.results.amounts[stepping.REWARD]
    for agent in range(unsigned(rewards.shape[1] * (span > 1))):  # their mean, since a reward moves in a straight line
        rewards[row, agent] -= (rewards[row, agent] - rewards[row - 1, agent]) * (span - 1) / (2 * span)
    for k in range(unsigned(log.users.shape[2])):
        log.users[WAIT, row, k] = batch.records[network, k].wait
        log.users[AGE, row, k] = batch.records[network, k].age
        log.users[TALLY, row, k] = batch.records[network, k].tally
        log.users[SERVICE, row, k] = batch.users[network, k].service
        log.users[GIVEN_UP, row, k] = batch.users[network, k].given_up


@kernel
def add_rows(values: Array, networks: IntArray, spans: IntArray, sums: Array) -> None:
    for row in range(unsigned(len(networks))):
        network = unsigned(networks[row])
        for column in range(unsigned(values.shape[1])):
            sums[network, column] += values[row, column] * spans[row]
