"""Make a protocol an honest opponent: search its settings for the scenario, and put it on the budget."""

import itertools
import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import CalibrationWarning, positive_number, real_number, unknown
from aloha_env.policies.budget.calibration import calibrated, throttled
from aloha_env.policies.budget.water_filling import water_filling
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import scenario_to_dict
from aloha_env.simulation import measure, settling_slots
from aloha_env.simulation.protocols import CompiledProtocol, Machine
from aloha_env.simulation.totals import badness
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray
from aloha_env.support.cache import cached
from aloha_env.support.threads import thread_count

_USER_SLOTS_PER_ROUND = 6e7
_ROUNDS = 3


def tuned(
    name: str,
    machine: Machine,
    scenario: Scenario,
    calibrate: bool,
    effort: float,
    grid: Mapping[str, Sequence[float]],
    chosen: Mapping[str, float],
    own_size: int,
    common_size: int = 0,
    by_user: Callable[[Mapping[str, float]], FloatArray] | None = None,
    worth_trying: Callable[[Mapping[str, float]], bool] | None = None,
) -> CompiledProtocol:
    """The protocol with the best settings from `grid`, apart from those that the caller has `chosen`.

    The first value of each setting is the textbook's, and is used as it is without `calibrate`. The search leaves
    out settings that are not `worth_trying`, unless none is.
    """
    for key in chosen.keys() - grid.keys():
        raise unknown(f"{name} setting", key, grid)
    options = [[real_number(key, chosen[key], 0)] if key in chosen else [*dict.fromkeys(grid[key])] for key in grid]
    candidates = [dict(zip(grid, values, strict=True)) for values in itertools.product(*options)]
    ones = np.ones(len(scenario.kinds))

    def build(settings: Mapping[str, float], knobs: FloatArray) -> CompiledProtocol:
        if scenario.has_fixed_packets:
            power, share = [scenario.delivering_power(kind) for kind in scenario.kinds], knobs
        else:
            level = scenario.num_users * scenario.power_budget
            gains = [kind.channel.gains for kind in scenario.kinds]
            power = [
                water_filling(knob * (level + 1 / g[-1]), g, scenario.peak_power)
                for g, knob in zip(gains, knobs, strict=True)
            ]
            share = ones
        extra = by_user(settings) if by_user else np.zeros(1)
        return CompiledProtocol(scenario, machine, settings, own_size, common_size, power, share, extra)

    def on_budget(settings: Mapping[str, float], effort: float) -> CompiledProtocol:
        if not scenario.has_fixed_packets:
            return calibrated(lambda knobs: build(settings, knobs), scenario, effort / 4)
        return (
            throttled(lambda knobs: build(settings, knobs), scenario, effort / 2)
            if scenario.budget_can_bind
            else build(settings, ones)
        )

    def search() -> CompiledProtocol:
        best = [*filter(worth_trying, candidates)] or candidates
        with progress.task(f"Tuning {name}", _ROUNDS + 1) as advance, warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)
            start = on_budget(best[0], effort / 4) if len(best) > 1 else build(best[0], ones)
            for round_ in range(_ROUNDS):
                rivals = [replace(build(each, ones), power=start.power, share=start.share) for each in best]
                order = np.argsort(_losses(rivals, effort, round_), kind="stable")
                best = [best[index] for index in order[: math.ceil(len(order) / 3)]]
                advance(1)
        return on_budget(best[0], effort)

    def encode(found: CompiledProtocol) -> bytes:
        return json.dumps([found.settings, [each.tolist() for each in found.power], found.share.tolist()]).encode()

    def decode(stored: bytes) -> CompiledProtocol:
        settings, power, share = json.loads(stored)
        return replace(build(settings, ones), power=list(map(np.array, power)), share=np.array(share))

    if not calibrate:
        return build(candidates[0], ones)
    return cached(
        (name, scenario_to_dict(scenario), positive_number("effort", effort), candidates), search, encode, decode
    )


def _losses(rivals: Sequence[CompiledProtocol], effort: float, round_: int) -> list[float]:
    """On one seed, which is never evaluation's. Where power binds, the loss is corrected for the power used."""
    if len(rivals) == 1:
        return [0.0]
    scenario = rivals[0].scenario.accelerated()
    slots = effort * max(_USER_SLOTS_PER_ROUND / (len(rivals) * scenario.num_users), settling_slots(scenario) / 4)
    warmup = min(settling_slots(scenario), int(slots))
    slope = 0.4 if not scenario.has_fixed_packets else 2.0

    def loss(protocol: Any) -> float:
        (totals,) = measure(
            protocol, scenario, 1, derive_seed("protocol tuning", round_), warmup, int(slots) + 100, threads=1
        )
        excess = math.log(totals.energy.mean() / (totals.slots * scenario.power_budget) + 1e-9)
        binds = not scenario.has_fixed_packets or protocol.share.min() < 1
        room = 1 - totals.queue.mean() / totals.slots / (scenario.buffer_size + 1)
        return badness(scenario, totals) + slope * room * max(excess, -0.5 if binds else 0.0)

    with ThreadPoolExecutor(thread_count()) as pool:
        return list(pool.map(loss, rivals))
