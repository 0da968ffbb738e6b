"""An episode as a table, with a row for each user and slot."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pettingzoo import ParallelEnv

from aloha_env.agents.interface import Playable
from aloha_env.baselines.names import PolicyLike
from aloha_env.benchmark.evaluation.entrants import carried_over, entrant, scenario_for
from aloha_env.dynamics.batches import networks_of
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, whole_number
from aloha_env.loops.traces import traced
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.support.arrays import Array
from aloha_env.wrappers.base import Transform, inside
from aloha_env.wrappers.teaching import Teacher

_FIELDS = {  # the columns that are fields of `UserState`
    "queue": "queue_before",
    "state": "previous_state",
    "band": "band",
    "power": "power",
    **{name: name for name in ("attempt", "decoded", "heard", "departure", "arrival", "drop")},
}


def record(
    policy: PolicyLike,
    scenario: Any = None,
    *,
    slots: int | None = None,
    seed: int = 0,
    snr_db: float | None = None,
    system: str | None = None,
    tuned_on: ScenarioLike | None = None,
    calibrate: bool = True,
    effort: float = 1.0,
) -> pd.DataFrame:
    """Play one episode from empty queues. `slots` defaults to an environment's episode.

    The other arguments are those of `evaluate`. One `seed` gives every policy the same network, fading and traffic.

    In place of a scenario, pass a parallel or batched environment with its wrappers. The policy then plays a copy of
    it, and the table gains each agent's `observation`, `action` and `reward`, in the wrapped spaces.
    """
    whole_number("seed", seed, 0)
    env = inside(scenario) if hasattr(scenario, "step") else None
    if env is not None and (snr_db, system) != (None, None):
        raise AlohaError("An environment has its own snr_db and system. Set them when you make it.")
    loaded = scenario_for(policy, scenario, snr_db, system) if env is None else Transform(env).scenario
    usual_slots = loaded.episode_slots if env is None else env.max_cycles
    length = whole_number("slots", usual_slots if slots is None else slots, 1)
    made = entrant(policy, loaded, tuned_on, calibrate, effort)
    ready = carried_over(made.policy, loaded)
    played = length + loaded.packet_slots - 1  # so that the last packets' fate is known
    if env is None:
        stream = derive_seed("evaluation", seed)
        trace = ready.simulator(loaded, 1, stream, 1).trace(played)
        table = _table(trace[:, None], networks_of(loaded, 1, stream)).drop(columns="network")
    else:
        table = _through_wrappers(ready, copy.deepcopy(env), played, seed)
    table = table[table["slot"] < length].copy()
    for label, group in ready.groups(loaded).items():
        table.loc[group.users[table["user"]], "group"] = label
    name = str(loaded) + ", with the quick queues of training" * (env is not None and env.unwrapped.has_quick_queues)
    table.attrs = {"scenario": name, "settings": ready.tuned_settings, "tuned_on": made.tuned_on}
    return table


def _table(trace: Array, networks: Sequence[Scenario]) -> pd.DataFrame:
    """From (slots, networks, K) records. Places that a family's draw left empty get no rows."""
    present = trace["present"]
    slot, network, user = np.nonzero(present)
    users = [each for drawn in networks for each in drawn.users]

    def of_users(values: list[Any]) -> Array:
        return np.tile(values, len(trace))

    has_sessions = of_users([each.traffic.supply == "full" for each in users])
    columns = {name: _widened(trace[field][present]) for name, field in _FIELDS.items()}
    if any(drawn.gives_up for drawn in networks):
        columns["given_up"] = _widened(trace["given_up"][present])
    return pd.DataFrame(
        {
            "network": network,
            "slot": slot,
            "user": user,
            "legacy": ~trace["is_agent"][present],
            "zone": of_users([each.zone or "" for each in users]),
            "away": (has_sessions & (columns["queue"] == 0)) | (slot < trace["start"][present]),
            "queue": columns.pop("queue"),
            "wait": trace["wait"][present],
            **columns,
            "collided": _collided(trace, networks[0])[present],
        }
    )


def _widened(values: Array) -> Array:
    """Sums and products of 16-bit numbers would overflow."""
    return values.astype(np.int64) if values.dtype.kind == "i" else values


def _collided(trace: Array, network: Scenario) -> Array:
    """Whether a slot belongs to an attempt that failed. A long packet's fate shows when it leaves the air."""
    if network.is_slotted:
        return trace["attempt"] & ~trace["decoded"]
    has_failed = ~trace["is_intact"] | ((trace["on_air"] == 0) & ~trace["decoded"])
    for slot in reversed(range(len(trace) - 1)):
        has_failed[slot] |= has_failed[slot + 1] & (trace["on_air"][slot] > 0)
    return trace["attempt"] & has_failed


def _through_wrappers(policy: Playable, env: Any, slots: int, seed: int) -> pd.DataFrame:
    is_parallel = isinstance(env, ParallelEnv)
    env.max_cycles = slots + 1  # a batch would start again within its last step
    seen = env.reset(seed=seed)[0]
    base = env.unwrapped
    base.keep_records()
    teacher = Teacher(policy, env, derive_seed("agents", seed))
    present = base.present
    steps: dict[str, list[Any]] = {"observation": [], "action": [], "reward": []}

    def of_agents(values: Any) -> Any:
        return values.values() if isinstance(values, dict) else values[present]

    def step(done: int) -> None:
        nonlocal seen
        actions = teacher.act()
        steps["observation"] += list(of_agents(seen))
        steps["action"] += list(of_agents(actions))
        seen, rewards, *_ = env.step(dict(zip(env.agents, actions[0], strict=False)) if is_parallel else actions)
        steps["reward"] += list(of_agents(rewards))

    table = _table(traced(step, base.batch, slots), base.networks)
    teacher.tell_of_misses()
    for name, values in steps.items():
        table[name] = pd.Series(values, index=table.index[~table["legacy"]])
    return table.drop(columns="network") if is_parallel else table


def summary(table: pd.DataFrame) -> dict[str, float]:
    """Of one episode."""
    waits = table["wait"][table["wait"] > 0]
    lost = table["drop"].sum() + (table["given_up"].sum() if "given_up" in table else 0)
    return {
        "deliveries": int(table["departure"].sum()),
        "lost_share": float(lost / max(table["arrival"].sum(), 1)),
        "mean_queue": float(table["queue"].mean()),
        "mean_wait_slots": float(waits.mean()) if len(waits) else 0.0,
        "longest_wait_slots": int(table["wait"].max()),
    }
