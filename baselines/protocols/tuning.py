"""Make a protocol an honest opponent: search its settings for the scenario, and put it on the budget."""

import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aloha_env.agents.protocols.compiled import CompiledProtocol
from aloha_env.baselines.protocols.ranges import Space
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import CalibrationWarning
from aloha_env.policies.budget.calibration import calibrated, throttled
from aloha_env.policies.budget.penalty import PowerPenalty, room_to_gain
from aloha_env.policies.budget.water_filling import water_filling
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import scenario_key
from aloha_env.simulation import measure, settling_slots
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray
from aloha_env.support.cache import cached
from aloha_env.support.threads import thread_count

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
        with progress.task(f"Tuning {self.name}", _ROUNDS + 1) as advance, warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)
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
        with progress.task(f"Searching {self.name}", generations) as advance, warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)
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
        slots = max(user_slots / (len(rivals) * scenario.num_users), settling_slots(scenario) / 4)
        slots = int(self.effort * slots)
        penalty = PowerPenalty(2.0 if scenario.has_fixed_packets else 0.4)
        warmup = min(settling_slots(scenario), slots)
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
