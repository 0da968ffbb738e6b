"""A protocol's functions, frozen and compiled so that they fail where Numba would depart from Python."""

import operator
import re
from collections import namedtuple
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core import compiler, ir, types
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.core.untyped_passes import IRProcessing
from numba.extending import overload

from aloha_env.agents.interface import PolicyError
from aloha_env.agents.protocols import decisions
from aloha_env.agents.protocols.decisions import Broadcast, Setup, Slot
from aloha_env.loops.closed_loop import PolicyState, decider
from aloha_env.support.arrays import Array, FloatArray, frozen
from aloha_env.support.code import fingerprint, frozen_copy, functions_behind, names_in
from aloha_env.support.compiled import generated_kernel, inlined, source_fingerprint

_OPTIONS = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": True}
_INDEX_FIELDS = frozenset({"user", "users"})


def jitted(function: FunctionType) -> Any:
    """With checks on its indices, divisions and powers, and with all the helpers that it calls compiled likewise."""
    checking = numba.njit(boundscheck=True, error_model="python", pipeline_class=_Compiler, **_OPTIONS)
    return frozen_copy(function, checking)


def _is_no_int64(base: Any, exponent: Any) -> bool:
    """Whether a power of whole numbers is a fraction, or too large for 64 bits."""
    return abs(base) > 1 and (exponent < 0 or float(abs(base)) ** exponent >= 2.0**63)


def _never(base: Any, exponent: Any) -> bool:
    return False


@overload(_is_no_int64)
def _is_no_int64_compiled(base: Any, exponent: Any) -> Callable[[Any, Any], bool]:
    are_whole = isinstance(base, types.Integer) and isinstance(exponent, types.Integer)
    return _is_no_int64 if are_whole else _never


def _power_check(place: ir.Loc) -> Any:
    message = (
        f"The protocol takes a power of whole numbers that is a fraction, or too large for 64 bits ({place.filename}, "
        f"line {place.line}). Compiled code would get it wrong. Make the base real, as in 2.0 ** -k."
    )

    def check(base: Any, exponent: Any) -> None:
        if _is_no_int64(base, exponent):
            raise PolicyError(message)

    return numba.njit(check, **_OPTIONS)


@register_pass(mutates_CFG=True, analysis_only=False)
class _CheckPowers(FunctionPass):
    """Puts a call of `_power_check` before each `**`."""

    _name = "aloha_env_check_powers"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            block.body = [each for statement in block.body for each in (*_checks(statement, block.scope), statement)]
        return True


def _checks(statement: Any, scope: Any) -> list[Any]:
    power = getattr(statement, "value", None)
    is_binary = isinstance(power, ir.Expr) and power.op in ("binop", "inplace_binop")
    if power is None or not is_binary or power.fn not in (operator.pow, operator.ipow):
        return []
    place = statement.loc
    function = scope.make_temp(place)
    unused = scope.make_temp(place)
    return [
        ir.Assign(ir.Global("check_power", _power_check(place), place), function, place),
        ir.Assign(ir.Expr.call(function, [power.lhs, power.rhs], (), place), unused, place),
    ]


class _Compiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_CheckPowers, IRProcessing)
        passes.finalize()
        return [passes]


def not_compiled(error: Exception, rule: FunctionType) -> PolicyError:
    """Numba's report, which goes from the innermost cause outwards, as one sentence with the user's line."""
    text = re.sub(r"\x1b\[\d+m", "", str(error))
    places = re.findall(r'(?:File "|During: .* at )(.+?)(?:", line | \()(\d+)', text)
    ours = re.compile(r"site-packages[/\\]numba|aloha_env[/\\]|^unknown location")
    users_places = [place for place in places if not ours.search(place[0])]
    file, line = users_places[0] if users_places else (rule.__code__.co_filename, rule.__code__.co_firstlineno)
    noise = r"$|Failed in |>>>|No implementation|There are|- Of which|Overload|With arg|Rejected|\w+Error: Failed"
    cause = next(each for each in map(str.strip, text.splitlines()) if not re.match(noise, each))
    if cause.startswith("No match"):
        cause = "there is no " + re.findall(r">>> (.*)", text)[-1]
    return PolicyError(
        f"Numba cannot compile the protocol ({file}, line {line}): {cause.rstrip('.:')}. A protocol may use "
        "numbers, NumPy arrays, loops and plain functions of its own, and may write only to its memory."
    )


def _never_listen(broadcast: Broadcast, common: FloatArray, settings: Any) -> None:
    pass


def _first_band(slot: Slot, memory: FloatArray, settings: Any) -> int:
    return 0


@dataclass(frozen=True, eq=False)
class ProtocolCode:
    rule: Any
    listen: Any
    setting_types: Mapping[str, type]
    band: Any = None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ProtocolCode, (self.rule, self.listen, self.setting_types, self.band)

    def frozen(self) -> "ProtocolCode":
        """A copy that keeps what its functions refer to now, however late it is compiled."""
        rule, listen, band = (each and frozen_copy(each) for each in (self.rule, self.listen, self.band))
        return ProtocolCode(rule, listen, self.setting_types, band)

    @property
    def functions(self) -> tuple[Any, Any, Any]:
        """The rule, the listener and the choice of band, with stand-ins for those that it lacks."""
        return self.rule, self.listen or _never_listen, self.band or _first_band

    @property
    def is_built_in(self) -> bool:
        return str(self.rule.__module__).startswith("aloha_env.")

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.rule, self.listen, dict(self.setting_types), self.band)

    @cached_property
    def reads_an_index(self) -> bool:
        """Whether it asks for a user's index or for their number, also in a helper.

        Other things may have those names too, such as a setting. So Numba types it against views that lack them.
        """
        if not any(names_in(each.__code__) & _INDEX_FIELDS for each in functions_behind(*self.functions)):
            return False
        numbers = np.zeros(1)
        slot = Slot(0, 0, 0, 0, 0, True, True, 0, 0.0, frozen(numbers.copy()), frozen(numbers.copy()))
        views: tuple[Any, ...] = (slot, Broadcast(0, 0, 0, slot.prepared), slot)
        settings = self.named(np.zeros(len(self.setting_types)))
        for function, view in zip(self.functions, views, strict=True):
            known = {name: value for name, value in view._asdict().items() if name not in _INDEX_FIELDS}
            arguments = (namedtuple("View", known)(**known), numbers, settings)
            try:
                jitted(function).compile(tuple(map(numba.typeof, arguments)))
            except (NumbaError, UnsupportedBytecodeError) as error:
                if "attribute 'user" in str(error):
                    return True
        return False

    @cached_property
    def decider(self) -> Any:
        """For a `ClosedLoop`."""
        return decider(self._deciding(), self._key)

    @cached_property
    def decide(self) -> Callable[[Setup, PolicyState, Array], None]:
        """The kernel for one slot's decisions, to call from Python."""
        decide = inlined(self._deciding())
        return generated_kernel(lambda setup, policy_state, users: decide(setup, policy_state, users), self._key or "")

    @cached_property
    def named(self) -> Callable[[FloatArray], Any]:
        """From the settings' values to a named tuple of whole and real numbers."""
        values = "".join(f"{kind.__name__}(values[{i}]), " for i, kind in enumerate(self.setting_types.values()))
        return eval(f"lambda values: Settings({values})", {"Settings": namedtuple("Settings", self.setting_types)})

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Turns Numba's report into an error with the user's line."""
        try:
            yield
        except (NumbaError, UnsupportedBytecodeError) as error:
            raise not_compiled(error, self.rule) from error

    def _deciding(self) -> Any:
        rule, listen, band = map(jitted, self.functions)
        return decisions.deciding(rule, listen, band, inlined(self.named))

    @property
    def _key(self) -> str | None:
        """Only the built-in protocols are cached on disk. A user's would leave a file behind with each edit."""
        return self.fingerprint[:12] + source_fingerprint(__name__) if self.is_built_in else None
