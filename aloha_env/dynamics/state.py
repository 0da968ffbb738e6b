"""The records that a slot reads and writes."""

from typing import Annotated, NamedTuple

import numpy as np

from aloha_env.support.arrays import Array
from aloha_env.support.records import Bits, Flag, Int, Long, Real, Short, record_type


class UserState:
    kind: Short  # its place in `Catalogue.kinds`
    present: Flag  # an absent user takes no part in a slot
    traffic_state: Real
    # What it observes.
    queue: Short
    previous_state: Short
    previous_threshold: Short
    heard: Short
    state: Short
    # What it has decided.
    threshold: Short
    power: Real  # the slot leaves here what was spent
    # What happened to it in the last slot.
    attempt: Flag
    decoded: Flag
    service: Real  # the probability of a departure
    departure: Flag
    arrival: Flag
    drop: Flag
    cost: Real
    reward: Real


class Network(NamedTuple):
    """The settings. As a tuple they stay in the processor's registers."""

    buffer_size: int
    dominant: bool
    peak_power: float
    service_scale: float  # βWτ/Nb
    capture_margin: float  # 0 without capture
    fixed_packets: bool
    needed_signal: float  # to deliver a fixed packet, or else 0
    ack_only: bool
    feedback_error: float
    local_ratio: float = 0.0


class Kind:
    """What equal users share."""

    states: Long
    first_row: Long  # of its channel, in the catalogue
    traffic: Int  # its model's place in `traffic.MODELS`
    parameters: Annotated[Array, (np.float64, 3)]
    keeps_full: Flag
    arrival_limit: Bits  # for accelerators: a draw below it is a Bernoulli arrival


OBSERVED = ("queue", "previous_state", "previous_threshold", "heard", "state")
USER, KIND = record_type(UserState), record_type(Kind)


class Catalogue(NamedTuple):
    """The kinds of user and their channels. A channel takes a row for each state, then one for its stationary law."""

    kinds: Array
    gains: Array
    """(rows,)."""
    guide: Array
    """(rows · 256,): the next row for each value of a draw's top bits."""
    cumulative: Array
    """(rows, 1 + largest J): the channel's first row, then the cumulative law in units of 2^-32."""


class Batch(NamedTuple):
    """Independent networks with the same settings. Each has its own users, so they may differ in those."""

    network: Network
    catalogue: Catalogue
    users: Array
    """(networks, K) of USER."""
    counters: Array
    """(networks,): the state of each one's random stream."""
    prices: Array
    """(K,): what a unit of power costs each user, ξ."""
