"""Actors of every origin behind one face, and the checks that they are pure functions of each row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from aloha_env.agents.actors.encoder import Encoder
from aloha_env.agents.actors.graphs import Graph
from aloha_env.errors import AlohaError
from aloha_env.support.arrays import Array, IntArray

Player = Callable[[Array, IntArray], Array]
"""Plays an episode slot by slot: from (networks, K, features) and some users to (networks, those users, outputs)."""


@dataclass(frozen=True)
class Actor:
    call: Callable[..., Any]
    """From float32 (rows, features) to the output, or with the state as well to (output, state)."""
    output: str
    state_size: int
    graph: Callable[[Array], Graph] | None = None
    """Makes the same function as a graph, given some features."""
    player: Callable[["Actor"], Player] | None = None
    """Starts the original as its own framework calls it, if that is not `call`."""
    tolerance: float = 5e-3
    """The relative difference between the policy and the original that rounding can explain."""
    advice: str = (
        "Its answer must depend on one user's row alone, whatever the number of rows and the earlier calls. Pass any "
        "memory in and out with state_size."
    )
    """What to do about a larger one."""


def as_arrays(result: Any) -> Any:
    if isinstance(result, tuple):
        return tuple(map(as_arrays, result))
    return np.asarray(result.detach().cpu().float() if hasattr(result, "detach") else result, np.float32)


def answers(actor: Actor, features: Array, state: Array, width: int) -> Array:
    """(rows, width + state_size): the output and the next state side by side, once their shapes are right."""
    rows = len(features)
    result = actor.call(features.copy(), state.copy()) if actor.state_size else (actor.call(features.copy()), state)
    is_a_pair = isinstance(result, tuple) and len(result) == 2 and not isinstance(result[0], tuple)
    if not is_a_pair or np.shape(result[1]) != state.shape:
        if actor.state_size:
            raise AlohaError(
                f"With a state_size the actor must return (output, state), with a state of shape {state.shape}."
            )
        raise AlohaError(
            "The actor returns several values. Return the output alone, or give state_size if one is a state."
        )
    if result[0].shape[:1] != (rows,) or result[0].size != rows * width:
        raise AlohaError(
            f"The actor's output has shape {result[0].shape}, but {actor.output} for the actions of env have shape "
            f"{(rows, width)}. Check `output`, and that env has the action wrapper that the actor was trained with."
        )
    return np.hstack([result[0].reshape(rows, width), result[1]])


def plain_player(actor: Actor) -> Player:
    size = actor.state_size
    state: list[Array] = []

    def play(shown: Array, users: IntArray) -> Array:
        features = shown[:, users].reshape(len(shown) * len(users), -1).astype(np.float32)
        if size:
            output, *state[:] = actor.call(features, *state or [np.zeros((len(features), size), np.float32)])
        else:
            output = actor.call(features)
        return np.reshape(output, (len(shown), len(users), -1))

    return play


def check_pure(actor: Actor, features: Array, encoder: Encoder) -> None:
    """Raise unless each row's answer depends on that row alone."""
    width = encoder.output_width(actor.output)
    state = np.zeros((len(features), actor.state_size), np.float32)
    for shift in range(1, 4 if actor.state_size else 1):  # to reach states that are not zeros
        state = answers(actor, np.roll(features, shift, axis=0), state, width)[:, width:].astype(np.float32)

    def effects(rows: Any) -> Array:
        """Logits count by their probabilities, so that the size of a mask cannot hide a difference."""
        found = answers(actor, features[rows], state[rows], width)
        if np.isnan(found).any():
            raise AlohaError("The actor returns NaN. Check its weights.")
        if actor.output != "logits":
            return found
        return np.hstack([*branch_probabilities(encoder, "logits", found[:, :width]), found[:, width:]])

    # Every other row is replaced, so that the shape stays and a hidden state shows as that, not as a crash.
    every = np.arange(len(features))
    kept = slice(None, None, 2)
    first = effects(every)
    mixed = effects(np.where(every % 2, 1, every))
    again = effects(every)
    if not close(first, again):
        raise AlohaError(
            "The actor gives different answers to the same input, so it is random or keeps a state of its own. Return "
            "logits or probabilities in place of samples, and pass a state in and out with state_size."
        )
    if not close(first[kept], mixed[kept]):
        raise AlohaError(
            "The actor's answer for one row depends on the other rows. Rows are different users, so each must be "
            "computed on its own. Look for a mean, a normalisation or a recurrent layer over the first axis."
        )


def close(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=1e-4, atol=1e-6, equal_nan=True))


def branch_probabilities(encoder: Encoder, output: str, outputs: Array) -> list[Array]:
    parts = np.split(outputs.astype(np.float64), np.cumsum(encoder.branches)[:-1], axis=1)
    with np.errstate(all="ignore"):  # what comes out as NaN is refused later
        return [softmax(part, axis=1) if output == "logits" else part / part.sum(axis=1)[:, None] for part in parts]
