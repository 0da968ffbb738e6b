"""The traffic models, compiled behind one switch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aloha_env.dynamics.own_code import call_own_code
from aloha_env.dynamics.state import FRESH, FULL, Kind, UserState
from aloha_env.dynamics.streams import side_draws
from aloha_env.scenarios import traffic
from aloha_env.support.compiled import inlined


def _switch(models: Sequence[type[traffic.Traffic]]) -> tuple[Callable[..., Any], Callable[..., Any]]:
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


_start, _advance = _switch(traffic.MODELS)
_BERNOULLI = traffic.MODELS.index(traffic.Bernoulli)


@inlined
def _parameters(kind: Kind) -> traffic.Parameters:
    return kind.traffic_parameters[0], kind.traffic_parameters[1], kind.traffic_parameters[2]


@inlined
def first_state(kind: Kind, bits: np.uint64) -> float:
    draw = side_draws(bits).traffic
    if kind.own_start:
        return call_own_code(kind.own_start, kind, kind, draw)
    return _start(kind.traffic, _parameters(kind), draw)


@inlined
def advance_traffic(user: UserState, kind: Kind, bits: np.uint64) -> float:
    """Move the traffic's state on, and return the probability of an arrival in this slot."""
    if kind.traffic == _BERNOULLI:  # which needs no draw, and is worth the short cut
        return kind.traffic_parameters[0]
    draw = side_draws(bits).traffic
    if kind.own_advance:
        return call_own_code(kind.own_advance, kind, user, draw)
    user.traffic_state, chance = _advance(kind.traffic, _parameters(kind), user.traffic_state, draw)
    return chance


@inlined
def offered(kind: Kind, state: float, buffer_size: int) -> int:
    """The queue that traffic without arrivals keeps."""
    if kind.supply == FRESH:
        return 1
    is_in_session = (kind.supply == FULL) & (state == 0.0)
    return buffer_size if is_in_session else 0
