"""What a function refers to: a copy of it that later edits cannot reach, and a hash of it."""

import builtins
import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from aloha_env.support.arrays import frozen

_LIBRARIES = frozenset({"numpy", "numba", "scipy", *sys.stdlib_module_names})


def names_in(code: CodeType) -> frozenset[str]:
    """The globals and attributes that it names, also in its inner functions."""
    inner = [names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return frozenset(code.co_names).union(*inner)


def _globals_of(function: FunctionType) -> dict[str, Any]:
    names = sorted(names_in(function.__code__) & function.__globals__.keys())
    return {name: function.__globals__[name] for name in names}


def _closure_of(function: FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            found[name] = cell.cell_contents
    return found


def _from_a_library(module_name: object) -> bool:
    return str(module_name).partition(".")[0] in _LIBRARIES


def plain_function(value: Any) -> FunctionType | None:
    """The Python function behind a helper, with or without `numba.njit`. None for a library's, and all else."""
    if type(value).__module__.startswith("numba."):
        value = getattr(value, "py_func", value)
    return value if isinstance(value, FunctionType) and not _from_a_library(value.__module__) else None


def is_namespace(value: Any) -> bool:
    """Whether it is a module, class or object whose attributes a user may edit, as in `config.limit`."""
    if isinstance(value, ModuleType):
        return not _from_a_library(value.__name__)
    if isinstance(value, type):
        is_a_value_type = issubclass(value, tuple | Enum | BaseException)
        is_compiled = type(value).__module__.startswith("numba.")
        return not (is_a_value_type or is_compiled or _from_a_library(value.__module__))
    is_a_value = isinstance(value, tuple | Enum | int | float | str | np.ndarray)
    return hasattr(value, "__dict__") and not is_a_value and not callable(value)


def _attributes(namespace: Any, names: frozenset[str]) -> dict[str, Any]:
    found = {}
    for name in sorted(names.intersection(dir(namespace))):
        with suppress(Exception):  # a property can raise anything
            found[name] = getattr(namespace, name)
    return found


def functions_behind(*roots: FunctionType) -> list[FunctionType]:
    """These functions, and the helpers that they call at any depth."""
    found: list[FunctionType] = []

    def note(copy: FunctionType) -> FunctionType:
        found.append(copy)
        return copy

    for root in roots:
        frozen_copy(root, note)
    return found


def frozen_copy(root: FunctionType, decorate: Callable[[FunctionType], Any] = lambda function: function) -> Any:
    """A copy that holds its own copy of each global, attribute, array and helper that the function names.

    A helper under `numba.njit` becomes a plain one. Then `decorate` is applied to it, and to every other function.
    """
    copies: dict[Any, Any] = {}

    def copy_function(function: FunctionType) -> Any:
        code = function.__code__
        names = names_in(function.__code__)
        own_globals = {"__name__": function.__module__, "__builtins__": builtins}
        cells = {name: CellType() for name in code.co_freevars}
        defaults = copy(function.__defaults__, names)
        plain = FunctionType(code, own_globals, function.__name__, defaults, tuple(cells.values()))
        plain.__kwdefaults__ = function.__kwdefaults__
        copies[function] = decorate(plain)  # before its helpers, which may call it in turn
        own_globals.update({name: copy(value, names) for name, value in _globals_of(function).items()})
        for name, value in _closure_of(function).items():
            cells[name].cell_contents = copy(value, names)
        return copies[function]

    def copy_namespace(namespace: Any, names: frozenset[str]) -> ModuleType:
        """As a module, which is the one kind of namespace that Numba reads."""
        module = copies[id(namespace), names] = ModuleType(f"<{getattr(namespace, '__name__', 'object')}>")
        vars(module).update({name: copy(value, names) for name, value in _attributes(namespace, names).items()})
        return module

    def copy(value: Any, names: frozenset[str]) -> Any:
        if function := plain_function(value):
            return copies.get(function) or copy_function(function)
        if isinstance(value, np.ndarray):
            return frozen(value.copy())
        if isinstance(value, tuple):
            return getattr(type(value), "_make", tuple)(copy(item, names) for item in value)
        if is_namespace(value):
            return copies.get((id(value), names)) or copy_namespace(value, names)
        return value

    return copy_function(root)


def fingerprint(*parts: Any) -> str:
    """A hash of what functions do: their code, and the helpers and values that it names. It needs no source file."""
    digest = hashlib.sha256()
    for piece in _pieces(parts, frozenset(), {}):
        digest.update(piece)
    return digest.hexdigest()


def class_fingerprint(*classes: type) -> str:
    """Of all that they and their bases define."""
    members = [item for own in classes for base in own.__mro__[:-1] for item in sorted(vars(base).items())]
    return fingerprint([getattr(value, "__func__", value) for name, value in members if not name.startswith("_")])


def _pieces(value: Any, names: frozenset[str], seen: dict[Any, Any]) -> Iterator[bytes]:
    """`names` are those of the function that refers to the value. `seen` ends circles."""
    function = plain_function(value)
    key = (id(function or value), None if function else names)
    if key in seen:
        yield b"again"
    elif (parts := _parts(function or value, names)) is not None:
        seen[key] = function or value  # which also keeps its id from being used again
        inner_names = _names_for_parts(function or value, names)
        yield b"("
        for part in parts:
            yield from _pieces(part, inner_names, seen)
        yield b")"
    elif isinstance(value, np.ndarray):
        yield repr((value.shape, value.dtype)).encode() + value.tobytes()
    elif isinstance(value, bytes):
        yield value
    else:
        shown = sorted(map(repr, value)) if isinstance(value, set | frozenset) else value
        yield re.sub(r" at 0x\w+", "", f"{shown!r},").encode()


def _names_for_parts(value: Any, names: frozenset[str]) -> frozenset[str]:
    """A method reads its object's attributes, and a partial function those of its arguments."""
    function = getattr(value, "__func__" if isinstance(value, MethodType) else "func", value)
    return names_in(function.__code__) if isinstance(function, FunctionType) else names


def _parts(value: Any, names: frozenset[str]) -> list[Any] | None:
    """What it is made of, or None for a plain value."""
    if plain_function(value):
        outer = [*_globals_of(value).values(), *_closure_of(value).values()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *outer]
    if isinstance(value, CodeType):
        return [value.co_code, repr(value.co_names), *value.co_consts]
    if isinstance(value, tuple | list) and value:
        return list(value)
    if isinstance(value, dict) and value:
        return [part for item in value.items() for part in item]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, *value.args, value.keywords]
    if callable(value) and plain_function(type(value).__call__):
        return [type(value).__call__, getattr(value, "__dict__", None)]
    if is_namespace(value):
        shown = getattr(value, "__name__", "") if isinstance(value, type | ModuleType) else repr(value)
        return [shown, _attributes(value, names)]
    return None
