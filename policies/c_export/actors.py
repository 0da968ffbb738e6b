"""A feed-forward actor on features in C."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from aloha_env.agents.actors.encoder import CHANNEL_STATE
from aloha_env.agents.actors.graphs import Graph
from aloha_env.agents.actors.policy import NetworkPolicy
from aloha_env.agents.actors.runner import NetworkRunner
from aloha_env.agents.power_control import controlled_power
from aloha_env.dynamics.fields import POWER, QUEUE, STATE, THRESHOLD, observation_fields
from aloha_env.features.counts import NOISE_LEVELS
from aloha_env.policies.c_export import features
from aloha_env.policies.c_export.programs import Answer, Program, clear_of, compact, middle_of, refusal
from aloha_env.support.arrays import Array, IntArray

_DRAWS = ("BUDGET", "CHOICE", "NOISE")
_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {"Relu": lambda values: np.maximum(values, 0), "Tanh": np.tanh}


class _Layer(NamedTuple):
    weights: Array
    """(inputs, outputs)."""
    biases: Array
    activation: str = ""


def actor_program(policy: NetworkPolicy, user: int) -> Program:
    coding = policy.coding
    if policy.state_size or not coding.named or set(coding.features.flat.columns.tolist()) - {0}:
        raise refusal("This actor keeps a state, or sees something other than features.")
    if len(coding.branches) != 1 or policy.output == "actions":
        raise refusal("This actor gives no probabilities of one discrete action.")
    layers = _layers(policy, user)
    layers[0] = _for_one_role(layers[0], policy, user)
    code = features.feature_code(coding.named, policy.scenario, user, {})
    arrays = _choices(policy, user)
    for index, layer in enumerate(layers):
        arrays |= {f"weights_{index}": layer.weights, f"biases_{index}": layer.biases}
    code.values["constants"]["CHOICES"] = coding.branches[0]
    code.values["constants"]["ASKS_THE_EMPTY"] = int(coding.bands > 1 and not coding.needs_a_packet)
    return Program(
        kind="actor",
        draws=_DRAWS,
        state=features.STATE,
        arrays=code.arrays | {name: compact(array) for name, array in arrays.items()},
        values=code.values | {"layers": layers},
        multiplications=sum(layer.weights.size for layer in layers),
        answers=partial(_answers, policy),
    )


def _for_one_role(first: _Layer, policy: NetworkPolicy, user: int) -> _Layer:
    """The inputs after the features tell which user it is. They never change, so they join the biases."""
    coding = policy.coding
    row = np.zeros((1, len(coding.features.sizes)), int)
    row[0, 0] = policy.role_of_user[user]
    biases = first.biases + coding.features(row)[0] @ first.weights
    return first._replace(weights=first.weights[: coding.named_width], biases=biases)


def _layers(policy: NetworkPolicy, user: int) -> list[_Layer]:
    """The graph's dense layers in their order. Whatever else it does must leave its probabilities as they are."""
    import onnx

    actor = policy.actors[policy.actor_of_user[user]]
    if not isinstance(actor, Graph):
        raise refusal("This actor is a Python function.")
    graph = onnx.load_from_string(actor.data).graph
    constants = {each.name: onnx.numpy_helper.to_array(each) for each in graph.initializer}
    layers: list[_Layer] = []
    for node in graph.node:
        if node.op_type == "Gemm" and constants.keys() >= set(node.input[1:]):
            weights, *biases = (constants[name] for name in node.input[1:])  # an exporter drops biases that are all 0
            weights = weights.T if any(each.name == "transB" and each.i for each in node.attribute) else weights
            layers.append(_Layer(weights, biases[0] if biases else np.zeros(weights.shape[1], np.float32)))
        elif node.op_type in _ACTIVATIONS and layers:
            layers[-1] = layers[-1]._replace(activation=node.op_type)
    examples = policy.coding.examples(256)
    answers = actor(examples)
    if not _explains(layers, examples, answers if policy.output == "probabilities" else softmax(answers, axis=1)):
        raise refusal("This actor is no chain of dense layers with ReLU or tanh.")
    return layers


def _explains(layers: list[_Layer], values: Array, probabilities: Array) -> bool:
    for layer in layers:
        if layer.weights.shape != (values.shape[1], *layer.biases.shape):
            return False
        values = _ACTIVATIONS.get(layer.activation, np.asarray)(values @ layer.weights + layer.biases)
    return values.shape == probabilities.shape and np.allclose(softmax(values, axis=1), probabilities, atol=1e-4)


def _choices(policy: NetworkPolicy, user: int) -> dict[str, Array]:
    """What each choice does, by channel state and last band."""
    scenario = policy.scenario
    lookup = policy.coding.choices
    band_column = 1 + observation_fields(scenario).column("previous_band") if scenario.bands > 1 else CHANNEL_STATE
    if set(lookup.flat.columns.tolist()) - {0, CHANNEL_STATE, band_column}:
        raise refusal("What this actor's actions mean depends on more than its channel state and its band.")
    states, bands = np.indices((scenario.users[user].channel.num_states, scenario.bands))
    rows = np.zeros((states.size, len(lookup.sizes)), int)
    rows[:, 0] = policy.role_of_user[user]
    rows[:, band_column] = bands.ravel()
    rows[:, CHANNEL_STATE] = states.ravel()
    actions = lookup(rows).reshape(*states.shape, -1, policy.coding.action_width)
    limits = policy.control.limits(scenario, np.array([user]))
    return {
        "sends": states[..., None] >= actions[..., THRESHOLD],
        "powers": controlled_power(limits, 0, states[..., None], actions[..., POWER]),
        "bands": actions[..., -1].astype(int) * (scenario.bands > 1),
        "admission": limits.admission[0],
    }


def _answers(policy: NetworkPolicy, user: int, observations: IntArray) -> Iterator[Answer | None]:
    names = policy.coding.named.names if policy.coding.named else ()
    has_bands = policy.scenario.bands > 1
    runner = NetworkRunner(policy, np.array([user]), np.array([user], np.uint64))
    parts = runner.parts
    actions = np.zeros((1, 1, policy.coding.action_width))
    action = actions[0, 0]
    for seen in observations:
        runner.act(seen[None, None], actions)
        band = int(action[-1]) * has_bands
        if not (parts.acts[0] and (seen[QUEUE] or has_bands)):
            yield None
            continue
        sums = parts.running_sums[0].astype(float)
        chances = np.diff(sums, prepend=0) / sums[-1]
        choice = int((sums[:-1] <= parts.draws[0, 1] * sums[-1]).sum())
        noise = parts.calls.inputs[0, names.index("noise")] if "noise" in names else 0.0
        draws = [
            clear_of(parts.draws[0, 0], parts.limits.admission[0, seen[STATE]]),
            middle_of(choice, chances),
            (round((noise + 1) / 2 * (NOISE_LEVELS - 1)) + 0.5) / NOISE_LEVELS,
        ]
        send = seen[STATE] >= action[THRESHOLD] and seen[QUEUE] > 0
        yield Answer(draws, send, action[POWER] * send, band, chances[choice])
