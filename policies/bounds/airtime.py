"""How many packets the bands can carry, and how they can be shared. It ignores the budget."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aloha_env.objectives.base import Bound, Rates
from aloha_env.scenarios.legacy import Aloha, Tdma
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.settings import ONE_SLOT_PACKETS
from aloha_env.scenarios.user import User
from aloha_env.support.arrays import Array, FloatArray

AIRTIME = "airtime"
BESIDE_LEGACY = "airtime beside legacy users"
_LONGEST_CYCLE = 1_000_000


class _Neighbours(NamedTuple):
    """The legacy users of one band."""

    is_free: Array
    """For each slot of its cycle, whether no TDMA user sends."""
    sole_turns: FloatArray
    """Each TDMA user's share of slots in which no other does."""
    silence: float
    """The probability that no ALOHA user sends."""
    sole_attempts: FloatArray
    """Each ALOHA user's probability of sending, and no other."""

    @property
    def free(self) -> float:
        return float(self.is_free.mean())

    @property
    def own_throughput(self) -> float:
        """Without any agent."""
        return float(self.silence * self.sole_turns.sum() + self.free * self.sole_attempts.sum())

    @property
    def gain(self) -> float:
        """What an agent adds by taking a free slot from the ALOHA users, if anything."""
        return float(max(self.silence - self.sole_attempts.sum(), 0.0))


@dataclass(frozen=True)
class Airtime:
    """What the bands of one network can carry."""

    scenario: Scenario

    @cached_property
    def _most(self) -> FloatArray:
        """(K,) packets a slot."""
        scenario = self.scenario
        scenario.require_known("A bound", "one network")
        ONE_SLOT_PACKETS.require(scenario, "The bound on what the bands carry")
        return np.array([_most_packets(scenario, kind) for kind in scenario.kinds])[scenario.kind_of_user]

    def most_throughput(self) -> Bound:
        found = [Bound(_carried(self.scenario, self._most), AIRTIME)]
        if bands := _neighbours(self.scenario):
            found.append(Bound(_throughput_beside(bands, self.scenario.num_agents), BESIDE_LEGACY))
        return min(found)

    def evenest_rates(self) -> Rates:
        total = self.most_throughput()
        if not total:  # legacy users spoil every slot, but the figures of starved users are not 0 or infinite
            total = Bound(_carried(self.scenario, self._most), AIRTIME)
        return Rates(_evenly(total, self._most), total.method)

    def fairest_rates(self) -> Rates:
        found = [self.evenest_rates()]
        bands = _neighbours(self.scenario)
        if len(bands) == 1 and (rates := _fairest(bands[0], self.scenario.num_agents)).all():
            found.append(Rates(rates, BESIDE_LEGACY))
        return min(found, key=lambda rates: np.log(rates.of_users).mean())


def _throughput_beside(bands: list[_Neighbours], agents: int) -> float:
    """Agents may change bands in every slot, so in each they take the free ones that gain most."""
    cycle = math.lcm(*(len(band.is_free) for band in bands))
    spare_agents = np.full(cycle, agents, np.int16)
    total = sum(band.own_throughput for band in bands)
    for band in sorted(bands, key=lambda band: -band.gain):
        is_taken = np.resize(band.is_free, cycle) & (spare_agents > 0)
        spare_agents -= is_taken
        total += band.gain * is_taken.mean()
    return float(total)


def _most_packets(scenario: Scenario, user: User) -> float:
    """In a slot, on average."""
    return user.arrival_rate * scenario.slot_seconds if user.traffic.has_rate else user.traffic.share_on


def _carried(scenario: Scenario, most: FloatArray) -> float:
    """A band carries one packet in a slot, and only from a user who is there."""
    if scenario.capture_margin is not None:
        return float(most.sum())
    there = np.ones(1)  # the distribution of how many are, up to the number of bands
    for user in scenario.users:
        there = np.convolve(there, [1 - user.traffic.share_on, user.traffic.share_on])
        there = np.append(there[: scenario.bands], there[scenario.bands :].sum())
    return float(min(there @ np.arange(len(there)), most.sum()))


def _evenly(total: float, most: FloatArray) -> FloatArray:
    """The most even shares of `total`, none above its user's most."""
    ordered = np.sort(most)
    levels = (total - (ordered.cumsum() - ordered)) / np.arange(len(most), 0, -1)
    return np.minimum(most, levels.max())


def _neighbours(scenario: Scenario) -> list[_Neighbours]:
    """By band, or nothing unless all legacy users are sure to send by ALOHA or TDMA, and to spoil what they meet."""
    legacy = [user for user in scenario.users if user.legacy]
    frames = [user.legacy.frame for user in legacy if isinstance(user.legacy, Tdma)]
    are_plain = all(
        isinstance(user.legacy, Aloha | Tdma)
        and not user.traffic.has_rate
        and user.traffic.share_on == 1
        and scenario.delivering_power(user).all()
        for user in set(legacy)
    )
    if not legacy or not are_plain or scenario.capture_margin or math.lcm(*frames) * len(frames) > _LONGEST_CYCLE:
        return []
    rules: list[Any] = [user.legacy for user in legacy]
    return [_on_band([rule for rule in rules if rule.band == band]) for band in range(scenario.bands)]


def _on_band(rules: list[Any]) -> _Neighbours:
    schedules = [rule for rule in rules if isinstance(rule, Tdma)]
    cycle = np.arange(math.lcm(*(rule.frame for rule in schedules)))
    turns = np.array([np.isin(cycle % rule.frame, rule.slots) for rule in schedules]).reshape(-1, len(cycle))
    chances = np.array([rule.probability for rule in rules if isinstance(rule, Aloha)])
    sole = np.array([chance * np.delete(1 - chances, place).prod() for place, chance in enumerate(chances)])
    senders = turns.sum(axis=0)
    return _Neighbours(senders == 0, (turns * (senders == 1)).mean(axis=1), (1 - chances).prod(), sole)


def _fairest(band: _Neighbours, agents: int) -> FloatArray:
    """Every user's throughput when the agents take their part of the free slots, and leave the rest to ALOHA users."""
    taken = agents / (agents + len(band.sole_attempts))
    own = np.full(agents, band.free * band.silence * taken / agents)
    return np.concatenate([own, band.free * (1 - taken) * band.sole_attempts, band.silence * band.sole_turns])
