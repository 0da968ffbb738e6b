"""A torch module as an actor, and as an ONNX graph."""

import contextlib
import copy
import io
import logging
import warnings
from typing import Any

import torch

from aloha_env.agents.graphs import Graph, require_onnx
from aloha_env.agents.interface import blamed_on_policy
from aloha_env.errors import AlohaError
from aloha_env.policies.learned.actors import Actor, as_arrays
from aloha_env.support.arrays import Array


def adapt(module: Any, probe: Any, output: str, state_size: int) -> list[Actor]:
    """It works on a copy in evaluation mode, so the module may go on training."""
    if not isinstance(module, torch.nn.Module):
        raise AlohaError(f"An actor from torch must be a Module, not a {type(module).__name__}.")
    try:
        own = copy.deepcopy(module)
    except RuntimeError as error:
        raise AlohaError(
            "The module holds a tensor from an earlier call, so it keeps a state of its own. Pass the state in and "
            "out, as module(observations, state) -> (output, state), and give state_size."
        ) from error
    return [from_module(own.cpu().eval(), probe.observation_space, output, state_size)]


def from_module(module: Any, space: Any, output: str, state_size: int) -> Actor:
    floats = next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float32)
    # Raw observations are whole numbers. An embedding needs them so, and a linear layer needs floats.
    input_types = [torch.int64, floats] if space.dtype.kind in "iu" else [floats]

    def tensors(features: Array, *state: Array) -> tuple[Any, ...]:
        return torch.tensor(features).to(input_types[0]), *(torch.tensor(part).to(floats) for part in state)

    def call(features: Array, *state: Array) -> Any:
        with torch.no_grad(), blamed_on_policy(f"being called on observations of shape {features.shape}"):
            try:
                result = module(*tensors(features, *state))
            except RuntimeError:
                if len(input_types) == 1:
                    raise
                del input_types[0]
                result = module(*tensors(features, *state))
            if isinstance(result, torch.distributions.Distribution):
                raise AlohaError("The module returns a distribution. Return its logits.")
            return as_arrays(result)

    def graph(features: Array) -> Graph:
        state = [torch.zeros(len(features), state_size).numpy()] * bool(state_size)
        return Graph(_exported(_with_lean_cells(module), tensors(features, *state)))

    return Actor(call, output, state_size, graph)


class _LeanGruCell(torch.nn.Module):
    """A `GRUCell` with a product for each gate. torch's own is exported with splits and sums, which cost time."""

    def __init__(self, cell: torch.nn.GRUCell) -> None:
        super().__init__()
        self.input_size, self.hidden_size, self.bias = cell.input_size, cell.hidden_size, cell.bias
        for name, parameter in cell.named_parameters():  # the module around it may read them
            self.register_parameter(name, parameter)
        from_input, from_state = cell.weight_ih.chunk(3), cell.weight_hh.chunk(3)
        weights = [torch.cat(pair, dim=1) for pair in zip(from_input[:2], from_state[:2], strict=True)]
        biases = [*(cell.bias_ih + cell.bias_hh).chunk(3)[:2], cell.bias_ih.chunk(3)[2], cell.bias_hh.chunk(3)[2]]
        self.weights = torch.nn.ParameterList(
            each.detach().clone() for each in (*weights, from_input[2], from_state[2])
        )
        self.biases = torch.nn.ParameterList(each.detach().clone() for each in biases)

    def forward(self, input: Any, hx: Any = None) -> Any:
        state = input.new_zeros(input.shape[0], self.hidden_size) if hx is None else hx
        both = torch.cat([input, state], dim=1)
        reset, keep, from_input, from_state = map(
            torch.nn.functional.linear, (both, both, input, state), self.weights, self.biases
        )
        new = torch.tanh(from_input + reset.sigmoid() * from_state)
        return new + keep.sigmoid() * (state - new)


def _with_lean_cells(module: Any) -> Any:
    plain = [each for each in module.modules() if type(each) is torch.nn.GRUCell and each.bias]
    cells = [cell for cell in plain if not (cell._forward_hooks or cell._forward_pre_hooks)]
    return copy.deepcopy(module, {id(cell): _LeanGruCell(cell) for cell in cells}) if cells else module


def _exported(module: Any, inputs: tuple[Any, ...]) -> bytes:
    require_onnx("onnxscript")
    rows, level = torch.export.Dim("rows"), logging.root.manager.disable
    logging.disable(logging.ERROR)  # the exporter reports at length on torch's own insides
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            shapes = tuple({0: rows} for _ in inputs)
            program: Any = torch.onnx.export(
                module, inputs, dynamo=True, dynamic_shapes=shapes, opset_version=20, verbose=False
            )
            return program.model_proto.SerializeToString()
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise AlohaError(
            f"torch cannot export the module to ONNX: {cause} Its forward must not branch on values or on the number "
            "of rows. Or wrap it in a function, which can be evaluated but not saved."
        ) from error
    finally:
        logging.disable(level)
