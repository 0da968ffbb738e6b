"""Each way of stepping, timed beside a peer in the same run."""

import importlib
import importlib.util
import pkgutil
import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import gymnasium
import numpy as np

from aloha_env import User, aloha_v0, baselines, wrappers
from aloha_env.accelerators import paper_batches, paper_tables, quiet_slots
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.baselines.names import resolve_policy
from aloha_env.errors import whole_number
from aloha_env.policies import reference_policy
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.scenarios.traffic import Saturated
from aloha_env.simulation import AnyPolicy, simulator
from aloha_env.support import progress
from aloha_env.support.arrays import Array
from aloha_env.support.workers import thread_count

Work = Callable[[], float]
"""Does about a tenth of a second's work, and returns how many units it did."""

_BATCH = 4096
_RUNS = 32  # as in a default evaluation
_ENDLESS = 10**12
_RECORDED_STEPS = 64
_MPE2 = "MPE2 simple_spread"
_UNIFORM = "NumPy uniform"
_SENSOR_PACKETS: dict[str, Any] = {"packet_model": "fixed", "feedback": "ack", "packet_slots": 6}
_SB3 = ("stable_baselines3",)
_GRAPHS = (*_SB3, "onnx", "onnxruntime")
EXAMPLES = Path(__file__).parents[2] / "examples"  # only a clone has them
_ON_PACKETS = ("p-persistent", "tdma", "backoff", "pseudo-bayesian", "tree", "cima", "aloha-q", "evolved")


class _Race(NamedTuple):
    path: str
    peer: str
    unit: str
    target: float
    """Only for the JSON, whose keys stay."""
    works: Callable[[], tuple[Work, Work]] | str
    """Makes our work and the peer's. One that needs a learning framework goes by module:function in this folder."""
    needs: Sequence[str] = ()
    """Optional modules, without which the race is skipped."""


def median_rates(works: Sequence[Work], repeats: int) -> list[float]:
    """Units a second. The works take turns, so that a noisy moment hits them all. The first round warms up."""
    rates: list[list[float]] = [[] for _ in works]
    with progress.muted():
        for _ in range(whole_number("repeats", repeats, 1) + 1):
            for work, measured in zip(works, rates, strict=True):
                start = time.perf_counter()
                units = work()
                measured.append(units / (time.perf_counter() - start))
    return [statistics.median(measured[1:]) for measured in rates]


def without(accelerator: ModuleType) -> AbstractContextManager[Any]:
    """What is first played in this context runs on the one slot."""
    return mock.patch.object(accelerator, "takes", return_value=False)


def table_work(policy: AnyPolicy, scenario: Scenario, threads: int = 1, user_slots: float = 6e7) -> Work:
    runs = simulator(policy, scenario, _RUNS, seed=0, threads=threads)
    slots = int(user_slots / (_RUNS * scenario.num_users))
    return lambda: runs.run(slots).slots * _RUNS * scenario.num_users


def _replay(env: Any, actions: Sequence[Any], rounds: int, units_per_step: int) -> Work:
    """Step through actions that were made beforehand, so that only the environment is timed."""

    def work() -> float:
        for _ in range(rounds):
            for action in actions:
                env.step(action)
        return rounds * len(actions) * units_per_step

    return work


def _reference_actions(policy: TablePolicy, networks: int) -> tuple[Any, list[Array]]:
    """A batched environment whose queues have filled, and a stretch of the reference's thresholds in it.

    The power is constant. The reference's is 0 below the threshold, and replayed on other fades it would seldom send.
    """
    scenario = policy.scenario
    env = aloha_v0.vector_env(networks, scenario, max_cycles=_ENDLESS)
    observations, _ = env.reset(seed=0)
    # By the highest threshold: after an idle slot at threshold 0, the reference would stay silent for ever.
    silence = np.full((networks, scenario.num_users, 2), [scenario.users[0].channel.num_states, 0], np.float32)
    for _ in range(3000):
        observations = env.step(silence)[0]
    agents = [policy(scenario, user) for user in range(scenario.num_users)]
    recorded = []
    for _ in range(_RECORDED_STEPS):
        recorded.append(np.stack([agent.act(observations[:, user]) for user, agent in enumerate(agents)], axis=1))
        observations = env.step(recorded[-1])[0]
        recorded[-1][..., 1] = scenario.num_users * scenario.power_budget
    return env, recorded


def _parallel_work(policy: TablePolicy) -> Work:
    env = aloha_v0.parallel_env(policy.scenario, max_cycles=_ENDLESS)
    env.reset(seed=0)
    actions = [dict(zip(env.agents, joint[0], strict=True)) for joint in _reference_actions(policy, 1)[1]]
    return _replay(env, actions, 200, 1)


def _random_levels(networks: int, users: int) -> list[Array]:
    """Each user sends in a fifth of the slots, at any of the seven powers."""
    random = np.random.default_rng(0)
    shape = (_RECORDED_STEPS, networks, users)
    return list((random.random(shape) < 0.2) * random.integers(1, 8, shape))


def _ready_work(**settings: Any) -> Work:
    """Parallel steps of the default scenario, as a learner gets them."""
    env = wrappers.ready_to_learn(aloha_v0.parallel_env(max_cycles=_ENDLESS), **settings)
    env.reset(seed=0)
    actions = [dict(zip(env.agents, joint[0].tolist(), strict=True)) for joint in _random_levels(1, len(env.agents))]
    return _replay(env, actions, 50, 1)


def _ready_batch_works(networks: int) -> tuple[Work, Work]:
    env = wrappers.ready_to_learn(aloha_v0.vector_env(networks, max_cycles=_ENDLESS))
    env.reset(seed=0)
    agents = networks * env.num_users
    return _replay(env, _random_levels(networks, env.num_users), 25, agents), _vector_cartpole_work(agents)


def _spread_work() -> Work:
    modules = pkgutil.iter_modules(importlib.import_module("mpe2").__path__)
    name = max(module.name for module in modules if module.name.startswith("simple_spread_v"))
    env = importlib.import_module(f"mpe2.{name}").parallel_env(N=5, max_cycles=_ENDLESS)
    env.reset(seed=0)
    actions = [{agent: env.action_space(agent).sample() for agent in env.agents} for _ in range(_RECORDED_STEPS)]
    return _replay(env, actions, 3, 1)


def _vector_cartpole_work(count: int = _BATCH) -> Work:
    env = gymnasium.make_vec("CartPole-v1", count, vectorization_mode="vector_entry_point")
    env.reset(seed=0)
    return _replay(env, [env.action_space.sample() for _ in range(_RECORDED_STEPS)], 8, count)


def _uniform_work() -> Work:
    random = np.random.default_rng(0)
    numbers = np.empty(65_536)
    return lambda: sum(random.random(out=numbers).size for _ in range(1000))


def _wifi_works(program: Path, stations: int) -> tuple[Work, Work]:
    """Saturated 802.11a stations under DCF, in simulated seconds."""
    cell = Scenario([User(traffic=Saturated())] * stations, 1, radio="802.11a")
    ours = table_work(resolve_policy("dcf", cell), cell, 1, 1e8)
    command = [str(program), "--rule=stock", "--session=0", f"--users={stations}", "--seconds=1"]

    def theirs() -> float:
        subprocess.run(command, check=True, capture_output=True)
        return 1.0

    return lambda: ours() / stations * cell.slot_seconds, theirs


def _sensor_work() -> Work:
    sensors = Scenario([User(traffic=Saturated(), duty_cycle=0.01)] * 200, 1, **_SENSOR_PACKETS)
    return table_work(baselines.p_persistent(sensors, calibrate=False, probability=0.1), sensors, 1, 4e7)


def measure_speed(repeats: int = 9) -> dict[str, Any]:
    """One row for each path, with its rate, its peer's, their ratio and the ratio that we aim for."""
    whole_number("repeats", repeats, 1)
    scenario = load_scenario("symmetric-5")
    policy = reference_policy(scenario, effort=0.1)
    users = scenario.num_users
    packets = load_scenario("unequal-10")
    tables = partial(table_work, policy, scenario, 1, 2e7)

    def batch() -> Work:
        return _replay(*_reference_actions(policy, _BATCH), 6, _BATCH * users)

    def accelerated(accelerator: ModuleType, make: Callable[[], Work]) -> tuple[Work, Work]:
        with without(accelerator):
            plain = make()
        return make(), plain

    def threads() -> tuple[Work, Work]:
        return table_work(policy, scenario, 2, 2e8), table_work(policy, scenario, 1, 2e8)

    def on_packets(name: str) -> _Race:
        def works() -> tuple[Work, Work]:
            return table_work(resolve_policy(name, packets, False), packets, 1, 1e7), _uniform_work()

        return _Race(f"{name}, unequal-10", _UNIFORM, "user-slots", 0.25 if name in _ON_PACKETS[:2] else 0.025, works)

    def ready(path: str, target: float, **settings: Any) -> _Race:
        return _Race(path, _MPE2, "steps", target, lambda: (_ready_work(**settings), _spread_work()), ("mpe2",))

    def ready_batch(networks: int) -> _Race:
        works = partial(_ready_batch_works, networks)
        return _Race(f"ready_to_learn, {networks} networks", "vectorised CartPole", "agent-steps", 1, works)

    races = [
        ready("ready_to_learn", 25),
        ready("ready_to_learn, history=4", 15, history=4),
        ready("ready_to_learn, features", 15, features=True),
        ready_batch(16),
        ready_batch(256),
        _Race("parallel_env", _MPE2, "steps", 100, lambda: (_parallel_work(policy), _spread_work()), ("mpe2",)),
        _Race("vector_env", "vectorised CartPole", "agent-steps", 5, lambda: (batch(), _vector_cartpole_work())),
        _Race("vector_env", "the one slot", "agent-steps", 2, partial(accelerated, paper_batches, batch)),
        _Race("tables, 1 thread", "the one slot", "user-slots", 2, partial(accelerated, paper_tables, tables)),
        _Race("tables, 1 thread", _UNIFORM, "user-slots", 0.9, lambda: (table_work(policy, scenario), _uniform_work())),
        _Race("tables, 2 threads", "tables, 1 thread", "user-slots", 1.8, threads),
        *map(on_packets, _ON_PACKETS),
        _Race("200 sensors at 1%", "the one slot", "user-slots", 8, partial(accelerated, quiet_slots, _sensor_work)),
        _Race("evolve, 1 core", "default PPO", "agent-steps", 100, "learning:learning_works", _SB3),
        _Race("AlohaVecEnv", "SuperSuit", "agent-steps", 3, "learning:rollout_works", (*_SB3, "supersuit")),
        _Race("GRU as a graph", "GRU in Python", "user-slots", 3, "learning:gru_works", _GRAPHS),
        _Race("GRU file, 2 cores", "GRU file, 1 core", "user-slots", 1.8, "learning:thread_works", _GRAPHS),
        _Race("JAX form, 256 networks", "JaxMARL simple_spread", "steps", 8, "jax_form:scan_works", ("jaxmarl",)),
        _Race("BenchMARL task", "TorchRL's PettingZoo wrapper", "frames", 10, "torchrl_task:works", ("benchmarl",)),
    ]
    if (program := EXAMPLES / "ns3" / "wifi").exists():
        for count in (8, 20):
            races.append(_Race(f"dcf, {count} stations", "ns-3", "seconds", 90, partial(_wifi_works, program, count)))
    if (EXAMPLES / "with_jax.py").exists():
        in_jax = ("optax", "flax", *_SB3)
        races.append(_Race("PPO in JAX", "default PPO", "agent-steps", 2, "jax_form:learning_works", in_jax))
    rows = []
    skipped = []
    with progress.task("Timing", len(races)) as advance:
        for path, peer, unit, target, works, needs in races:
            if missing := [module for module in needs if importlib.util.find_spec(module) is None]:
                skipped.append(f"Skipped {path} against {peer}: {', '.join(missing)} not installed.")
            else:
                make = pkgutil.resolve_name(f"{__package__}.{works}") if isinstance(works, str) else works
                ours, theirs = median_rates(make(), repeats)
                rates = {"rate": ours, "peer_rate": theirs, "ratio": ours / theirs, "target": target}
                rows.append({"path": path, "peer": peer, "unit": unit, **rates})
            advance(1)
    return {"cores": thread_count(), "repeats": repeats, "rows": rows, "skipped": skipped}
