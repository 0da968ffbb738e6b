"""A scenario as the plain arrays that compiled code reads."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aloha_env.dynamics.slot import GUIDE_BITS, UNDECIDED
from aloha_env.dynamics.streams import RESOLUTION
from aloha_env.scenarios.link import needed_signal
from aloha_env.scenarios.scenario import DELIVERY_ROUNDING, Scenario
from aloha_env.scenarios.traffic import MODELS
from aloha_env.support.arrays import Array, frozen

_FIELDS = np.dtype([("model", np.int32), ("keeps_full", np.int32), ("parameters", np.float64, 3)], align=True)
TRAFFIC = np.dtype((np.record, _FIELDS))  # so that fields are attributes under NUMBA_DISABLE_JIT too


class ScenarioArrays(NamedTuple):
    """Each distinct channel takes J + 1 rows: one for each state, then one for its stationary law."""

    users: Array
    """(K, 3) int64."""
    constants: Array
    """(8,) float64. NEEDED_SIGNAL is 0 unless packets are fixed."""
    gains: Array
    """(rows,) float64."""
    guide: Array
    """(rows · 256,) uint32: the next row for each value of a draw's top bits, as `slot.guided_state` reads it."""
    cumulative: Array
    """(rows, 1 + largest J) uint64: the channel's first row, then the cumulative law in units of 2^-32."""
    traffic: Array = None  # type: ignore[assignment]  # pickles of 0.1.0 hold the five above
    """(K,) of TRAFFIC."""


@lru_cache(maxsize=32)
def compile_scenario(scenario: Scenario) -> ScenarioArrays:
    channels = list(dict.fromkeys(kind.channel for kind in scenario.kinds))
    starts = np.cumsum([0] + [channel.num_states + 1 for channel in channels])
    gains = np.zeros(starts[-1])
    guide = np.empty((starts[-1], 2**GUIDE_BITS), np.uint32)
    cumulative = np.full((starts[-1], 1 + max(c.num_states for c in channels)), 2**32, np.uint64)
    bucket = 2 ** (32 - GUIDE_BITS)
    lowest_draws = np.arange(2**GUIDE_BITS) * bucket
    for channel, first in zip(channels, starts, strict=False):
        gains[first : first + channel.num_states] = channel.gains
        sums = np.vstack([channel.transitions, channel.stationary]).cumsum(axis=1)
        for row, edges in enumerate(np.floor(sums / sums[:, -1:] * RESOLUTION + 0.5), first):
            cumulative[row, : 1 + len(edges)] = [first, *edges]
            low, high = np.searchsorted(edges, [lowest_draws, lowest_draws + bucket - 1], side="right")
            guide[row] = np.where(low == high, first + low, UNDECIDED + row)
    first_row = dict(zip(channels, starts, strict=False))
    users = [
        (
            u.channel.num_states,
            first_row[u.channel],
            int(u.arrival_rate * scenario.slot_seconds * RESOLUTION + 0.5),
        )
        for u in scenario.users
    ]
    constants = [
        scenario.buffer_size,
        scenario.system == "dominant",
        scenario.capture_margin or 0.0,
        scenario.service_scale,
        scenario.peak_power,
        needed_signal(scenario.service_scale) * (1 - DELIVERY_ROUNDING) if scenario.has_fixed_packets else 0.0,
        scenario.feedback == "ack",
        scenario.feedback_error,
    ]
    traffic = [
        (
            MODELS.index(type(k.traffic)),
            k.traffic.keeps_buffer_full,
            k.traffic.parameters(k.arrival_rate * scenario.slot_seconds, scenario.slot_seconds),
        )
        for k in scenario.kinds
    ]
    by_user = np.array(traffic, TRAFFIC)[scenario.kind_of_user]
    return ScenarioArrays(
        *map(frozen, (np.array(users, np.int64), np.array(constants), gains, guide.ravel(), cumulative, by_user))
    )
