"""Where each value lies in an observation and in an action, and the symbols of the feedback."""

OBSERVATION_WIDTH, ACTION_WIDTH = 5, 2
QUEUE, PREVIOUS_STATE, PREVIOUS_THRESHOLD, FEEDBACK, STATE = range(OBSERVATION_WIDTH)
THRESHOLD, POWER = range(ACTION_WIDTH)
IDLE, ACK, COLLISION = range(3)
