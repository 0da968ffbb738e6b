"""What can make a measured figure no result. Each check says so in a notice."""

import math
from collections.abc import Sequence
from dataclasses import replace

from aloha_env.benchmark.evaluation.results import Evaluation
from aloha_env.benchmark.evaluation.statistics import mean_estimate
from aloha_env.errors import notice
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.simulation import settling_slots

_MOST_SHORTFALL = 0.01
_POWER_BUYS = 7.0  # a share x more power shortens no queue that we know by over e^(7x)


def tell_of_starved_users(result: Evaluation, name: str) -> None:
    if result.starved_share:
        notice(
            f"Under {name}, {100 * result.starved_share:.3g}% of the users were starved: they got nothing through in "
            f"their run of {result.plan.slots:,} slots. Fair throughput counts each of them as one packet. That floor "
            "decides the figure of those runs, which would otherwise be 0."
        )


def with_shortfall(result: Evaluation, parts: Sequence[Totals]) -> Evaluation:
    """`parts` are the totals of the runs' stretches."""
    objective = objective_of(result.scenario)
    shortfall = mean_estimate(objective.shortfall(parts))
    result = replace(result, shortfall=max(shortfall.value, 0.0))
    if not result.settled or shortfall.low <= _MOST_SHORTFALL:
        return result
    enough = round(4 * result.plan.slots * shortfall.value / _MOST_SHORTFALL)
    notice(
        f"Runs of {result.plan.slots:,} slots are too short: a user delivers so few packets that the {objective.label} "
        f"comes out about {shortfall.value:.0%} too low. Try {enough:,} slots."
    )
    return replace(result, settled=False)


def checked_ratio(result: Evaluation) -> Evaluation:
    """A family's ratio is withheld if it is below 1 by more than chance, or reaches 1 with starved users."""
    ratio = result.ratio
    if ratio is None or ratio.value > 1:
        return result
    if result.starved_share:
        cause = "the floor of one packet for starved users"
    elif 2 * ratio.high - ratio.value < 1 - 1e-9:
        cause = "an optimum that does not hold in such short runs"
    else:
        return result
    notice(f"The ratio came out at {ratio.value:.3g}, where 1 is perfect. It rests on {cause}, and is no result.")
    return replace(result, contradicts_bound=True)


def checked_against(result: Evaluation, bound: float) -> Evaluation:
    """A figure that passes its bound beyond sampling error is no result. A warm-up gets the blame only if short."""
    objective = objective_of(result.scenario)
    if objective.metric == "mean_queue":  # whose bound assumes the power budget, and has a field of its own
        bound = max(float(bound), result.lower_bound)
        result = replace(result, lower_bound=bound)
        is_far = _queue_is_far_below(result, bound)
    else:
        result = replace(result, limit=float(bound))
        is_far = _figure_is_far_from(result, bound)
    if result.contradicts_bound or not (result.settled and result.below_bound and is_far):
        return result
    side = "below" if objective.is_a_cost else "above"
    finding = f"The {objective.label} of {result.objective.value:.4g} is {side} the bound of {bound:.4g}"
    needed = settling_slots(result.scenario)
    if result.plan.warmup < needed:
        notice(f"{finding}, after a short warm-up. So it had not settled: try a warm-up of {needed:,}.")
        return replace(result, settled=False)
    cause = "our bound is wrong for this network, or the network settles far more slowly than usual"
    cause = "the floor for starved users has lifted it" if result.starved_share else cause
    notice(f"{finding}, although no drift was seen. So {cause}. Quote neither figure.")
    return replace(result, contradicts_bound=True)


def _figure_is_far_from(result: Evaluation, bound: float) -> bool:
    figure = result.objective
    rounding = 2 * result.scenario.num_users / result.plan.slots * bound  # a run ends within a round of turns
    return abs(figure.value - bound) > figure.high - figure.low + rounding


def _queue_is_far_below(result: Evaluation, bound: float) -> bool:
    queue = result.mean_queue
    overspent = result.mean_power.value / result.scenario.power_budget - 1
    bought = math.exp(_POWER_BUYS * min(max(overspent, 0.0), 1.0))
    return (queue.value + 2 * (queue.high - queue.value)) * bought < bound
