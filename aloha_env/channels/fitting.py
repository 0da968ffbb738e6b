"""A Markov chain fitted to readings, and its change from their rate to the slot's."""

import math

import numpy as np

from aloha_env.channels.channel import Channel, check_states
from aloha_env.errors import AlohaError, choose, notice, positive_number, whole_number
from aloha_env.support.arrays import FloatArray

_FEWEST_SAMPLES_PER_STATE = 10
_SAMPLES_AT_ONCE = 2**20
_MOST_CUTS = 1500
_LEAST_CORRELATION = 0.05


def fit_with_edges(
    samples: FloatArray, states: int, unit: str, mean_gain: float | None = None
) -> tuple[Channel, FloatArray]:
    """A chain for power gains, one step for each sample, and the lowest reading of each state but the first.

    The states hold equal shares of the samples, as far as ties allow. Each has the mean linear gain of its samples.
    NaN marks a gap, across which no transition is counted. `mean_gain` rescales the gains, which removes path loss.
    """
    check_states(whole_number("states", states, 1))
    in_db = choose("unit", unit, ("linear", "db", "dbm")) != "linear"
    edges = _edges(samples, states, in_db)
    visits = np.zeros(states + 1)
    sums = np.zeros(states + 1)
    moves = np.zeros((states + 1) ** 2)
    for start in range(0, len(samples), _SAMPLES_AT_ONCE):
        part = samples[start : start + _SAMPLES_AT_ONCE + 1]
        visited = np.searchsorted(np.append(edges, np.inf), part, side="right")  # a gap falls in one more state
        moves += np.bincount(visited[:-1] * (states + 1) + visited[1:], minlength=len(moves))
        part = part[:_SAMPLES_AT_ONCE]
        visited = visited[:_SAMPLES_AT_ONCE]
        visits += np.bincount(visited, minlength=len(visits))
        sums += np.bincount(visited, 10 ** (part / 10) if in_db else part, len(sums))
    gains = sums[:-1] / visits[:-1]
    counted = moves.reshape(states + 1, -1)[:-1, :-1]
    if mean_gain is not None:
        gains *= positive_number("mean_gain", mean_gain) * visits[:-1].sum() / sums[:-1].sum()
    try:
        return Channel(gains, counted / np.maximum(counted.sum(axis=1, keepdims=True), 1)), edges
    except AlohaError as error:
        raise AlohaError(
            "The trace never returns to some of its levels, or has too few readings in a row, so it is not steady "
            "fading. Use a longer trace or fewer states."
        ) from error


def _edges(samples: FloatArray, states: int, in_db: bool) -> FloatArray:
    ordered = np.sort(samples)
    ordered = ordered[: np.searchsorted(ordered, np.inf)]
    if len(ordered) < _FEWEST_SAMPLES_PER_STATE * states:
        raise AlohaError(
            f"{len(ordered)} samples are too few for {states} states. "
            f"Give at least {_FEWEST_SAMPLES_PER_STATE} for each state, or use fewer states."
        )
    if in_db and max(-ordered[0], ordered[-1]) > 300:
        raise AlohaError(
            'The trace goes beyond ±300 dB. If it is linear, set unit = "linear". List any markers in `missing`.'
        )
    if not in_db and ordered[0] < 0:
        raise AlohaError('A linear power gain cannot be negative. If the trace is in dB, set unit = "db".')
    # The lowest state needs a gain above 0.
    lowest = ordered[0] if in_db else ordered[min(int(np.searchsorted(ordered, 0, "right")), len(ordered) - 1)]
    edges = ordered[np.ceil((len(ordered) - 1) * (np.arange(1, states) / states)).astype(int)]
    if (np.diff([lowest, *edges]) > 0).all() and (in_db or lowest > 0):
        return edges
    levels = ordered[np.append(False, ordered[1:] != ordered[:-1]) & (ordered > lowest)]
    if len(levels) < states - 1 or not (in_db or lowest > 0):
        raise AlohaError(f"The trace has too many equal values to fill {states} states. Use at most {len(levels) + 1}.")
    levels = levels[np.unique(np.linspace(0, len(levels) - 1, _MOST_CUTS).round().astype(int))]
    return levels[_evenest(np.searchsorted(ordered, levels) / len(ordered), states)]


def _evenest(below: FloatArray, states: int) -> list[int]:
    """The cuts, out of those with the shares `below` them, whose states have the least sum of squared shares."""
    marks = np.concatenate([[0.0], below, [1.0]])
    costs = np.where(marks[:, None] < marks, (marks - marks[:, None]) ** 2, np.inf)
    best = costs[0]
    choices = []
    for _ in range(states - 1):
        choices.append((best[:, None] + costs).argmin(axis=0))
        best = (best[:, None] + costs).min(axis=0)
    cuts = [len(marks) - 1]
    for choice in reversed(choices):
        cuts.append(int(choice[cuts[-1]]))
    return [cut - 1 for cut in cuts[:0:-1]]


def autocorrelation(channel: Channel, transitions: FloatArray) -> float:
    """Of the gain in dB, across the steps that `transitions` takes."""
    centred = np.log(channel.gains) - channel.stationary @ np.log(channel.gains)
    return float((channel.stationary * centred) @ transitions @ centred / (channel.stationary @ centred**2))


def rescaled(channel: Channel, steps: float) -> Channel:
    """The chain whose one step takes as long as `steps` of this one, with the same shares and correlation time.

    It samples a chain in continuous time, whose rates come from the logarithm of the transitions. A negative flow in
    there becomes a positive one the other way, which keeps the shares. All rates are then scaled until the gain in dB
    keeps its autocorrelation at about the correlation time.
    """
    from scipy.linalg import expm
    from scipy.optimize import brentq

    transitions = channel.transitions
    distribution = channel.stationary
    identity = np.eye(channel.num_states)
    if channel.num_states == 1 or math.isclose(steps, 1):
        return channel
    if math.isclose(steps, round(steps)):
        return Channel(channel.gains, _stochastic(np.linalg.matrix_power(transitions, round(steps))))
    values, vectors = np.linalg.eig(transitions)
    rates = transitions - identity
    if np.linalg.cond(vectors) < 1e6:
        rates = (vectors * np.log(np.where(values.real > 0.02, values, 0.02)) @ np.linalg.inv(vectors)).real
    flows = distribution[:, None] * rates * (1 - identity)
    rates = (np.maximum(flows, 0) + np.maximum(-flows, 0).T) / distribution[:, None]
    rates -= np.diag(rates.sum(axis=1))
    first = autocorrelation(channel, transitions)
    if first < _LEAST_CORRELATION and steps < 1:
        notice(
            "Successive samples of the trace are uncorrelated, so it cannot tell how fast the channel fades. The chain "
            "now takes about one sample to forget, and the real channel may be far faster."
        )
    lag = max(round(-1 / math.log(min(max(first, _LEAST_CORRELATION), 1 - 1e-9))), 1)
    target = max(autocorrelation(channel, np.linalg.matrix_power(transitions, lag)), _LEAST_CORRELATION)
    pace = brentq(lambda pace: autocorrelation(channel, expm(rates * (pace * lag))) - target, 0, 1e4)
    return Channel(channel.gains, _stochastic(expm(rates * (pace * steps))))


def _stochastic(matrix: FloatArray) -> FloatArray:
    positive = np.maximum(matrix, 0.0)
    return positive / positive.sum(axis=1, keepdims=True)
