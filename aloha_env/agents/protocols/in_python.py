"""A protocol's decisions in plain Python, which can tell the line behind an answer or a failure."""

import dis
import random
import sys
from collections.abc import Callable
from types import CodeType, FrameType, ModuleType
from typing import Any

import numpy as np

from aloha_env.agents.interface import PolicyError, blamed_on_policy
from aloha_env.agents.protocols.code import ProtocolCode
from aloha_env.agents.protocols.decisions import InvalidAnswerError, InvalidBandError, Setup, deciding
from aloha_env.loops.closed_loop import PolicyState
from aloha_env.support.arrays import Array, FloatArray
from aloha_env.support.code import functions_behind


def _with_python_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy's own scalars would divide by zero and overflow where Python's do not."""

    def call(view: Any, memory: FloatArray, settings: Any) -> Any:
        values = (value.item() if isinstance(value, np.generic) else value for value in view)
        return function(type(view)(*values), memory, settings)

    return call


def decide_in_python(
    code: ProtocolCode, setup: Setup, policy_state: PolicyState, users: Array, faults: Any = "ignore"
) -> None:
    """`faults` is what NumPy does about a division by zero."""
    rule, listen, band = map(_with_python_numbers, code.functions)
    with np.errstate(all="ignore", divide=faults, invalid=faults):
        deciding(rule, listen, band, code.named)(setup, policy_state, users)


def _place(code: CodeType, line: int | None) -> str:
    return f"{code.co_filename}, line {line}"


class Lines:
    """While it is entered, it notes where the protocol's functions return, and where they write to `memory`."""

    def __init__(self, code: ProtocolCode, memory: FloatArray) -> None:
        self._followed = {each.__code__ for each in functions_behind(*code.functions)}
        self._memory = memory
        self._last_memory = memory.copy()
        self._running = ""
        self._returns: dict[CodeType, str] = {}
        self.writes: dict[int, str] = {}
        """By the index of the number that was changed."""

    def return_of(self, function: Any) -> str:
        code = function.__code__
        return self._returns.get(code) or _place(code, code.co_firstlineno)

    def __enter__(self) -> "Lines":
        self._debugger = sys.gettrace()
        sys.settrace(self._note)
        return self

    def __exit__(self, *error: object) -> None:
        sys.settrace(self._debugger)

    def _note(self, frame: FrameType, event: str, argument: Any) -> Any:
        if frame.f_code not in self._followed:
            return None
        changed = np.flatnonzero(self._memory.view(np.int64) != self._last_memory.view(np.int64))
        self.writes |= dict.fromkeys(changed.tolist(), self._running)
        self._last_memory[changed] = self._memory[changed]
        self._running = _place(frame.f_code, frame.f_lineno)
        if event == "return" and frame.f_back is not None:
            self._returns[frame.f_code] = self._running
            self._running = _place(frame.f_back.f_code, frame.f_back.f_lineno)
        return self._note


def explain(code: ProtocolCode, setup: Setup, policy_state: PolicyState, users: Array, failure: Exception) -> None:
    """Compiled code fails without a traceback. So decide the failing slot again, and raise an error with the line."""
    doing = f"deciding slot {policy_state.now[0]}"
    with blamed_on_policy(doing), Lines(code, np.zeros(0)) as lines:
        try:
            decide_in_python(
                code, setup, policy_state, users, "raise" if isinstance(failure, ZeroDivisionError) else "ignore"
            )
        except (InvalidAnswerError, InvalidBandError) as error:
            function = code.band if isinstance(error, InvalidBandError) else code.rule
            raise PolicyError(f"The policy failed while {doing} ({lines.return_of(function)}). {error}") from None
    place = unseeded_line(code) or lines.return_of(code.rule)
    raise PolicyError(
        f"The compiled protocol failed while {doing}, where your function does not ({place}): {failure}. {advice(code)}"
    ) from failure


def advice(code: ProtocolCode) -> str:
    """What most likely makes the compiled code differ from the function."""
    if unseeded_line(code):
        return "That line draws numbers that no seed fixes. Use slot.random."
    return "In compiled code whole numbers have 64 bits, and `~` of a truth value means `not`. Write it another way."


def unseeded_line(code: ProtocolCode) -> str | None:
    """Where it first uses the global generator of Python or of NumPy."""
    for function in functions_behind(*code.functions):
        value: Any = None
        for instruction in dis.get_instructions(function):
            if instruction.opname == "LOAD_GLOBAL":
                value = function.__globals__.get(instruction.argval)
            elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, ModuleType):
                value = getattr(value, instruction.argval, None)
            else:
                value = None
            if isinstance(getattr(value, "__self__", None), random.Random | np.random.RandomState):
                return _place(function.__code__, instruction.positions and instruction.positions.lineno)
    return None
