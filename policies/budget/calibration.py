"""Tune a policy's power by simulation, until each user spends its budget."""

import inspect
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.special import chdtri

from aloha_env.agents.power_control import PowerControl
from aloha_env.agents.sharing import labels
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, CalibrationWarning, notice, positive_number
from aloha_env.objectives.totals import Totals
from aloha_env.policies.budget.diagnosis import missed_budget, poor_delivery
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation import AnyPolicy, measure, pace, settling_slots
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray, IntArray

_P = TypeVar("_P", bound=AnyPolicy)

_KNOB_RANGE = 12.0  # in powers of e
_TARGET_ERROR = 0.001
_EXCUSED = 0.01  # the share by which an evaluation lets a user pass the budget
_THROTTLE_STEPS = 12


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

        def overspending(
            log_knobs: FloatArray, where: Scenario, slots: int, attempt: int
        ) -> tuple[FloatArray, FloatArray, Totals]:
            return _overspending(build(np.exp(log_knobs)), where, groups, runs, slots, attempt)

        slots = int(min(max(20 * settling_slots(fast), 100_000), most_slots / 8)) + 1

        def roughly(log_knobs: FloatArray) -> FloatArray:
            excess = overspending(log_knobs, fast, slots, 0)[0]
            advance(0.25)
            return excess

        log_knobs, slopes = _search(roughly, count)
        slots = int(min(4 * settling_slots(scenario), most_slots / 4)) + 1
        for attempt in range(1, 6):
            advance(1.5 / attempt**2)
            excess, error, totals = overspending(log_knobs, scenario, slots, attempt)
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
    margin = np.maximum(errors_below * error - _EXCUSED, 0)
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
    warmup = min(settling_slots(scenario), 4 * slots)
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


def scaled_to_budget(policy: TablePolicy, effort: float = 1.0) -> TablePolicy:
    """The name of `scale_to_budget` in 0.1.0."""
    return to_budget(policy.fitted, policy.scenario, effort, policy.behaviour)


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
