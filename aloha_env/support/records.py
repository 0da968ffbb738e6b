"""Named records for compiled code. A class of annotations describes one, and `record_type` makes its NumPy type."""

from typing import Annotated, Any, get_type_hints

import numpy as np

Flag = Annotated[bool, np.bool_]
Short = Annotated[int, np.int16]
Int = Annotated[int, np.int32]
Long = Annotated[int, np.int64]
Bits = Annotated[np.uint64, np.uint64]
Single = Annotated[float, np.float32]
Real = Annotated[float, np.float64]


def record_type(description: type) -> np.dtype[Any]:
    """The widest fields come first, so that no room is lost. They are attributes under NUMBA_DISABLE_JIT too."""
    hints = get_type_hints(description, include_extras=True)
    fields = [(name, np.dtype(hint.__metadata__[0])) for name, hint in hints.items()]
    return np.dtype((np.record, np.dtype(sorted(fields, key=lambda field: -field[1].alignment), align=True)))


def field_count(record: np.dtype[Any]) -> int:
    """For a record of `Real` fields, how many numbers `records` takes for each."""
    return len(record.names or ())
