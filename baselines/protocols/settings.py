"""The values that a protocol's settings may take."""

import itertools
import keyword
import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from aloha_env.baselines.protocols.ranges import Between
from aloha_env.errors import AlohaError, real_number, unknown
from aloha_env.support import limits

Settings = Mapping[str, float]
Grid = Mapping[str, float | Sequence[float] | Between]
Options = Mapping[str, Between | Sequence[float]]
_MOST_COMBINATIONS = 2000
_MOST_RANGES = 100


def options_of(grid: Grid, chosen: Grid, name: str) -> Options:
    """What a caller has `chosen` takes the place of the protocol's own. It is negative only if those can be."""
    for key in chosen.keys() - grid.keys():
        raise unknown(f"{name} setting", key, grid)
    options: dict[str, Between | Sequence[float]] = {}
    for key, given in {**grid, **chosen}.items():
        values = _listed(given)
        limits.require("values of one setting", len(values), _MOST_COMBINATIONS, "List fewer values.")
        if not _is_field_name(key) or not len(values):
            raise AlohaError(f"The setting {key!r} needs a name that can follow `settings.`, and at least one value.")
        if any(isinstance(value, Between) for value in values):
            raise AlohaError(f"The setting {key} has a range inside a list. Give it one range, or a list of numbers.")
        lowest = min(0, *_listed(grid[key])) if key in chosen else -np.inf
        checked = list(dict.fromkeys(_checked(key, value, lowest) for value in values))
        options[key] = given if isinstance(given, Between) else checked
    ranges = sum(isinstance(each, Between) for each in options.values())
    limits.require("ranges of one protocol", ranges, _MOST_RANGES, "Fix some of them.")
    return options


def combinations(options: Options) -> list[dict[str, float]]:
    """Of settings without a range."""
    lists = [_listed(each) for each in options.values()]
    fix = "List fewer values, or give ranges with between(low, high)."
    limits.require("combinations of settings", math.prod(map(len, lists)), _MOST_COMBINATIONS, fix)
    return [dict(zip(options, values, strict=True)) for values in itertools.product(*lists)]


def are_whole(values: Between | Sequence[float]) -> bool:
    return all(type(value) is int for value in _listed(values))


def _listed(given: Any) -> Any:
    if isinstance(given, Between):
        return [given.low, given.high]
    return given if isinstance(given, Sequence | np.ndarray) else [given]


def _is_field_name(key: object) -> bool:
    return isinstance(key, str) and key.isidentifier() and not key.startswith("_") and not keyword.iskeyword(key)


def _checked(key: str, value: Any, lowest: float) -> float:
    number = real_number(key, value, lowest)
    return int(number) if isinstance(value, Integral) else number
