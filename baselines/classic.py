"""Access schemes that ignore the fading when they decide who transmits."""

from typing import Any

import numpy as np

from aloha_env.agents.sharing import of_all_users
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.agents.tables.table import Table, can_be_a_table
from aloha_env.baselines.power import on_budget, water_filled_power
from aloha_env.baselines.protocols import plain
from aloha_env.errors import positive_number
from aloha_env.policies.budget.remembering import remembered
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_task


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
