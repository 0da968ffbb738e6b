"""Protocol 1. Nothing here may change: different tasks, seeds, lengths or rules make a new protocol."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from aloha_env.agents.interface import Playable
from aloha_env.agents.saved import SavedPolicy
from aloha_env.benchmark.evaluation import Evaluation, evaluate
from aloha_env.benchmark.leaderboard import scoring_1
from aloha_env.benchmark.leaderboard.entries import RUNS, Entry
from aloha_env.benchmark.leaderboard.rules import BoardTask, Cell, Rules, Tables, is_feasible
from aloha_env.errors import AlohaError
from aloha_env.policies.bounds.relaxation import relaxed_bound
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.simulation import AnyPolicy

PROTOCOL = 1


@dataclass(frozen=True)
class Task(BoardTask):
    scenario: Scenario
    warmup: int
    slots: int
    seed: int

    def run(self, policy: AnyPolicy, seed: int | None = None) -> Evaluation:
        """Evaluate on the protocol's seed, or on a fresh one."""
        chosen = self.seed if seed is None else seed
        return evaluate(policy, self.scenario, seed=chosen, runs=RUNS, warmup=self.warmup, slots=self.slots)


TASKS = {
    "symmetric-5": Task(load_scenario("symmetric-5"), 40_000, 400_000, 1001),
    "symmetric-5-20db": Task(load_scenario("symmetric-5", snr_db=20), 40_000, 400_000, 1002),
    "symmetric-5-fast": Task(load_scenario("symmetric-5-fast"), 4_000, 100_000, 1003),
    "asymmetric-2": Task(load_scenario("asymmetric-2"), 20_000, 400_000, 1004),
    "asymmetric-10": Task(load_scenario("asymmetric-10"), 320_000, 600_000, 1005),
    "capture-10": Task(load_scenario("capture-10"), 320_000, 600_000, 1006),
}


class Protocol1(Rules):
    number = PROTOCOL
    shipped = Path(__file__).parent / "shipped"
    tasks = TASKS
    suites: Mapping[str, Sequence[str]] = {"paper": list(TASKS)}
    has_charge = records_making = False
    columns = ("Rank", "Entry", "Score", "95% interval", "Mean queue", "Worst user", "Drops", "Class", "Seeds")
    headline = "score"
    texts: ClassVar = {
        "headline": "Score",
        "ranks": "A score is 0 at the paper's reference policy and 1 at a lower bound that no policy within the power "
        "budget can pass. Entries that cannot be told apart share a rank.",
        "marks": "",
    }

    def check_file(self, policy: SavedPolicy, task: str) -> None:
        policy.check(TASKS[task].scenario)

    def measure(
        self, policy: Playable, task: str, seed: int | None, brief: bool = False
    ) -> tuple[Evaluation, dict[str, Any]]:
        if brief:
            raise AlohaError("Protocol 1 has no preview. Use a board of protocol 2.")
        outcome = TASKS[task].run(policy, seed)
        return outcome, {"run_queues": outcome.run_queues.tolist(), "feasible": is_feasible(outcome)}

    def standings(self, entries: Sequence[Entry], reference: Entry) -> Tables:
        return scoring_1.standings(entries, reference, {name: relaxed_bound(t.scenario) for name, t in TASKS.items()})

    def means(self, table: str) -> str:
        return "The worst user is the worst in any task, and the other figures are means."

    def cells(self, row: Mapping[str, Any]) -> list[Cell]:
        score = row["score"]["value"]
        (low, high) = row["score"]["ci95"]
        return [
            (str(row["rank"] or row["status"]), row["rank"] or 1e9),
            (row["name"], row["name"]),
            (f"{score:.3f}", score),
            (f"{low:.3f} to {high:.3f}", low),
            (f"{row['mean_queue']['value']:.3f}", row["mean_queue"]["value"]),
            (f"{row['worst_user_queue']:.2f}", row["worst_user_queue"]),
            (f"{row['drop_probability']:.1%}", row["drop_probability"]),
            (row["class"], row["class"]),
            (str(row["seeds"]), row["seeds"]),
        ]

    def pictures(self, tables: Tables) -> dict[str, Any]:
        from aloha_env.benchmark.figures.queue_chart import Bar, queue_bars

        def bar(row: Mapping[str, Any]) -> Bar:
            return Bar(row["name"], row["mean_queue"]["value"], row["mean_queue"]["ci95"], bool(row["rank"]))

        return {
            task: queue_bars(task, [*map(bar, t["rows"])], t["lower_bound"]) for task, t in tables.items() if t["rows"]
        }

    def verifying_seeds(self, seed: int) -> list[int | None]:
        return [seed]

    def tolerances(self, results: int, runs: int = RUNS) -> tuple[float, float]:
        return 4.0, 4.0
