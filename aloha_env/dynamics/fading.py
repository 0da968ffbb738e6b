"""Moving a channel by one draw, with a table that settles most draws by their top bits."""

from collections.abc import Sequence

import numpy as np

from aloha_env.channels.channel import Channel
from aloha_env.dynamics.state import Catalogue
from aloha_env.dynamics.streams import RESOLUTION
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.compiled import inlined

_GUIDE_BITS = 8
UNDECIDED = 2**31


def fading_tables(channels: Sequence[Channel]) -> tuple[IntArray, Array, Array, Array]:
    """Each channel's first row, and a `Catalogue`'s gains, guide and cumulative distributions."""
    starts = np.cumsum([0] + [channel.num_states + 1 for channel in channels])
    gains = np.zeros(starts[-1])
    guide = np.empty((starts[-1], 2**_GUIDE_BITS), np.uint32)
    cumulative = np.full((starts[-1], 1 + max(c.num_states for c in channels)), 2**32, np.uint64)
    bucket = 2 ** (32 - _GUIDE_BITS)
    lowest_draws = np.arange(2**_GUIDE_BITS) * bucket
    for channel, first in zip(channels, starts, strict=False):
        gains[first : first + channel.num_states] = channel.gains
        sums = np.vstack([channel.transitions, channel.stationary]).cumsum(axis=1)
        for row, edges in enumerate(np.floor(sums / sums[:, -1:] * RESOLUTION + 0.5), first):
            cumulative[row, : 1 + len(edges)] = [first, *edges]
            low, high = np.searchsorted(edges, [lowest_draws, lowest_draws + bucket - 1], side="right")
            guide[row] = np.where(low == high, first + low, UNDECIDED + row)
    return starts[:-1], gains, guide.ravel(), cumulative


@inlined
def next_row(row: int, draw: np.uint64, catalogue: Catalogue) -> int:
    """Invert the cumulative distribution in `row` at a 32-bit draw."""
    return int(decided_row(guided_row(row, draw, catalogue), draw, catalogue))


@inlined
def guided_row(row: int, draw: np.uint64, catalogue: Catalogue) -> np.uint32:
    """The next row from the draw's top bits, or UNDECIDED plus `row` if they straddle two states."""
    return catalogue.guide[(np.uint64(row) << np.uint64(_GUIDE_BITS)) + (draw >> np.uint64(32 - _GUIDE_BITS))]


@inlined
def decided_row(guided: np.uint32, draw: np.uint64, catalogue: Catalogue) -> np.uint32:
    found = np.uint32(guided)
    if found >= np.uint32(UNDECIDED):
        row = np.uint64(found) - np.uint64(UNDECIDED)
        state = 1
        while draw >= catalogue.cumulative[row, state]:
            state += 1
        found = np.uint32(np.int64(catalogue.cumulative[row, 0]) + state - 1)
    return found
