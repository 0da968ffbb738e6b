"""How baselines spread their budget over the channel states."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.agents.tables.table import Table
from aloha_env.errors import NotApplicableError
from aloha_env.policies.budget.calibration import calibrated, throttled
from aloha_env.policies.budget.water_filling import water_filling
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray

PowerRule = Callable[[FloatArray, FloatArray, float, float], FloatArray]
"""(gains, share of all slots with an attempt in each state, budget, peak power) to the power in each state."""


def constant_power(gains: FloatArray, shares: FloatArray, budget: float, peak_power: float) -> FloatArray:
    return np.full(len(gains), min(budget / shares.sum(), peak_power))


def water_filled_power(gains: FloatArray, shares: FloatArray, budget: float, peak_power: float) -> FloatArray:
    def excess(level: float) -> float:
        return float(shares @ water_filling(level, gains, peak_power)) - budget

    full = 2 * (peak_power + 1 / gains[0])
    return water_filling(full if excess(full) <= 0 else brentq(excess, 0, full, xtol=1e-14), gains, peak_power)


def on_budget(
    scenario: Scenario,
    table: Callable[[int, float], Table],
    calibrate: bool,
    effort: float,
    initial_memory: object = None,
) -> TablePolicy:
    """The policy from `table(kind, saturated budget)`. That budget is the knob that calibration turns.

    With fixed packets the tables only say who attempts. They get the least power that delivers, and calibration
    withholds attempts in the worst channel states if the budget needs it.
    """

    def build(knobs: FloatArray) -> TablePolicy:
        tables = [table(kind, knob * scenario.power_budget) for kind, knob in enumerate(knobs)]
        return TablePolicy(scenario, tables, scenario.kind_of_user, initial_memory)

    ones = np.ones(len(scenario.kinds))
    if not scenario.has_fixed_packets:
        return calibrated(build, scenario, effort) if calibrate else build(ones)
    plain = build(ones)
    powers = [scenario.delivering_power(kind).reshape(1, 1, -1, 1) for kind in scenario.kinds]
    tables = [Table(**{**each.arrays(), "power": power}) for each, power in zip(plain.tables, powers, strict=True)]
    policy = replace(plain, tables=tables)

    def within(shares: FloatArray) -> TablePolicy:
        return policy.fitted(scenario, PowerControl(np.ones(scenario.num_users), shares[scenario.kind_of_user]))

    return throttled(within, scenario, effort) if calibrate and scenario.budget_can_bind else policy


def require_symmetric(scenario: Scenario, policy: str) -> None:
    if not scenario.is_symmetric_on_average:
        raise NotApplicableError(
            f"{policy} does not apply to {scenario.name}: it needs identical users. Use bsp for unequal ones."
        )
