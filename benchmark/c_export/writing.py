"""`export`: a policy's three files of C."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from aloha_env.agents.actors.policy import NetworkPolicy
from aloha_env.agents.cells.policy import CellPolicy
from aloha_env.agents.interface import name_of
from aloha_env.agents.sharing import checked_agent
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.baselines.names import PolicyLike, is_made_anew
from aloha_env.benchmark.c_export import c_text
from aloha_env.benchmark.c_export.actors import actor_program
from aloha_env.benchmark.c_export.cells import cell_program
from aloha_env.benchmark.c_export.programs import refusal
from aloha_env.benchmark.c_export.replay import observed_members, recorded_steps
from aloha_env.benchmark.c_export.tables import table_program
from aloha_env.benchmark.evaluation.entrants import carried_over, entrant, scenario_for
from aloha_env.errors import AlohaError, notice
from aloha_env.policies.budget.starvation import check_service
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.support import limits
from aloha_env.support.arrays import IntArray
from aloha_env.support.files import PathLike, make_folder, read_bytes, write_together
from aloha_env.version import __version__

_FILES = ("aloha_policy.h", "aloha_policy.c", "check.c")
_OUR_OPENING = re.compile(rb"/\*[^\n]*(written by|in an episode of) aloha-env")
_PROGRAMS: dict[type, Any] = {TablePolicy: table_program, CellPolicy: cell_program, NetworkPolicy: actor_program}


class Exported(NamedTuple):
    folder: Path
    kind: str
    """"table", "cell" or "actor"."""
    users: list[int]
    """Those who can run this code."""
    state_bytes: int
    """For each of them."""
    constant_bytes: int


def export(
    policy: PolicyLike,
    scenario: ScenarioLike | None = None,
    *,
    out: PathLike,
    user: int | None = None,
    snr_db: float | None = None,
    system: str | None = None,
    tuned_on: ScenarioLike | None = None,
) -> Exported:
    """Write aloha_policy.h, aloha_policy.c and check.c for a table, a cell or a feed-forward actor on features.

    The code is that of `user`, by default the first agent, and of all who are like it. The other arguments are as in
    `evaluate`.
    """
    task = scenario_for(policy, scenario, snr_db, system).task
    chosen = int(task.agents[0]) if user is None else checked_agent(task, user)
    _require_ours(Path(out))
    if is_made_anew(policy):  # refuse before a long tuning
        _exportable(policy, task, tuned_on, calibrate=False)
    ready = _exportable(policy, task, tuned_on, calibrate=True)
    program = _PROGRAMS[type(ready)](ready, chosen)
    folder = make_folder(out)
    users = _users_like(chosen, ready)
    made = Exported(
        folder=folder,
        kind=program.kind,
        users=users.tolist(),
        state_bytes=c_text.struct_bytes(program.state),
        constant_bytes=sum(array.nbytes for array in program.arrays.values()),
    )
    values = {
        "name": name_of(policy),
        "version": __version__,
        "scenario": task,
        "states": task.users[chosen].channel.num_states,
        "agents": np.searchsorted(task.agents, users).tolist(),
        "made": made,
        "program": program,
        "observed": observed_members(program, task),
        "steps": recorded_steps(ready, program, users),
        **program.values,
    }
    templates = dict(zip(_FILES, ("header.h.j2", f"{program.kind}.c.j2", "check.c.j2"), strict=True))
    environment = _templates()
    write_together({folder / file: environment.get_template(name).render(values) for file, name in templates.items()})
    check_service(ready, task, name_of(policy))
    return made


def _require_ours(folder: Path) -> None:
    for path in (folder / name for name in _FILES):
        if path.exists() and not (path.is_file() and _OUR_OPENING.match(read_bytes(path, limits.TEXT_FILE_BYTES))):
            raise AlohaError(
                f"{path} was not written by export, which would replace it. Move it, or choose another out."
            )


def _exportable(policy: PolicyLike, task: Scenario, tuned_on: ScenarioLike | None, calibrate: bool) -> Any:
    found = entrant(policy, task, tuned_on, calibrate).policy
    if type(found) not in _PROGRAMS:
        raise refusal(f"{name_of(policy)} cannot be exported.")
    return carried_over(found, task).fitted(task) if calibrate else found


def _users_like(user: int, policy: Any) -> IntArray:
    task = policy.scenario
    is_alike = (policy.behaviour == policy.behaviour[user]) & (task.kind_of_user == task.kind_of_user[user])
    others = np.flatnonzero(task.is_agent & ~is_alike)
    if len(others):
        notice(
            f"This code is for user {user} and those like it. {len(others)} of the {task.num_agents} agents need "
            f"their own: export again with --user {others[0]}, into another folder."
        )
    return np.flatnonzero(task.is_agent & is_alike)


def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": c_text.in_a_comment, "literal": c_text.literal}
    environment.globals["definition"] = c_text.definition
    return environment
