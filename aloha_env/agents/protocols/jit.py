"""Compile a user's function so that it fails where Numba would quietly depart from Python."""

import operator
import re
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from numba.core import compiler, ir, types
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import IRProcessing
from numba.extending import overload

from aloha_env.agents.interface import PolicyError
from aloha_env.support.code import frozen_copy

_OPTIONS = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": True}


def jitted(function: FunctionType) -> Any:
    """With checks on its indices, divisions and powers, and with all the helpers that it calls compiled likewise."""
    return frozen_copy(
        function, numba.njit(boundscheck=True, error_model="python", pipeline_class=_Compiler, **_OPTIONS)
    )


def _is_no_int64(base: Any, exponent: Any) -> bool:
    """Whether a power of whole numbers is a fraction, or too large for 64 bits."""
    are_whole = isinstance(base, int) and isinstance(exponent, int)
    return are_whole and _leaves_int64(base, exponent)


def _leaves_int64(base: Any, exponent: Any) -> bool:
    return abs(base) > 1 and (exponent < 0 or float(abs(base)) ** exponent >= 2.0**63)


@overload(_is_no_int64)
def _is_no_int64_compiled(base: Any, exponent: Any) -> Callable[[Any, Any], bool]:
    are_whole = isinstance(base, types.Integer) and isinstance(exponent, types.Integer)
    return _leaves_int64 if are_whole else _never


def _never(base: Any, exponent: Any) -> bool:
    return False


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
