"""A batch of a scenario's networks, and the start of an episode."""

from functools import lru_cache

import numpy as np

from aloha_env.dynamics.arrivals import first_state
from aloha_env.dynamics.fading import fading_tables, next_row
from aloha_env.dynamics.layout import IDLE
from aloha_env.dynamics.state import KIND, USER, Batch, Catalogue, Network
from aloha_env.dynamics.streams import INCREMENT, draw_limit, high_half, low_half, scramble, start_counters
from aloha_env.scenarios.link import needed_signal
from aloha_env.scenarios.scenario import DELIVERY_ROUNDING, Scenario
from aloha_env.scenarios.traffic import MODELS
from aloha_env.support import limits
from aloha_env.support.arrays import frozen
from aloha_env.support.compiled import kernel


@lru_cache(maxsize=32)
def catalogue_of(scenario: Scenario) -> Catalogue:
    channels = list(dict.fromkeys(kind.channel for kind in scenario.kinds))
    first_rows, *tables = fading_tables(channels)
    first_row, kinds = dict(zip(channels, first_rows, strict=True)), np.zeros(len(scenario.kinds), KIND)
    for record, kind, rate in zip(kinds, scenario.kinds, scenario.arrivals[scenario.first_of_kind], strict=True):
        record.states, record.first_row = kind.channel.num_states, first_row[kind.channel]
        record.traffic, record.keeps_full = MODELS.index(type(kind.traffic)), kind.traffic.keeps_buffer_full
        record.parameters, record.arrival_limit = kind.traffic.parameters(rate, scenario.slot_seconds), draw_limit(rate)
    return Catalogue(*map(frozen, (kinds, *tables)))


def check_batch(scenario: Scenario, networks: int) -> None:
    users = networks * scenario.num_users
    limits.require("users in one batch", users, limits.BATCHED_USERS, "Use fewer networks or runs.")


def start_batch(scenario: Scenario, count: int, seed: int | None) -> Batch:
    check_batch(scenario, count)
    network = Network(
        buffer_size=scenario.buffer_size,
        dominant=scenario.system == "dominant",
        peak_power=scenario.peak_power,
        service_scale=scenario.service_scale,
        capture_margin=scenario.capture_margin or 0.0,
        fixed_packets=scenario.has_fixed_packets,
        needed_signal=needed_signal(scenario.service_scale) * (1 - DELIVERY_ROUNDING) * scenario.has_fixed_packets,
        ack_only=scenario.feedback == "ack",
        feedback_error=scenario.feedback_error,
    )
    users = np.zeros((count, scenario.num_users), USER)
    users["kind"], users["present"] = scenario.kind_of_user, True
    batch = Batch(network, catalogue_of(scenario), users, start_counters(seed, count), np.zeros(scenario.num_users))
    restart(batch)
    return batch


@kernel
def restart(batch: Batch) -> None:
    """Queues are empty, the previous channel state is stationary, and the random streams go on."""
    for index in range(len(batch.users)):
        for user in batch.users[index]:
            if user.present:
                kind = batch.catalogue.kinds[user.kind]
                batch.counters[index] += INCREMENT
                bits = scramble(batch.counters[index])
                before = next_row(kind.first_row + kind.states, high_half(bits), batch.catalogue)
                user.previous_state = before - kind.first_row
                user.state = next_row(before, low_half(bits), batch.catalogue) - kind.first_row
                user.previous_threshold, user.heard = kind.states, IDLE
                user.queue, user.traffic_state = batch.network.buffer_size * kind.keeps_full, first_state(kind, bits)
