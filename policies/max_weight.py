"""A centralised max-weight scheduler, to show what coordination would be worth."""

import math

import numpy as np

from aloha_env.arrays import FloatArray
from aloha_env.policies.calibration import calibrated
from aloha_env.policies.water_filling import water_filling
from aloha_env.scenario_files import ScenarioLike, load_scenario
from aloha_env.scheduler import Scheduler
from aloha_env.tables import check_entries


def max_weight(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> Scheduler:
    """Each slot goes to the user and power with the largest Q·log2(1 + P·H) − ξ·P.

    Calibration tunes ξ for each kind of user.
    """
    loaded = load_scenario(scenario)
    states = max(kind.channel.num_states for kind in loaded.kinds)
    check_entries(len(loaded.kinds) * (loaded.buffer_size + 1) * states)
    gains = np.array([np.pad(k.channel.gains, (0, states - k.channel.num_states), "edge") for k in loaded.kinds])
    gains, queue = gains[:, None], np.arange(loaded.buffer_size + 1)[:, None]

    def build(knobs: FloatArray) -> Scheduler:
        unit_level = knobs[:, None, None] * (loaded.num_users * loaded.power_budget + 1 / gains[..., -1:]) / 2
        power = water_filling(unit_level * queue, gains, loaded.peak_power)
        return Scheduler(loaded, queue * np.log2(1 + power * gains) - power / (unit_level * math.log(2)), power)

    return calibrated(build, loaded, effort) if calibrate else build(np.ones(len(loaded.kinds)))
