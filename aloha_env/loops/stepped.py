"""Runs that take their actions from Python, slot by slot."""

from typing import Any, NamedTuple

import numpy as np

from aloha_env.dynamics.layout import action_width
from aloha_env.dynamics.spaces import batch_error
from aloha_env.dynamics.state import Batch
from aloha_env.dynamics.stepping import Results, new_results, observations_of, step_batch
from aloha_env.loops.ledger import Ledger, Page, book_slot
from aloha_env.loops.totals import Totals
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array
from aloha_env.support.compiled import entry_point, kernel


class Stage(NamedTuple):
    """All that a step touches."""

    batch: Batch
    actions: Array
    results: Results
    pages: Page
    """Of all runs."""


class SteppedRuns:
    """Like the batched environment, but it keeps the books in place of returning infos. Fill `actions`, then step."""

    def __init__(self, scenario: Scenario, batch: Batch) -> None:
        self.observations, self.present = observations_of(batch), batch.agents_present
        self.actions = np.zeros((*self.present.shape, action_width(scenario.bands)))
        self._ledger, self._scenario = Ledger(batch), scenario
        results = new_results(*self.present.shape)._replace(observations=self.observations)
        self.stage = Stage(batch, self.actions, results, self._ledger.pages)
        self._step: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_step": None}

    @property
    def closed_at(self) -> int:
        return self._ledger.now

    def step(self, done: int) -> None:
        """Play the slot that comes `done` after the last `close`."""
        self._step = self._step or entry_point(step_and_book, self.stage, 0)
        if (bad := self._step(self.stage, self._ledger.now + done)) >= 0:
            raise batch_error(self._scenario, self.actions, bad)

    def close(self, slots: int) -> Totals:
        totals = self._ledger.close(slots)
        self.stage = self.stage._replace(pages=self._ledger.pages)
        return totals


@kernel
def step_and_book(stage: Stage, now: int) -> int:
    """Returns what `step_batch` does."""
    bad, (accounts, rings, delays) = step_batch(stage.batch, stage.actions, stage.results), stage.pages
    for run in range(len(accounts) if bad < 0 else 0):
        book_slot(Page(accounts[run], rings[run], delays[run % len(delays)]), stage.batch.users[run], now)
    return bad
