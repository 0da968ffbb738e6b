"""Where each value lies in an observation, in the outputs of a step, and in a scenario's arrays."""

from typing import Any

QUEUE, PREVIOUS_STATE, PREVIOUS_THRESHOLD, FEEDBACK, STATE = range(5)
IDLE, ACK, COLLISION = range(3)

# A step fills planes of events, which are booleans, and of amounts. The infos name all but the reward.
ATTEMPT, DECODED, ARRIVAL, DROP, DEPARTURE = range(5)
POWER_SPENT, EXPECTED_SERVICE, REWARD = range(3)

# Columns of `ScenarioArrays.users`, and positions in `ScenarioArrays.constants`.
NUM_STATES, FIRST_ROW, ARRIVAL_LIMIT = range(3)
CONSTANTS = 8
BUFFER_SIZE, DOMINANT, CAPTURE_MARGIN, SERVICE_SCALE, PEAK_POWER, NEEDED_SIGNAL, ACK_ONLY, FEEDBACK_ERROR = range(
    CONSTANTS
)


def named_infos(
    attempt: object,
    decoded: object,
    arrival: object,
    drop: object,
    departure: object,
    power_spent: object,
    expected_service: object,
) -> dict[str, Any]:
    """A step's infos from its planes, in their order: of one user, or of a whole batch."""
    return {
        "attempt": attempt,
        "decoded": decoded,
        "power_spent": power_spent,
        "expected_service": expected_service,
        "arrival": arrival,
        "drop": drop,
        "departure": departure,
    }
