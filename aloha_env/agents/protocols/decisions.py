"""One slot's decisions. Each user gets its own view and its own memory, so users cannot share state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.chances import gave_up_since_chance, heard_since_chance, sent_since_chance
from aloha_env.dynamics.streams import INCREMENT, RESOLUTION, high_half, low_half, scramble, uniform
from aloha_env.loops.closed_loop import SILENT, PolicyState
from aloha_env.support.arrays import Array, FloatArray
from aloha_env.support.compiled import inlined, read_only, signed

# How an agent comes by its band.
DEALT, DRAWN_ONCE, DRAWN_EACH_TIME, CHOSEN = range(4)


class Slot(NamedTuple):
    """What one user knows when it decides.

    It decides only when it may start. With long packets or carrier sense, "the last slot" is all since it last did.
    """

    now: int
    """How often it has decided so far."""
    user: int
    """Its index among the agents who share its copy of the protocol."""
    users: int
    """How many those are."""
    queue: int
    state: int
    """Of its channel."""
    ready: bool
    """Whether it has a packet, and its budget lets it use this channel state."""
    sent: bool
    """In the last slot."""
    heard: int
    """Of the last slot: 0 idle, 1 an ACK, 2 a collision."""
    random: float
    """Uniform in [0, 1), and new for each user and slot."""
    common: FloatArray
    """What `listen` keeps."""
    prepared: FloatArray
    """What `prepare` gave."""
    band: int = 0
    """Of the last slot."""
    bands: int = 1
    clock: int = 0
    """The number of slots since it was switched on. In a slotted network that is `now`."""
    turn_clock: int = 0
    """The same, except under carrier sense without a common clock. Each ACK then sets it, so that turns line up."""
    gave_up: bool = False
    """Whether its last attempt reached the retry limit."""
    slots_left: int = 0
    """In which its head packet may still start, or 0 without a deadline."""


class Broadcast(NamedTuple):
    """What `listen` knows."""

    now: int
    users: int
    heard: int
    prepared: FloatArray


@inlined
def second_draw(slot: Slot) -> float:
    """Another uniform number, from the low bits of `slot.random`."""
    return slot.random * 4096 % 1


class Setup(NamedTuple):
    """A protocol's numbers for one scenario."""

    settings: FloatArray
    prepared: FloatArray
    power: FloatArray
    """(kinds, J)."""
    admission: FloatArray
    """(kinds, J): the probability that the budget allows an attempt."""
    members: Array
    """(K,) of `Member`."""
    own_size: int
    """Of a user's memory. A run's holds all of those, and then the common memory."""
    bands: int
    band_mode: int
    is_slotted: bool
    senses: bool
    follows_acks: bool

    @property
    def memory_size(self) -> int:
        return self.own_size * len(self.members) + int(self.members["common_end"].max())

    def own_span(self, user: int) -> slice:
        return slice(self.own_size * user, self.own_size * (user + 1))

    def common_span(self, user: int) -> slice:
        first = self.own_size * len(self.members)
        member = self.members[user]
        return slice(first + member.common_start, first + member.common_end)

    def alone(self, user: int, listens: bool = True) -> "Setup":
        """For this user by itself, with its own copy of the common memory."""
        member = self.members[[user]]
        member["listens"] = listens
        member["common_end"] -= member["common_start"]
        member["common_start"] = 0
        return self._replace(members=member)

    def copies(self, user: int, count: int) -> tuple["Setup", FloatArray]:
        """For a network of so many copies of this user `alone`, with their first memory."""
        members = self.alone(user).members.repeat(count)
        members["common_start"] = members["common_end"] * np.arange(count)
        members["common_end"] += members["common_start"]
        setup = self._replace(members=members)
        return setup, np.zeros(setup.memory_size)


class InvalidAnswerError(ValueError):
    """The rule returned neither yes nor no."""


class InvalidBandError(ValueError):
    """The function that chooses the band returned none that there is."""


@inlined
def _wants_to_send(answer: Any) -> bool:
    if answer is None:
        return False
    if 0 < answer < 1:
        raise InvalidAnswerError("A protocol returns whether to send. For a probability p, return slot.random < p.")
    if not answer >= 0:
        raise InvalidAnswerError("A protocol returns whether to send, and this answer is NaN or negative.")
    return answer != 0


@inlined
def _checked_band(band: Any, bands: int) -> int:
    if not 0 <= band < bands:
        raise InvalidBandError("A protocol's band must be at least 0, and below slot.bands.")
    return int(band)


@inlined
def _draws_a_band(sends: bool, has_sent: bool, senses: bool) -> bool:
    """For each attempt. One who must listen first draws after its last attempt, unless it sends again at once."""
    return has_sent and not sends if senses else sends


def deciding(rule: Any, listen: Any, choose_band: Any, named: Any) -> Callable[[Setup, PolicyState, Array], None]:
    """The function that sets every agent's action. `named` turns the settings' values into a named tuple."""

    def decide(setup: Setup, policy_state: PolicyState, users: Array) -> None:
        settings = named(setup.settings)
        counter = policy_state.counter[0]
        commons = policy_state.memory[setup.own_size * len(users) :]
        for k in range(len(users)):
            user = users[k]
            member = setup.members[np.uint64(k)]
            if not (user.is_agent & user.present & user.may_start):
                continue
            clock = policy_state.now[0] - user.start
            now = clock if setup.is_slotted else user.chances
            sent = sent_since_chance(user, setup.is_slotted)
            heard = heard_since_chance(user, setup.is_slotted)
            memory = policy_state.memory[setup.own_size * k : setup.own_size * (k + 1)]
            common = commons[member.common_start : member.common_end]
            prepared = setup.prepared[member.prepared_start : member.prepared_end]
            if member.listens:
                listen(Broadcast(now, member.users, signed(heard), prepared), common, settings)

            counter += INCREMENT
            bits = scramble(counter)
            kind_and_state = (np.uint16(member.kind), np.uint16(user.state))
            is_admitted = np.int64(low_half(bits)) < setup.admission[kind_and_state] * RESOLUTION
            slot = Slot(
                now,
                member.user,
                member.users,
                signed(user.queue),
                signed(user.state),
                (user.queue > 0) & is_admitted,
                sent,
                signed(heard),
                uniform(high_half(bits)),
                read_only(common),
                prepared,
                signed(user.band),
                setup.bands,
                clock,
                user.turn_clock if setup.follows_acks else clock,
                gave_up_since_chance(user, setup.is_slotted),
                signed(user.slots_left),
            )
            sends = _wants_to_send(rule(slot, memory, settings)) & slot.ready
            user.threshold = 0 if sends else SILENT
            user.power = setup.power[kind_and_state] if sends else 0.0

            if setup.band_mode == DEALT:
                user.band = member.band
            elif setup.band_mode == CHOSEN:
                user.band = _checked_band(choose_band(slot, memory, settings), setup.bands)
            elif now == 0 or (setup.band_mode == DRAWN_EACH_TIME and _draws_a_band(sends, sent, setup.senses)):
                user.band = int(uniform(high_half(scramble(bits))) * setup.bands)
        policy_state.counter[0] = counter

    return decide
