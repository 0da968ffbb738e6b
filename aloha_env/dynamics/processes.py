"""What moves by itself, one draw a slot: each user's fading, and its traffic. The models are behind one switch."""

from collections.abc import Callable, Sequence

import numpy as np

from aloha_env.channels.channel import Channel
from aloha_env.dynamics.own_code import call_own_code
from aloha_env.dynamics.state import Catalogue, Kind, UserState
from aloha_env.dynamics.streams import RESOLUTION, draw_limit, side_draws
from aloha_env.objectives.totals import FRESH, FULL
from aloha_env.scenarios import traffic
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


def _switch(models: Sequence[type[traffic.Traffic]]) -> tuple[Callable[..., float], Callable[..., tuple[float, float]]]:
    """`start` and `advance` with a model's position as their first argument."""
    own_start = inlined(models[0].start)
    own_advance = inlined(models[0].advance)
    if len(models) == 1:
        return inlined(lambda _, p, draw: own_start(p, draw)), inlined(lambda _, p, s, draw: own_advance(p, s, draw))
    later_start, later_advance = _switch(models[1:])

    def start(position: int, parameters: traffic.Parameters, draw: float) -> float:
        return own_start(parameters, draw) if position == 0 else later_start(position - 1, parameters, draw)

    def advance(position: int, parameters: traffic.Parameters, state: float, draw: float) -> tuple[float, float]:
        if position == 0:
            return own_advance(parameters, state, draw)
        return later_advance(position - 1, parameters, state, draw)

    return inlined(start), inlined(advance)


_start, advance_model = _switch(traffic.MODELS)
_BERNOULLI = traffic.MODELS.index(traffic.Bernoulli)


@inlined
def parameters_of(kind: Kind) -> traffic.Parameters:
    return kind.traffic_parameters[0], kind.traffic_parameters[1], kind.traffic_parameters[2]


@inlined
def first_state(kind: Kind, bits: np.uint64) -> float:
    draw = side_draws(bits).traffic
    if kind.own_start:
        return call_own_code(kind.own_start, kind, kind, draw)
    return _start(kind.traffic, parameters_of(kind), draw)


@inlined
def advance_traffic(user: UserState, kind: Kind, bits: np.uint64) -> float:
    """Move the traffic's state on, and return the probability of an arrival in this slot."""
    if kind.traffic == _BERNOULLI:  # which needs no draw, and is worth the short cut
        return kind.traffic_parameters[0]
    draw = side_draws(bits).traffic
    if kind.own_advance:
        return call_own_code(kind.own_advance, kind, user, draw)
    user.traffic_state, chance = advance_model(kind.traffic, parameters_of(kind), user.traffic_state, draw)
    return chance


@inlined
def arrival_limit(kind: Kind, chance: float) -> np.uint64:
    return kind.arrival_limit if kind.traffic == _BERNOULLI else draw_limit(chance)


@inlined
def offered(kind: Kind, state: float, buffer_size: int) -> int:
    """The queue that traffic without arrivals keeps."""
    if kind.supply == FRESH:
        return 1
    is_in_session = (kind.supply == FULL) & (state == 0.0)
    return buffer_size if is_in_session else 0
