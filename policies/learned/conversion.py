"""`as_policy`: a learner's actor, with the wrappers that it was trained behind, as a policy."""

import importlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from aloha_env.agents.actors.encoder import Encoder
from aloha_env.agents.actors.graphs import Graph
from aloha_env.agents.actors.policy import OUTPUTS, NetworkPolicy
from aloha_env.agents.interface import blamed_on_policy, labels, of_all_users
from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.agents.tables.table import can_be_a_table
from aloha_env.errors import AlohaError, choose, notice, whole_number
from aloha_env.policies.learned.actors import Actor, answers, as_arrays, check_pure
from aloha_env.policies.learned.distributions import actor_table, table_entries
from aloha_env.policies.learned.probing import Probe
from aloha_env.policies.learned.rehearsal import of_network, of_tables, rehearse
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.support import limits, progress
from aloha_env.support.arrays import Array, IntArray
from aloha_env.support.files import read_bytes

_MOST_ENTRIES_WITH_MEMORY = 8_000_000  # a larger table would take longer to prepare than it saves
_SAMPLE_ROWS = 61
# The module that adapts the classes of each package. It is imported only when such an actor is handed over.
_ADAPTERS = {
    "stable_baselines3": "aloha_env.training.sb3.actors",
    "benchmarl": "aloha_env.training.torchrl_actors",
    "tensordict": "aloha_env.training.torchrl_actors",
    "torch": "aloha_env.policies.learned.torch_actors",
}


def as_policy(
    actor: Any, env: Any = None, output: str = "logits", state_size: int = 0, *, scenario: ScenarioLike | None = None
) -> TablePolicy | NetworkPolicy:
    """Turn an actor into a policy that can be evaluated, scaled to the budget and saved.

    The policy then plays a short episode beside the actor, and a difference between them is an error.

    Args:
        actor: a torch or Flax module, a NumPy or JAX function, an ONNX file's path, a Stable-Baselines3 model or
            policy, a TorchRL actor or a BenchMARL experiment; or a list with one for each user. It gets
            (rows, features) as `env` shows them.
        env: the wrapped environment that the actor was trained on. A Stable-Baselines3 model knows its own.
        output: what the actor returns: "logits", "probabilities" or "actions". Logits of a `MultiDiscrete` action
            lie end to end. For a `Box`, "gaussian" is the means followed by the standard deviations, and its
            draws are clipped to the space; those of "tanh-gaussian" are squashed into it. A framework's own model
            knows its output and its state.
        state_size: the width of a hidden state, for `actor(observations, state) -> (output, state)`. It starts at
            zeros.
        scenario: what the policy is for, if not the one that the environment was made with.

    Returns:
        A `TablePolicy` if the actor has no hidden state and no named features, there is one band and the table is
        not too large. Otherwise a `NetworkPolicy`. Every agent uses the actor, also if it was trained on
        `SingleUser-v0`.
    """
    given = list(actor) if isinstance(actor, list | tuple) else [actor]
    output = choose("output", output, OUTPUTS)
    state_size = whole_number("state_size", state_size, 0, limits.NETWORK_WIDTH)
    if not given:
        raise AlohaError("The list of actors is empty. Give one for each user.")
    with progress.task("Making a policy of the actor"):
        unwrap = getattr(adapter(given[0]), "own_env", None)
        source = unwrap(given[0], env) if unwrap else env
        if source is None:
            raise AlohaError("Pass env, the aloha_v0 environment with the wrappers that the actor was trained on.")
        probe = Probe(source, env)
        roles = probe.roles
        made = {key: adapted(each, probe, output, state_size) for key, each in {id(a): a for a in given}.items()}
        listed = [one for each in given for one in made[id(each)]]
        if len(listed) not in (1, len(roles)):
            raise AlohaError(f"There are {len(listed)} actors for {len(roles)} users. Give one, or one for each.")
        actors = list(dict.fromkeys(listed))
        actor_of_agent = np.broadcast_to([actors.index(each) for each in listed], roles.shape)
        policy = _converted(probe, actors, of_all_users(probe.scenario, actor_of_agent))
    return policy if scenario is None else policy.fitted(load_scenario(scenario))


def _converted(probe: Probe, actors: list[Actor], actor_of_user: IntArray) -> TablePolicy | NetworkPolicy:
    scenario = probe.scenario
    encoder = probe.encoder
    roles = of_all_users(probe.scenario, probe.roles)
    output = actors[0].output
    state_size = actors[0].state_size
    if any((each.output, each.state_size) != (output, state_size) for each in actors):
        raise AlohaError("The users' actors must all have the same kind of output and the same size of state.")
    if output not in (OUTPUTS[:3] if encoder.branches else OUTPUTS[2:]):
        otherwise = 'Use output="actions", or add the action wrapper that the actor was trained with.'
        fix = 'Use output="logits".' if encoder.branches else otherwise
        raise AlohaError(f"The actions of env are {probe.action_space}, which have no {output} output. {fix}")
    if state_size and probe.skips:
        raise AlohaError(
            "Behind skip_to_decisions a hidden state moves when some agent has a decision, which a user cannot know. "
            "So no policy plays as this actor did. Train it without that wrapper, or give it features and no state."
        )
    samples = encoder.examples(_SAMPLE_ROWS)
    for each in actors:
        check_pure(each, samples, encoder)
    if output == "logits":
        _check_logits(actors[0], samples, encoder)

    table_of_user = labels(actor_of_user, roles)
    first = scenario.agents[np.unique(table_of_user[scenario.agents], return_index=True)[1]]
    entries = (table_entries(encoder, output, roles[k], scenario, scenario.users[k]) for k in first)
    most = _MOST_ENTRIES_WITH_MEMORY if encoder.memory_sizes != [1] else limits.TABLE_ENTRIES
    if not (state_size or encoder.named) and can_be_a_table(scenario) and sum(entries) <= most:
        tables = [actor_table(actors[actor_of_user[k]], encoder, roles[k], scenario, scenario.users[k]) for k in first]
        rehearse(tabled := TablePolicy(scenario, tables, table_of_user), of_tables, actors, actor_of_user, probe)
        return tabled
    calls = [each.graph(samples[:5]) if each.graph else each.call for each in actors]
    control = PowerControl(np.ones(scenario.num_users))
    network = NetworkPolicy(scenario, encoder, calls, output, state_size, actor_of_user, roles, control)
    rehearse(network, of_network, actors, actor_of_user, probe)
    return network


def _check_logits(actor: Actor, samples: Array, encoder: Encoder) -> None:
    width = encoder.output_width("logits")
    state = np.zeros((len(samples), actor.state_size), np.float32)
    logits = answers(actor, samples, state, width)[:, :width]
    sums = np.add.reduceat(logits, np.cumsum([0, *encoder.branches[:-1]]), axis=1)
    if logits.min() >= 0 and np.allclose(sums, 1, atol=1e-3):
        notice('The logits are never negative and sum to 1. If they are probabilities, use output="probabilities".')


def adapter(actor: Any) -> Any:
    packages = [cls.__module__.partition(".")[0] for cls in type(actor).__mro__]
    return next((importlib.import_module(module) for name, module in _ADAPTERS.items() if name in packages), None)


def adapted(actor: Any, probe: Any, output: str, state_size: int) -> list[Actor]:
    """One actor for all users, or one for each."""
    if module := adapter(actor):
        return module.adapt(actor, probe, output, state_size)
    if isinstance(actor, str | os.PathLike):
        if os.fspath(actor).endswith((".pt", ".pth", ".zip", ".pkl")):
            raise AlohaError(
                f"{actor} is not an ONNX file, and loading it could run code. If you trust it, load it yourself and "
                f"pass the model."
            )
        graph = Graph(read_bytes(actor, limits.GRAPH_BYTES))
        return [Actor(graph, output, state_size, lambda features: graph)]
    if not callable(actor):
        raise AlohaError(
            f"An actor is a torch module, a function, an ONNX file or a Stable-Baselines3 model, not {actor!r}."
        )
    space = probe.observation_space

    def call(features: Array, *state: Array) -> Any:
        with blamed_on_policy(f"being called on {space.dtype} observations of shape {(len(features), *space.shape)}"):
            return as_arrays(actor(features.astype(space.dtype).reshape(-1, *space.shape), *state))

    plain = Actor(call, output, state_size)
    if "jax" in sys.modules and _answers_in_jax(actor, space, state_size):
        from aloha_env.policies.learned.jax_actors import with_graph  # it brings in JAX

        return [with_graph(plain, actor, space)]
    return [plain]


def _answers_in_jax(actor: Callable[..., Any], space: Any, state_size: int) -> bool:
    jax = sys.modules["jax"]
    state = [np.zeros((2, state_size), np.float32)] * bool(state_size)
    with suppress(Exception):  # the checks that follow will tell what is wrong
        return isinstance(jax.tree.leaves(actor(np.zeros((2, *space.shape), space.dtype), *state))[0], jax.Array)
    return False
