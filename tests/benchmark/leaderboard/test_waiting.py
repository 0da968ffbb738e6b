"""A preview, and a scoring that was stopped."""

import sys
from dataclasses import replace

import pytest

from aloha_env import AlohaError
from aloha_env.baselines.names import import_factory
from aloha_env.benchmark.leaderboard import Board, add, rules, standings
from aloha_env.benchmark.leaderboard.rules import TASKS


def test_a_preview_agrees_with_the_full_result_within_its_wider_interval(cli, tmp_path):
    folder, tasks = tmp_path / "board", ("--task", "noisy-10", "--task", "churn")
    tables = cli.json("leaderboard", "add", "early", "--policy", "p-persistent", *tasks, "--preview", "--board", folder)
    assert not folder.exists()
    for table in tables["tasks"].values():
        rows = {row["name"]: row for row in table["rows"]}
        (low, high), (full_low, full_high) = (rows[name]["ratio"]["ci95"] for name in ("early", "p-persistent"))
        assert high - low > 2 * (full_high - full_low)
        assert rows["early"]["ratio"]["value"] == pytest.approx(rows["p-persistent"]["ratio"]["value"], abs=high - low)
        assert rows["early"]["rank"] == rows["p-persistent"]["rank"]


def test_a_stopped_scoring_goes_on_after_its_last_task(tmp_path, monkeypatch):
    tasks, played, measure = ["noisy-10", "unequal-10"], [], rules.measure
    for task in tasks:
        monkeypatch.setitem(TASKS, task, replace(TASKS[task], warmup=160, slots=320))

    def stopping_once(policy, task, *more):
        played.append(task)
        if len(played) == 2:
            raise KeyboardInterrupt
        return measure(policy, task, *more)

    monkeypatch.setattr(rules, "measure", stopping_once)
    board = Board(tmp_path / "board")
    with pytest.raises(KeyboardInterrupt):
        add(board, "turns", ["tdma"], tasks)
    assert "turns" not in [row["name"] for row in standings(board)["noisy-10"]["rows"]]
    resumed = add(board, "turns", ["tdma"], tasks)
    assert played == [*tasks, tasks[1]]
    assert not (board.folder / "unfinished").exists()
    assert resumed == add(board, "turns", ["tdma"], tasks, "replace")


READS_A_FILE = """
from pathlib import Path
class Agent:
    def __init__(self, scenario, user):
        self.full = int(Path("weights.txt").read_text())
    def act_batch(self, observations):
        return (observations[:, :1] >= self.full + EXTRA) * [0, 1]
EXTRA = 0
"""


@pytest.fixture
def stopping(tmp_path, monkeypatch):
    """Runs `add` on two tasks of the module `reader`. `between` is called before the second measurement of all."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for check in ("worse_on_a_fresh_seed", "agents_talk"):
        monkeypatch.setattr(f"aloha_env.benchmark.leaderboard.verification.{check}", lambda *arguments: False)
    (tmp_path / "reader.py").write_text(READS_A_FILE)
    (tmp_path / "weights.txt").write_text("20")
    tasks, played, measure = ["noisy-10", "unequal-10"], [], rules.measure
    for task in tasks:
        monkeypatch.setitem(TASKS, task, replace(TASKS[task], warmup=16, slots=32))

    def run(between=None):
        def measured(policy, task, *more):
            played.append(task)
            if len(played) == 2:
                between()
            return measure(policy, task, *more)

        monkeypatch.setattr(rules, "measure", measured)
        add(Board(tmp_path / "board"), "mine", ["reader:Agent"], tasks)
        return played

    yield run
    sys.modules.pop("reader", None)


def stop():
    raise KeyboardInterrupt


@pytest.mark.parametrize("change", ["nothing", "weights", "module"])
def test_a_finished_task_is_kept_only_if_the_policy_acts_as_it_did(change, stopping, tmp_path):
    if change == "module":  # the hash is then that of code that never ran
        import_factory("reader:Agent")
        (tmp_path / "reader.py").write_text(READS_A_FILE.replace("EXTRA = 0", "EXTRA = -1"))
    with pytest.raises(KeyboardInterrupt):
        stopping(stop)
    del sys.modules["reader"]
    if change == "weights":
        (tmp_path / "weights.txt").write_text("19")
    assert stopping().count("noisy-10") == (1 if change == "nothing" else 2)


def test_a_policy_that_changes_between_two_tasks_is_not_stored(stopping, tmp_path):
    with pytest.raises(AlohaError, match="would mix two policies"):
        stopping(lambda: (tmp_path / "weights.txt").write_text("1"))
    assert not Board(tmp_path / "board").exists
