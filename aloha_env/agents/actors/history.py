"""A user's record of how the last slots went, made from its own observations."""

import numpy as np

from aloha_env.dynamics.layout import FEEDBACK, IDLE, PREVIOUS_STATE, PREVIOUS_THRESHOLD
from aloha_env.support.arrays import IntArray

OUTCOME_NAMES = ("idle", "heard_ack", "own_ack", "heard_collision", "own_collision")
OUTCOMES = len(OUTCOME_NAMES)
LONGEST = 32


def last_outcome(observations: IntArray) -> IntArray:
    """(...,) from (..., 5): 0 idle; 1 an ACK and 3 a collision below the user's threshold; 2 and 4 at or above it."""
    heard = observations[..., FEEDBACK]
    passed = observations[..., PREVIOUS_STATE] >= observations[..., PREVIOUS_THRESHOLD]
    return np.where(heard == IDLE, 0, 2 * heard - 1 + passed)


def remembered(record: IntArray, observations: IntArray, skip_repeats: bool) -> IntArray:
    """The (..., slots) record, newest first, once the outcome that `observations` shows has joined it."""
    outcome = last_outcome(observations)[..., None]
    longer = np.concatenate([outcome, record[..., :-1]], axis=-1)
    if not skip_repeats:
        return longer
    return np.where((outcome == record[..., :1]) & ((outcome == 1) | (outcome == 2)), record, longer)
