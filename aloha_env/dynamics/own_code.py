"""A user's own objective or traffic. The slot calls its code by address, so nothing of ours is compiled again."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core.ccallback import CFunc
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.core.types.misc import RawPointer
from numba.extending import intrinsic

from aloha_env.dynamics.state import KIND, RECORD, USER
from aloha_env.errors import AlohaError
from aloha_env.objectives import add_objective
from aloha_env.objectives.base import Objective
from aloha_env.scenarios.traffic import Traffic, add_traffic
from aloha_env.support.code import frozen_copy
from aloha_env.support.compiled import kernel

_C = TypeVar("_C", bound=type)
_KEPT: list[CFunc] = []  # an address holds only while its code lives


def register(own: _C) -> _C:
    """Make a subclass of `Objective` or of `Traffic` known by its `name`. It also works as a decorator."""
    if isinstance(own, type) and issubclass(own, Objective):
        costs_address(cast(Any, own))
        add_objective(own)
    elif isinstance(own, type) and issubclass(own, Traffic):
        traffic_addresses(cast(Any, own))
        add_traffic(own)
    else:
        raise AlohaError(f"register takes a subclass of Objective or of Traffic, not {own!r}.")
    return own


@cache
def costs_address(objective: type[Objective]) -> int:
    set_costs = _compiled(objective.set_costs)

    def call(users: RawPointer, records: RawPointer, count: float) -> float:
        set_costs(numba.carray(users, int(count), USER), numba.carray(records, int(count), RECORD))
        return 0.0

    return _address(call, objective, "set_costs(users, states)")


@cache
def traffic_addresses(model: type[Traffic]) -> tuple[int, int]:
    start, advance = _compiled(model.start), _compiled(model.advance)

    def call_start(kind: RawPointer, _: RawPointer, draw: float) -> float:
        given = numba.carray(kind, 1, KIND)[0].traffic_parameters
        return start((given[0], given[1], given[2]), draw)

    def call_advance(kind: RawPointer, user: RawPointer, draw: float) -> float:
        given = numba.carray(kind, 1, KIND)[0].traffic_parameters
        own = numba.carray(user, 1, USER)[0]
        own.traffic_state, chance = advance((given[0], given[1], given[2]), own.traffic_state, draw)
        return chance if 0 <= chance <= 1 + 1e-9 else math.nan

    first = _address(call_start, model, "start(parameters, draw)")
    return first, _address(call_advance, model, "advance(parameters, state, draw)")


def _compiled(function: Any) -> Any:
    return frozen_copy(function, numba.njit(boundscheck=True))


def _address(call: Callable[..., float], owner: type, method: str) -> int:
    """Of a C function that gives NaN where `call` fails."""
    inner = numba.njit(call)

    def guarded(first: RawPointer, second: RawPointer, number: float) -> float:
        try:
            return inner(first, second, number)
        except Exception:
            return math.nan

    try:
        _KEPT.append(numba.cfunc("float64(voidptr, voidptr, float64)")(guarded))
    except (NumbaError, UnsupportedBytecodeError, TypeError, KeyError) as error:
        text = f"There is no field {error}." if isinstance(error, KeyError) else str(error)
        cause = next(line for line in text.splitlines() if line.strip() and "Failed in" not in line)
        raise AlohaError(
            f"Numba cannot compile {owner.__name__}.{method}: {cause.strip()} Make it a static method that uses only "
            "numbers and its arguments."
        ) from error
    return cast(int, _KEPT[-1].address)


@intrinsic
def _call_at(typing: Any, address: Any, first: Any, second: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [argument.type for argument in arguments[1:]])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return numba.float64(address, first, second, numba.float64), generate


@kernel
def call_own_code(address: int, first: object, second: object, number: float) -> float:
    """`first` and `second` are records, which compiled code passes by their addresses."""
    result = _call_at(address, first, second, number)
    if math.isnan(result):
        raise AlohaError("A registered class failed: it raised an error, or gave a probability outside 0 to 1.")
    return float(result)
