"""All classes that a user has registered, for cache keys and for worker processes."""

from collections.abc import Iterable

from aloha_env.objectives import BUILT_IN, OBJECTIVES, add_objective
from aloha_env.scenarios.traffic import REGISTERED, Traffic, add_traffic


def own_classes() -> list[type]:
    return [*(type(each) for each in OBJECTIVES.values() if each not in BUILT_IN), *REGISTERED.values()]


def add_classes(classes: Iterable[type]) -> None:
    for own in classes:
        add = add_traffic if issubclass(own, Traffic) else add_objective
        add(own)
