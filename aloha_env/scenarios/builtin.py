"""The scenarios and families that have names. They are the tasks of a leaderboard, so they never change."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from aloha_env.channels.channel import Channel, named_channel
from aloha_env.channels.fading import rayleigh_channel
from aloha_env.scenarios.draws import Draw
from aloha_env.scenarios.family import RUN_SLOTS, Family
from aloha_env.scenarios.legacy import Aloha, Backoff, Tdma
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.traffic import BERNOULLI, Bursty, Fresh, Saturated, Sessions, Traffic
from aloha_env.scenarios.user import User

_SLOT_SECONDS = 0.001
_WIFI_SLOT_SECONDS = 9e-6
_SATURATED = Saturated()
_LONG = 5  # slots in a long packet
_DYNAMIC_RUN = 2000  # packet lengths
_ROW_OF_ZONES = ("west", "middle", "east")

DEFAULT_SCENARIO = "symmetric-5"


def _identical(count: int, arrival_rate: float) -> list[User]:
    return [User(named_channel("paper-1"), arrival_rate)] * count


def _blend(weight: float) -> Channel:
    first = named_channel("paper-1")
    second = named_channel("paper-2")
    return Channel(first.gains, ((1 - weight) * first.transitions + weight * second.transitions).round(4))


def _packets(
    rates: list[float], each: int, channel: Channel | None = None, traffic: Traffic = BERNOULLI, **settings: Any
) -> dict[str, Any]:
    users = [User(channel or named_channel("none"), rate, traffic) for rate in rates for _ in range(each)]
    return {"users": users, "buffer_size": 20, "packet_model": "fixed", **settings}


PAPER_SCENARIOS: dict[str, Callable[[], dict[str, Any]]] = {
    "symmetric-5": lambda: {"users": _identical(5, 1.0), "buffer_size": 5},
    "symmetric-5-fast": lambda: {"users": _identical(5, 1.0), "buffer_size": 5, "slot_seconds": 0.02},
    "asymmetric-2": lambda: {"users": [User(_blend(0), 2.0), User(_blend(1), 2.0)], "buffer_size": 5},
    "asymmetric-10": lambda: {"users": [User(_blend(user // 2 / 4), 0.4) for user in range(10)], "buffer_size": 10},
    "capture-10": lambda: {"users": _identical(10, 0.4), "buffer_size": 10, "capture_margin": 0.9},
}


PACKET_SCENARIOS: dict[str, Callable[[], dict[str, Any]]] = {
    "unequal-10": lambda: _packets([20, 40, 60, 80, 150], 2),
    "ack-only-10": lambda: _packets([12, 24, 36, 48, 90], 2, feedback="ack"),
    "noisy-10": lambda: _packets([40], 10, feedback_error=0.05),
    "bursty-20": lambda: _packets([25], 20, traffic=Bursty(burst_seconds=0.02, duty=0.05)),
    "crowd-100": lambda: _packets([3.5], 100),
    "fading-8": lambda: _packets([50], 8, rayleigh_channel(10, 0.001, 8), snr_db=-12),
}
BUILTIN_SCENARIOS = PAPER_SCENARIOS | PACKET_SCENARIOS


class _Dice:
    """Takes nothing but uniform numbers from the generator, since NumPy may change how it makes others."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random

    def real(self, low: float, high: float) -> float:
        return low + (high - low) * self._random.random()

    def whole(self, low: int, high: int) -> int:
        return int(self.real(low, high + 1))


def _user(traffic: Traffic = _SATURATED, rate: Any = None, legacy: Any = None, **settings: Any) -> User:
    return User(named_channel("none"), rate, traffic, legacy, **settings)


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


def _sessions(dice: _Dice, packet_slots: int) -> Sessions:
    seconds = dice.real(100, 500) * packet_slots * _SLOT_SECONDS
    return Sessions(seconds, seconds)


def _come_and_go(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    users = dice.whole(4, 24)
    return _network([_user(_sessions(dice, 1))] * users, "wait", feedback_error=0.02)


def _unslotted(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    users = dice.whole(4, 16)
    return _network([_user(_sessions(dice, _LONG))] * users, "wait", feedback="ack", packet_slots=_LONG)


def _sensing(users: list[User], objective: str = "wait", **settings: Any) -> Scenario:
    return _network(users, objective, feedback="sense", packet_slots=_LONG, **settings)


def _wifi(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    users = dice.whole(4, 40)
    return _sensing([_user(_sessions(dice, _LONG))] * users)


def _hidden_nodes(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    count = dice.whole(4, 16)
    traffic = _sessions(dice, _LONG)
    users = [_user(traffic, zone=_ROW_OF_ZONES[dice.whole(0, 2)]) for _ in range(count)]
    return _sensing(users, hidden=[("west", "east")])


def _wifi_neighbours(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    agents = dice.whole(2, 16)
    neighbours = dice.whole(2, 8)
    traffic = _sessions(dice, _LONG)
    return _sensing([_user(traffic)] * agents + [_user(traffic, legacy=Backoff(16, 6))] * neighbours)


def _wifi_load(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    users = dice.whole(5, 40)
    load = dice.real(0.3, 0.7) / (_LONG + 1)
    traffic = Bursty(100 * _SLOT_SECONDS, 0.1) if dice.whole(0, 1) else BERNOULLI
    return _sensing([_user(traffic, load / users / _SLOT_SECONDS)] * users, "queue", buffer_size=20)


def _wild(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    agents = dice.whole(4, 24)
    has_arrivals = dice.whole(0, 1)
    is_scattered = dice.whole(0, 1)
    neighbours = dice.whole(0, 1) * dice.whole(1, 4)
    loss = dice.real(0, 0.1)
    sessions = _sessions(dice, _LONG)
    rate = dice.real(0.2, 0.6) / (_LONG + 1) / agents / _SLOT_SECONDS
    agent = (BERNOULLI, rate, None) if has_arrivals else (sessions, None, None)
    users = [
        _user(*kind, zone=_ROW_OF_ZONES[dice.whole(0, 2) if is_scattered else 1], packet_loss=loss)
        for kind in [agent] * agents + [(sessions, None, Backoff(16, 6))] * neighbours
    ]
    return _sensing(users, buffer_size=20, hidden=[("west", "east")], feedback_error=0.005, start_spread=500)


def _deadlines(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    rate = dice.real(0.3, 0.9) / _SLOT_SECONDS
    agents = dice.whole(4, 24)
    user = _user(BERNOULLI, rate / agents, deadline_slots=dice.whole(5, 20), packet_loss=dice.real(0, 0.2))
    return _network([user] * agents, "throughput", 20, start_spread=100)


def _wifi_54(random: np.random.Generator) -> Scenario:
    dice = _Dice(random)
    agents = dice.whole(4, 24)
    is_scattered = dice.whole(0, 1)
    seconds = dice.real(3500, 17_500) * _WIFI_SLOT_SECONDS
    zones = [("west", "east")[is_scattered * dice.whole(0, 1)] for _ in range(agents)]
    users = [_user(Sessions(seconds, seconds), zone=zone) for zone in zones]
    return _network(users, "wait", radio="802.11a", hidden=[("west", "east")], start_spread=3500)


class _Definition(NamedTuple):
    draw: Draw
    most_agents: int
    most_legacy: int = 0
    slots: int = RUN_SLOTS


FAMILIES_IN_CODE = {
    "strangers": _Definition(_strangers, 24),
    "four-bands": _Definition(_four_bands, 48),
    "neighbours": _Definition(_neighbours, 16, most_legacy=3),
    "churn": _Definition(_churn, 16),
    "freshness": _Definition(_freshness, 50),
    "any-load": _Definition(_any_load, 40),
    "come-and-go": _Definition(_come_and_go, 24, slots=_DYNAMIC_RUN),
    "unslotted": _Definition(_unslotted, 16, slots=_DYNAMIC_RUN * _LONG),
    "wifi": _Definition(_wifi, 40, slots=_DYNAMIC_RUN * _LONG),
    "hidden-nodes": _Definition(_hidden_nodes, 16, slots=_DYNAMIC_RUN * _LONG),
    "wifi-neighbours": _Definition(_wifi_neighbours, 16, most_legacy=8, slots=_DYNAMIC_RUN * _LONG),
    "wifi-load": _Definition(_wifi_load, 40, slots=_DYNAMIC_RUN * _LONG),
    "wild": _Definition(_wild, 24, most_legacy=4, slots=10_000),
    "deadlines": _Definition(_deadlines, 24),
    "wifi-54": _Definition(_wifi_54, 24, slots=35_000),
}
FAMILIES = (*FAMILIES_IN_CODE, "wifi-anywhere")  # that one is a file in this folder, and no task


@cache
def named_family(name: str) -> Family:
    draw, most_agents, most_legacy, slots = FAMILIES_IN_CODE[name]
    return Family(draw, most_agents, most_legacy, slots=slots, name=name)
