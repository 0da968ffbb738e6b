"""Vet an ONNX graph from somebody else before onnxruntime sees it.

Every tensor that depends on the graph's inputs has one axis along which the rows lie, perhaps merged with others, as
attention merges them with its heads. An operator is accepted only if it works within each row, so no input can make
one user's output depend on another's.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import AttributeProto, TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from aloha_env.errors import AlohaError
from aloha_env.support import limits
from aloha_env.support.arrays import Array

_SMALL = 256  # constants up to this size are worked out, because shapes may come from them
_FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE)
_TYPES = (*_FLOATS, TensorProto.INT64, TensorProto.INT32, TensorProto.BOOL)
_PLAIN = ("INT", "INTS", "FLOAT", "FLOATS", "STRING", "STRINGS", "TENSOR")
_OPSETS = range(14, 24)
_SMALLER = "Use a smaller network."


class Rows(NamedTuple):
    """Position i along `axis` belongs to row (i // stride) % total."""

    axis: int
    stride: int
    total: int


class Tensor(NamedTuple):
    shape: tuple[int, ...]
    element_type: int
    rows: Rows | None = None
    """None if the tensor does not depend on the inputs."""
    value: Array | None = None
    """Known only for small constants."""


class RowsMixError(Exception):
    pass


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_ELEMENTWISE = _names(
    "Abs Add And Cast Ceil Celu Clip Cos Div Elu Equal Erf Exp Expand Floor Gelu Greater GreaterOrEqual HardSigmoid "
    "HardSwish Identity IsInf IsNaN LeakyRelu Less LessOrEqual Log Max Mean Min Mish Mod Mul Neg Not Or PRelu Pow "
    "Reciprocal Relu Round Selu Sigmoid Sign Sin Softplus Softsign Sqrt Sub Sum Tanh Where Xor"
)
_RESHAPING = _names("Flatten Reshape Squeeze Unsqueeze")
_REDUCING = _names("ArgMax ArgMin ReduceL2 ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceSum")
_ALONG_AN_AXIS = {"Softmax": -1, "LogSoftmax": -1, "Split": 0, "Concat": 0}  # with the default axis
WINDOWED = _names("AveragePool Conv GlobalAveragePool GlobalMaxPool MaxPool")  # over all axes but the first
RECURRENT = _names("GRU LSTM RNN")
_OTHERS = _names(
    "BatchNormalization Constant ConstantOfShape Gather Gemm LayerNormalization MatMul OneHot Pad Range Shape "
    "Slice Transpose Trilu"
)
ALLOWED = _ELEMENTWISE | _RESHAPING | _REDUCING | RECURRENT | WINDOWED | _OTHERS | frozenset(_ALONG_AN_AXIS)


def _require(condition: object) -> None:
    if not condition:
        raise RowsMixError


def output_rows(
    operator: str, settings: dict[str, Any], inputs: Sequence[Tensor | None], index: int, shape: tuple[int, ...]
) -> Rows | None:
    """Where the rows lie in an operator's output number `index`. Raises `RowsMixError` if it could mix them."""
    found = set()
    for position, tensor in enumerate(inputs):
        if tensor is None or tensor.rows is None or operator == "Shape":
            continue
        if operator in _RESHAPING:
            _require(position == 0)
            found.add(_reshaped(tensor.rows, tensor.shape, shape))
        else:
            axis = _follow(operator, settings, inputs, position, index, shape)
            _require(0 <= axis < len(shape) and shape[axis] == tensor.shape[tensor.rows.axis])
            found.add(tensor.rows._replace(axis=axis))
    _require(len(found) <= 1)
    return found.pop() if found else None


def _reshaped(rows: Rows, before: tuple[int, ...], after: tuple[int, ...]) -> Rows:
    """The rows must still lie whole along one axis."""
    step = rows.stride * math.prod(before[rows.axis + 1 :])
    for axis in range(len(after)):
        inner = math.prod(after[axis + 1 :])
        if step and inner and step % inner == 0 and after[axis] % (step // inner * rows.total) == 0:
            return Rows(axis, step // inner, rows.total)
    raise RowsMixError


def _listed(settings: dict[str, Any], inputs: Sequence[Any], name: str, position: int) -> list[int] | None:
    """A list that is an attribute in old operator sets and an input in newer ones."""
    if position < len(inputs) and inputs[position] is not None:
        _require(inputs[position].value is not None)
        return inputs[position].value.ravel().tolist()
    return settings.get(name)


def _follow(
    operator: str, settings: dict[str, Any], inputs: Sequence[Any], position: int, index: int, shape: tuple[int, ...]
) -> int:
    """The output axis to which one input's rows go."""
    axis = inputs[position].rows.axis
    own = inputs[position].shape
    rank = len(own)
    aligned = axis + len(shape) - rank
    if operator in _ELEMENTWISE:
        return aligned
    if operator == "MatMul":
        _require(min(len(inputs[0].shape), len(inputs[1].shape)) >= 2 and axis != rank - 1 - position)
        return aligned
    if operator == "Gemm":
        _require(position == 2 or (position == 0 and axis == settings.get("transA", 0)))
        return aligned if position == 2 else 0
    if operator in RECURRENT:
        _require(position in (0, 5, 6) and axis == 1 and not settings.get("layout"))
        return 2 if index == 0 else 1
    if operator == "Gather":
        along = settings.get("axis", 0) % len(inputs[0].shape)
        _require(position == 1 or axis != along)
        return along + axis if position == 1 else axis if axis < along else aligned
    _require(position == 0 or operator == "Concat")
    if operator in _ALONG_AN_AXIS:
        _require(settings.get("axis", _ALONG_AN_AXIS[operator]) % rank != axis)
    elif operator in WINDOWED:
        _require(axis == 0 and index == 0)
    elif operator == "Pad":
        pads = _listed(settings, inputs, "pads", 1) or []
        padded = _listed(settings, inputs, "axes", 3) or range(rank)
        _require(not any(pad for pad, each in zip(pads, [*padded, *padded], strict=True) if each % rank == axis))
    elif operator == "Trilu":
        _require(axis < rank - 2)
    elif operator in _REDUCING:
        named = [settings.get("axis", 0)] if operator.startswith("Arg") else _listed(settings, inputs, "axes", 1)
        reduced = {each % rank for each in named or range(rank)}
        _require(axis not in reduced)
        return axis if len(shape) == rank else axis - sum(each < axis for each in reduced)
    elif operator == "Slice":
        steps = _listed(settings, inputs, "steps", 4) or []
        sliced = _listed(settings, inputs, "axes", 3) or range(len(steps))
        _require(all(step == 1 for each, step in zip(sliced, steps, strict=False) if each % rank == axis))
    elif operator == "Transpose":
        return list(settings.get("perm", range(rank)[::-1])).index(axis)
    elif operator == "LayerNormalization":
        _require(settings.get("axis", -1) % rank > axis)
    elif operator == "BatchNormalization":
        _require(index == 0 and not settings.get("training_mode"))
    else:
        _require(operator == "OneHot" and settings.get("axis", -1) % (rank + 1) > axis)
    return axis


def parsed(data: bytes) -> Any:
    """A copy of the model with only its nodes, weights, inputs and outputs: no declared shapes, notes or file paths."""
    limits.require("bytes in a graph", len(data), limits.GRAPH_BYTES, _SMALLER)
    try:
        return _cleaned(onnx.ModelProto.FromString(data))
    except AlohaError:
        raise
    except Exception as error:
        raise AlohaError("The graph is not an ONNX model, or is damaged. Export it again.") from error


def _cleaned(model: Any) -> Any:
    graph = model.graph
    limits.require("nodes in a graph", len(graph.node), limits.GRAPH_NODES, _SMALLER)
    opset = next((each.version for each in model.opset_import if each.domain in ("", "ai.onnx")), 0)
    if opset not in _OPSETS:
        raise AlohaError(f"The graph has operator set {opset}. Export it with one from {_OPSETS[0]} to {_OPSETS[-1]}.")
    nodes = []
    for node in graph.node:
        if node.domain not in ("", "ai.onnx") or node.op_type not in ALLOWED:
            raise AlohaError(
                f"The graph uses the operator {node.op_type!r}, which is not allowed. A policy's graph has no loops, "
                f"branches, randomness or custom code. Build it from: {', '.join(sorted(ALLOWED))}."
            )
        if any(AttributeProto.AttributeType.Name(attribute.type) not in _PLAIN for attribute in node.attribute):
            raise AlohaError(f"A {node.op_type} node holds a graph or a sparse tensor, which is not allowed.")
        nodes.append(helper.make_node(node.op_type, node.input, node.output))
        for attribute in node.attribute:
            is_a_tensor = attribute.type == AttributeProto.TENSOR
            value = _plain_tensor(attribute.t) if is_a_tensor else helper.get_attribute_value(attribute)
            nodes[-1].attribute.append(helper.make_attribute(attribute.name, value, attr_type=attribute.type))
    weights = [_plain_tensor(tensor) for tensor in graph.initializer]
    named = {tensor.name for tensor in weights}
    inputs = [_typed(each) for each in graph.input if each.name not in named]
    if len(named) + len({each.name for each in inputs}) < len(weights) + len(inputs):
        raise AlohaError("Two of the graph's weights or inputs have the same name. Export it again.")
    clean = helper.make_graph(nodes, "policy", inputs, [_typed(each) for each in graph.output], weights)
    return helper.make_model(clean, opset_imports=[helper.make_opsetid("", opset)], ir_version=10)


def _typed(value: Any) -> Any:
    return helper.make_tensor_value_info(value.name, value.type.tensor_type.elem_type, None)


def _plain_tensor(tensor: Any) -> Any:
    if tensor.data_location == TensorProto.EXTERNAL or tensor.external_data:
        raise AlohaError("The graph keeps weights in another file. Export it again, with external_data=False.")
    with suppress(ValueError, TypeError, OverflowError):
        if tensor.data_type in _TYPES and min(tensor.dims, default=0) >= 0:
            return numpy_helper.from_array(numpy_helper.to_array(tensor), tensor.name)
    raise AlohaError(f"The tensor {tensor.name!r} is damaged, or is not of 32- or 64-bit numbers.")


def sized(model: Any, rows: int, input_widths: list[int]) -> tuple[bytes, list[tuple[int, ...]]]:
    """The `parsed` model for exactly these inputs, and the shapes of its outputs.

    It follows every tensor through the graph. Each must have a shape that is known beforehand, all must fit in memory
    together, and rows must stay apart. The constants that it works out replace their nodes, so that onnxruntime cannot
    come to other values than those that were vetted.
    """
    graph = model.graph
    tensors = {}
    memory = 0
    if len(graph.input) != len(input_widths) or len(graph.output) != len(input_widths):
        forms = ("observations alone, and give one output", "observations and a state, and give an output and a state")
        form = forms[len(input_widths) - 1]
        raise AlohaError(
            f"The graph has {len(graph.input)} input(s) and {len(graph.output)} output(s). It must take {form}. "
            f"Check state_size."
        )
    fixed = onnx.ModelProto()
    fixed.CopyFrom(model)
    del fixed.graph.node[:]
    for each, width in zip(fixed.graph.input, input_widths, strict=True):
        element_type = each.type.tensor_type.elem_type
        tensors[each.name] = Tensor((rows, width), element_type, Rows(0, 1, rows) if rows > 1 else None)
        each.type.CopyFrom(helper.make_tensor_type_proto(element_type, (rows, width)))
    for weight in graph.initializer:
        value = numpy_helper.to_array(weight) if math.prod(weight.dims) <= _SMALL else None
        tensors[weight.name] = Tensor(tuple(weight.dims), weight.data_type, None, value)
    for node in graph.node:
        try:
            found = _outputs(node, tensors, model.opset_import)
            memory += 8 * _scratch(node, tensors, found)
            for name, tensor in found.items():
                if name in tensors:
                    raise ValueError(f"{name!r} is defined twice")
                tensors[name] = tensor
                memory = memory + 8 * math.prod(tensor.shape)
        except RowsMixError:
            raise AlohaError(
                f"The graph's {node.op_type} could make one row depend on another. Rows are different users, so each "
                "must be computed on its own. Look for a sum, a mean or a reshape over the first axis."
            ) from None
        except Exception as error:
            raise AlohaError(
                f"The graph's {node.op_type} does not work on inputs of {rows} rows and widths {input_widths}: "
                f"{error}. Use the wrappers and state_size that it was made for, and export it with a dynamic first "
                f"axis."
            ) from error
        constants = {name: tensor.value for name, tensor in found.items() if tensor.value is not None}
        fixed.graph.initializer.extend(numpy_helper.from_array(value, name) for name, value in constants.items())
        fixed.graph.node.extend([node] if len(constants) < len(found) else [])
        limits.require(f"bytes of working memory for {rows} rows", memory, limits.GRAPH_MEMORY_BYTES, _SMALLER)
    outputs = [tensors.get(each.name) for each in graph.output]
    if any(t is None or t.shape[:1] != (rows,) or t.rows not in (Rows(0, 1, rows), None) for t in outputs):
        raise AlohaError("Each output of the graph must have one row for each row of its input.")
    return fixed.SerializeToString(), [tensor.shape for tensor in outputs if tensor]


def _scratch(node: Any, tensors: dict[str, Tensor], outputs: dict[str, Tensor]) -> int:
    """How many numbers onnxruntime holds while it runs a node, beside the node's inputs and outputs."""
    if node.op_type in RECURRENT:  # the gates, input and state of every step, even if only the last step is wanted
        (steps, batch, width), (directions, gates, _) = (tensors[name].shape for name in node.input[:2])
        stated = [each.i for each in node.attribute if each.name == "hidden_size"]
        return steps * batch * directions * (2 * max([gates, *stated]) + width)
    if node.op_type == "Conv":  # a copy of the input under each position of the window
        window = math.prod(tensors[node.input[1]].shape[1:]) * tensors[node.input[0]].shape[1]
        return sum(window * math.prod(output.shape[2:]) for output in outputs.values())
    return 0


def _outputs(node: Any, tensors: dict[str, Tensor], opsets: Any) -> dict[str, Tensor]:
    given = {name: tensors[name] for name in node.input if name}
    inputs = [given.get(name) for name in node.input]
    settings = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
    if node.op_type in ("Div", "Mod") and given[node.input[1]].element_type not in _FLOATS:
        divisor = given[node.input[1]].value
        if divisor is None or (divisor <= 0).any():
            raise ValueError("whole numbers may be divided only by a positive constant")
    known = {name: tensor.value for name, tensor in given.items() if tensor.value is not None}
    types = onnx.shape_inference.infer_node_outputs(
        onnx.defs.get_schema(node.op_type, opsets[0].version),
        node,
        {name: helper.make_tensor_type_proto(tensor.element_type, tensor.shape) for name, tensor in given.items()},
        {name: numpy_helper.from_array(value, name) for name, value in known.items()},
        opset_imports=list(opsets),
    )
    found = {}
    for index, name in enumerate(node.output):
        if name:
            kind = types[name].tensor_type
            are_known = all(each.HasField("dim_value") and each.dim_value >= 0 for each in kind.shape.dim)
            if not (kind.HasField("shape") and are_known):
                raise ValueError("the shape of its output cannot be known beforehand")
            if kind.elem_type not in _TYPES:
                raise ValueError("its output is not of 32- or 64-bit numbers")
            shape = tuple(dimension.dim_value for dimension in kind.shape.dim)
            found[name] = Tensor(shape, kind.elem_type, output_rows(node.op_type, settings, inputs, index, shape))
    if node.op_type == "Shape":
        known = {name: np.broadcast_to(np.float32(0), tensor.shape) for name, tensor in given.items()}
    # A window or a recurrence could be far larger than its small result, and is never needed for a shape.
    foldable = len(known) == len(given) and node.op_type not in RECURRENT | WINDOWED
    if foldable and all(math.prod(tensor.shape) <= _SMALL for tensor in found.values()):
        values = ReferenceEvaluator(node, opsets={"": opsets[0].version}).run(list(found), known)
        for (name, tensor), value in zip(found.items(), values, strict=True):
            kind = helper.tensor_dtype_to_np_dtype(tensor.element_type)
            found[name] = tensor._replace(value=np.asarray(value).astype(kind).reshape(tensor.shape))
    return found
