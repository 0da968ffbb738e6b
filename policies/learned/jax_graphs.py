"""A JAX function as an ONNX graph.

The function is traced for one row. In the graph each of its tensors gains a first axis of rows, so rows cannot mix.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from onnx import TensorProto, helper, numpy_helper

from aloha_env.errors import AlohaError

_SAME_NAME = "Abs Add And Ceil Cos Div Erf Exp Floor Log Max Min Mul Neg Not Or Pow Sign Sin Sqrt Sub Tanh Xor"
_ELEMENTWISE = {name.lower(): name for name in _SAME_NAME.split()} | {
    "logistic": "Sigmoid",
    "add_any": "Add",
    "eq": "Equal",
    "gt": "Greater",
    "ge": "GreaterOrEqual",
    "lt": "Less",
    "le": "LessOrEqual",
}
_REDUCING = {
    "reduce_sum": "ReduceSum",
    "reduce_max": "ReduceMax",
    "reduce_min": "ReduceMin",
    "reduce_or": "ReduceMax",
    "reduce_and": "ReduceMin",
}
# Operations that only move numbers about, with the positions of the inputs that hold those numbers.
_REARRANGING = {
    "rev": (0,),
    "tile": (0,),
    "pad": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
}
_LINEAR = ("conv_general_dilated", "cumsum", "reduce_window_sum")  # in their first input
_LARGEST_MATRIX = 2**22
_UNCHANGED = ("copy", "copy_p", "stop_gradient", "name")


class _Tensor(NamedTuple):
    """One that depends on the inputs. All others are NumPy arrays."""

    name: str
    shape: tuple[int, ...]
    """Without the rows."""


def exported(function: Callable[..., Any], widths: Sequence[int], dtype: Any) -> bytes:
    """`function` takes (rows, width) arrays, the first of this `dtype`, and returns as many."""
    kinds = [dtype, *[np.float32] * (len(widths) - 1)]
    traced = jax.make_jaxpr(function)(*(np.zeros((1, width), kind) for width, kind in zip(widths, kinds, strict=True)))
    builder = _Builder()
    names = ["observations", "state"][: len(widths)]
    inputs = [
        builder.cast(builder.reshaped(_Tensor(name, (w,)), (1, w)), kind)
        for name, w, kind in zip(names, widths, kinds, strict=True)
    ]
    one_for_each_row = builder.node("ReduceMax", (), _Tensor(names[0], ()), np.array([1]), keepdims=0)
    builder.zeros = builder.node("Mul", (), one_for_each_row, np.float32(0))
    results = [builder.by_row(each) for each in builder.run(traced, inputs)]
    outputs = [builder.cast(builder.reshaped(each, (math.prod(each.shape),)), np.float32).name for each in results]
    ends = ([helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in own] for own in (names, outputs))
    graph = helper.make_graph(builder.needed_for(outputs), "actor", *ends, builder.constants)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)]).SerializeToString()


class _Builder:
    zeros: _Tensor

    def __init__(self) -> None:
        self.constants: list[Any] = []
        self._nodes: list[Any] = []
        self._names = (f"t{number}" for number in itertools.count())

    def needed_for(self, outputs: Sequence[str]) -> list[Any]:
        """The nodes without those that lead nowhere, such as a critic's."""
        needed = set(outputs)
        kept = []
        for node in reversed(self._nodes):
            if node.output[0] in needed:
                needed |= set(node.input)
                kept.append(node)
        self.constants = [constant for constant in self.constants if constant.name in needed]
        return kept[::-1]

    def node(self, operator: str, shape: Sequence[int], *inputs: Any, **settings: Any) -> _Tensor:
        names = [each.name if isinstance(each, _Tensor) else self._constant(each) for each in inputs]
        self._nodes.append(helper.make_node(operator, names, [name := next(self._names)], **settings))
        return _Tensor(name, tuple(shape))

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        self.constants.append(numpy_helper.from_array(array.astype(_graph_type(array.dtype)), next(self._names)))
        return str(self.constants[-1].name)

    def cast(self, tensor: _Tensor, dtype: Any) -> _Tensor:
        return self.node("Cast", tensor.shape, tensor, to=helper.np_dtype_to_tensor_dtype(_graph_type(dtype)))

    def reshaped(self, value: Any, shape: Sequence[int]) -> Any:
        if not isinstance(value, _Tensor):
            return np.reshape(value, shape)
        return value if value.shape == tuple(shape) else self.node("Reshape", shape, value, np.array([0, *shape]))

    def transposed(self, value: Any, order: Sequence[int]) -> Any:
        if not isinstance(value, _Tensor):
            return np.transpose(value, order)
        shape = [value.shape[axis] for axis in order]
        perm = [0, *(axis + 1 for axis in order)]
        return value if perm == sorted(perm) else self.node("Transpose", shape, value, perm=perm)

    def by_row(self, value: Any) -> _Tensor:
        """A constant gets its axis of rows."""
        if isinstance(value, _Tensor):
            return value
        zeros = self.cast(self.reshaped(self.zeros, (1,) * value.ndim), value.dtype)
        return self.node("Or" if value.dtype == bool else "Add", value.shape, zeros, value)

    def sliced(
        self, value: Any, starts: Sequence[int], ends: Sequence[int], strides: Sequence[int] | None = None
    ) -> Any:
        spans = [slice(*span) for span in zip(starts, ends, strides or [1] * len(starts), strict=True)]
        if not isinstance(value, _Tensor):
            return value[tuple(spans)]
        lists = (starts, ends, range(1, 1 + len(spans)), [span.step for span in spans])
        return self.node("Slice", np.empty(value.shape)[tuple(spans)].shape, value, *map(np.array, lists))

    def run(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip(jaxpr.constvars, map(_constant_value, getattr(program, "consts", ())), strict=True))
        values |= dict(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> Any:
            return np.asarray(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values |= dict(zip(equation.outvars, results if isinstance(results, list) else [results], strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[Any]) -> Any:
        if not equation.outvars:  # a check, or what is left of a key that nothing uses
            return []
        name = equation.primitive.name
        settings = equation.params
        output = equation.outvars[0].aval
        if name == "scan":
            return self._unrolled(settings, inputs)
        if inner := next((settings[key] for key in ("jaxpr", "call_jaxpr") if key in settings), None):
            return self.run(inner, inputs)
        if not any(isinstance(each, _Tensor) for each in inputs):
            return jax.tree.map(_constant_value, equation.primitive.bind(*inputs, **settings))
        first = inputs[0]
        shape = output.shape
        varying = {position for position, each in enumerate(inputs) if isinstance(each, _Tensor)}
        if varying <= set(_REARRANGING.get(name, ())):
            return self._rearranged(equation, inputs)
        if name in _LINEAR and varying == {0}:
            return self._linear(equation, inputs)
        if name in _UNCHANGED:
            return first
        if name in _REDUCING:
            return self._reduced(_REDUCING[name], output, first, settings["axes"])
        if name in ("reshape", "squeeze") and not settings.get("dimensions" if name == "reshape" else ""):
            return self.reshaped(first, shape)
        if rule := getattr(self, f"_{name}", None):
            return rule(output, *inputs, **settings)
        inputs = [self.reshaped(each, each.shape or (1,) * len(shape)) for each in inputs]
        if name == "select_n":
            return self._selected(equation, *inputs)
        return self._elementwise(name, shape, inputs, settings)

    def _reduced(self, operator: str, output: Any, value: _Tensor, axes: Sequence[int]) -> _Tensor:
        if not axes:
            return value
        reduced = self.node(operator, output.shape, self._as_numbers(value, output), np.array(axes) + 1, keepdims=0)
        return self.cast(reduced, output.dtype)

    def _as_numbers(self, value: Any, like: Any) -> Any:
        """onnxruntime neither sums, compares nor selects truth values."""
        if like.dtype != bool:
            return value
        return self.cast(value, np.float32) if isinstance(value, _Tensor) else np.asarray(value, np.float32)

    def _selected(self, equation: Any, which: Any, *cases: Any) -> _Tensor:
        """`which` is a truth value, or the index of a case."""
        output = equation.outvars[0].aval
        is_truth_value = equation.invars[0].aval.dtype == bool
        chosen, *others = (self._as_numbers(case, output) for case in cases)
        for index, case in enumerate(others, 1):
            is_due = which if is_truth_value else self.node("Equal", which.shape, self.by_row(which), np.array(index))
            chosen = self.node("Where", output.shape, is_due, case, chosen)
        return self.cast(chosen, output.dtype)

    def _rearranged(self, equation: Any, inputs: list[Any]) -> _Tensor:
        """Run the operation on the numbers' indices, to see where each goes."""
        output = equation.outvars[0].aval
        parts = []
        indices = list(inputs)
        count = 0
        for position in _REARRANGING[equation.primitive.name]:
            shape = inputs[position].shape
            parts.append(self.by_row(self.reshaped(inputs[position], (math.prod(shape),))))
            indices[position] = count + np.arange(math.prod(shape), dtype=np.float32).reshape(shape)
            count += math.prod(shape)
        sources = np.asarray(equation.primitive.bind(*indices, **equation.params))
        if np.isnan(sources).any():
            raise AlohaError("It reads past the end of an array.")
        together = self.node("Concat", (count,), *parts, axis=1)
        gathered = self.node("Gather", (sources.size,), together, sources.astype(int).ravel(), axis=1)
        return self.reshaped(gathered, output.shape)

    def _linear(self, equation: Any, inputs: list[Any]) -> _Tensor:
        """Run the operation on each unit vector, to get its matrix."""
        value = inputs[0]
        output = equation.outvars[0].aval
        size = math.prod(value.shape)
        if size * max(output.size, size) > _LARGEST_MATRIX:
            raise AlohaError(f"Its {equation.primitive.name} is too large for us to write as a graph.")
        units = np.eye(size, dtype=equation.invars[0].aval.dtype).reshape(size, *value.shape)
        matrix = jax.vmap(lambda unit: equation.primitive.bind(unit, *inputs[1:], **equation.params))(units)
        product = self.node("MatMul", (output.size,), self.reshaped(value, (size,)), np.reshape(matrix, (size, -1)))
        return self.reshaped(product, output.shape)

    def _gather(self, output: Any, table: Any, indices: Any, dimension_numbers: Any, **_: Any) -> _Tensor:
        """Only an embedding: whole rows of a constant table."""
        takes_rows = dimension_numbers.start_index_map == dimension_numbers.collapsed_slice_dims == (0,)
        if isinstance(table, _Tensor) or not takes_rows or output.shape != (*indices.shape[:-1], *table.shape[1:]):
            raise AlohaError("It indexes an array by its inputs, which we can write as a graph only for an embedding.")
        return self.node("Gather", output.shape, table, self.reshaped(indices, indices.shape[:-1]), axis=0)

    def _elementwise(self, name: str, shape: tuple[int, ...], inputs: list[Any], settings: dict[str, Any]) -> _Tensor:
        def node(operator: str, *given: Any) -> _Tensor:
            return self.node(operator, shape, *given)

        x = inputs[0]
        one = np.float32(1)
        composed: dict[str, Callable[[], _Tensor]] = {
            "square": lambda: node("Mul", x, x),
            "integer_pow": lambda: node("Pow", x, np.float32(settings["y"])),
            "rsqrt": lambda: node("Reciprocal", node("Sqrt", x)),
            "log1p": lambda: node("Log", node("Add", x, one)),
            "expm1": lambda: node("Sub", node("Exp", x), one),
            "erfc": lambda: node("Sub", one, node("Erf", x)),
            "ne": lambda: node("Not", node("Equal", *inputs)),
            "is_finite": lambda: node("Less", node("Abs", x), np.float32(np.inf)),
            "rem": lambda: self.node("Mod", shape, *inputs, fmod=1),
            "clamp": lambda: node("Min", node("Max", inputs[1], x), inputs[2]),
        }
        if name not in _ELEMENTWISE | composed:
            raise AlohaError(f"It uses the JAX operation {name}, which we cannot write as a graph.")
        return node(_ELEMENTWISE[name], *inputs) if name in _ELEMENTWISE else composed[name]()

    def _convert_element_type(self, output: Any, value: Any, **_: Any) -> Any:
        return self.cast(value, output.dtype)

    def _transpose(self, output: Any, value: Any, permutation: Sequence[int]) -> Any:
        return self.transposed(value, permutation)

    def _broadcast_in_dim(self, output: Any, value: Any, broadcast_dimensions: Sequence[int], **_: Any) -> Any:
        sizes = dict(zip(broadcast_dimensions, value.shape, strict=True))
        placed = self.reshaped(value, [sizes.get(axis, 1) for axis in range(output.ndim)])
        is_whole = placed.shape == output.shape
        return placed if is_whole else self.node("Expand", output.shape, placed, np.array([1, *output.shape]))

    def _slice(self, output: Any, value: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
        return self.sliced(value, start_indices, limit_indices, strides)

    def _split(self, output: Any, value: Any, sizes: Sequence[int], axis: int) -> list[Any]:
        along = np.arange(len(value.shape)) == axis
        spans = itertools.pairwise(np.cumsum([0, *sizes]))
        return [self.sliced(value, along * start, np.where(along, end, value.shape)) for start, end in spans]

    def _concatenate(self, output: Any, *values: Any, dimension: int) -> Any:
        return self.node("Concat", output.shape, *map(self.by_row, values), axis=dimension + 1)

    def _stack(self, output: Any, *values: Any, axis: int) -> Any:
        shape = (*output.shape[:axis], 1, *output.shape[axis + 1 :])
        return self._concatenate(output, *(self.reshaped(value, shape) for value in values), dimension=axis)

    def _unstack(self, output: Any, value: Any, axis: int) -> list[Any]:
        return [self.reshaped(part, output.shape) for part in self._split(output, value, [1] * value.shape[axis], axis)]

    def _argmax(self, output: Any, value: Any, axes: Sequence[int], **_: Any) -> Any:
        return self.node("ArgMax", output.shape, self.cast(value, np.float32), axis=axes[0] + 1, keepdims=0)

    def _dot_general(self, output: Any, left: Any, right: Any, dimension_numbers: Any, **_: Any) -> Any:
        """Each side becomes (batch, free, summed), and the right one is then turned."""
        sides = []
        for value, summed, batch, turned in zip((left, right), *dimension_numbers, (False, True), strict=True):
            free = [axis for axis in range(len(value.shape)) if axis not in (*summed, *batch)]
            groups = [batch, summed, free] if turned else [batch, free, summed]
            sizes = [math.prod(value.shape[axis] for axis in group) for group in groups]
            sides.append(self.reshaped(self.transposed(value, [*itertools.chain(*groups)]), sizes[not batch :]))
        return self.reshaped(self.node("MatMul", (*sides[0].shape[:-1], sides[1].shape[-1]), *sides), output.shape)

    def _unrolled(self, settings: dict[str, Any], inputs: list[Any]) -> list[Any]:
        """A scan, such as the one over a single step that recurrent networks make."""
        fixed, kept = _scan_counts(settings)
        carry = inputs[fixed : fixed + kept]
        outputs = {}
        for step in range(settings["length"])[:: -1 if settings["reverse"] else 1]:
            rests = [(each, each.shape[1:]) for each in inputs[fixed + kept :]]
            own = [
                self.reshaped(self.sliced(x, [step, *[0] * len(rest)], [step + 1, *rest]), rest) for x, rest in rests
            ]
            results = self.run(settings["jaxpr"], [*inputs[:fixed], *carry, *own])
            carry = results[:kept]
            outputs[step] = [self.by_row(self.reshaped(y, (1, *y.shape))) for y in results[kept:]]
        columns = zip(*(outputs[step] for step in sorted(outputs)), strict=True)
        stacked = [self.node("Concat", (len(own), *own[0].shape[1:]), *own, axis=1) for own in columns]
        return [*carry, *stacked]


def _scan_counts(settings: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are its carry. JAX 0.11 tells that in another way."""
    if "num_consts" in settings:
        return settings["num_consts"], settings["num_carry"]
    constants, carry, _ = settings["ft_in"].unpack()
    return len(constants), len(carry)


def _constant_value(value: Any) -> Any:
    """A random key has no NumPy form. Recurrent cells ask for one, and then make zeros."""
    return value if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key) else np.asarray(value)


def _graph_type(dtype: Any) -> Any:
    return np.dtype({"b": np.bool_, "i": np.int64, "u": np.int64}.get(np.dtype(dtype).kind, np.float32))
