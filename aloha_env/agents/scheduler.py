"""Centralised schedulers, which see every user's queue and channel, and their compiled simulator."""

import pickle
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aloha_env.agents.interface import Playable, Simulator
from aloha_env.agents.power_control import PowerControl, controlled_power
from aloha_env.errors import AlohaError, NotApplicableError
from aloha_env.loops.closed_loop import SILENT, ClosedLoop, PolicyState, decider
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray


class _Priorities(NamedTuple):
    priority: Array
    power: FloatArray
    bands: int


@dataclass(frozen=True, eq=False)
class Scheduler(Playable):
    """Gives each band to the user with the highest positive priority who has none yet. Ties rotate among the users.

    `priority` and `power` are indexed [kind of user, Q, H], or [sum of all queues, kind of user, Q, H], where the last
    sum stands for all larger ones.
    """

    scenario: Scenario
    priority: Array
    power: FloatArray

    policy_class = "centralised"

    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> Simulator:
        if any(getattr(self.scenario, key) != getattr(scenario, key) for key in ("users", "buffer_size", "bands")):
            raise NotApplicableError(f"The scheduler was made for {self.scenario}, not for {scenario}.")
        return ClosedLoop(*self.compiled(), np.zeros((runs, scenario.num_users + 1), np.int64), scenario, seed, threads)

    def content(self) -> bytes:
        return self.power.tobytes()

    def identity(self) -> bytes:
        return pickle.dumps(self)

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> "Scheduler":
        """With its powers scaled by kind of user. It cannot withhold attempts at random, so it rounds a share down."""
        if control is None:
            return self
        limits = control.limits(scenario, scenario.first_of_kind)
        kinds, _, states = np.ogrid[: len(limits.scale), :1, : limits.highest.shape[1]]
        is_always_admitted = limits.admission[kinds, states] == 1
        power = controlled_power(limits, kinds, states, self.power)
        return replace(self, scenario=scenario, priority=self.priority * is_always_admitted, power=power)

    def __call__(self, scenario: Scenario, user: int) -> Any:
        raise AlohaError("A centralised scheduler has no agents, and cannot share the channel. Choose another policy.")

    def compiled(self) -> tuple[Any, Any]:
        """The `decider` of this scheduler, and its rule. A subclass may decide in another way."""
        priority, power = (table.reshape(-1, *table.shape[-3:]) for table in (self.priority, self.power))
        return _decide, _Priorities(priority, power, self.scenario.bands)


@decider
def _decide(rule: _Priorities, policy_state: PolicyState, users: Array) -> None:
    backlog = 0
    for k in range(len(users) if len(rule.priority) > 1 else 0):
        backlog += users[k].queue
    backlog = min(backlog, len(rule.priority) - 1)
    for user in users:
        user.threshold = SILENT
        user.power = 0.0
    turn = policy_state.now[0] % len(users)
    for band in range(rule.bands):
        winner = -1
        best = 0.0
        for k, user in enumerate(users):
            claim = rule.priority[backlog, user.kind, user.queue, user.state] * (user.threshold > 0)
            if claim > best or (claim == best and 0 <= winner < turn <= k):
                winner = k
                best = claim
        if winner < 0:
            return
        user = users[winner]
        user.threshold = 0
        user.power = rule.power[backlog, user.kind, user.queue, user.state]
        user.band = band
