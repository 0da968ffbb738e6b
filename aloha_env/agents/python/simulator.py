"""The simulator for Python policies."""

from aloha_env.agents.interface import Policy, blamed_on_policy
from aloha_env.agents.python.pool import Team
from aloha_env.dynamics.batches import start_batch
from aloha_env.loops.stepped import SteppedRuns
from aloha_env.loops.traces import traced
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress
from aloha_env.support.arrays import Array


class PythonSimulator:
    def __init__(self, policy: Policy, scenario: Scenario, runs: int, seed: int) -> None:
        self._runs = SteppedRuns(scenario, start_batch(scenario, runs, seed))
        self._team = Team(policy, scenario, self._runs.present, self._runs.starts, seed)

    def run(self, slots: int) -> Totals:
        with progress.task("Simulating", slots) as advance, blamed_on_policy("acting"):
            for done in range(slots):
                self._step()
                if done % 100 == 99:
                    advance(100)
        return self._runs.close(slots)

    def trace(self, slots: int) -> Array:
        with blamed_on_policy("acting"):
            return traced(lambda done: self._step(), self._runs.stage.batch, slots)[:, 0]

    def _step(self) -> None:
        self._team.act(self._runs.observations, self._runs.actions)
        self._runs.step()
