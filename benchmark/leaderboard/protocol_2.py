"""The rules of protocol 2. Nothing here may change: other rules make a new protocol."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from scipy.special import stdtrit

from aloha_env.agents.interface import Playable
from aloha_env.agents.saved import SavedPolicy
from aloha_env.benchmark.evaluation import Evaluation, carried_over
from aloha_env.benchmark.leaderboard import scoring_2
from aloha_env.benchmark.leaderboard.cells_2 import FAMILY_COLUMNS, MINOR_COLUMNS, NETWORK_COLUMNS, cells_of
from aloha_env.benchmark.leaderboard.entries import RUNS, Entry, Result
from aloha_env.benchmark.leaderboard.family_tasks import FamilyTask
from aloha_env.benchmark.leaderboard.rules import Cell, Rules, Tables, overall_name
from aloha_env.benchmark.leaderboard.suites import SUITES, TASKS
from aloha_env.objectives import objective_of

_FALSE_ALARMS = 0.005  # for a whole entry, on fresh seeds
_FAMILY_TABLES = [table for suite in ("unknown", "dynamic", "field") for table in (overall_name(suite), *SUITES[suite])]


def _as_shown(result: Result) -> Result:
    task = TASKS[result.task]
    result = task.in_todays_terms(result)
    return result if task.scenario.gives_up else result.model_copy(update={"lost_share": result.drop_probability})


class Protocol2(Rules):
    number = 2
    shipped = Path(__file__).parent / "shipped-2"
    tasks = TASKS
    suites: Mapping[str, Sequence[str]] = {name: list(own) for name, own in SUITES.items()}
    has_charge = records_making = True
    columns = NETWORK_COLUMNS
    minor_columns = MINOR_COLUMNS
    headline = "ratio"
    texts: ClassVar = {
        "headline": "Ratio to the bound",
        "ranks": "The headline figure is the mean queue over a lower bound that even a central scheduler cannot pass, "
        "so 1 is perfect and may be out of reach. It includes a charge for any power over the budget. In the "
        "suite unknown it is the ratio to each network's own optimum, and in dynamic and field to a central "
        "scheduler that serves the longest wait or the earliest deadline first. A rank is 1 plus "
        "the number of entries that are better by over 1% and beyond sampling error. A score is 0 at the paper's "
        "policy and 1 at the bound.",
        "marks": r" $^\ast$Fewer than three training seeds. $^\dagger$Below the bound by sampling error.",
    }

    def check_file(self, policy: SavedPolicy, task: str) -> None:
        policy.fitted(TASKS[task].scenario)

    def measure(
        self, policy: Playable, task: str, seed: int | None, brief: bool = False
    ) -> tuple[Evaluation, dict[str, Any]]:
        played = TASKS[task].shortened() if brief else TASKS[task]
        outcome, own = played.run(carried_over(policy, TASKS[task].scenario), seed)
        figures = {key: getattr(outcome, key).value for key in ("delay_p99_seconds", "fairness")}
        own["worst_user_drops"] = max(user.drop_probability.value for user in outcome.users or [outcome])
        return outcome, own | {key: value for key, value in figures.items() if math.isfinite(value)}

    def standings(self, entries: Sequence[Entry], reference: Entry) -> Tables:
        bounds = {suite: {task: TASKS[task].bound for task in tasks} for suite, tasks in SUITES.items()}
        shown = [entry.model_copy(update={"results": list(map(_as_shown, entry.results))}) for entry in entries]
        return scoring_2.standings(shown, reference, bounds)

    def columns_of(self, table: str) -> Sequence[str]:
        return FAMILY_COLUMNS if table in _FAMILY_TABLES else self.columns

    def means(self, table: str) -> str:
        worst = (
            "p99 wait, Worst network, Unserved and Legacy wait are"
            if table in _FAMILY_TABLES
            else "Worst user's drops is"
        )
        return (
            f"The ratio is a geometric mean. {worst} the highest, Agent-steps the most and Seeds the fewest on any "
            "task. The other figures are arithmetic means."
        )

    def caption(self, name: str, table: Mapping[str, Any]) -> str:
        task = TASKS.get(name)
        if not isinstance(task, FamilyTask):
            return super().caption(name, table)
        return f"The objective is the {objective_of(task.scenario).heading}, over {task.networks:,} networks."

    def cells(self, row: Mapping[str, Any]) -> list[Cell]:
        return cells_of(row)

    def pictures(self, tables: Tables) -> dict[str, Any]:
        from aloha_env.benchmark.leaderboard.overview import overview

        return {"overview": overview(tables, self.suites)}

    def verifying_seeds(self, seed: int) -> list[int | None]:
        """The protocol's own comes first, so that altered numbers never pass as noise."""
        return [None, seed]

    def tolerances(self, results: int, runs: int = RUNS) -> tuple[float, float]:
        """All the false alarms go to the side that matters: an entry that looks better than it is."""
        errors = float(stdtrit(runs - 1, 1 - _FALSE_ALARMS / results))
        return errors, 3 * errors
