"""What a scenario's `objective` can be. Each is one class, listed here or registered by a user."""

from typing import Any

from aloha_env.errors import AlohaError, own_name
from aloha_env.objectives.base import Objective
from aloha_env.objectives.built_in import CHARGED_QUEUE, Age, Delay, FairThroughput, Queue, Throughput, Wait

_NAMED = (Queue(), Throughput(), FairThroughput(), Age(), Wait(), Delay())
BUILT_IN = (*_NAMED, CHARGED_QUEUE)
OBJECTIVES: dict[str, Objective] = {each.name: each for each in _NAMED}


def add_objective(own: type[Objective]) -> None:
    if missing := [key for key in ("label", "unit") if not hasattr(own, key)] + sorted(own.__abstractmethods__):
        raise AlohaError(f"The objective {own.__name__} needs `{missing[0]}`. Define it.")
    OBJECTIVES[own_name(own, BUILT_IN)] = own()


def objective_of(scenario: Any) -> Objective:
    return OBJECTIVES[scenario.objective].in_scenario(scenario)
