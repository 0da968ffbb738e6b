"""`scale_to_budget`: any kind of policy, brought onto the power budget."""

from typing import Any

from aloha_env.agents.interface import made_for
from aloha_env.agents.python.policy import playable
from aloha_env.policies.budget.calibration import to_budget
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.toml_files import ScenarioLike, load_task


def scale_to_budget(policy: Any, scenario: ScenarioLike | None = None, effort: float = 1.0) -> Any:
    """The same policy with its powers multiplied so that every user spends the budget, found by simulation.

    `policy` is a table, a network, a scheduler or a Python factory. `scenario` defaults to the one that it was made
    for, and may have another number of users, load or budget. Users who act differently get their own factors. With
    fixed packets a policy within the budget is left alone, and one above it gives up its costliest attempts.
    `effort` scales the simulation. A budget that is missed by over 3% gets a notice.
    """
    target = load_task((made_for(policy) or DEFAULT_SCENARIO) if scenario is None else scenario)
    ready = playable(policy).ready_for(target, effort=effort)
    return to_budget(ready.fitted, target, effort, ready.knob_groups(target))
