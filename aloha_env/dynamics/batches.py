"""A batch of a scenario's networks, and the start of an episode."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from aloha_env.dynamics.arrivals import first_state, offered
from aloha_env.dynamics.fading import fading_tables, next_row
from aloha_env.dynamics.layout import IDLE
from aloha_env.dynamics.state import (
    ALOHA,
    BACKOFF,
    BAND,
    KEPT,
    KIND,
    NO_REWARD,
    TDMA,
    USER,
    Batch,
    Catalogue,
    Kind,
    Network,
)
from aloha_env.dynamics.streams import INCREMENT, draw_limit, high_half, low_half, scramble, start_counters
from aloha_env.scenarios.legacy import Aloha, Backoff, Legacy, Tdma
from aloha_env.scenarios.link import needed_signal
from aloha_env.scenarios.scenario import DELIVERY_ROUNDING, OBJECTIVE_NAMES, Scenario, User
from aloha_env.scenarios.traffic import MODELS, SUPPLIES
from aloha_env.support import limits
from aloha_env.support.arrays import Array, frozen
from aloha_env.support.compiled import kernel


@lru_cache(maxsize=32)
def catalogue_of(scenario: Scenario, users: tuple[User, ...]) -> Catalogue:
    """Of these distinct users, under the scenario's settings."""
    channels = list(dict.fromkeys(user.channel for user in users))
    first_rows, gains, guide, cumulative = fading_tables(channels)
    first_row, kinds = dict(zip(channels, first_rows, strict=True)), np.zeros(len(users), KIND)
    turns: list[bool] = []
    for kind, user in zip(kinds, users, strict=True):
        rate = user.arrival_rate * scenario.slot_seconds
        kind.states, kind.first_row = user.channel.num_states, first_row[user.channel]
        kind.traffic, kind.supply = MODELS.index(type(user.traffic)), SUPPLIES.index(user.traffic.supply)
        kind.parameters, kind.arrival_limit = user.traffic.parameters(rate, scenario.slot_seconds), draw_limit(rate)
        if user.legacy is not None:
            kind.least_signal = needed_signal(scenario.service_scale)
            _note_rule(kind, user.legacy, turns)
    return Catalogue(*map(frozen, (kinds, gains, guide, cumulative, np.array(turns, np.bool_))))


def _note_rule(kind: Kind, rule: Legacy, turns: list[bool]) -> None:
    kind.band = rule.band
    if isinstance(rule, Aloha):
        kind.rule, kind.probability = ALOHA, rule.probability
    elif isinstance(rule, Tdma):
        kind.rule, kind.period, kind.first_turn = TDMA, rule.frame, len(turns)
        turns += np.isin(np.arange(rule.frame), rule.slots).tolist()
    elif isinstance(rule, Backoff):
        kind.rule, kind.period, kind.stages = BACKOFF, rule.window, rule.stages


def check_batch(scenario: Scenario, networks: int) -> None:
    users = networks * scenario.num_users
    limits.require("users in one batch", users, limits.BATCHED_USERS, "Use fewer networks or runs.")
    limits.require("bands in one batch", networks * scenario.bands, limits.BATCHED_BANDS, "Use fewer networks or runs.")


def start_batch(scenario: Scenario, count: int, seed: int | None, rewarded: bool = False) -> Batch:
    """Rewards cost time, so they are left out unless `rewarded`."""
    check_batch(scenario, count)
    return batch_of(scenario, networks_of(scenario, count, seed), start_counters(seed, count), rewarded)


def networks_of(scenario: Scenario, count: int, seed: int | None) -> Sequence[Scenario]:
    """The networks of `start_batch`. A family draws each from the start of its random stream."""
    if seed is None:
        return scenario.networks(start_counters(None, count))
    return _seeded_networks(scenario, scenario.draw_code, count, seed)


@lru_cache(maxsize=16)
def _seeded_networks(scenario: Scenario, draw_code: str, count: int, seed: int) -> Sequence[Scenario]:
    """`draw_code` keeps a family from a file, which cannot draw, from getting the networks of one that resembles it."""
    return scenario.networks(start_counters(seed, count))


def batch_of(scenario: Scenario, networks: Sequence[Scenario], counters: Array, rewarded: bool) -> Batch:
    """These networks of the scenario, at the start of an episode."""
    settings = Network(
        buffer_size=scenario.buffer_size,
        dominant=scenario.system == "dominant",
        peak_power=scenario.peak_power,
        service_scale=scenario.service_scale,
        capture_margin=scenario.capture_margin or 0.0,
        fixed_packets=scenario.has_fixed_packets,
        needed_signal=needed_signal(scenario.service_scale) * (1 - DELIVERY_ROUNDING) * scenario.has_fixed_packets,
        ack_only=scenario.feedback == "ack",
        feedback_error=scenario.feedback_error,
        bands=scenario.bands,
        has_legacy=scenario.has_legacy_users,
        objective=OBJECTIVE_NAMES.index(scenario.objective) if rewarded else NO_REWARD,
    )
    users, kinds = _seated(scenario, networks)
    ring = scenario.buffer_size * (rewarded and scenario.objective == "age")
    limits.require("waiting packets whose age is kept", users.size * ring, 2**28, "Use fewer networks.")
    bands, prices = np.zeros((len(users), scenario.bands), BAND), np.zeros(scenario.num_users)
    kept, stamps = np.zeros(users.shape, KEPT), np.zeros((*users.shape, ring), np.int64)
    batch = Batch(settings, catalogue_of(scenario, kinds), users, counters, prices, bands, kept, stamps)
    restart(batch)
    return batch


def _seated(scenario: Scenario, networks: Sequence[Scenario]) -> tuple[Array, tuple[User, ...]]:
    """The (networks, K) users, and their kinds. A network's agents take the first of the seats for agents."""
    users = np.zeros((len(networks), scenario.num_users), USER)
    users["is_agent"] = scenario.is_agent
    if networks[0] == scenario:
        users["kind"], users["present"] = scenario.kind_of_user, True
        return users, scenario.kinds
    places = {scenario.users[0]: 0}
    for row, network in zip(users, networks, strict=True):
        seats = np.arange(network.num_users) + ~network.is_agent * (scenario.num_agents - network.num_agents)
        own = np.array([places.setdefault(kind, len(places)) for kind in network.kinds])
        limits.require("kinds of user in one batch", len(places), 2**15, "Use fewer networks or runs.")
        row["kind"][seats], row["present"][seats] = own[network.kind_of_user], True
    return users, tuple(places)


@kernel
def restart(batch: Batch) -> None:
    """Queues are empty, the previous channel state is stationary, and the random streams go on."""
    batch.stamps[:] = -1
    for index in range(len(batch.users)):
        for kept in batch.kept[index]:
            kept.timer, kept.stage, kept.tally, kept.age, kept.slots, kept.head = 0, 0, 0.0, 1, 0, 0
        for user in batch.users[index]:
            kind = batch.catalogue.kinds[user.kind]
            user.previous_threshold, user.heard, user.band = kind.states, IDLE, kind.band
            if user.present:
                batch.counters[index] += INCREMENT
                bits = scramble(batch.counters[index])
                before = next_row(kind.first_row + kind.states, high_half(bits), batch.catalogue)
                user.previous_state = before - kind.first_row
                user.state = next_row(before, low_half(bits), batch.catalogue) - kind.first_row
                user.traffic_state = first_state(kind, bits)
                user.queue = offered(kind, user.traffic_state, batch.network.buffer_size)
