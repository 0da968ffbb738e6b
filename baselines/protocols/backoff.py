"""Binary exponential backoff, and ECA with hysteresis (Sanabria-Russo and others, arXiv 1412.1395)."""

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq

from aloha_env.agents.protocols.compiled import CompiledProtocol
from aloha_env.agents.protocols.decisions import Slot
from aloha_env.baselines.protocols.definition import Grid, Settings, protocol
from aloha_env.dynamics.fields import ACK
from aloha_env.dynamics.legacy_users import count_down, update_stage, window_at_stage
from aloha_env.objectives import objective_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.support.arrays import FloatArray, Real, field_count, record_type
from aloha_env.support.compiled import records

_FEW_USERS = 16  # up to here, tuning runs are long enough to meet a jam
MOST_STAGES = 40


class _BackoffState:
    stage: Real
    timer: Real


BACKOFF_STATE = record_type(_BackoffState)


def _crowd(scenario: Scenario) -> int:
    return math.ceil(scenario.num_users / scenario.bands)


def chances_in_a_packet(scenario: Scenario) -> int:
    """How often the others are asked while one packet is on the air. Those who sense it wait."""
    return 1 if scenario.senses else scenario.longest_packet


def _grid(scenario: Scenario) -> Grid:
    doublings = int(np.log2(_crowd(scenario) * scenario.turn_slots)) + 3
    windows = [2, 1, 3, *(2**i for i in range(2, doublings))]
    stages = [10, *range(1, max(doublings, 8))]
    if objective_of(scenario).keeps_waits:  # doubling makes a few waits long, and a window that stays must fit well
        return {"window": [*windows, *(3 * 2**i for i in range(1, doublings - 1))], "stages": [*stages, 0]}
    return {"window": windows, "stages": stages}


def _outlasts_a_jam(scenario: Scenario, settings: Settings) -> bool:
    """Whether the load is still carried when every user is waiting, by windows that are not needlessly wide.

    Narrower ones look best in a short run, until chance fills the queues and they never drain.
    """
    users = _crowd(scenario)
    window = settings["window"]
    stages = int(min(settings["stages"], MOST_STAGES))
    widest = window * 2**stages
    if users <= _FEW_USERS or not scenario.is_known:
        return True
    if not scenario.is_slotted:
        return widest >= 2 * users * chances_in_a_packet(scenario)
    if widest > max(16 * users, 2048):
        return False
    if not scenario.has_fixed_packets or scenario.has_saturated_users:
        return widest + 1 >= 2 * users
    return _saturated_throughput(users, window, stages) > scenario.load / scenario.bands


def _saturated_throughput(users: int, window: float, stages: int) -> float:
    """By Bianchi's fixed point between the probabilities of an attempt and of its failure."""

    def excess(attempt: float) -> float:
        failure = 1 - (1 - attempt) ** (users - 1)
        mean_window = window * (1 + failure * sum((2 * failure) ** stage for stage in range(stages)))
        return attempt - min(2 / (1 + mean_window), 1.0)

    attempt = float(brentq(excess, 0, 1))
    return users * attempt * (1 - attempt) ** (users - 1)


@protocol(
    name="backoff", memory=field_count(BACKOFF_STATE), settings=_grid, worth_trying=_outlasts_a_jam, bands="random"
)
def rule(slot: Slot, memory: FloatArray, settings: Any) -> bool:
    """Before each attempt, wait a uniform number of slots below `window` · 2^stage.

    The stage rises with each failure, up to `stages`, and is 0 after a success or at the retry limit.
    """
    state = records(memory, BACKOFF_STATE)[0]
    if slot.sent:
        update_stage(state, slot.heard == ACK or slot.gave_up, min(settings.stages, MOST_STAGES))
    return slot.ready and count_down(state, window_at_stage(state, settings.window), slot.random)


backoff = rule.tuned


def dcf(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> CompiledProtocol:
    """`backoff` with the settings of 802.11: a first window of 16, and 6 stages."""
    return rule.tuned(scenario, calibrate, effort, window=16, stages=6)


def _eca_grid(scenario: Scenario) -> Grid:
    places = scenario.num_users / scenario.bands * chances_in_a_packet(scenario)
    windows = {2 * math.ceil(share * places) for share in (0.125, 0.25, 0.375, 0.5, 0.75, 1, 1.25, 1.5, 2)}
    return {"window": [16, *sorted(windows)], "stages": [6, 0, 1, 2, 3]}


@protocol(name="eca", memory=field_count(BACKOFF_STATE), settings=_eca_grid)
def _eca(slot: Slot, memory: FloatArray, settings: Any) -> bool:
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


eca = _eca.tuned
