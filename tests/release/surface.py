"""Describes what a program can rely on, as JSON values. `tests/samples/VERSION` holds each release's description."""

import hashlib
import inspect
import pkgutil
from contextlib import suppress
from functools import partial

import numpy as np
import typer
from networks import REPLACED_CELLS, SAMPLES

from aloha_env import Table, TablePolicy, aloha_v0, load_policy, load_scenario, wrappers
from aloha_env.baselines.names import resolve_policy
from aloha_env.benchmark import evaluate, record
from aloha_env.benchmark.cli import app
from aloha_env.benchmark.leaderboard.board import shipped_files
from aloha_env.errors import NotApplicableError
from aloha_env.simulation import simulator
from aloha_env.training import cell_layout, cell_policy, score_weights

SHORT = ["--runs", "2", "--slots", "40", "--warmup", "0", "--no-calibrate"]
FAST = "symmetric-5-fast"
BANDS = str(SAMPLES / "0.3.0" / "fair-bands.toml")
TINY = ["--steps", "2000", "--set", "checkpoints=1", "--set", "calibration_effort=0.01", "--set", "n_steps=4"]
HIDDEN = str(SAMPLES / "0.4.0" / "hidden-legacy.toml")
BRIEF_SEARCH = ["--steps", "400000", "--set", "population=4", "--set", "slots=64", *TINY[2:6]]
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
    "benchmark on a family": ["benchmark", "--scenario", "churn", "--policy", "long-turns", *SHORT],
    "evaluate on a family": ["evaluate", "--scenario", "freshness", "--policy", "census", *SHORT],
    "evaluate on a shared network": ["evaluate", "--scenario", BANDS, "--policy", "backoff", *SHORT],
    "bound on a shared network": ["bound", "--scenario", BANDS],
    "scenario of a family": ["scenario", "neighbours"],
    "sweep of a family": ["sweep", "--out", "drawn", "--scenario", "churn", "--policy", "tree", "--effort", "0.01"],
    "leaderboard preview": ["leaderboard", "add", "early", "--policy", "ppo", "--task", "churn", "--preview"],
    "leaderboard verify on a family": ["leaderboard", "verify", "ppo", "--task", "strangers"],
    "watch": ["watch", "--out", "episode", "--scenario", "wifi", "--policy", "dcf", "--slots", "60", "--no-calibrate"],
    "evolve": ["train", "--out", "evolved", "--scenario", "churn", "--algorithm", "evolve", *BRIEF_SEARCH],
    "benchmark on a dynamic family": ["benchmark", "--scenario", "wifi-neighbours", "--policy", "evolved", *SHORT],
    "evaluate with hidden users": ["evaluate", "--scenario", HIDDEN, "--policy", "dcf", *SHORT],
    "scenario with hidden users": ["scenario", HIDDEN],
    "evaluate with real devices": ["evaluate", "--scenario", "deadlines", "--policy", "backoff", *SHORT],
    "stress": ["stress", "--scenario", "wifi", "--policy", "dcf", "--effort", "0.01", "--out", "stress"],
    "export": ["export", "--scenario", "wifi-54", "--policy", "evolved", "--out", "exported"],
}
PROTOCOLS = ("backoff", "pseudo-bayesian", "tree", "cima", "aloha-q")
LATER_PROTOCOLS = (
    *("weighted-tdma", "polling", "splitting", "belief", "census", "courtesy", "long-turns", "open-splitting"),
    *("policy-tree", "threshold-aloha"),
)
SENSING_PROTOCOLS = ("dcf", "eca", "idle-sense", "reservation", "rounds")
DEVICE_PROTOCOLS = ("wary-eca", "deadline-splitting", "spaced-turns", "borrowing")
# The changelog's step for those who want `ready_to_learn` as it was up to 0.5.0.
AS_BEFORE = {"quick_queues": False, "centre": False, "whole_turns": False}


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


def _totals_digest(totals, name=""):
    """Up to 0.5.0, the totals of fresh traffic counted an arrival in each slot of an absent user. No metric did."""
    arrivals = totals.arrivals + (name == "freshness") * totals.slots * ~totals.present
    sums = [totals.queue, totals.energy, arrivals, totals.drops, totals.departures, totals.age]
    return _digest([*sums, totals.delays])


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
            found[policy] = _totals_digest(runs.run(1500) + runs.run(2500))
    return found


def _case(name):
    """A built-in name, or a scenario file among the samples of a release."""
    return load_scenario(next(SAMPLES.glob(f"0.*/{name}")) if name.endswith(".toml") else name)


def _uniform(*shape):
    return np.random.PCG64(1).random_raw(shape) / 2.0**64


def _raw_actions(scenario, slots, networks):
    uniform = _uniform(slots, networks, scenario.num_agents, 3)
    silent = uniform[..., 0] > 2 / scenario.num_users
    parts = [silent * 1.0, 4 * uniform[..., 1], scenario.bands * uniform[..., 2]]
    return np.stack(parts[: 2 + (scenario.bands > 1)], axis=-1)


def _discrete_actions(scenario, slots, networks):
    uniform = _uniform(slots, networks, scenario.num_agents, 2)
    sends = uniform[..., 0] < 2 / scenario.num_users
    return sends * (1 + (scenario.bands * uniform[..., 1]).astype(int))


def _both_forms(scenario, wrapped, all_actions):
    """Over three episodes, so that a family draws again."""
    env = wrapped(aloha_v0.parallel_env(scenario, max_cycles=100, local_ratio=0.25))
    batch = wrapped(aloha_v0.vector_env(32, scenario, max_cycles=100))
    alone, together = list(env.reset(seed=7)[0].values()), [batch.reset(seed=7)[0]]
    for actions in all_actions:
        if not env.agents:
            alone += env.reset()[0].values()
        alone += step_arrays(*env.step(dict(zip(env.agents, actions[0], strict=False))))
        together += step_arrays(*batch.step(actions))
    return _digest([*alone, env.state()]), _digest([*together, batch.state()])


def shared_trajectories(name):
    """A shared network or a family: both environments, raw and wrapped, and the totals of every protocol."""
    scenario, found = _case(name), {}
    found["parallel"], found["batched"] = _both_forms(scenario, lambda env: env, _raw_actions(scenario, 250, 32))
    for reward in ("raw", "dense"):
        wrapped = partial(wrappers.ready_to_learn, reward=reward, history=2, **AS_BEFORE)
        digests = _both_forms(scenario, wrapped, _discrete_actions(scenario, 250, 32))
        found[f"parallel, {reward}"], found[f"batched, {reward}"] = digests
    has_sessions = any(kind.traffic.share_on < 1 for kind in scenario.kinds)
    for policy in ("tdma", "p-persistent", *PROTOCOLS, *LATER_PROTOCOLS):
        if policy == "policy-tree" and has_sessions:
            continue  # 0.3.0 let it learn from slots that it never heard
        with suppress(NotApplicableError):
            runs = simulator(resolve_policy(policy, scenario, calibrate=False), scenario, 32, seed=5)
            found[policy] = _totals_digest(runs.run(400) + runs.run(1100), name)
    return found


def waits_and_cells(name):
    """What 0.4.0 added: the newer totals under its protocols, recorded episodes, and cells with their scores."""
    scenario, found = _case(name), {}
    has_same_waits = name != "deadlines"  # there, giving up used to end a wait
    layout = cell_layout(scenario)
    weights = _uniform(2, layout.size) - 0.5
    policies = {"cell": cell_policy(weights[0], scenario)}
    for policy in (*SENSING_PROTOCOLS, "evolved"):
        with suppress(NotApplicableError):
            policies[policy] = resolve_policy(policy, scenario, calibrate=False)
    if name in REPLACED_CELLS:
        policies["evolved"] = load_policy(shipped_files()[f"{REPLACED_CELLS[name]}.npz"])
    for key, policy in policies.items():
        runs = simulator(policy, scenario, 32, seed=5)
        totals = runs.run(400) + runs.run(1100)
        more = [totals.wait, totals.backlogged] * has_same_waits + [totals.busy, totals.lone, totals.airtime]
        found[key] = _totals_digest(totals, name) + _digest(more)
    table = record(policies["cell"], scenario, slots=300, seed=2)
    columns = ["user", "queue", *["wait"] * has_same_waits, "attempt", "heard", "departure"]
    found["recording"] = _digest(table[columns].to_numpy(float))
    found["scores"] = _digest(score_weights(weights, scenario, 3, networks=2, slots=300, warmup=50).losses)
    return found


def jax_trajectory(name):
    """From given streams, since JAX may change what a key gives."""
    import jax

    from aloha_env.training.jax_env import make

    env = make(_case(name), 40, history=2, reward="raw", **AS_BEFORE)
    step = jax.jit(jax.vmap(env.step, (None, 0, 0)))
    seen, state = jax.vmap(env.start)(np.random.PCG64(7).random_raw(3).view(np.uint32).reshape(3, 2))
    arrays = [seen[agent] for agent in env.agents]
    for actions in _discrete_actions(env.scenario, 100, 3):
        by_agent = dict(zip(env.agents, actions.T, strict=True))
        seen, state, rewards, dones, infos = step(jax.random.key(0), state, by_agent)
        arrays += [part[agent] for part in (seen, rewards, dones) for agent in env.agents]
        arrays += [infos[key] for key in ("attempt", "decoded", "power_spent", "departure", "truncated", "present")]
    return _digest(arrays)


def features_and_skipping(name):
    """What 0.5.0 added: features in both forms, steps between decisions, and the play of its actors and protocols."""
    scenario, found = _case(name), {}
    reward = "raw" if scenario.objective == "queue" else "dense"  # 0.5.0 weighed the queues with features too
    wrapped = partial(wrappers.ready_to_learn, reward=reward, features=True, **AS_BEFORE)
    found["parallel"], found["batched"] = _both_forms(scenario, wrapped, _discrete_actions(scenario, 250, 32))
    env = wrappers.skip_to_decisions(wrapped(aloha_v0.vector_env(8, scenario, max_cycles=400)))
    arrays = [env.reset(seed=7)[0]]
    for actions in _discrete_actions(scenario, 150, 8):
        arrays += step_arrays(*env.step(actions * env.deciding))
    found["skipping"] = _digest(arrays)
    for policy in DEVICE_PROTOCOLS:
        if policy == "deadline-splitting":
            continue  # 0.5.0 let it starve a user with a backlog
        with suppress(NotApplicableError):
            runs = simulator(resolve_policy(policy, scenario, calibrate=False), scenario, 32, seed=5)
            found[policy] = _totals_digest(runs.run(400) + runs.run(1100), name)
    return found
