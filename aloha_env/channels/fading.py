"""Channels from physics."""

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.channels.channel import Channel, birth_death_matrix, check_states, number_array
from aloha_env.errors import AlohaError, notice, positive_number, whole_number
from aloha_env.support.arrays import FloatArray


def _rayleigh_states(states: int, mean_gain: float) -> tuple[FloatArray, FloatArray]:
    """Cut a unit exponential into equally likely states: the J - 1 inner edges, and the J mean gains."""
    check_states(whole_number("states", states, 1))
    above = 1.0 - np.arange(states) / states
    edges = -np.log(above)
    mass_above = np.append((edges + 1.0) * above, 0.0)
    return edges[1:], -np.diff(mass_above) * states * positive_number("mean_gain", mean_gain)


def rayleigh_channel(doppler_hz: float, slot_seconds: float, states: int, mean_gain: float = 1.0) -> Channel:
    """Rayleigh fading with equally likely states, whose moves follow the level-crossing rates."""
    cycles = positive_number("doppler_hz", doppler_hz) * positive_number("slot_seconds", slot_seconds)
    edges, gains = _rayleigh_states(states, mean_gain)
    move = np.sqrt(2 * np.pi * edges) * np.exp(-edges) * cycles * states
    transitions = birth_death_matrix(move, move)
    leaving = 1.0 - transitions.diagonal().min()
    if leaving > 1.0:
        raise AlohaError(
            f"A Doppler frequency of {doppler_hz:g} Hz is too fast for {states} states and a slot of "
            f"{slot_seconds:g} s: the gain would leave a state {leaving:.2f} times a slot, and this model "
            f"moves at most once. Stay below {doppler_hz / leaving:.3g} Hz, or use fewer states, a shorter "
            "slot or i.i.d. fading."
        )
    if leaving > 0.5:
        notice(
            f"At {doppler_hz:g} Hz the gain leaves a state in up to {leaving:.0%} of slots. Real fading would "
            "often skip a state, which this chain cannot do. Fewer states would fit better."
        )
    return Channel(gains, transitions)


def iid_channel(gains: ArrayLike, probabilities: ArrayLike | None = None) -> Channel:
    """Fading without memory. The gains are equally likely unless `probabilities` is given."""
    states = len(number_array("gains", gains, 1))
    check_states(states)
    evenly = np.full(states, 1 / states)
    distribution = evenly if probabilities is None else number_array("probabilities", probabilities, 1)
    if len(distribution) != states:
        raise AlohaError(f"There are {states} gains but {len(distribution)} probabilities. Give one for each gain.")
    return Channel(gains, np.tile(distribution, (states, 1)))


def iid_rayleigh_channel(states: int, mean_gain: float = 1.0) -> Channel:
    """Rayleigh fading that is drawn anew in every slot."""
    return iid_channel(_rayleigh_states(states, mean_gain)[1])
