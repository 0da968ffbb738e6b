"""A JAX function or a Flax module as an actor."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from aloha_env.agents.actors.graphs import Graph, require_onnx
from aloha_env.errors import notice
from aloha_env.policies.learned.actors import Actor
from aloha_env.support.arrays import Array

_TOLERANCE_IN_16_BITS = 0.12
_ROUNDING = "The actor computes in 16 bits, and its rounding is the likely cause. Give it in float32."


def with_graph(actor: Actor, function: Callable[..., Any], space: Any) -> Actor:
    """The graph holds the weights of this moment, and runs without JAX."""
    state_sizes = [actor.state_size] if actor.state_size else []

    def graph(features: Array) -> Any:
        require_onnx()
        from aloha_env.policies.learned.jax_graphs import exported

        try:
            found = Graph(exported(function, [features.shape[1], *state_sizes], space.dtype))
            found(features, *(np.zeros((len(features), size), np.float32) for size in state_sizes))
        except Exception as error:  # tracing runs the user's code, and JAX's programs change between versions
            notice(f"This policy can be evaluated but not saved. {(str(error) or repr(error)).splitlines()[0]}")
            return actor.call
        return found

    example = [np.zeros((2, *space.shape), space.dtype), *(np.zeros((2, size), np.float32) for size in state_sizes)]
    if _computes_in_16_bits(function, example):
        actor = replace(actor, tolerance=_TOLERANCE_IN_16_BITS, advice=_ROUNDING)
    return replace(actor, graph=graph)


def _computes_in_16_bits(function: Callable[..., Any], example: list[Array]) -> bool:
    with suppress(Exception):  # it cannot be traced, so it will get no graph to differ from
        return re.search(r":b?f16\[", str(jax.make_jaxpr(function)(*example))) is not None
    return False
