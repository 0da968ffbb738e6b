"""What each kind of policy gives to be written as C, and how numbers, arrays and users' text are written there."""

import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.errors import NotApplicableError
from aloha_env.support.arrays import Array, IntArray

_TYPES = {"f4": "float", "b1": "signed char", "i1": "signed char", "i2": "short", "i4": "int", "i8": "long long"}
_LARGEST_FLOAT = 3e38
_WIDTH = 116


def in_a_comment(text: object) -> str:
    """Without anything that could end the comment, join lines or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:=()+/-]", "_", str(text))[:200]


def literal(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return str(np.float32(min(value, _LARGEST_FLOAT))) + "f"
    return str(int(value))


def compact(values: ArrayLike) -> Array:
    """In the smallest type that holds them."""
    array = np.asarray(values)
    if array.dtype.kind == "f":
        return np.minimum(array, _LARGEST_FLOAT).astype(np.float32)
    return array.astype(np.min_scalar_type(-1 - int(array.max())))


def definition(name: str, array: Array) -> str:
    shape = "".join(f"[{length}]" for length in array.shape)
    rows = textwrap.indent(_elements(array), "    ")
    return f"static const {_TYPES[array.dtype.str[1:]]} {name}{shape} = {{\n{rows}\n}};"


def _elements(array: Array) -> str:
    if array.ndim == 1:
        return textwrap.fill(", ".join(map(literal, array)), _WIDTH, break_on_hyphens=False)
    return ",\n".join("{" + _elements(row).replace("\n", "\n ") + "}" for row in array)


class Member(NamedTuple):
    """Of a struct."""

    name: str
    dtype: type
    length: int = 0
    """If it is an array."""

    def __str__(self) -> str:
        return f"{_TYPES[np.dtype(self.dtype).str[1:]]} {self.name}{f'[{self.length}]' * bool(self.length)};"


def struct_bytes(members: Sequence[Member]) -> int:
    return np.dtype([(each.name, each.dtype, max(each.length, 1)) for each in members], align=True).itemsize


class Answer(NamedTuple):
    """What the Python policy did in a slot, and random numbers with which the C must do the same."""

    draws: Sequence[float]
    send: bool
    power: float
    band: int
    probability: float
    threshold: int = 0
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
    multiplications: int
    """The most that a decision takes."""
    answers: Callable[[int, IntArray], Iterator[Answer | None]]
    """Of a user, to its observations from the first slot on. None where it can only wait."""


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
