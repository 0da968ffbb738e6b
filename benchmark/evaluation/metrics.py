"""What an evaluation reports, from a simulation's totals."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from aloha_env.benchmark.evaluation.statistics import UNDEFINED, Estimate, Runs, jain_estimate
from aloha_env.loops.statistics import DELAY_EDGES
from aloha_env.objectives import objective_of
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array


@dataclass(frozen=True)
class Metrics:
    """Over a set of users. Throughput is in packets a second for each, and power in units of the noise power."""

    mean_queue: Estimate
    delay_seconds: Estimate
    throughput: Estimate
    drop_probability: Estimate
    mean_power: Estimate
    _: KW_ONLY
    delay_p50_seconds: Estimate = UNDEFINED
    delay_p99_seconds: Estimate = UNDEFINED
    age_seconds: Estimate = UNDEFINED
    mean_wait_slots: Estimate = UNDEFINED
    given_up_share: Estimate = UNDEFINED
    """Of the packets that were delivered or given up."""
    lost_share: Estimate = UNDEFINED
    """Of the packets that came: those that were dropped or given up."""
    mbps: Estimate = UNDEFINED
    """Of all these users together."""

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name).to_dict() for name in METRICS}


METRICS = tuple(each.name for each in fields(Metrics))


@dataclass(frozen=True)
class GroupMetrics(Metrics):
    """Of a scenario's group, or of the users who follow one policy of a mix."""

    objective: Estimate
    """The scenario's, over these users alone."""
    num_users: float
    """For a family, the mean over the networks that have any."""
    settings: Mapping[str, float] = field(default_factory=dict)
    """Of a mix's policy, like `tuned_on`."""
    tuned_on: str | None = None

    def to_dict(self) -> dict[str, Any]:
        about = {"num_users": self.num_users, "settings": dict(self.settings), "tuned_on": self.tuned_on}
        return {**super().to_dict(), "objective": self.objective.to_dict(), **about}


def group_metrics(scenario: Scenario, totals: Totals, warmup: int, users: Array, delays: Array) -> GroupMetrics | None:
    """`users` is a (K,) or (runs, K) mask, and `delays` are their histograms. None if under two runs have one."""
    own = totals.among(users)
    has_one = own.present.any(axis=1)
    if has_one.sum() < 2:
        return None
    return GroupMetrics(
        **vars(metrics_of(scenario, own, warmup, np.atleast_2d(users).any(axis=0), delays)),
        objective=Runs.of(scenario, len(has_one)).mean(objective_of(scenario).by_run(own), has_one),
        num_users=float(own.present[has_one].sum(axis=1).mean()),
    )


class AirUse(NamedTuple):
    """What became of the bands' slots. The shares add up to 1."""

    idle_share: Estimate
    success_share: Estimate
    collision_share: Estimate
    attempts_per_delivery: Estimate


def air_use(scenario: Scenario, totals: Totals) -> AirUse:
    """A slot is a success if its one sender is strong enough. A long packet's are if the packet is delivered."""
    slots = totals.slots * scenario.bands
    deliveries = totals.departures.sum(axis=1)
    successes = totals.lone if scenario.is_slotted else np.minimum(totals.delivered_slots.sum(axis=1), totals.busy)
    attempts = totals.airtime if scenario.is_slotted else totals.starts
    runs = Runs.of(scenario, len(deliveries))
    return AirUse(
        idle_share=runs.mean(1 - totals.busy / slots),
        success_share=runs.mean(successes / slots),
        collision_share=runs.mean((totals.busy - successes) / slots),
        attempts_per_delivery=runs.ratio(attempts, deliveries) if deliveries.any() else UNDEFINED,
    )


def metrics_of(scenario: Scenario, totals: Totals, warmup: int, users: Any, delays: Array | None = None) -> Metrics:
    queue, energy, arrivals, drops, departures = (
        totals.mean(sums, users)
        for sums in (totals.queue, totals.energy, totals.arrivals, totals.drops, totals.departures)
    )
    seconds = scenario.slot_seconds
    delays = totals.delays[:, users].sum(axis=1) if delays is None else delays
    # The age of a user who is never heard from only measures the length of the run.
    busy = np.array([kind.has_traffic for kind in scenario.kinds])[scenario.kind_of_user[users]]
    counted = np.arange(scenario.num_users)[users][busy]
    heard_from = totals.departures[:, counted].any(axis=0) | scenario.starts_cold
    runs = Runs.of(scenario, len(queue))
    has_one = totals.present[:, users].any(axis=1)
    wait = totals.wait[:, users].sum(axis=1)
    backlogged = totals.backlogged[:, users].sum(axis=1)
    given_up = totals.given_up[:, users].sum(axis=1)
    return Metrics(
        mean_queue=runs.mean(queue / totals.slots, has_one),
        delay_seconds=runs.ratio(queue * seconds, arrivals - drops),
        throughput=runs.mean(departures / (totals.slots * seconds), has_one),
        drop_probability=runs.ratio(drops, arrivals),
        mean_power=runs.mean(energy / totals.slots, has_one),
        delay_p50_seconds=runs.quantile(delays, DELAY_EDGES, 0.5).at_most(warmup + totals.slots) * seconds,
        delay_p99_seconds=runs.quantile(delays, DELAY_EDGES, 0.99).at_most(warmup + totals.slots) * seconds,
        age_seconds=runs.mean(totals.mean(totals.age, counted) / totals.slots, has_one) * seconds
        if busy.any() and heard_from.all()
        else UNDEFINED,
        mean_wait_slots=runs.mean(wait / np.maximum(backlogged, 1), backlogged > 0),
        given_up_share=runs.ratio(given_up, given_up + totals.departures[:, users].sum(axis=1)),
        lost_share=runs.ratio(drops + totals.mean(totals.given_up, users), arrivals),
        mbps=runs.mean(megabits_a_second(scenario, totals)[:, users].sum(axis=1), has_one),
    )


def megabits_a_second(scenario: Scenario, totals: Totals) -> Array:
    """(runs, K)."""
    return totals.payload * scenario.packet_bits / (1e6 * totals.slots * scenario.slot_seconds)


def fairness_of(scenario: Scenario, totals: Totals) -> Estimate:
    """Jain's index of the users' delivered shares of their arrivals, or of their throughputs if any is saturated."""
    if not scenario.has_fixed_users:  # an index stands for another user in each run, so each network has its own index
        shares = totals.departures / (1 if scenario.has_saturated_users else np.maximum(totals.arrivals, 1))
        indices = totals.mean(shares) ** 2 / np.maximum(totals.mean(shares**2), 1e-300)
        return Runs.of(scenario, len(indices)).mean(indices)
    if scenario.has_saturated_users:
        busy = np.array([user.has_traffic for user in scenario.users])
        return jain_estimate(totals.departures, np.broadcast_to(busy * totals.slots, totals.departures.shape))
    return jain_estimate(totals.departures, totals.arrivals)


def wait_quantile(scenario: Scenario, totals: Totals, warmup: int, share: float) -> Estimate:
    """Over the slots in which a user waits, like the mean wait. A wait of n slots has one each at 1 to n."""
    lengths = totals.waits[:, 0].astype(float)
    widths = np.diff(DELAY_EDGES)
    longer = lengths.sum(axis=1, keepdims=True) - lengths.cumsum(axis=1)
    slots = longer * widths + lengths * (widths + 1) / 2
    slots[:, 0] = 0
    return Runs.of(scenario, len(totals.queue)).quantile(slots, DELAY_EDGES, share).at_most(warmup + totals.slots)


def unserved_share(scenario: Scenario, totals: Totals) -> Estimate:
    """A session that was served only in the warm-up is unserved too."""
    if not totals.long_sessions.any():
        return UNDEFINED
    unserved = np.where(totals.departures > 0, totals.unserved, totals.long_sessions)
    return Runs.of(scenario, len(totals.queue)).ratio(unserved.sum(axis=1), totals.long_sessions.sum(axis=1))
