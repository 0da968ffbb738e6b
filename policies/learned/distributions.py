"""What an actor's outputs mean: the probability of each threshold and power."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from aloha_env.agents.actors.encoder import BAND_DIMENSION, CHANNEL_STATE, GAUSSIANS, Encoder
from aloha_env.dynamics.fields import observation_fields
from aloha_env.dynamics.layout import QUEUE
from aloha_env.errors import AlohaError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User
from aloha_env.support.arrays import Array, IntArray

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_REACH = 4.0  # in standard deviations


class Distribution(NamedTuple):
    """Each array is (rows, choices)."""

    probability: Array
    threshold: Array
    power: Array
    band: Array


def count_choices(encoder: Encoder, output: str, scenario: Scenario, user: User) -> int:
    if output in GAUSSIANS:
        powers = 2 + len(_NODES) * (1 + scenario.has_fixed_packets)
        return powers * (user.channel.num_states + 1 if encoder.dimensions == 2 else 1)
    return 1 if output == "actions" else math.prod(encoder.branches)


def branch_probabilities(encoder: Encoder, output: str, outputs: Array) -> list[Array]:
    parts = np.split(outputs.astype(np.float64), np.cumsum(encoder.branches)[:-1], axis=1)
    with np.errstate(all="ignore"):  # what comes out as NaN is refused later
        return [softmax(part, axis=1) if output == "logits" else part / part.sum(axis=1)[:, None] for part in parts]


def distribution_of(
    outputs: Array, output: str, rows: IntArray, encoder: Encoder, scenario: Scenario, user: User
) -> Distribution:
    """For (rows, width) `outputs` of the kind `output`, which an actor gave for these rows of one user."""
    outputs = outputs.astype(np.float64)
    states = user.channel.num_states
    _check(outputs, output, rows, encoder, states)
    threshold, power, *band = np.moveaxis(encoder.choices(rows).reshape(len(rows), -1, encoder.action_width), -1, 0)
    probability = np.ones((len(rows), 1))
    if output in GAUSSIANS:
        least = [scenario.least_power(user)[rows[:, CHANNEL_STATE]]] if scenario.has_fixed_packets else []
        probability, threshold, power, *band = _Gaussian(outputs, output, encoder, states).distribution(
            threshold, least
        )
    elif not encoder.branches:
        threshold, power, *band = encoder.continuous(outputs[:, None], threshold, states)
    elif output == "actions":
        chosen = (np.arange(len(rows)), encoder.choice_index(outputs))
        threshold, power, *band = (part[chosen][:, None] for part in (threshold, power, *band))
    else:
        for part in branch_probabilities(encoder, output, outputs):
            probability = (probability[:, :, None] * part[:, None]).reshape(len(rows), -1)
    played = Distribution(
        probability, threshold.clip(0, states), np.minimum(power, scenario.peak_power), *band or [0 * power]
    )
    return waiting_without_a_packet(played, rows, scenario, states) if encoder.needs_a_packet else played


def waiting_without_a_packet(chosen: Distribution, rows: IntArray, scenario: Scenario, states: int) -> Distribution:
    """In the rows of an empty queue, every choice becomes silence on the last band."""
    is_empty = rows[:, 1 + QUEUE, None] == 0
    band = rows[:, 1 + observation_fields(scenario).column("previous_band"), None] if scenario.bands > 1 else 0
    return chosen._replace(
        threshold=np.where(is_empty, states, chosen.threshold),
        power=np.where(is_empty, 0.0, chosen.power),
        band=np.where(is_empty, band, chosen.band),
    )


def _check(outputs: Array, output: str, rows: IntArray, encoder: Encoder, states: int) -> None:
    def refuse(faulty: Array, what: str, fix: str) -> None:
        if (found := np.flatnonzero(faulty.any(axis=1))).size:
            shown = np.array2string(outputs[found[0]], precision=4)
            raise AlohaError(
                f"The actor returns {what} for the observation {rows[found[0], encoder.observed]}: {shown}. {fix}"
            )

    refuse(np.isnan(outputs), "NaN", "Check its weights.")
    if output == "logits":
        refuse(np.isnan(np.hstack(branch_probabilities(encoder, output, outputs))), "no possible action", "Mask fewer.")
        return
    refuse(np.isinf(outputs), "infinity", "Check its weights.")
    if output == "probabilities":
        sums = np.add.reduceat(outputs, np.cumsum([0, *encoder.branches[:-1]]), axis=1)
        faulty = np.hstack([outputs < 0, np.abs(sums - 1) > 0.02])  # which leaves room for 16-bit floats
        refuse(faulty, "values that are negative or do not sum to 1", 'If they are logits, use output="logits".')
    elif output in GAUSSIANS:
        fix = "If that is its logarithm, return its exp()."
        refuse(outputs[:, encoder.dimensions :] < 0, "a negative standard deviation", fix)
    elif not encoder.branches:
        low, high = encoder.box(states)
        fix = f"The environment takes {low} to {high}. If training clipped the actions, clip them in the actor too."
        refuse(encoder.outside(outputs, states), "an action outside the space", fix)


class _Gaussian:
    """Thresholds get their exact probabilities. So do no power and the peak; a quadrature covers the rest."""

    def __init__(self, outputs: Array, output: str, encoder: Encoder, states: int) -> None:
        self._mean, spread = np.split(outputs, 2, axis=1)
        self._spread = np.maximum(spread, 1e-12)
        self._squashed = output == "tanh-gaussian"
        self._encoder = encoder
        self._states = states

    def distribution(self, given_threshold: Array, least_powers: list[Array]) -> Distribution:
        """A fixed packet gets through or not, so the quadrature is split at each row's least power that delivers."""
        by_power, power = self._powers(least_powers)
        if self._encoder.dimensions == 1:
            return Distribution(by_power, np.broadcast_to(given_threshold, power.shape), power, 0 * power)
        joint = (
            self._masses(self._encoder.threshold_edges(self._states), 0)[:, :, None, None] * by_power[:, None, :, None]
        )
        if self._encoder.bands > 1:
            joint = joint * self._masses(self._encoder.band_edges(), BAND_DIMENSION)[:, None, None]
        threshold = np.arange(joint.shape[1])[:, None, None]
        band = np.arange(joint.shape[3])
        parts = np.broadcast_arrays(joint, threshold, power[:, None, :, None], band)
        return Distribution._make(part.reshape(len(power), -1) for part in parts)

    def _masses(self, edges: Array, dimension: int) -> Array:
        return np.diff(ndtr(self._deviations(edges, dimension)), axis=1, prepend=0.0, append=1.0)

    def _deviations(self, actions: Array, dimension: int) -> Array:
        """(rows, n): how far from its mean a draw must be to give each of these actions."""
        if self._squashed:
            low, high = (side[dimension] for side in self._encoder.box(self._states))
            with np.errstate(divide="ignore"):
                actions = np.arctanh(np.clip(2 * (actions - low) / (high - low) - 1, -1, 1))
        return np.clip((actions - self._mean[:, [dimension]]) / self._spread[:, [dimension]], -1e15, 1e15)

    def _powers(self, least_powers: list[Array]) -> tuple[Array, Array]:
        encoder = self._encoder
        ones = np.ones((len(self._mean), 1))
        own = self._encoder.power_dimension
        marks = np.column_stack([0 * ones, *least_powers, encoder.peak_power * ones]).clip(max=encoder.peak_power)
        edges = self._deviations(encoder.action_for_power(marks), own)
        masses = np.diff(ndtr(edges), axis=1, prepend=0.0, append=1.0)
        lower = edges[:, :-1, None]
        upper = edges[:, 1:, None]
        likeliest = np.clip(0.0, lower, upper)
        lower = np.maximum(lower, likeliest - _REACH)
        upper = np.minimum(upper, likeliest + _REACH)
        nodes = lower + (upper - lower) * (_NODES + 1) / 2
        weights = masses[:, 1:-1, None] * softmax(np.log(_WEIGHTS) - nodes**2 / 2, axis=-1)
        draws = (self._mean[:, [own]] + self._spread[:, [own]] * nodes.reshape(len(ones), -1)).reshape(len(ones), -1, 1)
        draws = draws.repeat(encoder.dimensions, axis=-1)
        actions = encoder.squashed(draws, self._states) if self._squashed else draws
        power = encoder.continuous(actions, ones, self._states)[1]
        return (
            np.hstack([masses[:, :1], weights.reshape(len(ones), -1), masses[:, -1:]]),
            np.hstack([marks[:, :1], power, marks[:, -1:]]),
        )
