"""A batch of a scenario's networks, and the start of an episode."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aloha_env.dynamics import state, streams
from aloha_env.dynamics.chances import access_of, rest_of_a_slot
from aloha_env.dynamics.fields import IDLE, action_fields, observation_fields
from aloha_env.dynamics.own_code import costs_address, traffic_addresses
from aloha_env.dynamics.processes import fading_tables, first_state, next_row, offered
from aloha_env.dynamics.records import open_records
from aloha_env.dynamics.state import BasicBatch, Batch, Catalogue, Kind, Parameters
from aloha_env.objectives import BUILT_IN, objective_of
from aloha_env.scenarios.legacy import Aloha, Backoff, Legacy, Tdma
from aloha_env.scenarios.link import DELIVERY_ROUNDING, needed_signal
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.traffic import MODELS, SUPPLIES
from aloha_env.scenarios.user import User
from aloha_env.scenarios.zones import Pairs, masks_of
from aloha_env.support import limits
from aloha_env.support.arrays import Array, IntArray, frozen
from aloha_env.support.compiled import kernel


class _Sort(NamedTuple):
    """All that makes a `Kind`. The last two may differ between a family's networks."""

    user: User
    hidden: Pairs
    group: int = 0


@lru_cache(maxsize=32)
def _catalogue_of(scenario: Scenario, sorts: tuple[_Sort, ...]) -> Catalogue:
    channels = list(dict.fromkeys(each.user.channel for each in sorts))
    first_rows, gains, guide, cumulative = fading_tables(channels)
    first_row = dict(zip(channels, first_rows, strict=True))
    kinds = np.zeros(len(sorts), state.KIND)
    turns: list[bool] = []
    for kind, (user, hidden, group) in zip(kinds, sorts, strict=True):
        kind.group = group
        rate = user.arrival_rate * scenario.slot_seconds
        kind.states = user.channel.num_states
        kind.first_row = first_row[user.channel]
        model: type = type(user.traffic)
        if model in MODELS:
            kind.traffic = MODELS.index(model)
        else:
            kind.traffic = len(MODELS)
            kind.own_start, kind.own_advance = traffic_addresses(model)
        kind.supply = SUPPLIES.index(user.traffic.supply)
        kind.traffic_parameters = user.traffic.parameters(rate, scenario.slot_seconds)
        kind.arrival_rate = rate
        kind.weight = (1 / rate if rate else 0.0) if user.traffic.has_rate else 1 / user.traffic.share_on
        kind.arrival_limit = streams.draw_limit(rate)
        kind.least_signal = needed_signal(scenario.service_scale_of(user))
        kind.needed_signal = kind.least_signal * (1 - DELIVERY_ROUNDING) if scenario.has_fixed_packets else 0.0
        kind.packet_slots = scenario.packet_slots_of(user)
        kind.packet_size = scenario.packet_bits_of(user) / scenario.packet_bits
        kind.rest_of_a_slot = rest_of_a_slot(user)
        kind.zone, kind.hidden_zones = masks_of(user.zone, hidden)
        kind.packet_loss = user.packet_loss
        kind.retry_limit = user.retry_limit or 0
        kind.deadline_slots = user.deadline_slots or 0
        if user.legacy is not None:
            _note_rule(kind, user.legacy, turns)
    return Catalogue(*map(frozen, (kinds, gains, guide, cumulative, np.array(turns, np.bool_))))


def _note_rule(kind: Kind, rule: Legacy, turns: list[bool]) -> None:
    kind.band = rule.band
    if isinstance(rule, Aloha):
        kind.rule = state.ALOHA
        kind.probability = rule.probability
    elif isinstance(rule, Tdma):
        kind.rule = state.TDMA
        kind.period = rule.frame
        kind.first_turn = len(turns)
        turns += np.isin(np.arange(rule.frame), rule.slots).tolist()
    elif isinstance(rule, Backoff):
        kind.rule = state.BACKOFF
        kind.period = rule.window
        kind.stages = rule.stages


def check_batch(scenario: Scenario, networks: int) -> None:
    users = networks * scenario.num_users
    limits.require("users in one batch", users, limits.BATCHED_USERS, "Use fewer networks or runs.")
    limits.require("bands in one batch", networks * scenario.bands, limits.BATCHED_BANDS, "Use fewer networks or runs.")


def start_batch(scenario: Scenario, count: int, seed: int | None) -> Batch:
    """For a simulator, which has no rewards."""
    check_batch(scenario, count)
    return batch_of(scenario, networks_of(scenario, count, seed), streams.start_counters(seed, count), rewarded=False)


def networks_of(scenario: Scenario, count: int, seed: int | None) -> Sequence[Scenario]:
    """The networks of `start_batch`. A family draws each from the start of its random stream."""
    if seed is None:
        return scenario.networks(streams.start_counters(None, count))
    return _seeded_networks(scenario, scenario.draw_code, count, seed)


@lru_cache(maxsize=16)
def _seeded_networks(scenario: Scenario, draw_code: str, count: int, seed: int) -> Sequence[Scenario]:
    """`draw_code` keeps a family from a file, which cannot draw, from getting the networks of one that resembles it."""
    return scenario.networks(streams.start_counters(seed, count))


def batch_of(scenario: Scenario, networks: Sequence[Scenario], counters: Array, rewarded: bool) -> Batch:
    """These networks of the scenario, at the start of an episode."""
    users, sorts = _users_of(scenario, networks)
    kinds = [each.user for each in sorts]
    users["ignores_turns"] = ~users["is_agent"]
    parameters = _parameters_of(scenario, kinds, rewarded)
    needs_rings = not rewarded or parameters.own_costs or parameters.gives_up or objective_of(scenario).keeps_ages
    ring = scenario.buffer_size if needs_rings else 0
    limits.require("places in all buffers", users.size * ring, 4 * limits.STATE_OF_ALL_RUNS, "Use fewer runs.")
    has_devices = parameters.gives_up or parameters.start_spread or any(kind.packet_loss for kind in kinds)
    batch = (BasicBatch if parameters.is_slotted and not has_devices else Batch)(
        parameters=parameters,
        catalogue=_catalogue_of(scenario, sorts),
        users=users,
        counters=counters,
        clocks=np.zeros(len(users), np.int64),
        prices=np.zeros(scenario.num_users),
        bands=np.zeros((len(users), scenario.bands), state.BAND),
        held=np.zeros(users.shape, state.HELD),
        legacy_states=np.zeros(users.shape, state.LEGACY_STATE),
        records=np.zeros(users.shape, state.RECORD),
        arrival_slots=np.zeros((*users.shape, ring), np.uint32),
    )
    restart(batch)
    return batch


def _parameters_of(scenario: Scenario, kinds: Sequence[User], rewarded: bool) -> Parameters:
    gives_up = scenario.gives_up or any(kind.gives_up for kind in kinds)
    observed = observation_fields(scenario)
    objective = objective_of(scenario)
    is_own = objective not in BUILT_IN
    return Parameters(
        buffer_size=scenario.buffer_size,
        dominant=scenario.system == "dominant",
        peak_power=scenario.peak_power,
        service_scale=scenario.service_scale,
        capture_margin=scenario.capture_margin or 0.0,
        fixed_packets=scenario.has_fixed_packets,
        ack_only=scenario.feedback == "ack",
        feedback_error=scenario.feedback_error,
        bands=scenario.bands,
        has_legacy=scenario.has_legacy_users,
        access=access_of(scenario),
        is_slotted=scenario.is_slotted,
        gives_up=gives_up,
        start_spread=scenario.start_spread,
        observed_band=observed.column("previous_band"),
        observed_on_air=observed.column("on_air"),
        observed_gave_up=observed.column("gave_up"),
        observed_slots_left=observed.column("slots_left"),
        chosen_band=action_fields(scenario).column("band"),
        objective=0 if is_own else BUILT_IN.index(objective),
        costs_add_up=objective.adds_up,
        keeps_records=is_own or gives_up or objective.keeps_ages or objective.keeps_waits,
        own_costs=costs_address(type(objective)) if is_own and rewarded else 0,
    )


def _users_of(scenario: Scenario, networks: Sequence[Scenario]) -> tuple[Array, tuple[_Sort, ...]]:
    """The (networks, K) users, and their kinds. A drawn network's agents take the first indices that are for agents."""
    users = np.zeros((len(networks), scenario.num_users), state.USER)
    users["is_agent"] = scenario.is_agent
    if networks[0] == scenario:
        users["kind"] = scenario.kind_of_user
        users["present"] = True
        return users, tuple(_Sort(kind, scenario.hidden) for kind in scenario.kinds)
    index_of = {_Sort(scenario.users[0], scenario.hidden): 0}
    groups = {name: number for number, name in enumerate(group_names(networks), 1)}
    for row, network in zip(users, networks, strict=True):
        sorts = [_Sort(user, network.hidden, groups.get(user.name or "", 0)) for user in network.users]
        places = places_of(network, scenario)
        kinds = [index_of.setdefault(each, len(index_of)) for each in sorts]
        limits.require("kinds of user in one batch", len(index_of), 2**15, "Use fewer networks or runs.")
        row["kind"][places] = kinds
        row["present"][places] = True
    return users, tuple(index_of)


def places_of(network: Scenario, family: Scenario) -> IntArray:
    """Of its users, among the family's."""
    return np.arange(network.num_users) + np.where(network.is_agent, 0, family.num_agents - network.num_agents)


def group_names(networks: Sequence[Scenario]) -> list[str]:
    return list(dict.fromkeys(user.name for network in networks for user in network.users if user.name))


def restart(batch: Batch) -> None:
    """Queues are empty, the previous channel state is stationary, and the random streams go on."""
    batch.clocks[:] = 0
    batch.users["rank"] = batch.users["present"].cumsum(axis=1)
    _restart_users(Batch(*batch))  # one compiled form serves both types
    open_records(batch)


@kernel
def _restart_users(batch: Batch) -> None:
    for index in range(len(batch.users)):
        for legacy_state in batch.legacy_states[index]:
            legacy_state.timer = legacy_state.stage = 0
        for user in batch.users[index]:
            kind = batch.catalogue.kinds[user.kind]
            user.previous_threshold = kind.states
            user.heard = user.outcome = IDLE
            user.on_air = user.chances = user.slots_left = user.gap_left = user.turn_place = user.turn_clock = 0
            user.trust = user.rest_owed = 0
            user.may_start = True
            user.has_sent = user.gave_up = False
            user.decoded = user.departure = False
            user.service = 0.0
            user.queue_before = 0
            user.arrival = user.drop = False
            user.given_up = 0
            user.band = kind.band
            if user.present:
                batch.counters[index] += streams.INCREMENT
                bits = streams.scramble(batch.counters[index])
                stationary_row = kind.first_row + kind.states
                previous_row = next_row(stationary_row, streams.high_half(bits), batch.catalogue)
                user.previous_state = previous_row - kind.first_row
                user.state = next_row(previous_row, streams.low_half(bits), batch.catalogue) - kind.first_row
                user.traffic_state = first_state(kind, bits)
                share = streams.further_draw(bits, streams.FOR_THE_START)
                user.start = user.off_for = int(share * batch.parameters.start_spread)
                user.may_start = not user.off_for
                user.queue = offered(kind, user.traffic_state, batch.parameters.buffer_size) * user.may_start
