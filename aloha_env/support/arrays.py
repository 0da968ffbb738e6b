"""Array types, and named records for compiled code, which a class of annotations describes."""

from typing import Annotated, Any, TypeVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

Flag = Annotated[bool, np.bool_]
Short = Annotated[int, np.int16]
Int = Annotated[int, np.int32]
Long = Annotated[int, np.int64]
Bits = Annotated[np.uint64, np.uint64]
Single = Annotated[float, np.float32]
Real = Annotated[float, np.float64]

Array = NDArray[Any]
FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]

_A = TypeVar("_A", bound=Array)


def frozen(array: _A) -> _A:
    """Make `array` read-only, so that it is safe to cache and share."""
    array.flags.writeable = False
    return array


def padded_copy(array: Array) -> Array:
    """A copy with room on both sides, which keeps two threads off one cache line."""
    margin = -(-128 // array.itemsize)
    copy = np.empty(array.size + 2 * margin, array.dtype)[margin:-margin].reshape(array.shape)
    copy[...] = array
    return copy


def aligned(array: Array) -> Array:
    """A copy that starts where a cache line does, so that no row of 64 bytes lies in two."""
    room = np.empty(array.nbytes + 64, np.uint8)
    first = -room.ctypes.data % 64
    copy = room[first : first + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def record_type(description: type) -> np.dtype[Any]:
    """The widest fields come first, so that no room is lost. They are attributes under NUMBA_DISABLE_JIT too."""
    hints = get_type_hints(description, include_extras=True)
    fields = [(name, np.dtype(hint.__metadata__[0])) for name, hint in hints.items()]
    return np.dtype((np.record, np.dtype(sorted(fields, key=lambda field: -field[1].alignment), align=True)))


def field_count(record: np.dtype[Any]) -> int:
    """For a record of `Real` fields, how many numbers `records` takes for each."""
    return len(record.names or ())
