"""The records that a slot reads and writes."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
from numba.extending import overload

from aloha_env.support.arrays import Array, Bits, Flag, Int, Long, Real, Short, record_type

NO_RULE, ALOHA, TDMA, BACKOFF = range(4)


class Observation:
    """What a user observes in a slot."""

    queue: Short
    previous_state: Short
    previous_threshold: Short
    heard: Short
    state: Short
    band: Short  # that it has chosen
    on_air: Short  # the slots that its packet still has there
    gave_up: Flag  # whether its last attempt reached the retry limit
    slots_left: Short  # in which its head packet may still start


class TurnKeeping:
    """How a user's policy cuts time into turns, if `Access.turn` asks for that. These are its guesses."""

    ignores_turns: Flag  # whether `Access.whole_turns` leaves it free
    turn_place: Short  # the slots since its turn began
    turn_clock: Long  # the slots so far, as ACKs have corrected them
    trust: Short  # that nobody is hidden from it, as `update_trust` counts it


class Listener(Observation, TurnKeeping):
    """All that a user can know: its observation, and what `update_chance` has made of the earlier ones."""

    may_start: Flag
    chances: Long  # the earlier slots in which it could
    has_sent: Flag  # since the last of those
    outcome: Short  # what it has heard since then
    has_given_up: Flag  # after the attempt of `has_sent`
    gap_left: Short  # the idle slots that it must still hear
    listened_on: Short  # the band of those
    rest_owed: Long  # to its duty cycle


class UserState(Listener):
    """What the slot knows of a user. A small record is a quick one, so rarer things lie elsewhere."""

    kind: Short  # its place in `Catalogue.kinds`
    present: Flag  # an absent user takes no part in a slot
    rank: Short  # how many are present among the users up to this one
    is_agent: Flag  # or else it is a legacy user
    traffic_state: Real
    start: Int  # the slot in which it is switched on
    off_for: Int  # the slots until then
    # What it has decided.
    threshold: Short
    power: Real  # the slot leaves here what was spent
    # What happened to it in the last slot.
    queue_before: Short
    attempt: Flag
    decoded: Flag
    is_intact: Flag  # whether a long packet was decodable in all its slots so far
    is_lost: Flag
    service: Real  # the probability of a departure
    departure: Flag
    arrival: Flag
    drop: Flag
    given_up: Short  # packets
    cost: Real  # its own, as the objective sets it
    reward: Real


class Held:
    """What a user keeps to while it may not start."""

    power: Real
    band: Short


class LegacyState:
    """Where a legacy user is in its rule."""

    timer: Int  # a backoff's countdown, or the place in a TDMA frame
    stage: Short  # of a backoff


class UserRecord:
    """What has happened to a user's packets. `records.py` keeps it, if somebody reads it."""

    energy: Real
    queue: Short
    supply: Short  # of its kind
    packet_slots: Short
    head: Short  # where the oldest packet lies in its ring of `Batch.arrival_slots`
    tries: Short  # the failed attempts of that packet
    is_owed: Flag  # whether it has given up a packet since its last delivery, so that its wait goes on
    waiting_since: Long  # the first slot of its present wait
    session_start: Long
    newest: Long  # the arrival slot of the last packet delivered
    # For an objective's `set_costs`.
    wait: Long  # in the slot that was just played
    age: Long  # at the start of that slot
    tally: Real  # the objective's own to use
    weight: Real  # as of its kind
    packet_size: Real
    buffer_size: Short
    # As in `Totals`, like `energy`. The first four cover the slots before `summed_until`.
    queue_sum: Long
    age_sum: Real
    wait_sum: Real
    backlogged: Long
    summed_until: Long
    arrivals: Long
    drops: Long
    departures: Long
    given_up: Long
    long_sessions: Int  # that have ended
    unserved: Int


class Band:
    """What the access point gets on one band in a slot."""

    attempts: Long
    received: Real  # the sum of P·H
    failures: Short  # the packets on it that are lost or too weak
    # Where packets are long, or users listen.
    starts: Long  # the attempts that began in this slot
    delivers: Flag  # whether a packet was decoded
    busy_zones: Bits
    is_heard_by_all: Flag  # whether some sender is hidden from nobody


class Access(NamedTuple):
    """When a user may start, where that is not in every slot. A policy that keeps its own count follows the same."""

    senses: bool
    gap_slots: int
    turn: int  # its length, or 0 if nobody reads a user's place in it
    whole_turns: bool  # whether agents start only when a turn begins
    short_turns: bool  # whether an idle slot is a whole turn for an agent who trusts that nobody is hidden
    trusts_quickly: bool  # whether it does from the start, and then weighs the evidence
    rests: bool  # whether some users have a duty cycle


class Parameters(NamedTuple):
    """A scenario's settings, as the slot needs them. As a tuple they stay in the processor's registers."""

    buffer_size: int
    dominant: bool
    peak_power: float
    service_scale: float  # βWτ/Nb
    capture_margin: float  # 0 without capture
    fixed_packets: bool
    ack_only: bool
    feedback_error: float
    bands: int
    has_legacy: bool
    access: Access
    is_slotted: bool
    gives_up: bool
    start_spread: int
    # The columns of the fields that only some scenarios have, or `NO_COLUMN`.
    observed_band: int
    observed_on_air: int
    observed_gave_up: int
    observed_slots_left: int
    chosen_band: int
    # For the rewards.
    objective: int  # its place among the built-in ones
    costs_add_up: bool
    keeps_records: bool
    own_costs: int  # the address of a registered objective's code, or 0
    local_ratio: float = 0.0


class Kind:
    """What equal users share."""

    states: Long
    first_row: Long  # of its channel, in the catalogue
    traffic: Int  # its model's place in `traffic.MODELS`
    own_start: Long  # or else the addresses of a registered model's code
    own_advance: Long
    traffic_parameters: Annotated[Array, (np.float64, 3)]
    supply: Short
    arrival_rate: Real  # λ, in a slot
    weight: Real  # 1/λ, or without arrivals 1 over the share of the time in which it has packets
    arrival_limit: Bits  # for accelerators: a draw below it is a Bernoulli arrival
    least_signal: Real  # that delivers a fixed packet
    needed_signal: Real  # the same less rounding, or 0 for the paper's packets
    packet_slots: Short
    packet_size: Real  # its bits, over the scenario's
    rest_of_a_slot: Long
    zone: Bits  # one bit, or 0 if it is hidden from nobody
    hidden_zones: Bits
    packet_loss: Real
    retry_limit: Short  # 0 for none
    deadline_slots: Short
    group: Short  # in a family, the place of its name among `group_names`, from 1
    # A legacy rule.
    rule: Short
    band: Short
    probability: Real
    period: Long  # a frame, or the first window
    first_turn: Long  # of its frame, in the catalogue
    stages: Short


USER, HELD, LEGACY_STATE, RECORD = map(record_type, (UserState, Held, LegacyState, UserRecord))
BAND, KIND = map(record_type, (Band, Kind))


class Catalogue(NamedTuple):
    """The kinds of user and their channels.

    A channel takes a row for each state, and then one for its stationary distribution.
    """

    kinds: Array
    gains: Array
    """(rows,)."""
    guide: Array
    """(rows · 256,): the next row for each value of a draw's top bits."""
    cumulative: Array
    """(rows, 1 + largest J): the channel's first row, then the cumulative distribution in units of 2^-32."""
    turns: Array
    """The frames of legacy TDMA users, end to end: whether a slot is the user's."""


class Batch(NamedTuple):
    """Independent networks with the same settings. Each has its own users, so they may differ in those."""

    parameters: Parameters
    catalogue: Catalogue
    users: Array
    """(networks, K) of `UserState`."""
    counters: Array
    """(networks,): the state of each one's random stream."""
    clocks: Array
    """(networks,): the slots that each has played."""
    prices: Array
    """(K,): what a unit of power costs each user, ξ."""
    bands: Array
    """(networks, bands) of `Band`."""
    held: Array
    """(networks, K) of `Held`."""
    legacy_states: Array
    """(networks, K) of `LegacyState`."""
    records: Array
    """(networks, K) of `UserRecord`."""
    arrival_slots: Array
    """(networks, K, N): a ring of when each user's waiting packets came. It is empty where nobody asks."""

    def part(self, networks: slice | Array, copied: Callable[[Array], Array] = np.asarray) -> "Batch":
        """Some of its networks, by a slice or by their indices. The rings can be large, so they are not `copied`."""
        own: dict[str, Any] = {name: copied(getattr(self, name)[networks]) for name in _OF_EACH_NETWORK}
        return self._replace(**own, arrival_slots=self.arrival_slots[networks])

    def put_back(self, networks: slice | Array, part: "Batch") -> None:
        """The inverse of `part`, for a slice that was copied."""
        for name in _OF_EACH_NETWORK:
            getattr(self, name)[networks] = getattr(part, name)

    def episode(self) -> list[Array]:
        """All arrays that change as its networks play."""
        return [getattr(self, name) for name in (*_OF_EACH_NETWORK, "arrival_slots")]

    def with_access(self, access: Access) -> "Batch":
        return self._replace(parameters=self.parameters._replace(access=access))

    @property
    def agents_present(self) -> Array:
        """(networks, agents)."""
        return self.users["present"][:, self.users["is_agent"][0]]

    @property
    def agents_starts(self) -> Array:
        """(networks, agents): the slot in which each is switched on."""
        return self.users["start"][:, self.users["is_agent"][0]]


class BasicBatch(Batch):
    """A slotted batch without losses, giving up or late starts. Kernels are compiled apart for it, without those."""


def is_basic(batch: Batch) -> bool:
    return isinstance(batch, BasicBatch)


@overload(is_basic, jit_options={"forceinline": True})
def _is_basic_by_type(batch):  # type: ignore[no-untyped-def]  # Numba compares the signatures
    answer = batch.instance_class is BasicBatch
    return lambda batch: answer


_OF_EACH_NETWORK = ("users", "counters", "clocks", "bands", "held", "legacy_states", "records")
