"""What a scenario's `objective` can be. Each is one class, listed here."""

from typing import Any

from aloha_env.objectives.age import Age
from aloha_env.objectives.base import Objective
from aloha_env.objectives.queue import Queue
from aloha_env.objectives.throughput import FairThroughput, Throughput
from aloha_env.objectives.wait import Wait

OBJECTIVES: dict[str, Objective] = {
    each.name: each for each in (Queue(), Throughput(), FairThroughput(), Age(), Wait())
}


def objective_of(scenario: Any) -> Objective:
    return OBJECTIVES[scenario.objective]
