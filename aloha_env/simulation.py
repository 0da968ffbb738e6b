"""Run any policy in the fastest simulator that can play it."""

import itertools
from collections.abc import Sequence

import numpy as np

from aloha_env.agents.interface import Playable, Policy, Simulator
from aloha_env.agents.python.policy import playable
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress

AnyPolicy = Playable | Policy


def simulator(policy: AnyPolicy, scenario: Scenario, runs: int, seed: int, threads: int | None = None) -> Simulator:
    """Independent runs from empty queues. Run i has the fading and traffic of `vector_env`'s network i."""
    return playable(policy).simulator(scenario, runs, seed, threads)


def pace(policy: AnyPolicy, scenario: Scenario) -> str:
    return playable(policy).pace(scenario)


def measure(
    policy: AnyPolicy, scenario: Scenario, runs: int, seed: int, warmup: int, *spans: int, threads: int | None = None
) -> list[Totals]:
    """Warm up, and then take the totals of each span of slots in turn."""
    with progress.task("Simulating", warmup + sum(spans)):
        simulation = simulator(policy, scenario, runs, seed, threads)
        simulation.run(warmup)
        return [simulation.run(slots) for slots in spans]


def totals_up_to(runs: Simulator, ends: Sequence[int]) -> list[Totals]:
    """Over the first so many slots."""
    spans = np.diff(ends, prepend=0).tolist()
    return list(itertools.accumulate(map(runs.run, spans)))
