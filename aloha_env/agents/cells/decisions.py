"""One slot's decisions. All users share the weights, and each has its own units and sees only its own observations."""

import math
from typing import NamedTuple

import numpy as np

from aloha_env.agents.cells.arithmetic import advance, probability
from aloha_env.agents.cells.layout import UNITS, Inputs, Outputs
from aloha_env.agents.power_control import PowerControl, PowerLimits, controlled_power, is_admitted
from aloha_env.dynamics.layout import ACK, COLLISION, IDLE
from aloha_env.dynamics.slot import play_slot
from aloha_env.dynamics.state import Batch, UserState
from aloha_env.dynamics.streams import INCREMENT, high_half, low_half, scramble, uniform
from aloha_env.loops.closed_loop import SILENT, PolicyState, play_slots
from aloha_env.loops.statistics import Counters, count_slot
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray
from aloha_env.support.compiled import inlined, kernel, shared, unsigned
from aloha_env.support.records import Long, Real, record_type

# A user's memory holds its units, two counts, and this slot's outputs.
_WAITED, _UNTIL_TURN, _SEND, _LEVEL, _HOP, MEMORY = range(UNITS, UNITS + 6)

_controlled_power = inlined(controlled_power)
_is_admitted = inlined(is_admitted)


class Told:
    """What a user is told of a known network."""

    first_turn: Long
    first_band: Long  # or -1 to draw one
    load: Real
    strength: Real


class Setup(NamedTuple):
    """A cell's numbers for one scenario. The tables have a row for each user."""

    weights: Array
    """As `Layout.padded` gives them."""
    told: Array
    """(K,) of `Told`."""
    quantiles: FloatArray
    """(K, J): the input `channel`."""
    floors: FloatArray
    """(K, J): the power that delivers a fixed packet, or else 1/H, from which water-filling starts."""
    limits: PowerLimits
    fixed_packets: bool
    usual_level: float
    round_slots: int
    bands: int

    def alone(self, user: int) -> "Setup":
        own = slice(user, user + 1)
        limits = PowerLimits(*(table[own] for table in self.limits))
        return self._replace(told=self.told[own], quantiles=self.quantiles[own], floors=self.floors[own], limits=limits)


def setup_of(scenario: Scenario, weights: Array, control: PowerControl) -> Setup:
    limits = control.limits(scenario, np.arange(scenario.num_users))
    quantiles = np.zeros(limits.highest.shape)
    floors = np.zeros(limits.highest.shape)
    for index, kind in enumerate(scenario.kinds):
        own = (scenario.kind_of_user == index, slice(kind.channel.num_states))
        shares = kind.channel.stationary
        quantiles[own] = 2 * shares.cumsum() - shares - 1
        floors[own] = scenario.delivering_power(kind) if scenario.has_fixed_packets else 1 / kind.channel.gains
    return Setup(
        weights=weights,
        told=_told(scenario),
        quantiles=quantiles,
        floors=floors,
        limits=limits,
        fixed_packets=scenario.has_fixed_packets,
        usual_level=scenario.num_agents * scenario.power_budget,
        round_slots=math.ceil(scenario.num_agents / scenario.bands),
        bands=scenario.bands,
    )


def _told(scenario: Scenario) -> Array:
    told = np.zeros(scenario.num_users, record_type(Told))
    if not scenario.is_known:
        told["first_band"] = -1
        return told
    agents = scenario.agents
    gains = np.array([user.channel.stationary @ user.channel.gains for user in scenario.users])
    told["first_turn"][agents], told["first_band"][agents] = np.divmod(np.arange(len(agents)), scenario.bands)
    told["load"][agents] = _against_the_mean(scenario.arrivals[agents])
    told["strength"][agents] = _against_the_mean(gains[agents])
    return told


def _against_the_mean(values: FloatArray) -> FloatArray:
    if not values.any():
        return values
    return np.log(np.maximum(values / values.mean(), 0.01))


@inlined
def _inputs(setup: Setup, k: int, user: UserState, memory: Array, noise: float) -> Inputs:
    """Also brings the user's counts up to date."""
    sent = user.previous_state >= user.previous_threshold
    silent = not sent
    succeeded = sent & (user.heard == ACK)
    has_packet = user.queue > 0
    waited = memory[_WAITED] * (has_packet & (not succeeded))
    memory[_WAITED] = waited + has_packet
    until_turn = memory[_UNTIL_TURN]
    memory[_UNTIL_TURN] = until_turn - 1 if until_turn > 0 else setup.round_slots - 1
    return Inputs(
        bias=1.0,
        heard_idle=silent & (user.heard == IDLE),
        heard_ack=silent & (user.heard == ACK),
        heard_collision=silent & (user.heard == COLLISION),
        succeeded=succeeded,
        failed=sent & (not succeeded),
        has_packet=has_packet,
        queue=user.queue / (user.queue + 3),
        waited=waited / (waited + np.float32(8)),
        noise=2 * noise - 1,
        channel=setup.quantiles[k, unsigned(user.state)],
        own_turn=until_turn == 0,
        until_turn=until_turn / np.float32(setup.round_slots),
        load=setup.told[k].load,
        strength=setup.told[k].strength,
    )


@inlined
def _power(setup: Setup, k: int, state: int, level: float, draw: float) -> float:
    """Of an attempt, or 0 if the budget withholds it."""
    power = setup.floors[k, state]
    if not setup.fixed_packets:
        power = max(setup.usual_level * math.exp(min(level, 30.0)) - power, 0.0)
    return _controlled_power(setup.limits, k, state, power) * _is_admitted(setup.limits, k, state, draw)


@inlined
def _start(setup: Setup, k: int, user: UserState, memory: Array, bits: np.uint64) -> None:
    told = setup.told[k]
    memory[_UNTIL_TURN] = told.first_turn
    user.band = told.first_band if told.first_band >= 0 else int(uniform(low_half(bits)) * setup.bands)


@inlined
def _think(setup: Setup, k: int, user: UserState, memory: Array, bits: np.uint64) -> None:
    inputs = _inputs(setup, k, user, memory, uniform(low_half(bits)))
    outputs = Outputs(*advance(setup.weights, memory, inputs))
    memory[_SEND] = outputs.send
    memory[_LEVEL] = outputs.level
    memory[_HOP] = outputs.hop


@inlined
def _act(setup: Setup, k: int, user: UserState, memory: Array, bits: np.uint64) -> None:
    user.threshold = SILENT
    user.power = 0.0
    if (user.queue > 0) & (uniform(high_half(bits)) < probability(memory[_SEND])):
        user.power = _power(setup, k, unsigned(user.state), memory[_LEVEL], uniform(high_half(scramble(~bits))))
        user.threshold = 0 if user.power > 0 else SILENT
    if setup.bands > 1:
        more_bits = scramble(bits)
        if uniform(high_half(more_bits)) < probability(memory[_HOP]):
            user.band = int(uniform(low_half(more_bits)) * setup.bands)


@shared
def decide(setup: Setup, policy_state: PolicyState, users: Array) -> None:
    """All think before any acts. Thinking has no coin tosses, so the processor can overlap several users'."""
    counter = policy_state.counter[0]
    for k in range(unsigned(len(users))):
        if users[k].is_agent & users[k].present:
            bits = scramble(counter + k * INCREMENT)
            if policy_state.now[0] == 0:
                _start(setup, k, users[k], policy_state.memory[k], scramble(~bits))
            _think(setup, k, users[k], policy_state.memory[k], bits)
    for k in range(unsigned(len(users))):
        if users[k].is_agent & users[k].present:
            _act(setup, k, users[k], policy_state.memory[k], scramble(counter + k * INCREMENT))
    policy_state.counter[0] = counter + unsigned(len(users)) * INCREMENT


@kernel
def play(setup: Setup, policy_state: PolicyState, batch: Batch, counts: Counters, slots: int) -> None:
    play_slots(decide, setup, policy_state, batch, counts, slots)


@kernel
def play_networks(setup: Setup, policy_states: PolicyState, batch: Batch, counts: Counters, slots: int) -> None:
    """For a search, whose runs are too short for a call each. The states and counts are those of all networks."""
    for index in range(len(batch.users)):
        users = batch.users[index]
        own = slice(index, index + 1)
        policy_state = PolicyState(policy_states.memory[index], policy_states.counter[own], policy_states.now[own])
        own_counts = Counters(counts.users[index], counts.rings[index], counts.delays[0])
        for _ in range(slots):
            decide(setup, policy_state, users)
            play_slot(batch, index)
            count_slot(own_counts, users, policy_state.now[0])
            policy_state.now[0] += 1
