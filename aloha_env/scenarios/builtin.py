"""The scenarios that have names."""

from collections.abc import Callable
from typing import Any

from aloha_env.channels.channel import Channel, named_channel
from aloha_env.channels.fading import rayleigh_channel
from aloha_env.scenarios.traffic import BERNOULLI, Bursty, Traffic
from aloha_env.scenarios.user import User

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
    "asymmetric-10": lambda: {
        "users": [User(_blend(user // 2 / 4), 0.4) for user in range(10)],
        "buffer_size": 10,
    },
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
