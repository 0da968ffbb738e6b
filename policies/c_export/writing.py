"""A policy's three files of C, and the episode that check.c replays beside the Python policy's answers."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from aloha_env.agents.actors.policy import NetworkPolicy
from aloha_env.agents.cells.policy import CellPolicy
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.dynamics.fields import observation_fields
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, notice
from aloha_env.policies.c_export import programs
from aloha_env.policies.c_export.actors import actor_program
from aloha_env.policies.c_export.cells import cell_program
from aloha_env.policies.c_export.programs import Answer, Program
from aloha_env.policies.c_export.tables import table_program
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import limits
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.files import PathLike, make_folder, read_bytes, write_together
from aloha_env.version import __version__

_MOST_USERS = 3
_BYTES = 44_000  # of both tables, so that the program fits 64 kB of flash
_MOST_SLOTS = 30_000
_MOST_USER_SLOTS = 2_000_000
_TURNS = 600
_BRISK_ARRIVALS = 0.02  # in a slot, so that the paper's slow queues rise and fall
PROGRAMS: dict[type, Any] = {TablePolicy: table_program, CellPolicy: cell_program, NetworkPolicy: actor_program}
_OUR_OPENING = re.compile(rb"/\*[^\n]*(written by|in an episode of) aloha-env")


class Replay(NamedTuple):
    steps: list[tuple[int, ...]]
    """The rows of the C struct `step`."""
    decisions: list[Answer]
    deciding_slots: int


def observed_members(program: Program, scenario: Scenario) -> list[str]:
    """Of the struct aloha_observation."""
    if program.kind == "table":
        return ["queue", "heard", "state", "previous_state", "previous_threshold"]
    fields = observation_fields(scenario).names
    optional = {"previous_band": "band", "on_air": "on_air", "gave_up": "gave_up", "slots_left": "slots_left"}
    return ["queue", "heard", "state", "sent", *(name for field, name in optional.items() if field in fields)]


def recorded_replay(policy: Any, program: Program, users: IntArray) -> Replay:
    """The users share the room evenly."""
    scenario = policy.scenario
    brisk = scenario.accelerated(_BRISK_ARRIVALS)
    slots = min(_TURNS * scenario.turn_slots, _MOST_SLOTS, _MOST_USER_SLOTS // scenario.num_users)
    trace = policy.fitted(brisk).simulator(brisk, 1, derive_seed("export"), 1).trace(slots + scenario.start_spread)
    recorded = users[trace["present"][0, users]][:_MOST_USERS]
    steps: list[tuple[int, ...]] = []
    decisions: list[Answer] = []
    size = 0
    for done, user in enumerate(recorded.tolist(), 1):
        agent = int(np.searchsorted(scenario.agents, user))
        for (seen, answer), alike in groupby(_slots(program, scenario, user, trace[trace["start"][0, user] :, user])):
            if size > _BYTES * done / len(recorded):
                break
            steps.append((agent, len(list(alike)), len(decisions) if answer else -1, *seen))
            size += 2 * len(steps[-1])
            if answer:
                decisions.append(answer)
                size += 4 * (len(answer.draws) + len(answer.units) + 5)
    deciding_slots = sum(step[1] for step in steps if step[2] >= 0)
    return Replay(steps, decisions or [_stand_in(program)], max(deciding_slots, 1))


def _stand_in(program: Program) -> Answer:
    """An array of C cannot be empty."""
    return Answer([0.0] * len(program.draws), False, 0.0, 0, 1.0)


def _slots(program: Program, scenario: Scenario, user: int, trace: Array) -> Iterator[tuple[Any, Answer | None]]:
    """Each record of the trace holds the next slot's observation."""
    fields = observation_fields(scenario)
    first = {"queue": trace["queue_before"][0], "state": trace["previous_state"][0]}
    first["previous_threshold"] = scenario.users[user].channel.num_states
    seen = {field.member: np.append(first.get(field.member, 0), trace[field.member]) for field in fields}
    observations = np.stack(list(seen.values()), axis=1).astype(np.int64)
    seen["sent"] = seen["previous_state"] >= seen["previous_threshold"]
    if "on_air" in seen:
        seen["on_air"] = seen["on_air"] > 0
    rows = np.stack([seen[name] for name in observed_members(program, scenario)], axis=1).tolist()
    for slot, (row, answer) in enumerate(zip(rows, program.answers(user, observations), strict=False)):
        moves = answer and scenario.bands > 1 and slot and answer.band != seen["band"][slot]
        if answer and moves and scenario.senses:  # it listens first
            answer = answer._replace(send=False, power=0.0)
        yield tuple(row), answer


class Exported(NamedTuple):
    folder: Path
    kind: str
    """"table", "cell" or "actor"."""
    users: list[int]
    """Those who can run this code."""
    state_bytes: int
    """For each of them."""
    constant_bytes: int
    multiplications: int
    """The most that one decision takes."""
    files: tuple[str, ...]


def file_names(out: PathLike, prefix: str) -> tuple[str, ...]:
    """Raises if the folder holds such a file that is not ours."""
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise AlohaError(f"prefix must be a name in C, of up to 40 letters, digits and underscores, not {prefix!r}.")
    names = (f"{prefix}_policy.h", f"{prefix}_policy.c", "check.c" if prefix == "aloha" else f"{prefix}_check.c")
    for path in (Path(out) / name for name in names):
        if path.exists() and not (path.is_file() and _OUR_OPENING.match(read_bytes(path, limits.TEXT_FILE_BYTES))):
            raise AlohaError(f"{path} was not written by export, which would replace it. Move it, or change out.")
    return names


def write_c(policy: Any, name: str, user: int, out: PathLike, prefix: str) -> Exported:
    """For a policy of `PROGRAMS`, on the scenario that it is fitted to."""
    task = policy.scenario
    program = PROGRAMS[type(policy)](policy, user)
    users = _users_like(user, policy)
    made = Exported(
        files=file_names(out, prefix),
        folder=make_folder(out),
        kind=program.kind,
        users=users.tolist(),
        state_bytes=programs.struct_bytes(program.state),
        constant_bytes=sum(array.nbytes for array in program.arrays.values()),
        multiplications=program.multiplications,
    )
    values = {
        "name": name,
        "group": task.users[user].name,
        "version": __version__,
        "scenario": task,
        "states": task.users[user].channel.num_states,
        "packet_slots": task.packet_slots_of(task.users[user]),
        "agents": np.searchsorted(task.agents, users).tolist(),
        "made": made,
        "program": program,
        "observed": observed_members(program, task),
        "replay": recorded_replay(policy, program, users),
        **program.values,
    }
    environment = _templates()
    templates = zip(made.files, ("header.h.j2", f"{program.kind}.c.j2", "check.c.j2"), strict=True)
    texts = {file: environment.get_template(template).render(values) for file, template in templates}
    write_together({made.folder / file: _renamed(text, prefix) for file, text in texts.items()})
    return made


def _renamed(text: str, prefix: str) -> str:
    return re.sub(r"\b(aloha|ALOHA)_", lambda found: (prefix if found[1].islower() else prefix.upper()) + "_", text)


def _users_like(user: int, policy: Any) -> IntArray:
    task = policy.scenario
    is_alike = (policy.behaviour == policy.behaviour[user]) & (task.kind_of_user == task.kind_of_user[user])
    others = np.flatnonzero(task.is_agent & ~is_alike)
    if len(others):
        following = others[np.searchsorted(others, user) % len(others)]
        notice(
            f"This code is for user {user} and those like it. {len(others)} of the {task.num_agents} agents need "
            f"their own: export again with --user {following}, and another --prefix."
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
    environment.filters |= {"comment": programs.in_a_comment, "literal": programs.literal}
    environment.globals["definition"] = programs.definition
    return environment
