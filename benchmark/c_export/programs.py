"""What each kind of policy gives to be written as C."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from aloha_env.benchmark.c_export.c_text import Member
from aloha_env.errors import NotApplicableError
from aloha_env.support.arrays import Array, IntArray


class Answer(NamedTuple):
    """What the Python policy did in a slot, and random numbers with which the C must do the same."""

    draws: Sequence[float]
    send: bool
    power: float
    band: int
    probability: float
    threshold: int = 0
    decides: bool = True
    units: Sequence[float] = ()
    """A cell's, after the slot."""


class Program(NamedTuple):
    kind: str
    """The name of its template."""
    draws: Sequence[str]
    """What each of a slot's random numbers is for."""
    state: Sequence[Member]
    arrays: Mapping[str, Array]
    values: Mapping[str, Any]
    """For its template."""
    answers: Callable[[int, IntArray], Iterator[Answer]]
    """Of a user, to its observations from the first slot on."""


def refusal(reason: str) -> NotApplicableError:
    return NotApplicableError(
        f"{reason} Export takes tables such as reference, cells such as evolved, and feed-forward actors on features "
        "alone such as ppo-features. Any other actor is ONNX already, in its policy file, and a protocol is code."
    )


def clear_of(draw: float, limit: float) -> float:
    """A draw on the same side of the limit, but so far from it that rounding cannot decide."""
    return limit / 2 if draw < limit else (1 + limit) / 2


def middle_of(choice: int, probabilities: Array) -> float:
    """The draw that picks this choice most surely."""
    return float(probabilities[:choice].sum() + probabilities[choice] / 2)
