"""What a cell sees and decides, and where each of its weights belongs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aloha_env.errors import AlohaError, NotApplicableError, choose
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray

UNITS = 6
COLUMNS = 16
"""A gate and a target for each unit, and then the outputs. So many single floats fill one vector register."""
_GATE_BIASES = np.linspace(1.0, -4.5, UNITS)  # the units remember from one slot to hundreds
_RARELY = -2.4  # as a probability, about 0.08


class Inputs(NamedTuple):
    """All that a user feeds to its cell in a slot."""

    bias: float
    # One of these is 1. The first three mean that it was silent in the last slot.
    heard_idle: float
    heard_ack: float
    heard_collision: float
    succeeded: float
    failed: float
    has_packet: float
    queue: float
    """Q / (Q + 3)."""
    waited: float
    """w / (w + 8), after w slots with a packet and without a success."""
    noise: float
    """Uniform from -1 to 1, and new in each slot. A unit can hold on to it, to tell equal users apart."""
    channel: float
    """The quantile of its channel state, from -1 to 1."""
    # Only in a known network.
    own_turn: float
    """1 where a round robin would give it the slot."""
    until_turn: float
    """The share of the round that is left until then."""
    load: float
    """The logarithm of its arrival rate over the agents' mean."""
    strength: float
    """The same for its mean gain."""


class Outputs(NamedTuple):
    send: float
    """Gives the probability that it sends."""
    level: float
    """The logarithm of its water level, for exponential packets."""
    hop: float
    """Gives the probability that it moves to a random band."""


NEED_A_KNOWN_NETWORK = ("own_turn", "until_turn", "load", "strength")


@dataclass(frozen=True)
class Layout:
    """The inputs and outputs that a cell uses. Its weights are a matrix of `shape`, or that matrix as one vector.

    The rows are the units and then `inputs`. The columns are the units' gates, their targets, and then `outputs`.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def __post_init__(self) -> None:
        for kind, names, known in (("input", self.inputs, Inputs._fields), ("output", self.outputs, Outputs._fields)):
            for name in names:
                if choose(f"cell {kind}", name, known) != name or names.count(name) > 1:
                    raise AlohaError(f"Name the cell {kind} {name!r} once, and in lower case.")
        if "bias" not in self.inputs:
            raise AlohaError("A cell needs the input bias. Add it.")

    @property
    def shape(self) -> tuple[int, int]:
        return UNITS + len(self.inputs), 2 * UNITS + len(self.outputs)

    @property
    def size(self) -> int:
        rows, columns = self.shape
        return rows * columns

    def first_weights(self) -> FloatArray:
        """(size,): a start that knows nothing, and seldom sends or hops."""
        weights = np.zeros(self.shape)
        biases = weights[UNITS + self.inputs.index("bias")]
        biases[:UNITS] = _GATE_BIASES
        biases[2 * UNITS :] = [0.0 if name == "level" else _RARELY for name in self.outputs]
        return weights.ravel()

    def padded(self, weights: Array) -> Array:
        """With a row for every input that there is, and all `COLUMNS`. The unused ones are 0."""
        rows = [*range(UNITS), *(UNITS + Inputs._fields.index(name) for name in self.inputs)]
        columns = [*range(2 * UNITS), *(2 * UNITS + Outputs._fields.index(name) for name in self.outputs)]
        matrix = np.zeros((UNITS + len(Inputs._fields), COLUMNS), np.float32)
        matrix[np.ix_(rows, columns)] = weights.reshape(self.shape)
        return matrix

    def check(self, scenario: Scenario) -> None:
        if told := [name for name in self.inputs if name in NEED_A_KNOWN_NETWORK]:
            scenario.require_known("The cell", f"the input {told[0]}")
        if missing := [name for name in _outputs_for(scenario) if name not in self.outputs]:
            raise NotApplicableError(f"{scenario.name} needs a cell with the output {missing[0]}. Evolve one for it.")


def layout_for(scenario: Scenario, inputs: Sequence[str] | None = None) -> Layout:
    """By default with every input that can tell a user something in this scenario."""
    layout = Layout(_inputs_for(scenario) if inputs is None else tuple(inputs), _outputs_for(scenario))
    layout.check(scenario)
    return layout


def _inputs_for(scenario: Scenario) -> tuple[str, ...]:
    networks = scenario.networks(np.arange(32))
    agents = {kind for network in networks for kind in network.kinds if not kind.legacy}
    has_arrivals = any(kind.traffic.has_rate for kind in agents)
    takes_turns = scenario.is_known and scenario.has_fixed_packets and scenario.num_agents > scenario.bands
    is_telling = {
        "heard_ack": scenario.feedback == "ternary",
        "heard_collision": scenario.feedback == "ternary",
        "has_packet": has_arrivals or any(kind.traffic.share_on < 1 for kind in agents),
        "queue": has_arrivals and scenario.buffer_size > 1,
        "waited": scenario.has_fixed_packets,  # it would not carry over from an accelerated scenario
        "channel": any(kind.channel.num_states > 1 for kind in agents),
        "own_turn": takes_turns,
        "until_turn": takes_turns,
        "load": scenario.is_known and len({kind.arrival_rate for kind in agents}) > 1,
        "strength": scenario.is_known and len({kind.channel for kind in agents}) > 1,
    }
    return tuple(name for name in Inputs._fields if is_telling.get(name, True))


def _outputs_for(scenario: Scenario) -> tuple[str, ...]:
    is_needed = {"send": True, "level": not scenario.has_fixed_packets, "hop": scenario.bands > 1}
    return tuple(name for name in Outputs._fields if is_needed[name])
