"""Make a protocol an honest opponent: search the values that its settings may take, and put it on the budget."""

import itertools
import json
import keyword
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from aloha_env.agents.protocols.compiled import CompiledProtocol
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, CalibrationWarning, real_number, unknown
from aloha_env.policies.budget.calibration import PowerPenalty, calibrated, room_to_gain, throttled, water_filling
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import scenario_key
from aloha_env.simulation import measure
from aloha_env.support import limits, progress
from aloha_env.support.arrays import FloatArray
from aloha_env.support.cache import cached
from aloha_env.support.workers import thread_count

_WIDE = 10  # a range over this factor is searched by its logarithm
_DIGITS = 3
_USER_SLOTS_PER_ROUND = 6e7
_ROUNDS = 3
_FAMILY_EFFORT = 2
# For ranges.
_GENERATIONS_PER_SETTING = 6
_FEWEST_GENERATIONS = 15
_POPULATION = 24
_FIRST_SPREAD = 0.25
_USER_SLOTS_PER_GENERATION = 6e7
_GROWTH = 6  # of that, from the first generation to the last
_UNSOUND = 1e6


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


def textbook_powers(scenario: Scenario, knobs: FloatArray) -> list[FloatArray]:
    """By kind of user: the least that delivers a fixed packet, or else water-filling to a level that `knobs` scale."""
    if scenario.has_fixed_packets:
        return [scenario.delivering_power(kind) for kind in scenario.kinds]
    level = scenario.num_users * scenario.power_budget
    gains = [kind.channel.gains for kind in scenario.kinds]
    return [water_filling(k * (level + 1 / g[-1]), g, scenario.peak_power) for g, k in zip(gains, knobs, strict=True)]


class Tuning(NamedTuple):
    """What a search finds. The last two are by kind of user, as in `CompiledProtocol`."""

    settings: Mapping[str, float]
    power: list[list[float]]
    share: list[float]


@dataclass(frozen=True)
class Search:
    name: str
    build: Callable[[Mapping[str, float]], CompiledProtocol]
    """From settings to the protocol at textbook powers."""
    scenario: Scenario
    effort: float

    def remembered(self, candidates: Callable[[], Sequence[Mapping[str, float]]], about: str) -> Tuning:
        """That of `best`, perhaps from an earlier process. `about` tells all that it depends on, but the scenario."""

        def search() -> Tuning:
            found = self.best(candidates())
            return Tuning(found.settings, [each.tolist() for each in found.power], found.share.tolist())

        key = (about, scenario_key(self.scenario))
        return cached(key, search, lambda found: json.dumps(found).encode(), lambda data: Tuning(*json.loads(data)))

    def protocol_of(self, tuning: Tuning) -> CompiledProtocol:
        power = [np.array(each) for each in tuning.power]
        return replace(self.build(tuning.settings), power=power, share=np.array(tuning.share))

    def best(self, candidates: Sequence[Mapping[str, float]]) -> CompiledProtocol:
        """Each round keeps the best third, and plays them for longer."""
        rivals = [self.build(each) for each in candidates]
        rivals[0].simulator(self.scenario, 1, 0, 1).compile()  # here, and not in every thread
        with (
            progress.task(f"Tuning {self.name}", _ROUNDS + 1) as advance,
            warnings.catch_warnings(action="ignore", category=CalibrationWarning),
        ):
            if len(rivals) > 1:
                start = self._on_budget(rivals[0], self.effort / 4)
                rivals = [replace(each, power=start.power, share=start.share) for each in rivals]
            for round_ in range(_ROUNDS):
                losses = self._losses(rivals, derive_seed("protocol tuning", round_), _USER_SLOTS_PER_ROUND)
                order = np.argsort(losses, kind="stable")
                rivals = [rivals[index] for index in order[: math.ceil(len(order) / 3)]]
                advance(1)
        return self._on_budget(self.build(rivals[0].settings), self.effort)

    def evolved(self, space: Space, is_sound: Callable[[Mapping[str, float]], bool]) -> list[dict[str, float]]:
        """Candidates for `best`: where CMA-ES has moved its centre towards the end of a search, and the start."""
        from cmaes import CMA  # which takes most of a second

        size = max(len(space.free), 2)  # the library's least
        generations = max(round(_GENERATIONS_PER_SETTING * size * min(self.effort, 1.0) ** 0.5), _FEWEST_GENERATIONS)
        centre = np.resize(space.start, size)
        optimiser = CMA(centre, _FIRST_SPREAD, seed=0, population_size=_POPULATION)
        first = self.build(space.settings(space.start))
        first.simulator(self.scenario, 1, 0, 1).compile()
        centres = []
        with (
            progress.task(f"Searching {self.name}", generations) as advance,
            warnings.catch_warnings(action="ignore", category=CalibrationWarning),
        ):
            first = self._on_budget(first, self.effort / 4)
            for generation in range(generations):
                points = np.array([optimiser.ask() for _ in range(_POPULATION)])
                tried = [space.settings(point[: len(space.free)]) for point in points]
                rivals = [replace(self.build(each), power=first.power, share=first.share) for each in tried]
                seed = derive_seed("protocol search", generation)
                work = _USER_SLOTS_PER_GENERATION * _GROWTH ** (generation / generations - 1)
                losses = np.array(self._losses(rivals, seed, work))
                losses += np.square(points - points.clip(0, 1)).sum(axis=1)
                losses += _UNSOUND * np.logical_not([is_sound(each) for each in tried])
                optimiser.tell(list(zip(points, losses.tolist(), strict=True)))
                centres.append(optimiser.mean[: len(space.free)].copy())
                advance(1)
        last = np.array(centres[-math.ceil(generations / 4) :])
        points = np.array([last.mean(axis=0), *last[:: -math.ceil(len(last) / 4)], space.start])
        found = [space.settings(point) for point in points]
        return [each for each in found if is_sound(each)] or found

    def _on_budget(self, textbook: CompiledProtocol, effort: float) -> CompiledProtocol:
        scenario = self.scenario
        if not scenario.has_fixed_packets:
            return calibrated(
                lambda knobs: replace(textbook, power=textbook_powers(scenario, knobs)), scenario, effort / 4
            )
        if scenario.budget_can_bind:
            return throttled(lambda shares: replace(textbook, share=shares), scenario, effort / 2)
        return textbook

    def _losses(self, rivals: Sequence[CompiledProtocol], seed: int, user_slots: float) -> list[float]:
        """On one seed, which is never evaluation's. Where power binds, the loss is corrected for the power used."""
        if len(rivals) == 1:
            return [0.0]
        scenario = self.scenario.accelerated()
        slots = max(user_slots / (len(rivals) * scenario.num_users), scenario.warmup_slots / 4)
        slots = int(self.effort * slots)
        penalty = PowerPenalty(2.0 if scenario.has_fixed_packets else 0.4)
        warmup = min(scenario.warmup_slots, slots)
        runs, length = scenario.split_into_runs(_FAMILY_EFFORT, slots, fewest_draws=8)
        if scenario.is_known:  # one long run will do where there is one network
            runs = 1
            length = slots + 100

        def loss(protocol: CompiledProtocol) -> float:
            (totals,) = measure(protocol, scenario, runs, seed, warmup, length, threads=1)
            power = totals.mean(totals.energy, scenario.agents).mean() / totals.slots
            excess = math.log(power / scenario.power_budget + 1e-9)
            binds = not scenario.has_fixed_packets or protocol.share.min() < 1
            return scenario.loss(totals) + room_to_gain(scenario, totals) * penalty.of(excess, -0.5 if binds else 0.0)

        with ThreadPoolExecutor(thread_count()) as pool:
            return list(pool.map(loss, rivals))
