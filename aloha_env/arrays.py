"""Array types, and the columns of an observation."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]

QUEUE, PREVIOUS_STATE, PREVIOUS_THRESHOLD, FEEDBACK, STATE = range(5)
IDLE, ACK, COLLISION = range(3)

_A = TypeVar("_A", bound=Array)


def frozen(array: _A) -> _A:
    """Make `array` read-only, so that it is safe to cache and share."""
    array.flags.writeable = False
    return array
