"""Settings that are ranges. All of a protocol's settings then form one space, which CMA-ES searches."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from aloha_env.errors import AlohaError, real_number
from aloha_env.support.arrays import FloatArray

_WIDE = 10  # a range over this factor is searched by its logarithm
_DIGITS = 3


@dataclass(frozen=True)
class Between:
    low: float
    high: float
    is_whole: bool

    def at(self, place: float) -> float:
        """`place` runs from 0 to 1."""
        low, high = (self.low - 0.5, self.high + 0.5) if self.is_whole else (self.low, self.high)
        is_wide = low > 0 and high >= _WIDE * low
        value = low * (high / low) ** place if is_wide else low + (high - low) * place
        digits = _DIGITS - 1 - math.floor(math.log10(value if is_wide else high - low))
        return min(max(round(value) if self.is_whole else round(value, digits), self.low), self.high)


def between(low: float, high: float) -> Between:
    """A setting that is tuned over this range, ends included. Without tuning it is the middle.

    Two integers give integers, except that `between(0, 1)` gives any probability. A range of positive numbers that
    spans a factor of ten is searched by its logarithm.
    """
    ends = [real_number(f"The {name} end of a range", end, -1e15, 1e15) for name, end in (("low", low), ("high", high))]
    if ends[0] >= ends[1]:
        raise AlohaError(f"between({low}, {high}) needs the low end first. For one value, give that number alone.")
    is_whole = isinstance(low, Integral) and isinstance(high, Integral) and ends != [0, 1]
    return Between(int(low), int(high), True) if is_whole else Between(ends[0], ends[1], False)


@dataclass(frozen=True)
class Space:
    """A point has a coordinate from 0 to 1 for each setting with several values. A list's lie in rising order."""

    options: Mapping[str, Between | Sequence[float]]

    @property
    def free(self) -> list[str]:
        return [key for key, own in self.options.items() if isinstance(own, Between) or len(own) > 1]

    @property
    def start(self) -> FloatArray:
        """The middle of each range, and the first of each list."""
        options = [self.options[key] for key in self.free]
        return np.array([0.5 if isinstance(o, Between) else (sorted(o).index(o[0]) + 0.5) / len(o) for o in options])

    def settings(self, point: FloatArray) -> dict[str, float]:
        places = dict(zip(self.free, point.clip(0, 1).tolist(), strict=True))
        return {key: _value(own, places.get(key, 0.0)) for key, own in self.options.items()}

    def samples(self) -> list[dict[str, float]]:
        """The start and both ends. Between them they show each setting's type."""
        start = self.start
        return [self.settings(point) for point in (start, np.zeros_like(start), np.ones_like(start))]


def _value(options: Between | Sequence[float], place: float) -> float:
    if isinstance(options, Between):
        return options.at(place)
    return sorted(options)[min(int(place * len(options)), len(options) - 1)]
