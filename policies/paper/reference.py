"""The paper's policy: thresholds from the common feedback, and power from the reduced MDP."""

from functools import lru_cache

import numpy as np

from aloha_env.agents.tables.policy import TableAgent, TablePolicy
from aloha_env.agents.tables.table import Table
from aloha_env.errors import notice
from aloha_env.policies.budget.calibration import calibrated, remembered, water_filling
from aloha_env.policies.paper.reduced import Prediction, ReducedModel
from aloha_env.policies.paper.thresholds import threshold_rule
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray, IntArray

_SECONDS_PER_STATE = 1e-4


@lru_cache(maxsize=8)
def _solved(dominant: Scenario) -> tuple[ReducedModel, ...]:
    rule = threshold_rule(dominant)
    models = []
    states = [len(rule.thresholds) * 3 * (dominant.buffer_size + 1) * k.channel.num_states for k in dominant.kinds]
    with progress.task("Solving the reduced model", sum(states), sum(states) * _SECONDS_PER_STATE) as advance:
        for kind, size in enumerate(states):
            models.append(ReducedModel(dominant, rule, kind))
            advance(size)
    return tuple(models)


def reduced_models(scenario: Scenario) -> tuple[ReducedModel, ...]:
    """One solved model for each kind of user. Both systems share it."""
    return _solved(scenario.in_papers_model("The reduced model").replace(system="dominant"))


def solve(scenario: ScenarioLike) -> list[Prediction]:
    """The reduced model's prediction for each user."""
    loaded = load_scenario(scenario)
    if not loaded.is_papers_model:
        loaded = loaded.in_papers_model("The reduced model")
        notice(
            "The reduced model knows only Bernoulli traffic and exact ternary feedback. These are its figures for "
            "those."
        )
    predictions = [model.prediction for model in reduced_models(loaded)]
    return [predictions[kind] for kind in loaded.kind_of_user]


def reference_policy(scenario: ScenarioLike, calibrate: bool = True, effort: float = 1.0) -> TablePolicy:
    """The reference as tables, computed once for each scenario.

    With `calibrate`, ξ is tuned by simulation until the scenario's system spends the budget.
    Without, it keeps the value at which the reduced model does.
    """
    return _reference_policy(load_scenario(scenario), calibrate, effort)


@lru_cache(maxsize=16)
@remembered
def _reference_policy(scenario: Scenario, calibrate: bool, effort: float) -> TablePolicy:
    paper = scenario.in_papers_model("reference")
    models = reduced_models(paper)
    rule = threshold_rule(paper)
    kinds = paper.kind_of_user[scenario.first_of_kind]

    def build(knobs: FloatArray) -> TablePolicy:
        tables = [_table(paper, kind, models[kind].water_levels(knob)) for kind, knob in zip(kinds, knobs, strict=True)]
        memory = np.full(scenario.num_users, 0 if paper.is_symmetric else rule.origin)
        return TablePolicy(scenario, tables, initial_memory=memory)

    return calibrated(build, scenario, effort) if calibrate else build(np.ones(len(kinds)))


def _table(scenario: Scenario, kind: int, levels: FloatArray) -> Table:
    """A context is (Γ_prev, Z_prev, H_prev ≥ γ_prev). Unequal users keep Γ_prev in their memory."""
    rule = threshold_rule(scenario)
    channel = scenario.kinds[kind].channel
    states = channel.num_states
    memories = 1 if scenario.is_symmetric else len(rule.thresholds)
    memory, previous_state, previous_threshold, heard = np.ogrid[:memories, :states, : states + 1, :3]
    # The rule never picks J, so γ_prev = J marks a new episode even if nobody cleared the memory.
    node = previous_threshold if scenario.is_symmetric else np.where(previous_threshold == states, rule.origin, memory)
    context = (node * 3 + heard) * 2 + (previous_state >= previous_threshold)
    following: IntArray = rule.successor.repeat(2).reshape(-1, 1, 1, 1)
    threshold = rule.thresholds[following, kind]
    power = water_filling(levels, channel.gains, scenario.peak_power).reshape(len(following), -1, states, 1)
    power *= np.arange(states)[:, None] >= threshold
    return Table(context, threshold, power, next_memory=0 if scenario.is_symmetric else following)


class ReferenceAgent(TableAgent):
    """One user's share of the reference policy. All agents of a scenario share one solution."""

    def __init__(self, scenario: ScenarioLike, user: int, calibrate: bool = True) -> None:
        super().__init__(reference_policy(scenario, calibrate), user)
