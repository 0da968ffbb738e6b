"""The JAX form under `scan`, beside JaxMARL's own particle environment, and learning in it."""

from contextlib import redirect_stdout
from typing import Any
from unittest import mock

import jax

from aloha_env.benchmark.speed.races import EXAMPLES, Work
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.training.jax_env import make

_NETWORKS = 256


def _scanned(env: Any, steps: int) -> Work:
    """The observations and rewards are summed, so that the compiler cannot leave them out."""
    keys = jax.random.split(jax.random.key(0), _NETWORKS)
    name = env.agents[0]
    actions = jax.random.randint(keys[0], (steps, env.num_agents, _NETWORKS), 0, env.action_space(name).n)
    start = jax.vmap(env.reset)(keys)[1]

    def slot(state: Any, joint: Any) -> tuple[Any, Any]:
        seen, state, rewards, _, _ = jax.vmap(env.step)(keys, state, dict(zip(env.agents, joint, strict=True)))
        return state, sum(seen[agent].sum() for agent in env.agents) + rewards[name].sum()

    run = jax.jit(lambda state: jax.lax.scan(slot, state, actions)[1])
    return lambda: len(run(start).block_until_ready()) * _NETWORKS


def learning_works() -> tuple[Work, Work]:
    """The example's own update, and our default recipe, which has the same networks and batches."""
    from aloha_env.benchmark.speed.learning import ppo_work  # it brings in torch

    own: dict[str, Any] = {}
    exec((EXAMPLES / "with_jax.py").read_text(encoding="utf-8").partition("\nfor key in keys:")[0], own)
    steps = own["HORIZON"] * own["NETWORKS"] * own["env"].num_agents

    def in_jax() -> float:
        jax.block_until_ready(own["update"](*(own[name] for name in ("weights", "moments", "seen", "state", "first"))))
        return steps

    return in_jax, ppo_work(load_scenario(own["SCENARIO"]))


def scan_works() -> tuple[Work, Work]:
    # It reports the environments that it lacks, and on the way undoes any redirection.
    with redirect_stdout(None), mock.patch("sys.__stdout__", None):
        import jaxmarl
    return _scanned(make(), 500), _scanned(jaxmarl.make("MPE_simple_spread_v3", num_agents=5, num_landmarks=5), 100)
