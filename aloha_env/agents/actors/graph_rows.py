"""The allowed ONNX operators, and for each a proof that it keeps rows apart.

Every tensor that depends on the graph's inputs has one axis along which the rows lie, perhaps merged with others, as
attention merges them with its heads. An operator is accepted only if it works within each row, so no input can make
one user's output depend on another's.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from aloha_env.support.arrays import Array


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
