"""Baselines whose thresholds never change."""

import numpy as np

from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.agents.tables.table import Table
from aloha_env.baselines.power import PowerRule, constant_power, on_budget, require_symmetric, water_filled_power
from aloha_env.channels.channel import Channel
from aloha_env.policies.budget.remembering import remembered
from aloha_env.policies.paper.thresholds import first_best, log_alone
from aloha_env.scenarios.link import service_rate
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario


@remembered
def binary_scheduling(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> TablePolicy:
    """Baseline 1: the common threshold with the best saturated throughput, and constant power."""
    loaded = load_scenario(scenario)
    loaded.require_service_law("binary-scheduling")
    require_symmetric(loaded, "binary-scheduling")
    return _policy(loaded, constant_power, calibrate, effort)


@remembered
def variable_rate(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> TablePolicy:
    """Baseline 3: the common threshold with the best saturated throughput, and water-filling over H."""
    loaded = load_scenario(scenario)
    loaded.require_service_law("variable-rate")
    require_symmetric(loaded, "variable-rate")
    return _policy(loaded, water_filled_power, calibrate, effort)


@remembered
def bsp(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> TablePolicy:
    """The thresholds, one for each user, with the best sum of log throughputs, and water-filling over H."""
    loaded = load_scenario(scenario)
    loaded.require_service_law("bsp")
    return _policy(loaded, water_filled_power, calibrate, effort)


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


def _policy(scenario: Scenario, rule: PowerRule, calibrate: bool, effort: float) -> TablePolicy:
    thresholds = [_best_threshold(scenario, kind.channel, rule) for kind in scenario.kinds]

    def table(kind: int, budget: float) -> Table:
        channel = scenario.kinds[kind].channel
        shares = channel.stationary * (np.arange(channel.num_states) >= thresholds[kind])
        return Table(0, thresholds[kind], rule(channel.gains, shares, budget, scenario.peak_power).reshape(1, 1, -1, 1))

    return on_budget(scenario, table, calibrate, effort)
