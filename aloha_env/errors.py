"""Errors and notices about a user's input, and the small checks that raise them."""

import difflib
import math
import numbers
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, cast


class AlohaError(ValueError):
    """Bad input. The message names the cause and the fix."""


class NotApplicableError(AlohaError):
    """A policy is not defined for the scenario."""


class MissingExtraError(ImportError):
    """A feature needs packages that are not installed."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(f'{feature} needs the `{extra}` extra. In the checkout, run: pip install ".[{extra}]"')


class AlohaWarning(UserWarning):
    """The work went on, but there is something to know about its result."""


class CalibrationWarning(AlohaWarning):
    """A notice from calibration about the policy that it returns."""


class StarvationWarning(AlohaWarning):
    """A notice that names the users whom a policy leaves with nothing."""


def notice(message: str, category: type[AlohaWarning] = AlohaWarning) -> None:
    warnings.warn(message, category, stacklevel=3)


def unknown(what: str, name: object, choices: Iterable[str]) -> AlohaError:
    """The error for a name that is not among `choices`, with the closest one as a hint."""
    known = list(choices)
    close = difflib.get_close_matches(str(name).lower(), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(known if len(known) <= 20 else [*known[:3], "...", known[-1]])
    return AlohaError(f"Unknown {what} {name!r}.{hint} Choose from: {listed}.")


def does_not_apply(what: str, scenario: Any, reason: str) -> NotApplicableError:
    return NotApplicableError(f"{what} does not apply to {scenario.name}: {reason}.")


def choose(what: str, name: object, choices: Collection[str]) -> str:
    """The one of the lower-case `choices` that `name` spells, in any letter case."""
    if isinstance(name, str) and name.strip().lower() in choices:
        return name.strip().lower()
    raise unknown(what, name, choices)


def registered(what: str, name: object, choices: Collection[str]) -> str:
    """As `choose`, for things of which users can add their own."""
    try:
        return choose(what, name, choices)
    except AlohaError as error:
        raise AlohaError(f"{error} One of your own must be registered first, with aloha_env.register.") from None


def own_name(own: type, built_in: Iterable[Any]) -> str:
    """The name of a class that a user registers."""
    name = getattr(own, "name", None)
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_-]*", name) or name in (b.name for b in built_in):
        raise AlohaError(f'{own.__name__} needs a `name` of its own in lower case, such as "mine", not {name!r}.')
    return name


def validated(model: Any, values: object, what: str) -> Any:
    """A Pydantic model of these values, or an error with the first problem."""
    try:
        return model.model_validate(values)
    except ValueError as error:
        problem = cast(Any, error).errors()[0]
        raise AlohaError(f"{what} {'.'.join(map(str, problem['loc']))}: {problem['msg']}.") from error


@contextmanager
def errors_in(place: object) -> Iterator[None]:
    """Start the message of any bad input in this block with its place."""
    try:
        yield
    except AlohaError as error:
        raise AlohaError(f"{place}: {error}") from error


def check_calibrate(calibrate: object) -> None:
    """A function that makes a policy looks like a policy, which takes a user's index in this place."""
    if isinstance(calibrate, numbers.Integral) and not isinstance(calibrate, bool):
        notice(
            f"The second argument is calibrate, so {calibrate} is taken as {bool(calibrate)}, and you get a policy for "
            "all users. For their agents, call aloha_env.benchmark.agents_for(name, env)."
        )


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise AlohaError(f"{name} must be a whole number of at least {low}, not {value!r}.")
    if high is not None and int(value) > high:
        raise AlohaError(f"{name} is {int(value):,}, above the limit of {high:,}. Use a smaller value.")
    return int(value)


def real_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) < math.inf:
        raise AlohaError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise AlohaError(f"{name} must be {span}, not {value!r}.")
    return float(value)


def positive_number(name: str, value: object, high: float = math.inf) -> float:
    if real_number(name, value) <= 0:
        raise AlohaError(f"{name} must be above 0, not {value!r}.")
    return real_number(name, value, 0, high)
