"""Who is on the shipped board."""

import hashlib
import re
import statistics

import pytest
from networks import ROOT

from aloha_env.baselines.names import LEARNED, POLICIES
from aloha_env.benchmark.leaderboard import Board, standings
from aloha_env.benchmark.leaderboard.board import shipped_files
from aloha_env.benchmark.leaderboard.rules import SUITES
from aloha_env.errors import AlohaError, NotApplicableError
from aloha_env.policies import evolved
from aloha_env.policies.shipped import FOLDER

SHIPPED = Board()
PROTOCOLS = [name for name in POLICIES if name not in (*LEARNED, "max-weight", "central-optimal")]
STORED = {tuple(path.stem.split(".")) for path in FOLDER.glob("settings/*.json")}
LONG_TUNED = sorted({name for name, _ in STORED})


@pytest.mark.parametrize("name", LONG_TUNED)
def test_a_protocol_with_ranges_is_on_every_task_that_it_has_settings_for(name):
    on_board = {result.task: result.settings for result in SHIPPED.entry(name).results}
    tasks = [task for own, task in STORED if own == name and task != "wifi-anywhere"]  # which is in no suite
    assert on_board == {task: POLICIES[name](task, False, 1.0).settings for task in tasks}


@pytest.mark.parametrize("name", [name for name in PROTOCOLS if name not in LONG_TUNED])
def test_a_built_in_protocol_is_on_every_task_that_it_applies_to(name):
    for task in SHIPPED.tasks.keys() - {result.task for result in SHIPPED.entry(name).results}:
        with pytest.raises(NotApplicableError):
            POLICIES[name](SHIPPED.tasks[task].scenario, False, 1.0)


def test_no_hand_made_protocol_is_ranked_above_best_classic():
    tables = standings(SHIPPED)
    for result in SHIPPED.entry("best-classic").results:
        ranks = {row["name"]: row["rank"] for row in tables[result.task]["rows"] if row["rank"]}
        assert ranks["best-classic"] == min(ranks[name] for name in PROTOCOLS if name in ranks), result.task


def test_the_package_keeps_every_file_that_a_board_may_refer_to_and_each_only_once():
    paths = [*FOLDER.rglob("*.npz"), *SHIPPED.folder.parent.glob("shipped*/policies/*")]
    stored = sorted(f"{hashlib.sha256(path.read_bytes()).hexdigest()}.npz" for path in paths)
    assert stored == sorted(shipped_files()) == (ROOT / "tests" / "release" / "policy-files.txt").read_text().split()


def test_a_new_board_copies_no_policy_and_finds_them_all(tmp_path):
    board = Board(tmp_path)
    board.create()
    assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 5e6
    files = {result.policy_sha256 for entry in board.entries() for result in entry.results if result.source == "file"}
    assert files == {hashlib.sha256(board.stored_file(f"{name}.npz")).hexdigest() for name in files} != set()


def test_each_seed_of_evolved_is_the_boards():
    on_board = {result.policy_sha256 for result in SHIPPED.entry("evolved").results if result.task == "churn"}
    assert {hashlib.sha256(evolved("churn", seed).content()).hexdigest() for seed in range(3)} == on_board
    with pytest.raises(AlohaError, match=r"the seeds \[0, 1, 2\]"):
        evolved("churn", 3)


def test_the_readme_gives_the_best_entries_of_each_suite():
    tables = standings(SHIPPED)
    rows = re.findall(r"(?m)^\| \[`(\w+)`\].*\| ([\d.]+) \| ([\d.]+) \|$", (ROOT / "README.md").read_text())

    def best(suite, names):
        ranked = [[row for row in tables[task]["rows"] if row["rank"]] for task in SUITES[suite]]
        ratios = [[row["ratio"]["value"] for row in own if row["name"] in names] for own in ranked]
        return f"{statistics.geometric_mean(map(min, ratios)):.2f}"

    assert rows == [(suite, best(suite, PROTOCOLS), best(suite, LEARNED)) for suite in SUITES]


def test_billions_of_agent_steps_are_printed_in_full(cli):
    assert re.search(r"evolved .* 4,\d\d\dM", cli("leaderboard", "list", "--task", "come-and-go").stdout)


def test_the_manual_names_the_tasks_that_evolved_wins():
    (claim,) = re.findall(r"above every hand-made protocol on (.*)", (ROOT / "docs" / "evolution.md").read_text())
    tables = standings(SHIPPED)
    ranks = {task: {row["name"]: row["rank"] for row in tables[task]["rows"] if row["rank"]} for task in SHIPPED.tasks}
    wins = [task for task, own in ranks.items() if all(own["evolved"] < own[name] for name in own.keys() & PROTOCOLS)]
    assert re.findall(r"`(\S+)`", claim) == wins
