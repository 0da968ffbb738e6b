"""CSMA with enhanced collision avoidance and hysteresis (Sanabria-Russo and others, arXiv 1412.1395)."""

import math
from typing import Any

from aloha_env.agents.protocols.views import Slot
from aloha_env.baselines.protocols.backoff import BACKOFF_STATE, MOST_STAGES, chances_in_a_packet
from aloha_env.baselines.protocols.definition import Grid, protocol
from aloha_env.dynamics.backoff import count_down, update_stage, window_at_stage
from aloha_env.dynamics.layout import ACK
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray
from aloha_env.support.compiled import records
from aloha_env.support.records import field_count


def _grid(scenario: Scenario) -> Grid:
    places = scenario.num_users / scenario.bands * chances_in_a_packet(scenario)
    windows = {2 * math.ceil(share * places) for share in (0.125, 0.25, 0.375, 0.5, 0.75, 1, 1.25, 1.5, 2)}
    return {"window": [16, *sorted(windows)], "stages": [6, 0, 1, 2, 3]}


@protocol(name="eca", memory=field_count(BACKOFF_STATE), settings=_grid)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Back off after a failure. After a success wait exactly half the window, so that winners never meet again.

    A success keeps the stage, and only an empty queue or the retry limit resets it.
    """
    state = records(memory, BACKOFF_STATE)[0]
    if not slot.queue or slot.gave_up:
        state.stage = 0
        state.timer = 0
    elif slot.sent and slot.heard == ACK:
        state.timer = max(window_at_stage(state, settings.window) // 2, 1)
    elif slot.sent:
        update_stage(state, False, min(settings.stages, MOST_STAGES))
    return slot.ready and count_down(state, window_at_stage(state, settings.window), slot.random)


eca = rule.tuned
