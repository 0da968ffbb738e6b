"""A torch module as an actor, and as an ONNX graph."""

import copy
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from aloha_env.agents.actors.graphs import Graph, require_onnx
from aloha_env.agents.interface import PolicyError, blamed_on_policy
from aloha_env.errors import AlohaError, notice
from aloha_env.policies.learned.actors import Actor, as_arrays, close
from aloha_env.support.arrays import Array


def adapt(module: Any, probe: Any, output: str, state_size: int) -> list[Actor]:
    if not isinstance(module, torch.nn.Module):
        raise AlohaError(f"An actor from torch must be a Module, not a {type(module).__name__}.")
    own = private_copy(module)
    actor = from_module(own, output, state_size)
    if probe.observation_space.dtype.kind not in "iu":
        return [actor]
    samples = probe.encoder.examples(64)
    return [_for_whole_numbers(actor, from_module(own, output, state_size, whole_numbers=True), samples)]


def _for_whole_numbers(on_floats: Actor, on_integers: Actor, samples: Array) -> Actor:
    """Raw observations are whole numbers. An embedding needs them so, and learners pass floats to all else."""
    state = [np.zeros((len(samples), on_floats.state_size), np.float32)] * bool(on_floats.state_size)
    found = {}
    for actor in (on_floats, on_integers):
        with suppress(PolicyError):
            found[actor] = _first(actor, samples, state)
    if len(found) == 2 and not close(*found.values()) and close(found[on_floats], _first(on_floats, samples, state)):
        notice(
            "The module answers differently when its observations are whole numbers, and it was given floats. If it "
            "was trained on integers, start its forward with observations.long()."
        )
    return next(iter(found), on_floats)


def _first(actor: Actor, samples: Array, state: list[Array]) -> Array:
    result = actor.call(samples, *state)
    return result[0] if isinstance(result, tuple) else result


class _Detaching(TorchFunctionMode):
    """torch refuses to copy a tensor that came out of a computation, as those that `weight_norm` keeps do."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is torch.Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return function(*args, **(kwargs or {}))


def _copied(module: Any) -> Any:
    with _Detaching():
        return copy.deepcopy(module)


def private_copy(module: Any) -> Any:
    """In evaluation mode, on the CPU and without `torch.compile`. The module itself may go on training."""

    def uncompiled(part: Any) -> Any:
        part = part._modules.get("_orig_mod", part)
        for name, child in part._modules.items():
            part._modules[name] = None if child is None else uncompiled(child)
        return part

    try:
        return uncompiled(_copied(module)).cpu().eval()
    except (TypeError, RuntimeError) as error:
        raise AlohaError(
            f"The module cannot be copied: {error}. Pass a function in its place, such as "
            "lambda x: module(torch.as_tensor(x))."
        ) from error


def from_module(module: Any, output: str, state_size: int, whole_numbers: bool = False) -> Actor:
    floats = next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float32)

    def tensors(kind: torch.dtype, features: Array, *state: Array) -> tuple[Any, ...]:
        first = torch.tensor(features).to(torch.int64 if whole_numbers else kind)
        return first, *(torch.tensor(part).to(kind) for part in state)

    def call(features: Array, *state: Array) -> Any:
        with torch.no_grad(), blamed_on_policy(f"being called on observations of shape {features.shape}"):
            result = module(*tensors(floats, features, *state))
            if isinstance(result, torch.distributions.Distribution):
                raise AlohaError("The module returns a distribution. Return its logits.")
            return as_arrays(result)

    def graph(features: Array) -> Graph:
        kind = torch.float32 if floats.itemsize < 4 else floats  # a graph has no 16-bit numbers
        state = [np.zeros((len(features), state_size), np.float32)] * bool(state_size)
        return Graph(_exported(_copied(module).to(kind), tensors(kind, features, *state)))

    return Actor(call, output, state_size, graph, tolerance=max(Actor.tolerance, 16 * torch.finfo(floats).eps))


@contextmanager
def unvalidated() -> Iterator[None]:
    """Without the checks of torch's distributions, which take time and branch on values."""
    before = torch.distributions.Distribution._validate_args
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.distributions.Distribution.set_default_validate_args(before)


def _exported(module: Any, inputs: tuple[Any, ...]) -> bytes:
    require_onnx("onnxscript")
    rows = torch.export.Dim("rows")
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)  # the exporter reports at length on torch's own insides
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
            unvalidated(),
        ):
            shapes = tuple({0: rows} for _ in inputs)
            program: Any = torch.onnx.export(
                module, inputs, dynamo=True, dynamic_shapes=shapes, opset_version=20, verbose=False
            )
            return program.model_proto.SerializeToString()
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise AlohaError(
            f"torch cannot export the module to ONNX: {cause} Its forward must not branch on values or on the number "
            "of rows. Or pass lambda *given: module(*map(torch.as_tensor, given)), which can be evaluated but not "
            "saved."
        ) from error
    finally:
        logging.disable(level)
