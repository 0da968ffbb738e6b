"""A finite-state Markov fading channel, and the two chains of the paper."""

from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.errors import AlohaError, choose
from aloha_env.support import limits
from aloha_env.support.arrays import FloatArray, frozen


def number_array(name: str, values: ArrayLike, dimensions: int) -> FloatArray:
    """A finite copy of `values` with that many dimensions, or an error that calls it `name`."""
    form = "a list of numbers" if dimensions == 1 else "a list of equally long rows of numbers"
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise AlohaError(f"{name} must be {form}.") from error
    if array.dtype.kind not in "iuf" or array.ndim != dimensions or array.size == 0:
        raise AlohaError(f"{name} must be {form}.")
    if not np.isfinite(array).all():
        raise AlohaError(f"{name} holds NaN or infinity. Use finite numbers.")
    return array.astype(np.float64)


def check_states(states: int) -> None:
    limits.require("channel states", states, limits.CHANNEL_STATES, "Merge neighbouring states.")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Channel:
    """A Markov chain over J power gains H.

    `gains` is (J,): linear, positive and rising. `transitions` is (J, J): row i is the distribution of the
    next slot's state after state i. Channels with the same numbers are equal, whatever their names.
    """

    gains: FloatArray
    transitions: FloatArray
    name: str = field(default="")

    def __init__(self, gains: ArrayLike, transitions: ArrayLike, name: str = "") -> None:
        levels = number_array("gains", gains, 1)
        check_states(len(levels))
        matrix = number_array("transitions", transitions, 2)
        if levels[0] <= 0 or (np.diff(levels) <= 0).any():
            raise AlohaError("gains must be linear (not dB), above 0, and in strictly rising order.")
        _check_chain(matrix, len(levels))
        object.__setattr__(self, "gains", frozen(levels))
        object.__setattr__(self, "transitions", frozen(matrix + 0.0))  # adding 0.0 turns -0.0 into 0.0
        object.__setattr__(self, "name", name)

    @property
    def num_states(self) -> int:
        return len(self.gains)

    @cached_property
    def stationary(self) -> FloatArray:
        """(J,): the long-run share of slots in each state, π."""
        balance = self.transitions.T - np.eye(self.num_states)
        balance[-1] = 1.0
        distribution = np.maximum(np.linalg.solve(balance, np.eye(self.num_states)[-1]), 1e-300)
        return frozen(distribution / distribution.sum())

    @cached_property
    def tail(self) -> FloatArray:
        """(J + 1,): the share of slots at or above each threshold, η."""
        above = np.append(np.cumsum(self.stationary[::-1])[::-1], 0.0)
        return frozen(above / above[0])

    @cached_property
    def relaxation_slots(self) -> float:
        """How many slots the chain takes to forget its state by a factor of e."""
        rates = np.sort(1.0 - np.linalg.eigvals(self.transitions).real)
        return 1.0 / max(float(rates[1]), 1e-12) if self.num_states > 1 else 1.0

    @cached_property
    def _content(self) -> bytes:
        return self.gains.tobytes() + self.transitions.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Channel) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    def __reduce__(self) -> tuple[type, tuple[FloatArray, FloatArray, str]]:
        return Channel, (self.gains, self.transitions, self.name)  # so that a copy is read-only too

    def __repr__(self) -> str:
        return f"Channel({self.name or 'unnamed'}, {self.num_states} states)"


def _check_chain(matrix: FloatArray, states: int) -> None:
    if matrix.shape != (states, states):
        rows, columns = matrix.shape
        raise AlohaError(f"transitions is {rows} by {columns}, but {states} gains need {states} by {states}.")
    for state, row in enumerate(matrix):
        if row.min() < 0 or abs(row.sum() - 1.0) > 1e-9:
            fault = "has a negative entry" if row.min() < 0 else f"sums to {row.sum():.10g}"
            raise AlohaError(
                f"transitions is not stochastic: the row of state {state} {fault}. "
                "Each row must hold probabilities that sum to 1."
            )
    from scipy.sparse.csgraph import breadth_first_order  # here, so that `import aloha_env` stays quick

    for backwards, links in enumerate((matrix > 0, matrix.T > 0)):
        missed = np.setdiff1d(np.arange(states), breadth_first_order(links, 0, return_predecessors=False))
        if len(missed):
            source, target = (missed[0], 0) if backwards else (0, missed[0])
            raise AlohaError(
                f"transitions is not irreducible: state {target} cannot be reached from state {source}. "
                "Connect the states, or remove those that are never visited."
            )


# The table of Huang and Lau (2009), as the probabilities of moving one state down and one state up.
_PAPER_GAINS = (0.055, 0.074, 0.112, 0.153, 0.237, 0.531, 0.894, 1.343, 2.588, 4.493)
_PAPER_MOVES = {
    "paper-1": ((0.2, 0.25, 0.3, 0.33, 0.33, 0.4, 0.4, 0.5, 0.8), (0.8, 0.5, 0.4, 0.4, 0.33, 0.33, 0.3, 0.25, 0.2)),
    "paper-2": (
        (0.25, 0.3, 0.34, 0.37, 0.37, 0.36, 0.35, 0.45, 0.75),
        (0.75, 0.45, 0.35, 0.36, 0.29, 0.29, 0.34, 0.3, 0.25),
    ),
}
PAPER_CHANNELS = tuple(_PAPER_MOVES)
CHANNEL_NAMES = (*PAPER_CHANNELS, "none")


def birth_death_matrix(down: ArrayLike, up: ArrayLike) -> FloatArray:
    """Transitions of a chain that moves at most one state a slot. Both arguments are (J - 1,)."""
    moves = np.diag(np.asarray(down, float), -1) + np.diag(np.asarray(up, float), 1)
    return moves + np.diag(1.0 - moves.sum(axis=1))


@cache
def named_channel(name: str) -> Channel:
    """`paper-1`, `paper-2`, or `none`, which has no fading and a gain of 1."""
    name = choose("channel", name, CHANNEL_NAMES)
    if name == "none":
        return Channel([1.0], [[1.0]], name)
    return Channel(_PAPER_GAINS, birth_death_matrix(*_PAPER_MOVES[name]).round(2), name)
