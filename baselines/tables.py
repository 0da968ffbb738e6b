"""The baselines that are tables: the paper's, slotted ALOHA and TDMA. Each spreads its budget over the fading."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from aloha_env.agents.interface import of_all_users
from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.agents.tables.table import Table, can_be_a_table, require_table_fields
from aloha_env.baselines.protocols import plain
from aloha_env.channels.channel import Channel
from aloha_env.errors import does_not_apply, positive_number
from aloha_env.policies.budget.calibration import calibrated, remembered, throttled, water_filling
from aloha_env.policies.paper.reduced import PhaseChain
from aloha_env.policies.paper.thresholds import first_best, log_alone, threshold_rule
from aloha_env.scenarios.link import service_rate
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario, load_task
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
        raise does_not_apply(policy, scenario, "it needs identical users. Use bsp for unequal ones")


@remembered
def binary_scheduling(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> TablePolicy:
    """Baseline 1: the common threshold with the best saturated throughput, and constant power."""
    return _policy("binary-scheduling", load_scenario(scenario), constant_power, calibrate, effort)


@remembered
def variable_rate(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> TablePolicy:
    """Baseline 3: the common threshold with the best saturated throughput, and water-filling over H."""
    return _policy("variable-rate", load_scenario(scenario), water_filled_power, calibrate, effort)


@remembered
def bsp(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> TablePolicy:
    """The thresholds, one for each user, with the best sum of log throughputs, and water-filling over H."""
    return _policy("bsp", load_scenario(scenario), water_filled_power, calibrate, effort)


def _best_threshold(scenario: Scenario, channel: Channel, rule: PowerRule) -> int:
    """Maximise a user's own rate times (1 − η)^(K − 1).

    That is the throughput of identical users. For unequal ones it is this user's factor in the
    product of all throughputs, since its silence enters each of the K − 1 others'.
    """
    rates = np.empty(channel.num_states)
    for threshold in range(channel.num_states):
        shares = channel.stationary * (np.arange(channel.num_states) >= threshold)
        power = rule(channel.gains, shares, scenario.power_budget, scenario.peak_power)
        rates[threshold] = shares @ service_rate(power * channel.gains)
    return int(first_best(log_alone(rates, 1 - channel.tail[:-1], scenario.num_users)))


def _policy(name: str, scenario: Scenario, rule: PowerRule, calibrate: bool, effort: float) -> TablePolicy:
    scenario.require_service_law(name)
    if name != "bsp":
        require_symmetric(scenario, name)
    thresholds = [_best_threshold(scenario, kind.channel, rule) for kind in scenario.kinds]

    def table(kind: int, budget: float) -> Table:
        channel = scenario.kinds[kind].channel
        shares = channel.stationary * (np.arange(channel.num_states) >= thresholds[kind])
        return Table(0, thresholds[kind], rule(channel.gains, shares, budget, scenario.peak_power).reshape(1, 1, -1, 1))

    return on_budget(scenario, table, calibrate, effort)


@remembered
def lcsihp_fixed_power(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> TablePolicy:
    """Baseline 2: LCSIHP thresholds and constant power."""
    loaded = load_task(scenario)
    loaded.require_known("lcsihp-fixed-power", "the number of users")
    require_table_fields(loaded)
    require_symmetric(loaded, "lcsihp-fixed-power")
    if loaded.has_fixed_packets and loaded.kinds[0].channel.num_states == 1:
        raise does_not_apply("lcsihp-fixed-power", loaded, "thresholds need a fading channel")
    rule = threshold_rule(loaded)
    context = rule.successor[None, None]  # the context is the next threshold itself
    thresholds = np.arange(len(rule.successor)).reshape(-1, 1, 1, 1)
    share = PhaseChain(loaded, rule, kind=0).attempt_probability()

    def table(kind: int, budget: float) -> Table:
        return Table(context, thresholds, min(budget / share, loaded.peak_power))

    return on_budget(loaded, table, calibrate, effort)


def p_persistent(
    scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0, probability: float | None = None
) -> Any:
    """Plain slotted ALOHA: attempt with `probability` at constant power, on a random band.

    The default is the number of bands over that of the agents. For a family it is tuned.
    """
    loaded = load_task(scenario)
    chosen = None if probability is None else positive_number("probability", probability, 1)
    if not (_suits_a_table(loaded) and loaded.is_known):
        return plain.at_random.tuned(loaded, calibrate, effort, **{"probability": chosen} if chosen else {})
    return _aloha_tables(loaded, calibrate, effort, probability)


def tdma(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> Any:
    """Agents take turns by index, with water-filling over H. They are dealt out to the bands in turn."""
    loaded = load_task(scenario)
    loaded.require_known("tdma", "a user's index and the number of users")
    make = _tdma_tables if _suits_a_table(loaded) else plain.in_turn.tuned
    return make(loaded, calibrate, effort)


def _suits_a_table(scenario: Scenario) -> bool:
    """A table is asked in every slot, and a protocol only when its user may start."""
    return can_be_a_table(scenario) and scenario.is_slotted


@remembered
def _aloha_tables(scenario: Scenario, calibrate: bool, effort: float, probability: float | None) -> TablePolicy:
    period = scenario.num_agents if probability is None else 1 / positive_number("probability", probability, 1)

    def table(kind: int, budget: float) -> Table:
        silent = scenario.kinds[kind].channel.num_states
        power = min(period * budget, scenario.peak_power)
        return Table(0, [[[[0, silent]]]], [[[[power, 0.0]]]], [[[[1 / period, 1 - 1 / period]]]])

    return on_budget(scenario, table, calibrate, effort)


@remembered
def _tdma_tables(scenario: Scenario, calibrate: bool, effort: float) -> TablePolicy:
    """The memory counts down to a user's turn."""
    users = scenario.num_agents
    wait = np.arange(users).reshape(-1, 1, 1, 1)

    def table(kind: int, budget: float) -> Table:
        channel = scenario.kinds[kind].channel
        power = water_filled_power(channel.gains, channel.stationary / users, budget, scenario.peak_power)
        threshold = np.where(wait == 0, 0, channel.num_states)
        return Table(wait, threshold, (wait == 0) * power[:, None], next_memory=(wait - 1) % users)

    return on_budget(scenario, table, calibrate, effort, initial_memory=of_all_users(scenario, np.arange(users)))
