"""An actor as an ONNX graph, which runs on onnxruntime without torch."""

import importlib.util
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from aloha_env.errors import AlohaError, MissingExtraError
from aloha_env.support.arrays import Array

_ELEMENT_TYPES = {1: np.float32, 6: np.int32, 7: np.int64, 11: np.float64}


def require_onnx(*more: str) -> None:
    if not all(map(importlib.util.find_spec, ("onnx", "onnxruntime", *more))):
        raise MissingExtraError("A network as an ONNX graph", "onnx")


class Graph:
    """Takes (rows, features), and (rows, state) if it has a state. The bytes are treated as untrusted."""

    def __init__(self, data: bytes) -> None:
        require_onnx()
        from aloha_env.agents.actors import graph_checks

        self._model = graph_checks.parsed(data)
        self.data: bytes = self._model.SerializeToString()
        self._calls: dict[tuple[int, ...], Callable[..., list[Array]]] = {}

    def __reduce__(self) -> tuple[Callable[[bytes], "Graph"], tuple[bytes]]:
        return _unpickled, (self.data,)

    def for_rows(self, rows: int, *widths: int) -> Callable[..., list[Array]]:
        """A function of inputs of exactly this size. It uses the calling thread alone, so results repeat."""
        if (rows, *widths) not in self._calls:
            self._calls[rows, *widths] = self._compiled(rows, list(widths))
        return self._calls[rows, *widths]

    def rounds_alike(self, pieces: list[int], widths: list[int]) -> bool:
        """Whether random rows give the same bits in one call as in calls of these sizes."""
        random = np.random.default_rng(0)
        inputs = [random.random((sum(pieces), width), np.float32) for width in widths]
        split = zip(*(np.split(array, np.cumsum(pieces)[:-1]) for array in inputs), strict=True)
        try:
            whole = self.for_rows(sum(pieces), *widths)(*inputs)
            parts = [self.for_rows(rows, *widths)(*own) for rows, own in zip(pieces, split, strict=True)]
        except AlohaError:  # it may take only the features that can occur
            return False
        joined = [np.concatenate(outputs) for outputs in zip(*parts, strict=True)]
        return all(first.tobytes() == second.tobytes() for first, second in zip(whole, joined, strict=True))

    def _compiled(self, rows: int, widths: list[int]) -> Callable[..., list[Array]]:
        import onnxruntime

        from aloha_env.agents.actors import graph_checks

        data, shapes = graph_checks.sized(self._model, rows, widths)
        if shapes[1:] != [(rows, width) for width in widths[1:]]:
            raise AlohaError(f"The graph returns a state of shape {shapes[1]}, not {(rows, widths[1])}.")
        types = {each.name: _ELEMENT_TYPES.get(each.type.tensor_type.elem_type) for each in self._model.graph.input}
        if None in types.values():
            raise AlohaError("The graph's inputs must be 32- or 64-bit numbers.")
        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        try:
            session = onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
        except Exception as error:
            raise AlohaError(f"onnxruntime refuses the graph: {error}") from error

        def call(*inputs: Array) -> list[Array]:
            feed = {name: array.astype(types[name], copy=False) for name, array in zip(types, inputs, strict=True)}
            try:
                return session.run(None, feed)
            except Exception as error:
                raise AlohaError(f"The graph failed: {error}") from error

        return call

    def __call__(self, features: Array, *state: Array) -> Any:
        results = self.for_rows(len(features), *(array.shape[1] for array in (features, *state)))(features, *state)
        return tuple(results) if state else results[0]


@lru_cache(maxsize=16)
def _unpickled(data: bytes) -> Graph:
    """A worker gets the same graph again and again, and should check and compile it once."""
    return Graph(data)
