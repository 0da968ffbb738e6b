"""A protocol's decisions in plain Python. They check the compiled code, and tell the line behind a failure."""

import dis
import random
import sys
import time
from collections.abc import Callable
from types import CodeType, FrameType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from aloha_env.agents.interface import PolicyError, blamed_on_policy
from aloha_env.agents.protocols.code import ProtocolCode
from aloha_env.agents.protocols.decisions import InvalidAnswerError, InvalidBandError, Setup, deciding
from aloha_env.dynamics.chances import moves_to_listen
from aloha_env.dynamics.streams import INCREMENT, derive_seed
from aloha_env.loops.closed_loop import PolicyState, Snapshot
from aloha_env.support.arrays import Array, FloatArray
from aloha_env.support.code import functions_behind

_RUNS = 2
_USERS_IN_A_SLOT = 24
_MOST_SECONDS = 0.3
_NUDGES = 12
# The slots to skip before each check. They grow, so that the checks reach to about slot 4,000.
_GAPS = [0] * 120 + list(range(88))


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
    faults = "raise" if isinstance(failure, ZeroDivisionError) else "ignore"
    with blamed_on_policy(doing), Lines(code, np.zeros(0)) as lines:
        try:
            decide_in_python(code, setup, policy_state, users, faults)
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


class _Decision(NamedTuple):
    sends: bool
    band: int
    memory: FloatArray
    """The user's own, and then the common one."""


def rehearse(protocol: Any) -> int:
    """Raise at the first decision that differs, or return how many agreed.

    Each starts from the compiled state, so that rounding cannot add up.
    """
    setup = protocol.setup(protocol.scenario)
    loop = protocol.simulator(protocol.scenario, _RUNS, derive_seed("rehearsal"), threads=1)
    deadline = time.monotonic() + _MOST_SECONDS
    agreed = 0
    for check, gap in enumerate(_GAPS):
        loop.run(gap)
        before = loop.snapshot(check % _RUNS)
        loop.run(1)
        after = loop.snapshot(check % _RUNS)
        agents = np.flatnonzero(before.users["is_agent"] & before.users["present"] & before.users["may_start"])
        for turn in range(min(len(agents), _USERS_IN_A_SLOT)):
            rank = (check // _RUNS * _USERS_IN_A_SLOT + turn) % len(agents)
            _compare(protocol.code, setup, before, after, int(agents[rank]), rank)
            agreed += 1
            if time.monotonic() > deadline:
                return agreed
    return agreed


def _compare(code: ProtocolCode, setup: Setup, before: Snapshot, after: Snapshot, user: int, rank: int) -> None:
    """`rank` is the number of agents who decide before this one."""
    own = setup.own_span(user)
    common = setup.common_span(user)
    listens = bool(setup.members[user].listens)
    alone = setup.alone(user, listens)

    def start() -> Snapshot:
        memory = np.append(before.policy_state.memory[own], (before if listens else after).policy_state.memory[common])
        counter = before.policy_state.counter + INCREMENT * np.array([rank], np.uint64)
        return Snapshot(PolicyState(memory, counter, before.policy_state.now), before.users[[user]])

    def decided(state: Snapshot) -> _Decision:
        with blamed_on_policy(f"deciding slot {before.policy_state.now[0]} in plain Python"):
            decide_in_python(code, alone, *state)
        chosen = state.users[0]
        listens_first = moves_to_listen(chosen, chosen.band, before.users[user].band, setup.senses)
        return _Decision(chosen.threshold == 0 and not listens_first, chosen.band, state.policy_state.memory)

    memory = np.append(after.policy_state.memory[own], after.policy_state.memory[common])
    compiled = _Decision(after.users[user].previous_threshold == 0, after.users[user].band, memory)
    plain = decided(start())
    if _is_same(compiled, plain):
        return
    repeats = not unseeded_line(code) and _is_same(plain, decided(start()))
    if repeats and any(not _is_same(plain, decided(_nudged(start(), trial))) for trial in range(_NUDGES)):
        return  # the function's own answer hangs on the last bit, as in a tie between two sums
    state = start()
    with Lines(code, state.policy_state.memory) as lines:
        decided(state)
    what, place = _difference(code, setup, compiled, plain, lines)
    raise PolicyError(
        f"The compiled protocol does not act as your function does ({unseeded_line(code) or place}). In slot "
        f"{before.policy_state.now[0]} of a trial episode, for user_{user}, {what}. {advice(code)}"
    )


def _nudged(state: Snapshot, seed: int) -> Snapshot:
    """With the fractions in its memory moved by about a rounding error."""
    memory = state.policy_state.memory
    is_fraction = memory != np.round(memory)
    memory *= 1 + 1e-14 * is_fraction * np.random.default_rng(seed).standard_normal(len(memory))
    return state


def _is_same(first: _Decision, second: _Decision) -> bool:
    is_same_action = (first.sends, first.band) == (second.sends, second.band)
    return is_same_action and bool(_agree(first.memory, second.memory).all())


def _agree(compiled: FloatArray, plain: FloatArray) -> Array:
    """Sums may be taken in another order, and 32-bit constants are widened at another point."""
    return np.isclose(compiled, plain, rtol=1e-4, atol=1e-6, equal_nan=True)


def _difference(
    code: ProtocolCode, setup: Setup, compiled: _Decision, plain: _Decision, lines: Lines
) -> tuple[str, str]:
    """In words, and the line that it comes from."""
    for index in np.flatnonzero(~_agree(compiled.memory, plain.memory)).tolist():
        is_own = index < setup.own_size
        name = f"memory[{index}]" if is_own else f"common[{index - setup.own_size}]"
        what = f"{name} is {compiled.memory[index]:.6g} in place of {plain.memory[index]:.6g}"
        return what, lines.writes.get(index) or lines.return_of(code.rule if is_own else code.listen)
    if compiled.sends != plain.sends:
        what = "it sends in place of waiting" if compiled.sends else "it waits in place of sending"
        return what, lines.return_of(code.rule)
    return f"it takes band {compiled.band} in place of {plain.band}", lines.return_of(code.band)
