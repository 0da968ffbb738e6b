"""How this package compiles with Numba, and how one kernel calls another by its address."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, event, types
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, is_jitted, lower_builtin, overload, register_jitable, type_callable
from numba.np.arrayobj import populate_array

from aloha_env.support import progress

_F = TypeVar("_F", bound=Callable[..., Any])

# Compiled code allocates nothing, so it can do without Numba's runtime and its reference counts.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INLINED: set[Callable[..., Any]] = set()
signed: Callable[[Any], int] = cast(Any, np.int64)
"""In compiled code, int() leaves a narrow or unsigned integer as it is."""
unsigned: Callable[[Any], int] = cast(Any, np.uint64)
"""For an index. Compiled code then need not test whether it is negative."""
_ROOM = 4096  # bytes, for the arguments


class _Progress(event.Listener):
    """Shows that one of this package's functions is being compiled."""

    def __init__(self) -> None:
        self._open: list[ExitStack] = []  # Numba compiles under a global lock

    def on_start(self, started: Any) -> None:
        self._open.append(ExitStack())
        if str(started.data["dispatcher"].py_func.__module__).startswith("aloha_env."):
            self._open[-1].enter_context(progress.task("Compiling, on first use only", expected_seconds=5))

    def on_end(self, ended: Any) -> None:
        if self._open:
            self._open.pop().close()


event.register("numba:compile", _Progress())


class _ForgivingCache(FunctionCache):
    """A damaged or unwritable cache only costs time."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """The file's name tells the code. Numba would also hash a closure's pickle, which differs between processes."""
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def kernel(function: _F, **options: Any) -> _F:
    """An entry point from Python, cached on disk where some folder is writable.

    Kernels release the GIL and run on plain threads: Numba's own thread pool aborts after a fork.
    """
    compiled: Any = numba.njit(**{**_OPTIONS, **options})(function)
    with suppress(RuntimeError, OSError):  # there is no such folder
        # Numba watches only the kernel's own file. It names the cache after the function, so put the rest there.
        function.__qualname__ += "_" + source_fingerprint(function.__module__)
        compiled._cache = _ForgivingCache(function)
    return cast(_F, compiled)


def generated_kernel(function: _F, key: str, **options: Any) -> _F:
    """A kernel that is made at run time. `key` tells all that it closes over, and without one it is not cached."""
    function.__qualname__ = f"generated_{key}"
    return kernel(function, **options) if key else cast(_F, numba.njit(**_OPTIONS, **options)(function))


def shared(function: _F) -> _F:
    """A large function that many kernels inline. It has a cache of its own, so it is compiled once for them all."""
    return kernel(function, forceinline=True)


def entry_point(function: Any, *example: Any) -> Callable[..., Any]:
    """A kernel compiled for arguments like these. Nothing checks later ones, which halves a short call's cost."""
    if not is_jitted(function):  # NUMBA_DISABLE_JIT
        return function
    return function.compile(tuple(map(numba.typeof, example)))


def inlined(function: _F) -> _F:
    """A small function that kernels call. Called from Python, it stays Python."""
    _INLINED.add(function)
    return cast(_F, register_jitable(forceinline=True, error_model="numpy", _nrt=False)(function))


def read_only(array: Any) -> Any:
    """A view. In compiled code only its type changes, so it costs nothing."""
    return np.broadcast_to(array, array.shape)


type_callable(read_only)(lambda context: lambda array: array.copy(readonly=True))
lower_builtin(read_only, numba.types.Array)(lambda context, builder, signature, arguments: arguments[0])


class _Records:
    """`records(numbers, record)` is `numbers.view(record)`, for a record of floats and any numbers that follow.

    In compiled code it costs nothing, where Numba's `view` would double the time of a small protocol. It is an
    object, since a function that a protocol calls would be compiled from its source.
    """

    def __call__(self, numbers: Any, record: Any) -> Any:
        return numbers[: len(numbers) - len(numbers) % len(record)].view(record)

    def __reduce__(self) -> str:
        return "records"


records = _Records()


@type_callable(records)
def _type_of_records(context: Any) -> Any:
    def typer(numbers, record):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        is_plain = (numbers.dtype, numbers.ndim, numbers.layout) == (numba.float64, 1, "C")
        return numbers.copy(dtype=record.dtype) if is_plain else None

    return typer


@lower_builtin(records, numba.types.Array, numba.types.DType)
def _lower_records(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    record = signature.return_type.dtype
    source = context.make_array(signature.args[0])(context, builder, arguments[0])
    view = context.make_array(signature.return_type)(context, builder)
    size = source.nitems.type(record.size)
    count = builder.udiv(source.nitems, source.nitems.type(len(record)))
    data = builder.bitcast(source.data, view.data.type)
    populate_array(view, data=data, shape=[count], strides=[size], itemsize=size, meminfo=None)
    return view._getvalue()


def source_fingerprint(module_name: str) -> str:
    """A hash of what a module's kernels can take in: constants, and the source of compiled functions, at any depth."""
    digest = hashlib.sha256(repr(_OPTIONS).encode())
    modules = [sys.modules[module_name]]
    for module in modules:
        digest.update(Path(module.__file__ or "").read_bytes())
        for name, value in vars(module).items():
            if isinstance(value, int | float | np.generic | np.dtype):
                digest.update(f"{name}={value!r}".encode())
            is_compiled = is_jitted(value) or (isinstance(value, FunctionType) and value in _INLINED)
            found = sys.modules[value.__module__] if is_compiled else value
            ours = isinstance(found, ModuleType) and (is_compiled or found.__name__.startswith("aloha_env."))
            if ours and found not in modules and not hasattr(found, "__path__"):
                modules.append(found)
    return digest.hexdigest()[:12]


class Callback(NamedTuple):
    """`function(arguments, index)`, in which `arguments[0]` is what it was bound to."""

    function: Any
    """Its address."""
    arguments: Any


class Binder:
    """Makes callbacks of one kernel. The first arguments fix the types of all later ones, which nothing checks."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._address = 0

    def bind(self, arguments: tuple[Any, ...]) -> Callback:
        """The callback holds only the addresses of the arrays in `arguments`, so keep those while you use it."""
        if not is_jitted(self._function):  # NUMBA_DISABLE_JIT
            return Callback(self._function, [arguments])
        room = np.empty(_ROOM // 8, np.uint64)
        if not self._address:
            signature = (cast(Any, types).CPointer(numba.typeof(arguments)), types.int64)
            self._function.compile(signature)
            self._store = entry_point(_store, arguments, room)
            compiled = self._function.overloads[signature]
            self._address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        self._store(arguments, room)
        return Callback(self._address, room)


def call_back(callback: Callback, index: int) -> None:
    callback.function(callback.arguments, index)


@kernel
def _store(arguments: Any, room: Any) -> None:
    _write(arguments, room)


@intrinsic
def _write(typing: Any, value: Any, room: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        if context.get_abi_sizeof(given[0].type) > _ROOM:
            raise ValueError("The arguments of a callback need more room.")
        place = context.make_array(room)(context, builder, given[1]).data
        builder.store(given[0], builder.bitcast(place, given[0].type.as_pointer()))

    return types.none(value, room), generate


@overload(call_back, jit_options={"forceinline": True, "_nrt": False})
def _compiled_call_back(callback, index):  # type: ignore[no-untyped-def]  # Numba compares the signatures
    return lambda callback, index: _call(callback.function, callback.arguments.ctypes.data, np.int64(index))


@intrinsic
def _call(typing: Any, address: Any, arguments: Any, index: Any) -> Any:
    """As one compiled function calls another, so an exception is passed on."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        kinds = (types.voidptr, types.int64)
        function = builder.inttoptr(given[0], context.call_conv.get_function_type(types.none, kinds).as_pointer())
        values = (builder.inttoptr(given[1], cgutils.voidptr_t), given[2])
        status, _ = context.call_conv.call_function(builder, function, types.none, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)

    return types.none(address, arguments, index), generate
