"""Numbers, arrays and users' text, as they are written in C."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.support.arrays import Array

_TYPES = {"float32": "float", "int8": "signed char", "int16": "short", "int32": "int", "int64": "long long"}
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
    return f"static const {_TYPES[array.dtype.name]} {name}{shape} = {{\n{rows}\n}};"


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
        return f"{_TYPES[np.dtype(self.dtype).name]} {self.name}{f'[{self.length}]' * bool(self.length)};"


def struct_bytes(members: Sequence[Member]) -> int:
    return np.dtype([(each.name, each.dtype, max(each.length, 1)) for each in members], align=True).itemsize
