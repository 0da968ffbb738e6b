"""Array types."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]

_A = TypeVar("_A", bound=Array)


def frozen(array: _A) -> _A:
    """Make `array` read-only, so that it is safe to cache and share."""
    array.flags.writeable = False
    return array


def apart(array: Array) -> Array:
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
