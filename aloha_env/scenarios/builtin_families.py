"""The families that have names. They are the tasks of a leaderboard, so their draws never change."""

from functools import cache
from typing import Any

import numpy as np

from aloha_env.channels.channel import named_channel
from aloha_env.scenarios.family import Draw, Family
from aloha_env.scenarios.legacy import Aloha, Tdma
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.traffic import BERNOULLI, Bursty, Fresh, Saturated, Sessions, Traffic
from aloha_env.scenarios.user import User

_SLOT_SECONDS = 0.001
_SATURATED = Saturated()


class _Dice:
    """Takes nothing but uniform numbers from the generator, since NumPy may change how it makes others."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random

    def real(self, low: float, high: float) -> float:
        return low + (high - low) * self._random.random()

    def whole(self, low: int, high: int) -> int:
        return int(self.real(low, high + 1))


def _user(traffic: Traffic = _SATURATED, rate: Any = None, legacy: Any = None) -> User:
    return User(named_channel("none"), rate, traffic, legacy)


def _network(users: list[User], objective: str = "fair-throughput", buffer_size: int = 1, **settings: Any) -> Scenario:
    return Scenario(users, buffer_size, packet_model="fixed", objective=objective, **settings)


def _strangers(random: np.random.Generator) -> Scenario:
    return _network([_user()] * _Dice(random).whole(2, 24), feedback="ack")


def _four_bands(random: np.random.Generator) -> Scenario:
    return _network([_user()] * _Dice(random).whole(3, 48), feedback="ack", bands=4)


def _neighbours(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    agents = dice.whole(1, 16)
    rivals = dice.whole(0, 2)
    frame = dice.whole(4, 10)
    slots = sorted(range(frame), key=lambda _: dice.real(0, 1))[: dice.whole(1, frame // 2)]
    rules = [Tdma(frame, tuple(slots)), *(Aloha(dice.real(0.1, 0.3)) for _ in range(rivals))]
    return _network([_user()] * agents + [_user(legacy=rule) for rule in rules], feedback_error=0.02)


def _churn(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    users = dice.whole(4, 16)
    seconds = dice.real(100, 500) * _SLOT_SECONDS
    return _network([_user(Sessions(seconds, seconds))] * users, feedback_error=0.02)


def _freshness(random: np.random.Generator) -> Scenario:
    return _network([_user(Fresh())] * _Dice(random).whole(10, 50), "age", feedback_error=0.02)


def _any_load(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    users = dice.whole(5, 40)
    load = dice.real(0.1, 0.4)
    traffic = Bursty(20 * _SLOT_SECONDS, 0.1) if dice.whole(0, 1) else BERNOULLI
    return _network([_user(traffic, load / users / _SLOT_SECONDS)] * users, "queue", 20)


# Each draw, with its most agents and its most legacy users.
FAMILIES: dict[str, tuple[Draw, int, int]] = {
    "strangers": (_strangers, 24, 0),
    "four-bands": (_four_bands, 48, 0),
    "neighbours": (_neighbours, 16, 3),
    "churn": (_churn, 16, 0),
    "freshness": (_freshness, 50, 0),
    "any-load": (_any_load, 40, 0),
}


@cache
def named_family(name: str) -> Family:
    return Family(*FAMILIES[name], name=name)
