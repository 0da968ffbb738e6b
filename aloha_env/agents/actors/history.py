"""A user's record of how the last slots went, made from its own observations."""

from typing import Any

import numpy as np

from aloha_env.dynamics.layout import FEEDBACK, IDLE, PREVIOUS_STATE, PREVIOUS_THRESHOLD
from aloha_env.support.arrays import IntArray

OUTCOME_NAMES = ("idle", "heard_ack", "own_ack", "heard_collision", "own_collision")
OUTCOMES = len(OUTCOME_NAMES)
LONGEST = 32


def outcome(heard: Any, passed: Any) -> Any:
    """0 idle; 1 an ACK and 3 a collision below the user's threshold; 2 and 4 if it `passed` that."""
    return (heard != IDLE) * (2 * heard - 1 + passed)


def last_outcome(observations: IntArray) -> IntArray:
    passed = observations[..., PREVIOUS_STATE] >= observations[..., PREVIOUS_THRESHOLD]
    return outcome(observations[..., FEEDBACK], passed)


def is_a_repeat(newest: Any, before: Any) -> Any:
    """Of an ACK."""
    return (newest == before) & ((newest == 1) | (newest == 2))


def remembered(record: IntArray, observations: IntArray, skip_repeats: bool) -> IntArray:
    """The (..., slots) record, newest first, once the outcome that `observations` shows has joined it."""
    newest = last_outcome(observations)[..., None]
    longer = np.concatenate([newest, record[..., :-1]], axis=-1)
    return np.where(is_a_repeat(newest, record[..., :1]), record, longer) if skip_repeats else longer
