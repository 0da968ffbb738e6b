"""What every version of the leaderboard's protocol decides, and what they share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from aloha_env.agents.interface import Playable
from aloha_env.agents.saved import SavedPolicy
from aloha_env.benchmark.evaluation import Evaluation
from aloha_env.benchmark.evaluation.statistics import MOST_POWER, over_budget
from aloha_env.benchmark.leaderboard.columns import bound_text
from aloha_env.benchmark.leaderboard.entries import RUNS, Entry, Result
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, choose
from aloha_env.simulation import measure
from aloha_env.support.arrays import FloatArray

_SHORT = 8  # a trial plays the warm-up, and one in this many of the measured slots
FAILED_FRESH = "failed on a fresh seed"
Tables = dict[str, dict[str, Any]]
Cell = tuple[str, float | str]
"""The text to show, and the value to sort by."""


class BoardTask:
    """What the checks of a new entry need of a task."""

    scenario: Any
    warmup: int
    slots: int
    runs_key = "run_queues"
    """The field of a result that holds its runs' figures."""
    figure_label = "mean queue"

    def trial(self, policy: Playable, seed: int) -> FloatArray:
        """Some of the figures of a result, from a shorter run."""
        stream = derive_seed("evaluation", seed)
        (totals,) = measure(policy, self.scenario, RUNS, stream, self.warmup, self.slots // _SHORT)
        return totals.queue.mean(axis=1) / totals.slots

    def in_todays_terms(self, result: Result) -> Result:
        """Without the figures that an earlier release counted in another way."""
        return result

    def user_slots(self, checked: bool) -> float:
        """The work of a result, and of its trial if it is `checked`."""
        slots = self.warmup + self.slots + checked * (self.warmup + self.slots // _SHORT)
        return RUNS * slots * self.scenario.num_users


class Rules(ABC):
    number: int
    shipped: Path
    tasks: dict[str, Any]
    suites: Mapping[str, Sequence[str]]
    has_charge: bool
    records_making: bool
    """Whether a result tells how a learned policy was made."""
    columns: tuple[str, ...]
    minor_columns: tuple[str, ...] = ()
    """Those that a page shows only when an entry is opened."""
    headline: str
    """The key of the figure that orders a table."""
    texts: ClassVar[Mapping[str, str]]
    """What a reader is told of the "headline", the "ranks" and the "marks" of a LaTeX table."""

    @abstractmethod
    def check_file(self, policy: SavedPolicy, task: str) -> None:
        """Raise unless the policy may enter this task as it is."""

    @abstractmethod
    def measure(
        self, policy: Playable, task: str, seed: int | None, brief: bool = False
    ) -> tuple[Evaluation, dict[str, Any]]:
        """Play the protocol's seed or a fresh one. Returns the evaluation, and the fields that a result adds to it.

        With `brief` it plays about a tenth, for a preview.
        """

    @abstractmethod
    def standings(self, entries: Sequence[Entry], reference: Entry) -> Tables: ...

    @abstractmethod
    def cells(self, row: Mapping[str, Any]) -> list[Cell]: ...

    @abstractmethod
    def pictures(self, tables: Tables) -> dict[str, Any]:
        """Figures by table, or one "overview"."""

    @abstractmethod
    def verifying_seeds(self, seed: int) -> list[int | None]:
        """What a check on a fresh seed plays in turn. None is the protocol's own seed."""

    @abstractmethod
    def tolerances(self, results: int, runs: int = RUNS) -> tuple[float, float]:
        """By how many standard errors each of an entry's results may come out worse, and better, in a check."""

    def columns_of(self, table: str) -> Sequence[str]:
        return self.columns

    @abstractmethod
    def means(self, table: str) -> str:
        """How the figures of a suite's table are made from those of its tasks."""

    def caption(self, name: str, table: Mapping[str, Any]) -> str:
        """What a reader must know of a table."""
        if name.startswith("overall"):
            count = next(len(tasks) for suite, tasks in self.suites.items() if overall_name(suite) == name)
            return f"Over the suite's {count} tasks, for the entries that cover them all. {self.means(name)}"
        return f"Lower bound on the mean queue: {bound_text(table)}."

    def check_result(self, result: Result) -> None:
        if result.protocol != self.number:
            raise AlohaError(f"it was measured under another protocol than this board's, {self.number}. Add it again.")
        task = self.tasks[choose("task", result.task, self.tasks)]
        users = task.scenario.num_users
        wanted = task.runs_key
        if [key for key in ("run_ratios", "run_queues") if getattr(result, key)] != [wanted]:
            raise AlohaError(f"a result on {result.task} needs {wanted}, and no other list of runs.")
        if (result.charge is not None) != self.has_charge:
            raise AlohaError(f"a result of protocol {self.number} has {'a' if self.has_charge else 'no'} charge.")
        control = result.power_control
        if control is not None and ("scale" not in control or set(map(len, control.values())) != {users}):
            raise AlohaError("power_control needs a scale for each user.")


def overall_name(suite: str) -> str:
    """The name of a suite's table."""
    return "overall" if suite == "paper" else f"overall-{suite}"


def highest_power(result: Evaluation) -> float:
    """The mean power of the user who spends most, or in a family of all users, over the budget."""
    return max(user.mean_power.value for user in result.users or [result]) / result.scenario.power_budget


def under_ceiling(passed_budget_test: bool, highest: float) -> bool:
    return passed_budget_test and highest <= MOST_POWER


def is_feasible(result: Evaluation) -> bool:
    """By the board's own test, which knows no "too short to tell"."""
    return under_ceiling(not over_budget(result.powers, result.scenario.power_budget).any(), highest_power(result))
