"""The yardsticks of a family: for each network, the best figure of a run from a cold start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from aloha_env.dynamics.batches import networks_of
from aloha_env.dynamics.chances import is_free
from aloha_env.dynamics.fields import COLLISION
from aloha_env.dynamics.legacy_users import least_power
from aloha_env.dynamics.records import wait_of
from aloha_env.dynamics.state import Batch
from aloha_env.loops.closed_loop import SILENT, ClosedLoop, PolicyState, decider
from aloha_env.objectives import objective_of
from aloha_env.policies.bounds.selection import objective_bound
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import ANY, ONE_SLOT_PACKETS, Support
from aloha_env.simulation import totals_up_to
from aloha_env.support import progress
from aloha_env.support.arrays import Array, FloatArray, frozen
from aloha_env.support.compiled import inlined

SCHEDULED = ONE_SLOT_PACKETS.plus(
    traffic=ANY,
    feedback=("ack", "sense"),
    packet_slots=ANY,
    hidden=ANY,
    zone=ANY,
    packet_loss=ANY,
    retry_limit=ANY,
    deadline_slots=ANY,
    gap_slots=ANY,
    start_spread=ANY,
    own_packet_slots=ANY,
    own_packet_bits=ANY,
    duty_cycle=ANY,
)
_ANY_DEADLINE = 2**62  # is more urgent than any wait
OPTIMUM = "optimum"
SCHEDULER = "yardstick"
_POOLED, _SUM = range(2)
# Arrivals are played, or do not matter.
_FOR_THE_OPTIMUM = ONE_SLOT_PACKETS.plus(traffic=ANY, packet_loss=ANY, retry_limit=ANY, start_spread=ANY)


class LongestWaitFirst(ClosedLoop):
    """A scheduler that serves the earliest deadline, or else the longest wait. It is not proven optimal.

    It has the networks, sessions and arrivals that `simulator` has on this seed. It commands legacy users too, which
    changes none of a run's random draws. The rule is the batch itself.
    """

    def __init__(self, scenario: Scenario, runs: int, seed: int) -> None:
        gaps_left = np.zeros((runs, scenario.bands), np.int64)
        super().__init__(_decide, None, gaps_left, scenario, seed, None)
        self._batch = self._batch._replace(parameters=self._batch.parameters._replace(has_legacy=False))

    def _rule_for(self, batch: Batch) -> Batch:
        return batch


@decider
def _decide(batch: Batch, policy_state: PolicyState, users: Array) -> None:
    for user in users:
        user.threshold = SILENT
    gap_slots = batch.parameters.access.gap_slots
    gaps_left = policy_state.memory
    for band in range(batch.parameters.bands):
        was_busy = gap_slots > 0 and batch.bands[0, band].attempts > 0
        gaps_left[band] = gap_slots + 1 if was_busy else max(gaps_left[band] - 1, 0)
        if not (gaps_left[band] or _is_taken(band, users)):
            _serve(band, users, batch)


@inlined
def _is_taken(band: int, users: Array) -> bool:
    is_taken = False
    for user in users:
        is_taken |= (user.on_air > 0) & (user.band == band)
    return is_taken


@inlined
def _serve(band: int, users: Array, batch: Batch) -> None:
    """Of those whose packet would get through, it starts the most urgent, once the rules allow."""
    chosen = -1
    most_urgent = 0
    for k, user in enumerate(users):
        is_left = user.present and user.queue > 0 and user.on_air == 0 and user.threshold > 0 and not user.rest_owed
        urgency = _ANY_DEADLINE - user.slots_left if user.slots_left else wait_of(batch.records[0, k], batch.clocks[0])
        if urgency > most_urgent and is_left and least_power(user, batch.catalogue) <= batch.parameters.peak_power:
            chosen = k
            most_urgent = urgency
    if chosen < 0:
        return
    user = users[chosen]
    heard = user.heard if user.band == band else min(batch.bands[0, band].attempts, COLLISION)
    keeps_its_gap = user.band == band and user.gap_left > 0
    if is_free(0, heard, batch.parameters.access.senses) and not keeps_its_gap:
        # It is as if the scheduler had told the user in time where to listen.
        user.may_start = True
        user.band = band
        batch.held[0, chosen].band = band
        user.threshold = 0
        user.power = least_power(user, batch.catalogue)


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
    with progress.muted():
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
    is_known = family.is_slotted and objective_of(family).has_known_optimum
    return not is_known or family.has_own_packets or "deadline_slots" in family.device_keys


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
        totals = totals_up_to(LongestWaitFirst(self.family, self.runs, self.seed), self.ends)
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
    slots = np.arange(min(max(ends), network.num_users))
    ages = 1 + np.minimum(np.arange(network.num_users) // served, slots[:, None])
    sums = np.pad(ages.mean(axis=1), (0, max(ends) - len(ages)), "edge").cumsum()
    return sums[np.array(ends) - 1] / ends


def _pooled_queues(family: Scenario, runs: int, seed: int, ends: Sequence[int]) -> FloatArray:
    """The mean length of one buffer that takes all arrivals, and sends a packet on each band in every slot."""
    memory = np.zeros((runs, 2), np.int64)
    served = family.num_users if family.capture_margin else family.bands
    loop = ClosedLoop(_pool, (served, family.buffer_size), memory, family, seed, None)
    means = []
    for end, span in zip(ends, np.diff(ends, prepend=0).tolist(), strict=True):
        loop.run(span)
        means.append(memory[:, _SUM] / end)
    return np.array(means)


@decider
def _pool(rule: tuple[int, int], policy_state: PolicyState, users: Array) -> None:
    """Arrivals do not depend on actions, so all stay silent."""
    served, size = rule
    pooled = max(policy_state.memory[_POOLED] - served, 0)
    for user in users:
        user.threshold = SILENT
        pooled = pooled + user.arrival
    policy_state.memory[_POOLED] = min(pooled, size)
    policy_state.memory[_SUM] += policy_state.memory[_POOLED]
