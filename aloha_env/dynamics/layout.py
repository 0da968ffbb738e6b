"""The columns that every observation and action has, for code that indexes them, and the symbols of the feedback.

`fields.py` tells which others a scenario adds.
"""

OBSERVATION_WIDTH = 5
ACTION_WIDTH = 2
QUEUE, PREVIOUS_STATE, PREVIOUS_THRESHOLD, FEEDBACK, STATE = range(OBSERVATION_WIDTH)
THRESHOLD, POWER = range(ACTION_WIDTH)
IDLE, ACK, COLLISION = range(3)
NO_COLUMN = -1
