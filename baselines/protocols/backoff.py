"""Binary exponential backoff."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq

from aloha_env.baselines.tuning import tuned
from aloha_env.dynamics.layout import ACK
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.simulation.closed_loop import play_slots
from aloha_env.simulation.protocols import CompiledProtocol, Machine, decide_all, no_common_memory
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import inlined, kernel

_FEW_USERS = 16  # up to here, tuning runs are long enough to meet a jam
_STAGE, _WAIT = range(2)  # the wait counts down to 1, and is 0 when none has been drawn


def backoff(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0, **settings: float) -> CompiledProtocol:
    """Before each attempt, wait a uniform number of slots below `window` · 2^stage.

    The stage rises with each failure, up to `stages`, and is 0 after a success. Settings that are left out are tuned.
    """
    loaded = load_scenario(scenario)
    doublings = int(np.log2(loaded.num_users)) + 3
    grid = {"window": [2, 1, 3, *(2**i for i in range(2, doublings))], "stages": [10, *range(1, max(doublings, 8))]}
    sound = partial(_outlasts_a_jam, loaded) if loaded.num_users > _FEW_USERS else None
    return tuned("backoff", _MACHINE, loaded, calibrate, effort, grid, settings, own_size=2, worth_trying=sound)


def _outlasts_a_jam(scenario: Scenario, settings: Mapping[str, float]) -> bool:
    """Whether the load is still carried when every user is waiting, by windows that are not needlessly wide.

    Narrower ones look best in a short run, until chance fills the queues and they never drain.
    """
    users, window, stages = scenario.num_users, settings["window"], int(min(settings["stages"], 40))
    widest = window * 2**stages
    if widest > max(16 * users, 2048):
        return False
    if not scenario.has_fixed_packets or scenario.has_saturated_users:
        return widest + 1 >= 2 * users
    load = sum(user.arrival_rate for user in scenario.users) * scenario.slot_seconds
    return _saturated_throughput(users, window, stages) > load


def _saturated_throughput(users: int, window: float, stages: int) -> float:
    """By Bianchi's fixed point between the probabilities of an attempt and of its failure."""

    def excess(attempt: float) -> float:
        failure = 1 - (1 - attempt) ** (users - 1)
        mean_window = window * (1 + failure * sum((2 * failure) ** stage for stage in range(stages)))
        return attempt - min(2 / (1 + mean_window), 1.0)

    attempt = float(brentq(excess, 0, 1))
    return users * attempt * (1 - attempt) ** (users - 1)


@inlined
def _step(
    settings: Array, own: Array, common: Array, user: int, now: int, ready: bool, sent: bool, heard: int, draw: float
) -> bool:
    if sent:
        own[_STAGE] = 0.0 if heard == ACK else min(own[_STAGE] + 1, settings[1], 40.0)
    if not ready:
        return False
    if own[_WAIT] == 0:
        own[_WAIT] = 1 + np.floor(draw * settings[0] * (1 << np.int64(own[_STAGE])))
    own[_WAIT] -= 1
    return own[_WAIT] == 0


@inlined
def _decide(rule: Any, memory: Array, seen: Array, actions: Array, now: int, counter: Array) -> None:
    decide_all(no_common_memory, _step, rule, memory, seen, actions, now, counter)


@kernel
def _play(rule: Any, run: Any) -> None:
    play_slots(_decide, rule, run)


_MACHINE = Machine(no_common_memory, _step, _play)
