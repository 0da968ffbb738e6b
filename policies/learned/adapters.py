"""Which adapter takes what a user hands over as an actor."""

import importlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from aloha_env.agents.actors.graphs import Graph
from aloha_env.agents.interface import blamed_on_policy
from aloha_env.errors import AlohaError
from aloha_env.policies.learned.actors import Actor, as_arrays
from aloha_env.support import limits
from aloha_env.support.arrays import Array
from aloha_env.support.files import read_bytes

# The module that adapts the classes of each package. It is imported only when such an actor is handed over.
_ADAPTERS = {
    "stable_baselines3": "aloha_env.training.sb3.actors",
    "benchmarl": "aloha_env.training.torchrl.actors",
    "tensordict": "aloha_env.training.torchrl.actors",
    "torch": "aloha_env.policies.learned.torch_actors",
}


def adapter(actor: Any) -> Any:
    packages = [cls.__module__.partition(".")[0] for cls in type(actor).__mro__]
    return next((importlib.import_module(module) for name, module in _ADAPTERS.items() if name in packages), None)


def adapted(actor: Any, probe: Any, output: str, state_size: int) -> list[Actor]:
    """One actor for all users, or one for each."""
    if module := adapter(actor):
        return module.adapt(actor, probe, output, state_size)
    if isinstance(actor, str | os.PathLike):
        if os.fspath(actor).endswith((".pt", ".pth", ".zip", ".pkl")):
            raise AlohaError(
                f"{actor} is not an ONNX file, and loading it could run code. If you trust it, load it yourself and "
                f"pass the model."
            )
        graph = Graph(read_bytes(actor, limits.GRAPH_BYTES))
        return [Actor(graph, output, state_size, lambda features: graph)]
    if not callable(actor):
        raise AlohaError(
            f"An actor is a torch module, a function, an ONNX file or a Stable-Baselines3 model, not {actor!r}."
        )
    space = probe.observation_space

    def call(features: Array, *state: Array) -> Any:
        with blamed_on_policy(f"being called on {space.dtype} observations of shape {(len(features), *space.shape)}"):
            return as_arrays(actor(features.astype(space.dtype).reshape(-1, *space.shape), *state))

    plain = Actor(call, output, state_size)
    if "jax" in sys.modules and _answers_in_jax(actor, space, state_size):
        from aloha_env.policies.learned.jax_actors import with_graph  # it brings in JAX

        return [with_graph(plain, actor, space)]
    return [plain]


def _answers_in_jax(actor: Callable[..., Any], space: Any, state_size: int) -> bool:
    jax = sys.modules["jax"]
    state = [np.zeros((2, state_size), np.float32)] * bool(state_size)
    with suppress(Exception):  # the checks that follow will tell what is wrong
        return isinstance(jax.tree.leaves(actor(np.zeros((2, *space.shape), space.dtype), *state))[0], jax.Array)
    return False
