"""Which inputs and outputs a cell has, and where each of its weights belongs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from aloha_env.dynamics.state import Access
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, NotApplicableError, choose, whole_number
from aloha_env.features import selection
from aloha_env.features.counts import BASIC, FRAMES, LONGEST_FRAME, SITUATIONS
from aloha_env.objectives import objective_of
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.turns import TurnRule
from aloha_env.support.arrays import Array, FloatArray

UNITS = 6
COLUMNS = 16
"""A gate and a target for each unit, and then the outputs. So many single floats fill one vector register."""
_GATE_BIASES = np.linspace(1.0, -4.5, UNITS)  # the units remember from one slot to hundreds
_RARELY = -2.4  # as a probability, about 0.08
_DECISIVE = (  # each may settle a decision alone
    *("waited", "own_poll", "mid_turn", "succeeded_a_frame_ago"),
    *("place=0", "turns_over_cycle=0", "acks_over_cycle=0"),
)


class Outputs(NamedTuple):
    send: float
    """Gives the probability that it sends."""
    level: float
    """Four times the logarithm of its water level, for exponential packets. So a search changes power gently."""
    hop: float
    """Gives the probability that it moves to a random band."""


@dataclass(frozen=True)
class Layout:
    """The inputs and outputs that a cell uses. Its weights are a matrix of `shape`, or that matrix as one vector.

    The rows are the units and then `inputs`. The columns are the units' gates, their targets, and then `outputs`.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    frame: int = 0
    """The turns in a frame, for the inputs that recall earlier frames. 0 without them."""
    whole_turns: bool = False
    """Whether it decides only when a turn begins, as with `wrappers.features`."""
    turn_rule: TurnRule | None = None
    """That of the scenario which it was made for, if it has moved to one with another."""

    def __post_init__(self) -> None:
        known = {"input": selection.INPUTS + selection.MORE_INPUTS, "output": Outputs._fields}
        for kind, names in zip(known, (self.inputs, self.outputs), strict=True):
            for name in names:
                if choose(f"cell {kind}", name, known[kind]) != name or names.count(name) > 1:
                    raise AlohaError(f"Name the cell {kind} {name!r} once, and in lower case.")
        if "bias" not in self.inputs:
            raise AlohaError("A cell needs the input bias. Add it.")
        recalled = [name for name in self.inputs if name in selection.FRAME_INPUTS]
        whole_number("frame", self.frame, 0, LONGEST_FRAME)
        if self.frame == 1 or (recalled and not self.frame):
            raise AlohaError(f"A cell that recalls frames needs a frame of 2 to {LONGEST_FRAME} turns. Set frame.")

    @property
    def features(self) -> selection.FeatureSet:
        return selection.FeatureSet(self.inputs, self.frame, self.whole_turns, self.turn_rule)

    @property
    def tier(self) -> int:
        """The highest of the counts that it adds up."""
        of_inputs = [selection.TIER_OF_FEATURE.get(name, BASIC) for name in self.inputs]
        return max(FRAMES if self.frame else BASIC, *of_inputs)

    @property
    def _situations(self) -> Array:
        """(inputs,). Those are many, so a search lets them act only on the decision to send."""
        return np.array([selection.TIER_OF_FEATURE.get(name) == SITUATIONS for name in self.inputs])

    def access(self, scenario: Scenario) -> Access:
        return self.features.count_rules(scenario).access

    @property
    def shape(self) -> tuple[int, int]:
        return UNITS + len(self.inputs), 2 * UNITS + len(self.outputs)

    @property
    def size(self) -> int:
        rows, columns = self.shape
        return rows * columns

    def first_weights(self, seed: int = 0) -> FloatArray:
        """(size,): a start that knows nothing, and seldom sends or hops.

        Each unit follows a random mix of the inputs. So one weight of an output is enough to try using a memory.
        """
        weights = np.zeros(self.shape)
        random = np.random.default_rng(derive_seed("first weights", seed))
        weights[UNITS:, UNITS : 2 * UNITS] = random.normal(size=(len(self.inputs), UNITS))
        weights[UNITS:][self._situations] = 0.0
        biases = weights[UNITS + self.inputs.index("bias")]
        biases[:UNITS] = _GATE_BIASES
        biases[UNITS : 2 * UNITS] = 0.0
        biases[2 * UNITS :] = [0.0 if name == "level" else _RARELY for name in self.outputs]
        return weights.ravel()

    def weights_like(self, other: "Layout", weights: Array) -> FloatArray:
        """(size,): those of another cell, with 0 for the inputs and outputs that it lacks."""
        rows = other.rows(weights)
        matrix = np.concatenate([rows.get(name, np.zeros((1, COLUMNS))) for name in ("units", *self.inputs)])
        return matrix[:, self._columns].ravel()

    @property
    def _columns(self) -> list[int]:
        return [*range(2 * UNITS), *(2 * UNITS + Outputs._fields.index(name) for name in self.outputs)]

    def scales(self) -> FloatArray:
        """(size,): how far a search should move each weight, against the others. A sharp decision needs large ones."""
        scales = np.ones(self.shape)
        scales[UNITS:][self._situations] = 0.0
        send = scales[:, 2 * UNITS + self.outputs.index("send")]
        send[:] = 2.0
        send[UNITS:][np.isin(self.inputs, _DECISIVE) | self._situations] = 6.0
        return scales.ravel()

    def rows(self, weights: Array) -> dict[str, Array]:
        """Each input's weights, and as "units" those of all units. A row has all `COLUMNS`, and the unused are 0.

        Each is (..., rows, `COLUMNS`), for `weights` of the shape (..., size).
        """
        cells = weights.shape[:-1]
        matrix = np.zeros((*cells, self.shape[0], COLUMNS))
        matrix[..., self._columns] = weights.reshape(*cells, *self.shape)
        of_inputs = {name: matrix[..., row : row + 1, :] for row, name in enumerate(self.inputs, UNITS)}
        return {"units": matrix[..., :UNITS, :], **of_inputs}

    def check(self, scenario: Scenario) -> None:
        if told := [name for name in self.inputs if name in selection.NEED_A_KNOWN_NETWORK]:
            scenario.require_known("The cell", f"the input {told[0]}")
        if missing := [name for name in _outputs_for(scenario) if name not in self.outputs]:
            raise NotApplicableError(f"{scenario.name} needs a cell with the output {missing[0]}. Evolve one for it.")


def layout_for(
    scenario: Scenario, inputs: Sequence[str] | None = None, frame: int | None = None, whole_turns: bool | None = None
) -> Layout:
    """By default with every input that can tell a user something, and a frame if the objective wants regular service.

    A frame brings its own inputs along, unless `inputs` names some of them. A name such as "place" stands for all
    its values. A cell keeps to `whole_turns` by default where hidden users have no common clock.
    """
    if whole_turns is None:
        whole_turns = scenario.keeps_time_by_acks and scenario.common_turn > 1
    telling = [name for name in selection.telling_inputs(scenario) if not (whole_turns and name == "mid_turn")]
    usual = [name for name in telling if name not in selection.FRAME_INPUTS]
    usual += [name for name in selection.device_features(scenario) if name == "time_left"]
    chosen = [each for name in (usual if inputs is None else inputs) for each in _meant_by(name)]
    recalls = any(name in selection.FRAME_INPUTS for name in chosen)
    if frame is None:
        wants_a_frame = objective_of(scenario).wants_regular_service if inputs is None else recalls
        frame = selection.usual_frame(scenario) if wants_a_frame else 0
    if frame and not recalls:
        chosen += [name for name in telling if name in selection.FRAME_INPUTS]
    layout = Layout(tuple(chosen), _outputs_for(scenario), frame, whole_turns)
    layout.check(scenario)
    return layout


@cache
def _meant_by(name: str) -> list[str]:
    return [each for each in selection.MORE_INPUTS if each.partition("=")[0] == name] or [name]


def _outputs_for(scenario: Scenario) -> tuple[str, ...]:
    is_needed = {"send": True, "level": not scenario.has_fixed_packets, "hop": scenario.bands > 1}
    return tuple(name for name in Outputs._fields if is_needed[name])
