"""What an actor's outputs mean: the probability of each threshold and power, and a table of them all."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from aloha_env.agents.actors.encoder import BAND_DIMENSION, CHANNEL_STATE, GAUSSIANS, Encoder, last_outcome
from aloha_env.agents.tables.table import Table, compact_table
from aloha_env.dynamics.fields import QUEUE, observation_fields
from aloha_env.errors import AlohaError
from aloha_env.policies.learned.actors import Actor, answers, branch_probabilities
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.user import User
from aloha_env.support.arrays import Array, IntArray

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_REACH = 4.0  # in standard deviations
_VALUES_AT_ONCE = 2**20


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
        gaussian = _Gaussian(outputs, output, encoder, states)
        probability, threshold, power, *band = gaussian.distribution(threshold, least)
    elif not encoder.branches:
        threshold, power, *band = encoder.continuous(outputs[:, None], threshold, states)
    elif output == "actions":
        chosen = (np.arange(len(rows)), encoder.choice_index(outputs))
        threshold, power, *band = (part[chosen][:, None] for part in (threshold, power, *band))
    else:
        for part in branch_probabilities(encoder, output, outputs):
            probability = (probability[:, :, None] * part[:, None]).reshape(len(rows), -1)
    power = np.minimum(power, scenario.peak_power)
    played = Distribution(probability, threshold.clip(0, states), power, *band or [0 * power])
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
        by_threshold = self._masses(self._encoder.threshold_edges(self._states), 0)
        joint = by_threshold[:, :, None, None] * by_power[:, None, :, None]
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
        probability = np.hstack([masses[:, :1], weights.reshape(len(ones), -1), masses[:, -1:]])
        return probability, np.hstack([marks[:, :1], power, marks[:, -1:]])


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
    arrays = [each.reshape(following.size, *shape[2:], -1) for each in (threshold.astype(np.int32), power, probability)]
    return compact_table(context, *arrays, following.reshape(-1, 1, 1, 1))
