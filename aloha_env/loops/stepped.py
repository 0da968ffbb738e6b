"""Runs that take their actions from Python, slot by slot."""

from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics import stepping
from aloha_env.dynamics.fields import action_fields, batch_error
from aloha_env.dynamics.state import Batch
from aloha_env.loops.statistics import Pooling, RunStatistics, Statistics, play_and_count, pooling_of, statistics_of_run
from aloha_env.objectives.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import entry_point, kernel, shared, unsigned


class Stage(NamedTuple):
    """All that a step touches."""

    batch: Batch
    actions: Array
    observations: Array
    counts: RunStatistics
    """Of all runs."""
    histogram_of_run: Array


class SteppedRuns:
    """Like the batched environment, but it keeps statistics in place of returning infos. Fill `actions`, then step."""

    def __init__(self, scenario: Scenario, batch: Batch, pooling: Pooling | None = None) -> None:
        self.observations = stepping.observations_of(batch, stepping.observation_shape(scenario, len(batch.users)))
        self.present = batch.agents_present
        self.starts = batch.agents_starts
        self.actions = np.zeros((*self.present.shape, len(action_fields(scenario))))
        self._statistics = Statistics(batch, pooling or pooling_of(scenario, len(batch.users)))
        self._scenario = scenario
        counts = self._statistics.of_all_runs
        self.stage = Stage(batch, self.actions, self.observations, counts, self._statistics.histogram_of_run)
        self._step: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_step": None}

    def step(self) -> None:
        self._step = self._step or entry_point(step_and_count, self.stage)
        self.check(self._step(self.stage))

    def check(self, bad: int) -> None:
        """Of what `step_run` returns."""
        if bad >= 0:
            raise batch_error(self._scenario, self.actions, bad)

    def close(self, slots: int) -> Totals:
        totals = self._statistics.close(slots)
        self.stage = self.stage._replace(counts=self._statistics.of_all_runs)
        return totals


@kernel
def step_and_count(stage: Stage) -> int:
    for run in range(unsigned(len(stage.actions))):
        bad = step_run(stage, run)
        if bad >= 0:
            return bad
    return -1


@shared
def step_run(stage: Stage, run: int) -> int:
    """Returns -1, or a bad action's flat index."""
    batch = stage.batch
    bad = stepping.first_bad_in_network(batch, stage.actions, run)
    if bad < 0:
        stepping.take_actions(batch.users[run], stage.actions[run], batch.parameters)
        play_and_count(statistics_of_run(stage.counts, stage.histogram_of_run, run), batch, run)
        stepping.observe_agents(batch.users[run], batch.parameters, stage.observations[run])
    return bad
