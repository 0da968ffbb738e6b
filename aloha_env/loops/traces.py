"""All that happened to the users, slot by slot."""

from collections.abc import Callable

import numpy as np

from aloha_env.support import limits, progress
from aloha_env.support.arrays import Array

_MOST_ROWS = 20_000_000


def traced(step: Callable[[int], object], users: Array, slots: int) -> Array:
    """(slots, ...): a copy of the records `users` after each call of `step`, which gets the slots so far."""
    limits.require("user-slots to record", slots * users.size, _MOST_ROWS, "Record fewer slots.")
    trace = np.zeros((slots, *users.shape), users.dtype)
    with progress.task("Recording", slots) as advance:
        for done in range(slots):
            step(done)
            trace[done] = users
            advance(1)
    return trace
