"""Tune a policy's power by simulation until each user spends its budget, and keep the results for built-in ones."""

import inspect
import math
from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from aloha_env.agents.interface import labels, made_for
from aloha_env.agents.policy_files import policy_from_bytes, policy_to_bytes
from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.python.policy import playable
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, CalibrationWarning, check_calibrate, notice, positive_number
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.policies.budget.diagnosis import missed_budget, poor_delivery
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_task, scenario_key
from aloha_env.simulation import AnyPolicy, measure, pace
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray, IntArray
from aloha_env.support.cache import cached

_P = TypeVar("_P", bound=AnyPolicy)

_KNOB_RANGE = 12.0  # in powers of e
_TARGET_ERROR = 0.001
POWER_TOLERANCE = 0.01  # the share by which an evaluation lets a user pass the budget
_THROTTLE_STEPS = 12
_Arguments = ParamSpec("_Arguments")


def _allowance(policy: AnyPolicy, scenario: Scenario, effort: float) -> tuple[int, float]:
    """The number of runs, and the most slots for each. A batched policy costs per call, so it gets many runs."""
    plans = {"compiled": (16, 1.2e9), "batched": (max(640 // scenario.num_users, 16), 1e8), "one by one": (8, 1.2e7)}
    runs, user_slots = plans[pace(policy, scenario)]
    return runs, positive_number("effort", effort) * user_slots / (runs * scenario.num_users)


def calibrated(
    build: Callable[[FloatArray], _P],
    scenario: Scenario,
    effort: float = 1.0,
    groups: IntArray | None = None,
    tolerance: float = 0.1,
    errors_below: float = 0.0,
) -> _P:
    """The policy from `build(knobs)` whose users spend the budget in the scenario's own system.

    There is one knob for each kind of user, or for each value in `groups`, which is (K,) and splits kinds further.
    A knob starts at 1, and more means more power. A first search runs on the accelerated scenario, where it is
    cheap, and also measures each knob's effect. Newton steps on the true scenario follow. They aim at a standard
    error of 0.1%, within a cap on work that `effort` multiplies. The seeds are calibration's own. Missing the
    budget by more than `tolerance` gets a notice. Where a group's power stays uncertain, it ends so many
    standard `errors_below` the most that counts as feasible.
    """
    groups = scenario.kind_of_user if groups is None else groups
    try:
        inspect.signature(build).bind(groups)
    except (TypeError, ValueError) as fault:
        raise AlohaError(
            "calibrated takes a function from knobs to a policy. For a policy itself, use scale_to_budget."
        ) from fault
    count = groups.max() + 1
    fast = scenario.accelerated()
    with progress.task("Calibrating power", 4) as advance:
        runs, most_slots = _allowance(build(np.ones(count)), scenario, effort)
        slots = int(min(max(20 * fast.warmup_slots, 100_000), most_slots / 8)) + 1

        def roughly(log_knobs: FloatArray) -> FloatArray:
            excess = _overspending(build(np.exp(log_knobs)), fast, groups, runs, slots, 0)[0]
            advance(0.25)
            return excess

        log_knobs, slopes = _search(roughly, count)
        slots = int(min(4 * scenario.warmup_slots, most_slots / 4)) + 1
        for attempt in range(1, 6):
            advance(1.5 / attempt**2)
            excess, error, totals = _overspending(build(np.exp(log_knobs)), scenario, groups, runs, slots, attempt)
            stuck = (log_knobs >= _KNOB_RANGE) & (excess < 0)
            excess = np.where(stuck, 0.0, excess)
            error = np.where(stuck, 0.0, error)
            log_knobs = _stepped(log_knobs, excess / slopes)
            wanted = int(min(slots * (error.max() / _TARGET_ERROR) ** 2, most_slots))
            if wanted <= 1.5 * slots and (np.abs(excess) < 0.02 + 3 * error).all():
                break
            slots = max(slots, wanted)
    if finding := poor_delivery(scenario, totals) or missed_budget(scenario, totals, groups, tolerance):
        notice(f"The policy {finding}", CalibrationWarning)
    margin = np.maximum(errors_below * error - POWER_TOLERANCE, 0)
    return build(np.exp(_stepped(log_knobs, margin / slopes)))


def throttled(
    build: Callable[[FloatArray], _P], scenario: Scenario, effort: float = 1.0, groups: IntArray | None = None
) -> _P:
    """For fixed packets: `build(shares)` with the largest shares of slots, up to 1, that keep the budget.

    Spending bends at each channel state, and users affect each other. So this takes shrinking steps by the sign of the
    excess, as a bisection would, but can still undo an early one. A line through the last few then gives the answer.
    """
    groups = scenario.kind_of_user if groups is None else groups
    shares = np.ones(groups.max() + 1)
    with progress.task("Calibrating power", _THROTTLE_STEPS) as advance:
        runs, most_slots = _allowance(build(shares), scenario, effort)
        tried = []
        for step in range(_THROTTLE_STEPS):
            slots = int(most_slots / 8 * 0.7 ** (_THROTTLE_STEPS - step)) + 100
            excess, error, _ = _overspending(build(shares), scenario, groups, runs, slots, step)
            if step == 0 and (excess + 4 * error < 0).all():
                return build(shares)
            tried.append((shares, excess, np.full(len(shares), slots)))
            shares = np.clip(shares - np.sign(excess + error) * 0.35 * 0.62**step, 1e-6, 1.0)
            advance(1)
    return build(_crossing(np.array(tried), aim=-error))


def _crossing(trials: FloatArray, aim: FloatArray) -> FloatArray:
    """For each group, the share at which the excess is `aim`: from the mean of the last three trials.

    `trials` is (steps, 3, groups): the shares, their excess, and the slots that were played. Near a bend the last four
    and the last six give different slopes, and the one that spends less is taken.
    """
    shares, excess, slots = trials.transpose(1, 0, 2)

    def mean(values: FloatArray, last: int) -> FloatArray:
        return np.average(values[-last:], axis=0, weights=slots[-last:])

    def correction(last: int) -> FloatArray:
        spread = shares - mean(shares, last)
        slope = np.maximum(mean(spread * excess, last) / np.maximum(mean(spread**2, last), 1e-12), 0.5)
        return np.clip((mean(excess, 3) - aim) / slope, -0.02, 0.02)

    return np.clip(mean(shares, 3) - np.maximum(correction(4), correction(6)), 1e-6, 1.0)


def _stepped(log_knobs: FloatArray, correction: FloatArray, longest: float = 1.0) -> FloatArray:
    return np.clip(log_knobs - np.clip(correction, -longest, longest), -_KNOB_RANGE, _KNOB_RANGE)


def _search(overspending: Callable[[FloatArray], FloatArray], count: int) -> tuple[FloatArray, FloatArray]:
    """Secant steps on common random numbers, one for each knob at once. Returns the knobs and their slopes."""
    log_knobs: FloatArray = np.zeros(count)
    slopes: FloatArray = np.ones(count)
    excess = overspending(log_knobs)
    for _ in range(16):
        following = _stepped(log_knobs, excess / slopes, longest=2.0)
        moved = following - log_knobs
        if np.abs(moved).max() < 0.01:
            break
        before = excess
        excess = overspending(following)
        log_knobs = following
        telling = np.abs(moved) > max(0.03, 0.3 * np.abs(moved).max())
        slopes = np.where(telling, np.clip((excess - before) / np.where(telling, moved, 1.0), 0.1, 10.0), slopes)
    return log_knobs, slopes


def _overspending(
    policy: AnyPolicy, scenario: Scenario, groups: IntArray, runs: int, slots: int, attempt: int
) -> tuple[FloatArray, FloatArray, Totals]:
    """For each group of users, log(mean power / budget) and its standard error; and the totals behind them."""
    warmup = min(scenario.warmup_slots, 4 * slots)
    (totals,) = measure(policy, scenario, runs, derive_seed("calibration", attempt), warmup, slots)
    share = np.stack([totals.mean(totals.energy, groups == group) for group in range(groups.max() + 1)], axis=1)
    share /= slots * scenario.power_budget
    mean = np.maximum(share.mean(axis=0), 1e-3)
    excess = np.log(mean)
    error = share.std(axis=0, ddof=1) / (mean * math.sqrt(runs))
    kinds = scenario.kind_of_user[np.unique(groups, return_index=True)[1]]
    for kind in np.flatnonzero(np.bincount(kinds) > 1):
        # Equal users who differ by no more than noise are steered together, which is far more exact.
        own = kinds == kind
        if ((excess[own] - excess[own].mean()) ** 2).sum() < chdtri(own.sum() - 1, 0.001) * (error[own] ** 2).mean():
            excess[own] = np.log(mean[own].mean())
    # In the actual system a user without traffic spends nothing, whatever its knob.
    idle = [not scenario.kinds[kind].has_traffic and scenario.system == "actual" for kind in kinds]
    unlimited = [scenario.kinds[kind].legacy is not None for kind in kinds]
    return np.select([unlimited, idle], [-1.0, 0.0], excess), np.where(unlimited, 0.0, error), totals


def to_budget(
    controlled: Callable[[Scenario, PowerControl], _P], scenario: Scenario, effort: float, behaviour: IntArray
) -> _P:
    """`controlled(scenario, control)` on budget, with a knob for each behaviour and kind of user."""
    groups = labels(scenario.kind_of_user, behaviour)
    ones = np.ones(scenario.num_users)
    if not scenario.has_fixed_packets:
        # A learned policy may spend in rare, long bursts. The error that a low effort adds gets no margin.
        errors_below = 3 * min(positive_number("effort", effort), 1) ** 0.5

        def build(knobs: FloatArray) -> _P:
            return controlled(scenario, PowerControl(knobs[groups]))

        return calibrated(build, scenario, effort, groups, 0.03, errors_below)

    def excess(policy: AnyPolicy) -> tuple[FloatArray, FloatArray, Totals]:
        runs, most_slots = _allowance(policy, scenario, effort)
        return _overspending(policy, scenario, groups, runs, int(most_slots / 32) + 100, _THROTTLE_STEPS)

    policy = controlled(scenario, PowerControl(ones))
    if (excess(policy)[0] > 0).any():  # more power than delivers buys nothing, so an unspent budget is left alone
        policy = throttled(
            lambda shares: controlled(scenario, PowerControl(ones, shares[groups])), scenario, effort, groups
        )
        if finding := missed_budget(scenario, excess(policy)[2], groups, 0.03):
            notice(f"The policy {finding}", CalibrationWarning)
    return policy


class PowerPenalty(NamedTuple):
    slope: float
    """By how much the loss falls when the logarithm of the power rises by 1."""
    pull: float = 0.0
    """Of the square, which keeps a search near the budget."""

    def of(self, excess: Any, least: Any = -np.inf) -> Any:
        """`excess` is the logarithm of the power over the budget. Unspent power is credited down to `least`."""
        counted = np.maximum(excess, least)
        return self.slope * counted + self.pull * counted**2


def room_to_gain(scenario: Scenario, totals: Totals) -> float:
    """A factor on the penalty: power buys little where buffers are nearly full."""
    ceiling = objective_of(scenario).worst_figure(scenario.buffer_size) + 1
    return float(1 - totals.queue.mean() / totals.slots / ceiling)


def water_filling(level: ArrayLike, gains: FloatArray, peak_power: float) -> FloatArray:
    """The power that tops 1/H up to a water level, in units of the noise power. Arguments broadcast."""
    return np.minimum(np.maximum(np.asarray(level) - 1.0 / gains, 0.0), peak_power)


def scale_to_budget(policy: Any, scenario: ScenarioLike | None = None, effort: float = 1.0) -> Any:
    """The same policy with its powers multiplied so that every user spends the budget, found by simulation.

    `policy` is a table, a network, a scheduler or a Python factory. `scenario` defaults to the one that it was made
    for, and may have another number of users, load or budget. Users who act differently get their own factors. With
    fixed packets a policy within the budget is left alone, and one above it gives up its costliest attempts.
    `effort` scales the simulation. A budget that is missed by over 3% gets a notice.
    """
    target = load_task((made_for(policy) or DEFAULT_SCENARIO) if scenario is None else scenario)
    ready = playable(policy).ready_for(target, effort=effort)
    return to_budget(ready.fitted, target, effort, ready.knob_groups(target))


def remembered(build: Callable[_Arguments, TablePolicy]) -> Callable[_Arguments, TablePolicy]:
    """Keep the results on disk. The first argument of `build` is `scenario`, and the others are plain values."""

    @wraps(build)
    def look_up(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> TablePolicy:
        call = signature(build).bind(*args, **kwargs)
        call.apply_defaults()
        check_calibrate(call.arguments.get("calibrate"))
        scenario = call.arguments["scenario"] = load_task(call.arguments["scenario"])
        key = (build.__name__, scenario_key(scenario), call.args[1:])
        return cached(key, lambda: cast(Any, build)(*call.args), policy_to_bytes, cast(Any, policy_from_bytes))

    return look_up
