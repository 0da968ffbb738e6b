"""The yardsticks of a family: for each network, the best figure of a run from a cold start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from aloha_env.dynamics.batches import networks_of
from aloha_env.dynamics.state import Batch
from aloha_env.loops.closed_loop import SILENT, ClosedLoop, PolicyState, play_slots
from aloha_env.loops.statistics import Counters
from aloha_env.objectives import objective_of
from aloha_env.policies.bounds.longest_wait import SCHEDULED, scheduled_totals
from aloha_env.policies.bounds.selection import objective_bound
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import ANY, ONE_SLOT_PACKETS, Support
from aloha_env.support import progress
from aloha_env.support.arrays import Array, FloatArray, frozen
from aloha_env.support.compiled import inlined, kernel

OPTIMUM = "optimum"
SCHEDULER = "yardstick"
_POOLED, _SUM = range(2)
# Arrivals are played, or do not matter.
_FOR_THE_OPTIMUM = ONE_SLOT_PACKETS.plus(traffic=ANY, packet_loss=ANY, retry_limit=ANY, start_spread=ANY)


def yardsticks(family: Scenario, runs: int, seed: int, ends: Sequence[int]) -> FloatArray:
    """(ends, runs): over the first so many slots, for the networks and arrivals that `simulator` has on this seed."""
    return _yardsticks(family, family.draw_code, runs, seed, ends)


@lru_cache(maxsize=32)
def _yardsticks(family: Scenario, draw_code: str, runs: int, seed: int, ends: Sequence[int]) -> FloatArray:
    networks = _ColdStarts(family, runs, seed, ends)
    return frozen(networks.scheduled() if _needs_a_scheduler(family) else objective_of(family).yardstick(networks))


def ratios_to_yardsticks(
    family: Scenario, figures: FloatArray, present: Array, seed: int, ends: tuple[int, ...]
) -> FloatArray:
    """How many times worse a policy's (ends, runs) figures are. `present` tells each run's users."""
    objective = objective_of(family)
    with progress.shown_on(None):
        best = yardsticks(family, len(present), seed, ends)
    least = objective.least_figure(np.array(ends)[:, None], present.sum(axis=1))
    ratios = np.maximum(figures, least) / np.maximum(best, least)
    return ratios if objective.is_a_cost else 1 / ratios


def yardstick_name(family: Scenario) -> str:
    """It is an "optimum" only if no policy can beat it. A packet that is lost on the air leaves that so."""
    if _needs_a_scheduler(family):
        return SCHEDULER
    return OPTIMUM if set(family.device_keys) <= {"packet_loss"} else "optimum of ideal devices"


def _needs_a_scheduler(family: Scenario) -> bool:
    """Otherwise the yardstick is the optimum without losses, retry limits and late starts."""
    return not (family.is_slotted and objective_of(family).has_known_optimum) or "deadline_slots" in family.device_keys


def _with_ideal_devices(network: Scenario) -> Scenario:
    if not network.device_keys:
        return network
    return network.with_users(packet_loss=0.0, retry_limit=None).replace(start_spread=0)


@dataclass(frozen=True)
class _ColdStarts:
    """All that an objective may build its yardstick from."""

    family: Scenario
    runs: int
    seed: int
    ends: Sequence[int]

    def bounds(self) -> FloatArray:
        return self._of_each_network(lambda network: [objective_bound(network)] * len(self.ends))

    def ages_in_turns(self) -> FloatArray:
        return self._of_each_network(lambda network: _taking_turns(network, self.ends))

    def pooled_queues(self) -> FloatArray:
        users = self._of_each_network(lambda network: [network.num_users])
        return _pooled_queues(self.family, self.runs, self.seed, self.ends) / users

    def scheduled(self) -> FloatArray:
        self._networks(SCHEDULED, "The scheduler that is the yardstick")
        totals = scheduled_totals(self.family, self.runs, self.seed, self.ends)
        return np.array([objective_of(self.family).by_run(each) for each in totals])

    def _of_each_network(self, figures: Callable[[Scenario], Any]) -> FloatArray:
        networks = self._networks(_FOR_THE_OPTIMUM, "The optimum from a cold start")
        found = {network: figures(_with_ideal_devices(network)) for network in set(networks)}
        return np.array([found[network] for network in networks], float).T

    def _networks(self, support: Support, wanted_by: str) -> Sequence[Scenario]:
        networks = networks_of(self.family, self.runs, self.seed)
        for network in set(networks):
            support.require(network, wanted_by)
        return networks


def _taking_turns(network: Scenario, ends: Sequence[int]) -> FloatArray:
    """The mean age if each band always serves the oldest user. At any time that leaves `bands` users at each age."""
    served = network.num_users if network.capture_margin else network.bands
    ages = np.minimum(
        1 + np.arange(network.num_users) // served, 1 + np.arange(min(max(ends), network.num_users))[:, None]
    )
    sums = np.pad(ages.mean(axis=1), (0, max(ends) - len(ages)), "edge").cumsum()
    return sums[np.array(ends) - 1] / ends


def _pooled_queues(family: Scenario, runs: int, seed: int, ends: Sequence[int]) -> FloatArray:
    """The mean length of one buffer that takes all arrivals, and sends a packet on each band in every slot."""
    memory = np.zeros((runs, 2), np.int64)
    served = family.num_users if family.capture_margin else family.bands
    loop = ClosedLoop(_play, (served, family.buffer_size), memory, family, seed, None)
    means = []
    for end, span in zip(ends, np.diff(ends, prepend=0).tolist(), strict=True):
        loop.run(span)
        means.append(memory[:, _SUM] / end)
    return np.array(means)


@inlined
def _pool(rule: tuple[int, int], policy_state: PolicyState, users: Array) -> None:
    """Arrivals do not depend on actions, so all stay silent."""
    served, size = rule
    pooled = max(policy_state.memory[_POOLED] - served, 0)
    for user in users:
        user.threshold = SILENT
        pooled = pooled + user.arrival
    policy_state.memory[_POOLED] = min(pooled, size)
    policy_state.memory[_SUM] += policy_state.memory[_POOLED]


@kernel
def _play(rule: tuple[int, int], policy_state: PolicyState, batch: Batch, counts: Counters, slots: int) -> None:
    play_slots(_pool, rule, policy_state, batch, counts, slots)
