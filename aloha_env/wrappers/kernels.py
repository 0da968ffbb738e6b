"""The loops of the built-in wrappers. NumPy would take a microsecond for each of their many small operations."""

from aloha_env.agents.actors import history
from aloha_env.dynamics.layout import (
    FEEDBACK,
    NO_COLUMN,
    POWER,
    PREVIOUS_STATE,
    PREVIOUS_THRESHOLD,
    QUEUE,
    STATE,
    THRESHOLD,
)
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.compiled import inlined, kernel, unsigned

_BAND = POWER + 1
_outcome = inlined(history.outcome)
_is_a_repeat = inlined(history.is_a_repeat)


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
            if band_column != NO_COLUMN:
                band = (level - 1) // levels
                action[_BAND] = band if level else seen[network, agent, band_column]
                level -= max(band, 0) * levels
            power = powers[unsigned(kinds[agent]), unsigned(seen[network, agent, STATE]), unsigned(level)]
            action[THRESHOLD] = silent[agent] * (power == 0)
            action[POWER] = power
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
        codes[row, passed] = rows[row, PREVIOUS_STATE] >= rows[row, PREVIOUS_THRESHOLD]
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
    """As `history.remembered`, in place, for rows of observations that each belong to one of the `networks`."""
    for row in range(unsigned(len(networks))):
        for agent in range(unsigned(seen.shape[1])):
            own = seen[row, agent]
            record = records[unsigned(networks[row]), agent]
            outcome = _outcome(own[FEEDBACK], own[PREVIOUS_STATE] >= own[PREVIOUS_THRESHOLD])
            if not (skip_repeats and _is_a_repeat(outcome, record[0])):
                for place in range(unsigned(len(record))):
                    record[place], outcome = outcome, record[place]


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
            gain = weights[unsigned(seen[row, agent, QUEUE])] * service[row, agent]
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
