"""`export`: a policy as a caller names it, written as C."""

from typing import Any

from aloha_env.agents.interface import checked_agent, name_of
from aloha_env.baselines.names import PolicyLike, is_made_anew
from aloha_env.benchmark.evaluation.measuring import carried_over, entrant, scenario_for
from aloha_env.errors import unknown
from aloha_env.policies.budget.diagnosis import check_service
from aloha_env.policies.c_export.programs import refusal
from aloha_env.policies.c_export.writing import PROGRAMS, Exported, file_names, write_c
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.support.files import PathLike


def export(
    policy: PolicyLike,
    scenario: ScenarioLike | None = None,
    *,
    out: PathLike,
    user: int | str | None = None,
    snr_db: float | None = None,
    system: str | None = None,
    tuned_on: ScenarioLike | None = None,
    prefix: str = "aloha",
) -> Exported:
    """Write aloha_policy.h, aloha_policy.c and check.c for a table, a cell or a feed-forward actor on features.

    The code is that of `user`, an index or a group's name, and of all who are like it. By default it is the first
    agent's. `prefix` names the files, symbols and macros. The other arguments are as in `evaluate`.
    """
    task = scenario_for(policy, scenario, snr_db, system).task
    if isinstance(user, str):
        if user not in task.groups:
            raise unknown("group", user, task.groups)
        user = int(task.groups[user].argmax())
    chosen = int(task.agents[0]) if user is None else checked_agent(task, user)
    file_names(out, prefix)
    if is_made_anew(policy):  # refuse before a long tuning
        _exportable(policy, task, tuned_on, calibrate=False)
    ready = _exportable(policy, task, tuned_on, calibrate=True)
    made = write_c(ready, name_of(policy), chosen, out, prefix)
    check_service(ready, task, name_of(policy))
    return made


def _exportable(policy: PolicyLike, task: Scenario, tuned_on: ScenarioLike | None, calibrate: bool) -> Any:
    found = entrant(policy, task, tuned_on, calibrate).policy
    if type(found) not in PROGRAMS:
        raise refusal(f"{name_of(policy)} cannot be exported.")
    return carried_over(found, task).fitted(task) if calibrate else found
