"""Centralised schedulers, which see every user's queue and channel, and their compiled simulator."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aloha_env.agents.power_control import PowerControl
from aloha_env.dynamics.layout import (
    QUEUE,
    STATE,
)
from aloha_env.errors import NotApplicableError
from aloha_env.scenarios.scenario import Scenario
from aloha_env.simulation.closed_loop import SILENT, ClosedLoopSimulator, play_slots
from aloha_env.support.arrays import Array, FloatArray
from aloha_env.support.compiled import inlined, kernel


@dataclass(frozen=True, eq=False)
class Scheduler:
    """Gives each slot to the user with the highest positive priority. Ties rotate among the users.

    `priority` and `power` are indexed [kind of user, Q, H], or [sum of all queues, kind of user, Q, H], where the last
    sum stands for all larger ones.
    """

    scenario: Scenario
    priority: Array
    power: FloatArray

    def controlled(self, scenario: Scenario, control: PowerControl) -> "Scheduler":
        """With its powers scaled by kind of user. It cannot withhold attempts at random, so it rounds a share down."""
        first = scenario.first_of_kind
        highest, going = control.by_state(scenario, first)
        power = np.minimum(self.power * control.scale[first, None, None], highest[:, None])
        return replace(self, scenario=scenario, priority=self.priority * (going[:, None] == 1), power=power)

    def compiled(self) -> tuple[Any, Any]:
        """The kernel that plays this scheduler, and its rule. A subclass may decide in another way."""
        return _play, (
            self.scenario.kind_of_user,
            *(table.reshape(-1, *table.shape[-3:]) for table in (self.priority, self.power)),
        )


class SchedulerSimulator(ClosedLoopSimulator):
    """Independent runs of a scheduler, on the fading and traffic that other policies get from the seed."""

    def __init__(
        self, scheduler: Scheduler, scenario: Scenario, runs: int, seed: int, threads: int | None = None
    ) -> None:
        made_for = scheduler.scenario
        if (made_for.users, made_for.buffer_size) != (scenario.users, scenario.buffer_size):
            raise NotApplicableError(f"The scheduler was made for {made_for}, not for {scenario}.")
        super().__init__(*scheduler.compiled(), np.zeros(scenario.num_users + 1), scenario, runs, seed, threads)


@inlined
def _decide(rule: Any, memory: Array, seen: Array, actions: Array, now: int, counter: Array) -> None:
    backlog = 0
    for k in range(len(seen) if len(rule[1]) > 1 else 0):
        backlog += seen[k, QUEUE]
    backlog = min(backlog, len(rule[1]) - 1)
    kinds, priority, power = rule[0], rule[1][backlog], rule[2][backlog]
    winner, best, turn = -1, 0.0, now % len(seen)
    for k in range(len(seen)):
        claim = priority[kinds[k], seen[k, QUEUE], seen[k, STATE]]
        if claim > best or (claim == best and 0 <= winner < turn <= k):
            winner, best = k, claim
        actions[k, 0], actions[k, 1] = SILENT, 0.0
    if winner >= 0:
        actions[winner, 0], actions[winner, 1] = 0.0, power[kinds[winner], seen[winner, QUEUE], seen[winner, STATE]]


@kernel
def _play(rule: Any, run: Any) -> None:
    play_slots(_decide, rule, run)
