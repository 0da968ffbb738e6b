"""Describes what a program can rely on, as JSON values. `tests/samples/VERSION` holds each release's description."""

import hashlib
import inspect
import pkgutil
from contextlib import suppress

import numpy as np
import typer
from networks import SAMPLES

from aloha_env import Table, TablePolicy, aloha_v0, load_scenario
from aloha_env.benchmark import evaluate
from aloha_env.benchmark.cli import app
from aloha_env.benchmark.names import resolve_policy
from aloha_env.errors import NotApplicableError
from aloha_env.simulation import simulator

SHORT = ["--runs", "2", "--slots", "40", "--warmup", "0", "--no-calibrate"]
FAST = "symmetric-5-fast"
TINY = ["--steps", "2000", "--set", "checkpoints=1", "--set", "calibration_effort=0.01", "--set", "n_steps=4"]
# Commands that print JSON. They run in this order, in one empty folder.
COMMANDS = {
    "benchmark": ["benchmark", "--policy", "reference", "--policy", "tdma", *SHORT],
    "evaluate": ["evaluate", *SHORT],
    "solve": ["solve"],
    "bound": ["bound", "--scenario", "asymmetric-2"],
    "scenario": ["scenario"],
    "train": ["train", "--out", "run", "--scenario", FAST, *TINY],
    "tune": ["tune", "--out", "tuned.npz", "--scenario", FAST, "--effort", "0.002"],
    "sweep": ["sweep", "--out", "sweep", "--scenario", FAST, "--policy", "tdma", "--effort", "0.01"],
    "leaderboard list": ["leaderboard", "list"],
    "leaderboard add": ["leaderboard", "add", "mine", "--policy", "tuned.npz"],
    "leaderboard verify": ["leaderboard", "verify", "mine"],
    "benchmark on packets": ["benchmark", "--scenario", "unequal-10", "--policy", "tree", *SHORT],
    "trace": ["trace", str(SAMPLES / "0.2.0" / "log.csv"), "--mean-gain", "1"],
    "leaderboard list 1": ["leaderboard", "list", "--protocol", "1"],
}
PROTOCOLS = ("backoff", "pseudo-bayesian", "tree", "cima", "aloha-q")


def parameters(name):
    """[name, kind, default] for each argument of `module:attribute`, or None for anything but a function or a class."""
    found = pkgutil.resolve_name(name)
    is_function = callable(found) and inspect.isroutine(found)
    if not (is_function or (inspect.isclass(found) and not issubclass(found, BaseException))):
        return None

    def default(value):
        plain = value is None or isinstance(value, str | int | float | tuple)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "optional"

    return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(found).parameters.values()]


def flags(command=None, path="aloha-env"):
    """For each command, its options and arguments: [spellings, required, repeatable, takes no value]."""
    command = command or typer.main.get_command(app)
    own = [[[*p.opts, *p.secondary_opts], p.required, p.multiple, getattr(p, "is_flag", False)] for p in command.params]
    found = {path: own}
    for name, child in getattr(command, "commands", {}).items():
        found |= flags(child, f"{path} {name}")
    return found


def key_paths(value, path=""):
    if isinstance(value, dict):
        return {p for key, item in value.items() for p in {f"{path}/{key}"} | key_paths(item, f"{path}/{key}")}
    return {p for item in value for p in key_paths(item, f"{path}/*")} if isinstance(value, list) else set()


def _digest(arrays):
    """Floats are cut to 24 bits, because the last bit of a logarithm differs between platforms."""
    return hashlib.sha256(b"".join(np.asarray(array, "<f4").tobytes() for array in arrays)).hexdigest()[:16]


def _actions(scenario, shape):
    """Mostly silent, so that some attempts get through. Raw bits, because NumPy keeps only those the same."""
    uniform = np.random.PCG64(1).random_raw((*shape, scenario.num_users, 2)) / 2.0**64
    return np.stack([10 * uniform[..., 0] ** 0.3, scenario.peak_power * uniform[..., 1]], axis=-1)


def step_arrays(observations, rewards, terminations, truncations, infos):
    keys = ("attempt", "decoded", "power_spent", "expected_service", "arrival", "drop", "departure")
    if isinstance(observations, dict):
        parts = [list(part.values()) for part in (observations, rewards, terminations, truncations)]
        return [*parts, *([info[key] for info in infos.values()] for key in keys)]
    return [observations, rewards, terminations, truncations, *(infos[key] for key in keys)]


def trajectories(name, system):
    if load_scenario(name).has_fixed_packets:
        return packet_trajectories(name, system)
    scenario = load_scenario(name, system=system)
    env, batch = aloha_v0.parallel_env(scenario, local_ratio=0.25), aloha_v0.vector_env(8, scenario, max_cycles=3000)
    alone, together = list(env.reset(seed=7)[0].values()), [batch.reset(seed=7)[0]]
    for actions in _actions(scenario, (4000, 8)):
        alone += step_arrays(*env.step(dict(zip(env.agents, actions[0], strict=True))))
        together += step_arrays(*batch.step(actions))
    coin = Table(0, [[[[6, 8]]]], [[[[40.0, 90.0]]]], [[[[0.25, 0.75]]]])
    policy = TablePolicy(scenario, [coin], [0] * scenario.num_users)
    totals = evaluate(policy, seed=3, runs=4, warmup=400_000, slots=50_000).totals
    fused = [totals.queue, totals.energy, totals.arrivals, totals.drops, totals.departures]
    return {"parallel": _digest(alone), "batched": _digest(together), "fused": _digest(fused)}


def packet_trajectories(name, system):
    """Both environments under fixed actions, and the totals of every kind of compiled policy."""
    scenario = load_scenario(name, system=system)
    env, batch = aloha_v0.parallel_env(scenario, local_ratio=0.25), aloha_v0.vector_env(8, scenario, max_cycles=700)
    alone, together = list(env.reset(seed=7)[0].values()), [batch.reset(seed=7)[0]]
    uniform = np.random.PCG64(1).random_raw((1000, 8, scenario.num_users, 2)) / 2.0**64
    silent = uniform[..., 0] > 1 / scenario.num_users
    for actions in np.stack([silent * scenario.users[0].channel.num_states, 4 * uniform[..., 1]], axis=-1):
        alone += step_arrays(*env.step(dict(zip(env.agents, actions[0], strict=True))))
        together += step_arrays(*batch.step(actions))
    found = {"parallel": _digest(alone), "batched": _digest(together)}
    for policy in ("tdma", "p-persistent", "max-weight", *PROTOCOLS):
        with suppress(NotApplicableError):
            runs = simulator(resolve_policy(policy, scenario, calibrate=False), scenario, 3, seed=5)
            totals = runs.run(1500) + runs.run(2500)
            sums = [totals.queue, totals.energy, totals.arrivals, totals.drops, totals.departures, totals.age]
            found[policy] = _digest([*sums, totals.delays])
    return found


def continuation(env, slots=300):
    """A digest of the next steps of an environment of any form, under fixed actions."""
    arrays = []
    for slot in range(slots):
        if hasattr(env, "n_agents"):
            arrays += env.step([int((slot + user) % 7 == 0) for user in range(env.n_agents)])[:2]
        elif hasattr(env, "agent_selection"):
            env.step((slot % 8, 30.0))
            arrays += env.last()[:2]
        elif hasattr(env, "num_envs"):
            arrays += step_arrays(
                *env.step((np.arange(env.num_envs * env.num_users) + slot).reshape(env.num_envs, -1) ** 2 % 11 // 8)
            )
        elif hasattr(env, "possible_agents"):
            shape, high = env.action_space("user_0").shape, env.action_space("user_0").high
            arrays += step_arrays(*env.step({name: np.minimum(np.full(shape, 7.0), high) for name in env.agents}))
        else:
            arrays += env.step(np.minimum(np.array([5, 40], np.float32), env.action_space.high))[:2]
    return _digest(arrays)
