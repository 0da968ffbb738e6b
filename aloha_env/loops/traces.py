"""All that happened to the users, slot by slot."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aloha_env.dynamics.records import wait_of
from aloha_env.dynamics.state import USER, Batch
from aloha_env.support import limits, progress
from aloha_env.support.arrays import Array

_MOST_ROWS = 20_000_000


def traced(step: Callable[[int], object], batch: Batch, slots: int) -> Array:
    """(slots, networks, K): the users after each call of `step`, which gets the slots so far, with their `wait`."""
    limits.require("user-slots to record", slots * batch.users.size, _MOST_ROWS, "Record fewer slots.")
    names = list(USER.names or ())
    trace = np.zeros((slots, *batch.users.shape), [*((name, USER[name]) for name in names), ("wait", np.int64)])
    states = trace[names]
    records: Any = batch.records.view(np.recarray)
    with progress.task("Recording", slots) as advance:
        for done in range(slots):
            trace["wait"][done] = wait_of(records)
            step(done)
            states[done] = batch.users
            advance(1)
    return trace
