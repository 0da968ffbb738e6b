"""Whether a user's own transforms make observations or actions from something that changes.

A state may act only after thousands of slots, so no trial would show it. This reads the transforms' code instead.
"""

import dis
import pickle
import random
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from aloha_env.envs.base import FIXED, Networks
from aloha_env.support.code import is_namespace, plain_function
from aloha_env.wrappers.base import Transform

_REPLAYED = ("observations", "actions")
_HOOKS = (*_REPLAYED, "restart", "rewards", "more_infos", "state", "over_stretches", "infos_of_stretches")
_CONSTANT_IN_AN_EPISODE = (*FIXED, "max_cycles", "num_envs", "num_users", "possible_agents", "present", "unwrapped")
_CHANGING_METHODS = frozenset(
    {"add", "append", "appendleft", "clear", "discard", "extend", "fill", "insert", "pop", "popleft", "put", "remove"}
    | {"rotate", "setdefault", "sort", "update"}
)
_VARIABLES = ("ATTR", "METHOD", "GLOBAL", "DEREF")  # how the instructions end that name one
_STREAMS = (Iterator, np.random.Generator, np.random.RandomState, random.Random)


class _Names(NamedTuple):
    read: set[str]
    written: set[str]


def _is_a_change(instruction: dis.Instruction) -> bool:
    return instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and instruction.argval in _CHANGING_METHODS


def _names_of(code: CodeType) -> _Names:
    """`self.used[k] = 1` and `self.log.append(k)` write too, to the last variable that starts where they start."""
    names = _Names(set(), set())
    last_at: dict[tuple[Any, Any], str] = {}
    for instruction in dis.get_instructions(code):
        verb, _, kind = instruction.opname.partition("_")
        place = instruction.positions or dis.Positions()
        start = (place.lineno, place.col_offset)
        writes = verb in ("STORE", "DELETE")
        changes_in_place = kind in ("SUBSCR", "SLICE") if writes else _is_a_change(instruction)
        if changes_in_place and start in last_at:
            names.written.add(last_at[start])
        if kind in _VARIABLES and (writes or verb == "LOAD"):
            (names.written if writes else names.read).add(instruction.argval)
            last_at[start] = instruction.argval
    for inner in (constant for constant in code.co_consts if isinstance(constant, CodeType)):
        for own, more in zip(names, _names_of(inner), strict=True):
            own |= more
    return names


class _Variable(NamedTuple):
    owner: int
    """The id of the object, the module's globals or the closure's cell that holds it."""
    name: str


class _Reach:
    """All variables that some methods of a transform can get at, through helpers and objects at any depth."""

    def __init__(self, transform: Transform, methods: Sequence[str]) -> None:
        self.values: dict[_Variable, Any] = {}
        """Of those that are read."""
        self.written: set[_Variable] = set()
        self.reads_the_environment = False
        self._owners: list[Any] = [transform]
        self._functions: list[FunctionType] = []
        self._names = _Names(set(methods), set())
        known = None
        while known != (known := (len(self._owners), len(self._functions))):
            for owner in self._owners:
                self._look_at(owner)

    def _look_at(self, owner: Any) -> None:
        if isinstance(owner, Networks):
            read = self._names.read.intersection(dir(owner))
            self.reads_the_environment |= bool(read.difference(_CONSTANT_IN_AN_EPISODE, _HOOKS))
            return
        holder = id(vars(owner)) if isinstance(owner, ModuleType) else id(owner)
        self.written |= {_Variable(holder, name) for name in self._names.written}
        for name in sorted(self._names.read):
            for kind in type(owner).__mro__:
                self._follow(vars(kind).get(name))
            with suppress(Exception):  # it has none, or a property failed
                self._read(_Variable(holder, name), getattr(owner, name))

    def _read(self, variable: _Variable, value: Any) -> None:
        self.values[variable] = value
        self._follow(value)

    def _follow(self, value: Any) -> None:
        if isinstance(value, MethodType):
            self._follow(value.__func__)
            self._follow(value.__self__)
        elif isinstance(value, property):
            self._follow(value.fget)
        elif isinstance(value, partial):
            self._follow([value.func, *value.args, *value.keywords.values()])
        elif isinstance(value, list | tuple):
            for item in value:
                self._follow(item)
        elif function := plain_function(value):
            self._enter(function)
        elif _is_an_owner(value) and not any(value is owner for owner in self._owners):
            self._owners.append(value)
            self._follow(type(value).__call__)

    def _enter(self, function: FunctionType) -> None:
        if function in self._functions or str(function.__module__).startswith("aloha_env."):
            return
        self._functions.append(function)
        names = _names_of(function.__code__)
        self._names.read.update(names.read)
        self._names.written.update(names.written)
        for name in (names.read | names.written) & function.__globals__.keys():
            self._meet(_Variable(id(function.__globals__), name), function.__globals__[name], names)
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it has no value yet
                self._meet(_Variable(id(cell), name), cell.cell_contents, names)

    def _meet(self, variable: _Variable, value: Any, names: _Names) -> None:
        if variable.name in names.read:
            self._read(variable, value)
        if variable.name in names.written and not isinstance(value, ModuleType):  # np.add is no change to np
            self.written.add(variable)


def _is_an_owner(value: Any) -> bool:
    """Whether it is a user's own object, class or module, or the environment."""
    if isinstance(value, Networks | Transform):
        return True
    is_ours = str(getattr(value, "__module__", None) or getattr(value, "__name__", "")).startswith("aloha_env")
    is_callable_object = callable(value) and plain_function(type(value).__call__) is not None
    return not is_ours and (is_callable_object or is_namespace(value))


def changing_input(transforms: Sequence[Transform]) -> str | None:
    """In words, something that the transforms' observations or actions read, and that a step or a reset may change."""
    written = {variable for transform in transforms for variable in _Reach(transform, _HOOKS).written}
    for transform in transforms:
        reach = _Reach(transform, _REPLAYED)
        if reach.reads_the_environment:
            return f"{type(transform).__name__} reads the state of the environment"
        for variable, value in reach.values.items():
            if variable in written or isinstance(value, _STREAMS):
                return f"{type(transform).__name__} reads `{variable.name}`, which changes"
    return None


def inputs_of(transforms: Sequence[Transform]) -> list[bytes]:
    """The data that their observations and actions read now. It shows a change that is made under another name."""
    found = []
    for transform in transforms:
        for _, value in sorted(_Reach(transform, _REPLAYED).values.items(), key=lambda item: item[0].name):
            if isinstance(value, np.ndarray | list | dict | set | int | float):
                with suppress(Exception):  # it holds something that cannot be pickled
                    found.append(pickle.dumps(value))
    return found
