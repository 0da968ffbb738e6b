"""One episode of any policy: its agents for a step loop, a row for each user and slot, and a picture."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from aloha_env.agents.interface import Agent, Playable, blamed_on_policy, make_agent, reset_agent
from aloha_env.baselines.names import PolicyLike
from aloha_env.benchmark.comparison import Policies, by_name
from aloha_env.benchmark.evaluation.measuring import carried_over, entrant, scenario_for
from aloha_env.dynamics import fields
from aloha_env.dynamics.batches import networks_of
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, whole_number
from aloha_env.loops.statistics import traced
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.support.arrays import Array
from aloha_env.support.files import PathLike, make_folder, write_frame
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
    played = length + loaded.longest_packet - 1  # so that the last packets' fate is known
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
    if any(each.name for each in users):
        columns["name"] = of_users([each.name or "" for each in users])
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

    def step() -> None:
        nonlocal seen
        actions = teacher.act()
        steps["observation"] += list(of_agents(seen))
        steps["action"] += list(of_agents(actions))
        seen, rewards, *_ = env.step(dict(zip(env.agents, actions[0], strict=False)) if is_parallel else actions)
        steps["reward"] += list(of_agents(rewards))

    table = _table(traced(step, base.batch, slots), base.networks)
    teacher.warn_of_misses()
    for name, values in steps.items():
        table[name] = pd.Series(values, index=table.index[~table["legacy"]])
    return table.drop(columns="network") if is_parallel else table


def watch(
    policies: Policies, scenario: ScenarioLike | None = None, *, out: PathLike, **options: Any
) -> dict[str, pd.DataFrame]:
    """`record` each policy with these options, and write episode.csv, episode.png and episode.pdf into `out`.

    `policies` is a list, or a dict from names of your choice. Returns the tables by name.
    """
    from aloha_env.benchmark.figures.episode_chart import episode_chart
    from aloha_env.support.plotting import save_png_and_pdf

    chosen = by_name(policies)
    first = next(iter(chosen.values()))
    loaded = scenario_for(first, scenario, options.pop("snr_db", None), options.pop("system", None))
    folder = make_folder(Path(out))
    tables = {name: record(policy, loaded, **options) for name, policy in chosen.items()}
    together = pd.concat([table.assign(policy=name) for name, table in tables.items()])
    write_frame(folder / "episode.csv", together[["policy", *together.columns.drop("policy")]])
    save_png_and_pdf(episode_chart(loaded, tables), folder / "episode")
    return tables


def agents_for(
    policy: PolicyLike, env: Any, seed: int | None = None, *, tuned_on: ScenarioLike | None = None, effort: float = 1.0
) -> dict[str, Agent]:
    """By name, an agent for each of `env.possible_agents`. They are new, so call it again for each episode.

    `policy`, `tuned_on` and `effort` are as in `evaluate`. `seed` fixes the agents' random choices.
    """
    scenario = _unwrapped_scenario(env)
    ready = carried_over(entrant(policy, scenario, tuned_on, effort=effort).policy, scenario)
    groups = ready.groups(scenario).values()
    random = np.random.default_rng(None if seed is None else derive_seed("agents", seed))
    agents = {}
    for place, (name, user) in enumerate(zip(env.possible_agents, scenario.agents, strict=True)):
        own = next((group.policy for group in groups if group.users[user]), ready)
        agent = make_agent(own, *scenario.told(user))
        with blamed_on_policy("resetting"):
            reset_agent(agent, int(random.integers(2**32)))
        agents[name] = agent if hasattr(agent, "act") else _OneRow(agent)
        if not scenario.has_common_clock:
            agents[name] = _OnceSwitchedOn(agents[name], env.unwrapped, place)
    return agents


def _unwrapped_scenario(env: Any) -> Scenario:
    scenario = getattr(getattr(env, "unwrapped", None), "scenario", None)
    if not isinstance(scenario, Scenario) or not callable(getattr(env, "observation_space", None)):
        raise AlohaError(f"agents_for needs aloha_v0.parallel_env() or aloha_v0.env(), not {env!r}.")
    name = env.possible_agents[0]
    raw = (fields.observation_space(scenario, scenario.agents[0]), fields.action_space(scenario, scenario.agents[0]))
    if (env.observation_space(name), env.action_space(name)) != raw:
        raise AlohaError(
            "A policy's agents see and act without wrappers. Pass env.unwrapped, or use record(policy, env) to play "
            "through the wrappers."
        )
    return scenario


class _OneRow:
    def __init__(self, batched: Any) -> None:
        self._batched = batched

    def act(self, observation: Array) -> ArrayLike:
        return self._batched.act_batch(np.array([observation]))[0]


class _OnceSwitchedOn:
    """The agent is not asked before, so it cannot count the slots of the episode."""

    def __init__(self, agent: Agent, env: Any, place: int) -> None:
        self._agent = agent
        self._env = env
        self._place = place
        self._silence = env.action_space(env.possible_agents[place]).low

    def act(self, observation: Array) -> ArrayLike:
        return self._agent.act(observation) if self._env.switched_on[0, self._place] else self._silence.copy()
