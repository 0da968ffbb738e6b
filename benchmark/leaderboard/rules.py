"""What every version of the leaderboard's protocol decides, and what they share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from aloha_env.agents.interface import Playable
from aloha_env.agents.saved import SavedPolicy
from aloha_env.benchmark.evaluation import Evaluation
from aloha_env.benchmark.leaderboard.entries import Entry, Result
from aloha_env.errors import AlohaError, choose

# Wild swings between runs would widen the sampling error that excuses overspending, so it has a ceiling.
MOST_POWER = 1.05
FAILED_FRESH = "failed on a fresh seed"
Tables = dict[str, dict[str, Any]]
Cell = tuple[str, float | str]
"""The text to show, and the value to sort by."""


class Rules(ABC):
    number: int
    shipped: Path
    tasks: dict[str, Any]
    suites: Mapping[str, Sequence[str]]
    has_charge: bool
    records_making: bool
    """Whether a result tells how a learned policy was made."""
    columns: tuple[str, ...]
    headline: str
    """The key of the figure that orders a table."""
    texts: ClassVar[Mapping[str, str]]
    """What a reader is told of the "headline", the "ranks", a suite's "means" and the "marks" of a LaTeX table."""

    @abstractmethod
    def check_file(self, policy: SavedPolicy, task: str) -> None:
        """Raise unless the policy may enter this task as it is."""

    @abstractmethod
    def measure(self, policy: Playable, task: str, seed: int | None) -> tuple[Evaluation, dict[str, Any]]:
        """Play the protocol's seed or a fresh one. Returns the evaluation, and the fields that a result adds to it."""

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
    def tolerances(self, results: int) -> tuple[float, float]:
        """By how many standard errors each of an entry's results may come out worse, and better, in a check."""

    def check_result(self, result: Result) -> None:
        if result.protocol != self.number:
            raise AlohaError(f"it was measured under another protocol than this board's, {self.number}. Add it again.")
        users = self.tasks[choose("task", result.task, self.tasks)].scenario.num_users
        if (result.charge is not None) != self.has_charge:
            raise AlohaError(f"a result of protocol {self.number} has {'a' if self.has_charge else 'no'} charge.")
        control = result.power_control
        if control is not None and ("scale" not in control or set(map(len, control.values())) != {users}):
            raise AlohaError("power_control needs a scale for each user.")


def overall_name(suite: str) -> str:
    """The name of a suite's table."""
    return "overall" if suite == "paper" else f"overall-{suite}"


def highest_power(result: Evaluation) -> float:
    """The mean power of the user who spends most, over the budget."""
    return max(user.mean_power.value for user in result.users) / result.scenario.power_budget


def under_ceiling(passed_budget_test: bool, highest: float) -> bool:
    return passed_budget_test and highest <= MOST_POWER


def is_feasible(result: Evaluation) -> bool:
    return under_ceiling(result.feasible, highest_power(result))
