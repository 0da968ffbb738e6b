"""The compiled parts of a network policy's slot: from observations to an actor's inputs, and from its outputs on."""

from typing import Any, NamedTuple

import numpy as np

from aloha_env.agents.actors import encoder
from aloha_env.agents.actors.encoder import FlatLookup
from aloha_env.agents.compiled_agent import controlled_power, is_admitted
from aloha_env.agents.power_control import PowerLimits
from aloha_env.dynamics import fields
from aloha_env.dynamics.chances import is_free
from aloha_env.dynamics.streams import INCREMENT, RESOLUTION, high_half, scramble
from aloha_env.features.tracker import observe, write_features
from aloha_env.loops.stepped import Stage, step_run
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel, unsigned

_outcome = inlined(encoder.outcome)
_is_a_repeat = inlined(encoder.is_a_repeat)


class Rules(NamedTuple):
    asks_all: bool
    asks_the_empty: bool
    """Whether the action of a user without a packet can still show in what it sees."""
    senses: bool
    on_air_column: int
    band_column: int
    chosen_band: int
    period: int
    skip_repeats: bool


class LookupCache(NamedTuple):
    """A `Lookup` at work. Most of its parts stay as they were in the last slot."""

    table: FlatLookup
    outputs: Array
    shown: Array
    """(rows, parts): the index whose values are in place."""


class Calls(NamedTuple):
    """The rows that need a new answer. Each actor's lie together, from the place of its first row on."""

    actor_of_user: Array
    ends: Array
    """(actors,)."""
    rows: Array
    inputs: Array


class Answers(NamedTuple):
    """A hash table of what actors have answered, in which a new answer takes an old one's place. It may be empty."""

    place_values: Array
    """What each column of a row counts in its key."""
    keys: Array
    running_sums: Array
    key_of_row: Array


class RunnerArrays(NamedTuple):
    """A runner's arrays. A row is one user in one run."""

    order: Array
    rows: Array
    off_for: Array
    """The slots until it is switched on."""
    is_on: Array
    is_asked: Array
    acts: Array
    counters: Array
    draws: Array
    branches: Array
    running_sums: Array
    """Of the weights of each branch's actions."""
    picked: Array
    encoding: LookupCache
    decoding: LookupCache
    calls: Calls
    answers: Answers
    limits: PowerLimits
    rules: Rules


@kernel
def play_until_calls(parts: RunnerArrays, tracking: Any, stage: Stage, slots_left: Array, is_encoded: Array) -> int:
    """Each run plays on by itself, until it needs an answer from an actor. Returns a bad action's index, or -1."""
    for run in range(unsigned(len(slots_left))):
        while slots_left[run]:
            if not is_encoded[run]:
                is_encoded[run] = True
                if _encode_run(parts, tracking, run, stage.observations[run]):
                    break
            _decode_run(parts, run, stage.actions[run], True)
            bad = step_run(stage, run)
            if bad >= 0:
                return bad
            is_encoded[run] = False
            slots_left[run] -= 1
    return -1


@kernel
def encode(parts: RunnerArrays, tracking: Any, observations: Array) -> None:
    for run in range(unsigned(len(observations))):
        _encode_run(parts, tracking, run, observations[run])


@kernel
def decode(parts: RunnerArrays, actions: Array, samples: bool) -> None:
    for run in range(unsigned(len(actions))):
        _decode_run(parts, run, actions[run], samples)


@inlined
def _encode_run(parts: RunnerArrays, tracking: Any, run: int, observations: Array) -> bool:
    """Returns whether an actor must be called."""
    must_call = False
    for user in range(unsigned(len(parts.order))):
        row = user * unsigned(len(parts.counters)) + run
        own = parts.rows[row]
        seen = observations[parts.order[user]]
        for column in range(unsigned(len(seen))):
            own[column + unsigned(1)] = seen[column]
        is_on = parts.is_on[row] = parts.off_for[row] == 0
        parts.off_for[row] -= not is_on
        parts.acts[row] = is_on & _has_a_decision(seen, parts.rules)
        if tracking is not None:  # noqa: SIM102 -  Numba drops only a branch that tests nothing else
            if is_on:
                observe(tracking.users[row], seen, tracking.plan)
                parts.acts[row] &= tracking.users[row].may_start
        parts.is_asked[row] = parts.rules.asks_all | parts.acts[row]
        if parts.is_asked[row]:
            _draw(parts.draws[row], parts.counters[run], user)
            _look_up(parts.decoding, own, row)
            if not _recalls(parts.answers, own, row, parts.calls.actor_of_user[user], parts.running_sums):
                _look_up(parts.encoding, own, row)
                place = _add_call(parts, user, row)
                if tracking is not None:
                    write_features(tracking.users[row], tracking.plan, parts.calls.inputs[place])
                must_call = True
        if is_on:
            _remember(own, 1 + len(seen), parts.rules)
    parts.counters[run] += INCREMENT * np.uint64(len(parts.order) * parts.draws.shape[1])
    return must_call


@inlined
def _has_a_decision(seen: Array, rules: Rules) -> bool:
    on_air = 0 if rules.on_air_column == fields.NO_COLUMN else seen[unsigned(rules.on_air_column)]
    may_start = is_free(on_air, seen[fields.FEEDBACK], rules.senses)
    return rules.asks_all | (may_start & (rules.asks_the_empty | (seen[fields.QUEUE] > 0)))


@inlined
def _draw(draws: Array, counter: np.uint64, user: int) -> None:
    """Every user has its own draws in every slot, so the others' stay the same whoever is asked."""
    for draw in range(unsigned(len(draws))):
        bits = scramble(counter + INCREMENT * (user * unsigned(len(draws)) + draw + unsigned(1)))
        draws[draw] = (np.int64(high_half(bits)) + 0.5) / RESOLUTION


@inlined
def _recalls(answers: Answers, own: Array, row: int, actor: int, running_sums: Array) -> bool:
    if not len(answers.keys):
        return False
    key = actor + unsigned(1)
    for column in range(unsigned(len(own))):
        key += answers.place_values[column] * unsigned(own[column])
    answers.key_of_row[row] = key
    place = _place_of(key, answers)
    if answers.keys[place] != key:
        return False
    for index in range(unsigned(running_sums.shape[1])):
        running_sums[row, index] = answers.running_sums[place, index]
    return True


@inlined
def _keep_answer(answers: Answers, row: int, running_sums: Array) -> None:
    place = _place_of(answers.key_of_row[row], answers)
    answers.keys[place] = answers.key_of_row[row]
    for index in range(unsigned(running_sums.shape[1])):
        answers.running_sums[place, index] = running_sums[row, index]


@inlined
def _place_of(key: int, answers: Answers) -> int:
    return unsigned(high_half(scramble(np.uint64(key)))) & unsigned(len(answers.keys) - 1)


@inlined
def _look_up(coding: LookupCache, own: Array, row: int) -> None:
    table = coding.table
    for part in range(unsigned(coding.shown.shape[1])):
        following = part + unsigned(1)
        index = table.first_value[part]
        for term in range(table.first_term[part], table.first_term[following]):
            index += table.strides[term] * unsigned(own[table.columns[term]])
        if index != coding.shown[row, part]:
            coding.shown[row, part] = index
            for output in range(table.first_position[part], table.first_position[following]):
                coding.outputs[row, table.positions[output]] = table.values[index]
                index += unsigned(1)


@inlined
def _add_call(parts: RunnerArrays, user: int, row: int) -> int:
    """Returns its place. Where all are asked each keeps its own, as its hidden state does."""
    calls = parts.calls
    actor = calls.actor_of_user[user]
    place = row if parts.rules.asks_all else calls.ends[actor]
    calls.ends[actor] += unsigned(1)
    calls.rows[place] = row
    for column in range(unsigned(calls.inputs.shape[1])):
        calls.inputs[place, column] = parts.encoding.outputs[row, column]
    return place


@inlined
def _remember(own: Array, phase_column: int, rules: Rules) -> None:
    """As `Encoder.next_memory`, in place."""
    phase = own[unsigned(phase_column)] + 1
    own[unsigned(phase_column)] = phase if phase < rules.period else 0
    record = own[phase_column + 1 :]
    if len(record):
        remember_outcome(record, own[1:], rules.skip_repeats)


@inlined
def remember_outcome(record: Array, seen: Array, skip_repeats: bool) -> None:
    """As `encoder.remembered`, in place."""
    outcome = _outcome(seen[fields.FEEDBACK], seen[fields.PREVIOUS_STATE] >= seen[fields.PREVIOUS_THRESHOLD])
    if not (skip_repeats and _is_a_repeat(outcome, record[0])):
        for place in range(unsigned(len(record))):
            record[place], outcome = outcome, record[place]


@kernel
def add_up(weights: Array, rows: Array, branches: Array, running_sums: Array, answers: Answers) -> bool:
    """Keep these rows' weights. Returns whether all are fit to sample from."""
    are_fit = True
    for place in range(unsigned(len(rows))):
        first = unsigned(0)
        for size in branches:
            total = np.float32(0.0)
            for index in range(first, first + size):
                total += weights[place, index]
                are_fit &= weights[place, index] >= 0.0
                running_sums[rows[place], index] = total
            are_fit &= bool(1e-30 < total < np.inf)
            first += size
        if are_fit and len(answers.keys):
            _keep_answer(answers, rows[place], running_sums)
    return are_fit


@inlined
def _sample(running_sums: Array, branches: Array, draws: Array) -> int:
    first = unsigned(0)
    choice = unsigned(0)
    for branch in range(unsigned(len(branches))):
        last = first + branches[branch] - unsigned(1)
        target = draws[branch + unsigned(1)] * running_sums[last]
        choice *= branches[branch]
        for index in range(first, last):
            choice += unsigned(running_sums[index] <= target)
        first = last + unsigned(1)
    return choice


@inlined
def _decode_run(parts: RunnerArrays, run: int, actions: Array, samples: bool) -> None:
    """A user who has no decision stays silent on its band."""
    rules = parts.rules
    for user in range(unsigned(len(parts.order))):
        row = user * unsigned(len(parts.counters)) + run
        state = parts.rows[row, 1 + fields.STATE]
        action = actions[parts.order[user]]
        action[fields.THRESHOLD] = state + 1
        action[fields.POWER] = 0.0
        if rules.chosen_band != fields.NO_COLUMN:
            action[rules.chosen_band] = parts.rows[row, 1 + rules.band_column]
        if parts.acts[row]:
            draws = parts.draws[row]
            picked = _sample(parts.running_sums[row], parts.branches, draws) if samples else parts.picked[row]
            choice = parts.decoding.outputs[row, unsigned(len(action)) * picked :]
            if is_admitted(parts.limits, user, state, draws[0]):
                action[fields.THRESHOLD] = choice[fields.THRESHOLD]
                action[fields.POWER] = controlled_power(parts.limits, user, state, choice[fields.POWER])
            if rules.chosen_band != fields.NO_COLUMN:
                action[rules.chosen_band] = choice[rules.chosen_band]
