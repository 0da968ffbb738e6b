"""Families on a board."""

from dataclasses import replace

import numpy as np
import pytest

from aloha_env import AlohaError, AlohaWarning
from aloha_env.baselines import protocol
from aloha_env.benchmark import evaluate
from aloha_env.benchmark.leaderboard import Board, add, standings, verify
from aloha_env.benchmark.leaderboard.entries import Entry
from aloha_env.benchmark.leaderboard.rules import SUITES, TASKS


@pytest.fixture
def board(tmp_path):
    return Board(tmp_path / "board")


@protocol(settings={"p": 0.1})
def steady(slot, memory, settings):
    return slot.random < settings.p


def test_an_entry_is_ranked_by_the_geometric_mean_and_verifies_on_new_networks(board):
    (result,) = add(board, "steady", [steady], ["strangers"]).results
    sizes = np.arange(2, 25)
    expected = np.exp(-np.log(sizes * 0.1 * 0.9 ** (sizes - 1)).mean())
    row = next(row for row in standings(board)["strangers"]["rows"] if row["name"] == "steady")
    assert row["ratio"]["value"] == pytest.approx(np.exp(np.log(result.run_ratios).mean()))
    assert row["ratio"]["value"] == pytest.approx(expected, rel=0.015)  # chance costs a geometric mean 0.6%
    assert row["rank"] > 3
    assert [check.outcome for check in verify(board, "steady", [steady])] == ["identical"]
    (check,) = verify(board, "steady", [steady], seed=5)
    assert (check.outcome, check.measured != check.recorded) == ("consistent", True)


def test_a_policy_that_needs_an_index_is_refused(board):
    with pytest.raises(AlohaError, match="needs a user's index"):
        add(board, "turns", ["tdma"], suites=["unknown"])


def test_agents_that_number_themselves_are_centralised(board, monkeypatch):
    class Talker:
        made = []  # noqa: RUF012

        def __init__(self, scenario, user):
            self.made.append(self)
            self.now, self.place = 0, (len(self.made) - 1) % 24

        def act_batch(self, observations):
            self.now += 1
            return np.tile([0, self.now % 24 == self.place], (len(observations), 1))

    monkeypatch.setitem(TASKS, "strangers", replace(TASKS["strangers"], networks=64))
    with pytest.warns(AlohaWarning, match="No module holds"), pytest.warns(AlohaWarning, match="separate processes"):
        assert add(board, "talker", [Talker], ["strangers"]).results[0].policy_class == "centralised"


def test_the_shipped_suite_is_neither_solved_nor_hopeless():
    tables = standings(Board())
    for task in SUITES["unknown"]:
        rows = {row["name"]: row for row in tables[task]["rows"]}
        best = rows["best-classic"]["ratio"]
        assert 1.05 < best["ci95"][0] < best["ci95"][1] < min(2.5, 1.03 * best["value"])
        assert rows["ppo-memory"]["seeds"] == 3


def test_the_suite_dynamic_is_frozen_and_has_narrow_intervals():
    tasks = [TASKS[name] for name in SUITES["dynamic"]]
    assert [(task.networks // 512, task.seed - 2019, task.slots // 2000) for task in tasks] == [
        (size, place, 5 if place else 1) for place, size in enumerate([2, 4, 1, 4, 6, 4])
    ]
    tables = standings(Board())
    for task in tasks:
        rows = tables[task.name]["rows"]
        assert rows[0]["ratio"]["ci95"][0] > 1.05
        best = next(row["ratio"] for row in rows if row["seeds"] == 1)  # several would add their own spread
        assert best["ci95"][0] < best["ci95"][1] < 1.015 * best["value"]
    assert [check.outcome for check in verify(Board(), "dcf", tasks=["come-and-go"])] == ["identical"]


def test_the_suite_field_is_frozen():
    tasks = [TASKS[name] for name in SUITES["field"]]
    assert [(task.networks, task.seed, task.slots) for task in tasks] == [
        (2048, 2025, 10_000),
        (1024, 2026, 4000),
        (512, 2027, 35_000),
    ]
    assert [check.outcome for check in verify(Board(), "dcf", tasks=["deadlines"])] == ["identical"]


@pytest.mark.parametrize(("task", "status"), [("wifi", "ranked"), ("churn", "below the bound")])
def test_a_yardstick_may_be_passed_and_an_optimum_may_not(task, status):
    (result,) = (result for result in Board().entry("dcf").results if result.task == task)
    better = Entry(name="better", results=[result.model_copy(update={"run_ratios": [0.9, 0.91] * 8})])
    (row,) = (row for row in standings(Board(), better)[task]["rows"] if row["name"] == "better")
    assert (row["status"], row["below_bound"]) == (status, status != "ranked")


def test_every_shipped_result_on_a_family_has_its_wait():
    results = [result for entry in Board().entries() for result in entry.results if result.run_ratios]
    assert min(result.mean_wait_slots for result in results) > 1


def test_the_suite_is_frozen():
    tasks = [TASKS[name] for name in SUITES["unknown"]]
    assert [(task.networks // 512, task.seed - 2013, task.slots) for task in tasks] == [
        (size, place, 4000) for place, size in enumerate([1, 1, 2, 1, 1, 4])
    ]
    with pytest.warns(AlohaWarning, match="starved"):  # long turns pass a few users over
        assert [check.outcome for check in verify(Board(), "best-classic", tasks=["churn"])] == ["identical"]


def test_what_the_ratio_hides_is_stored_and_verified(board, monkeypatch):
    monkeypatch.setitem(TASKS, "neighbours", replace(TASKS["neighbours"], networks=32))
    (result,) = add(board, "steady", [steady], ["neighbours"], sees="observations").results
    outcome = evaluate(steady, "neighbours", seed=TASKS["neighbours"].seed, runs=32)
    legacy = ~outcome.scenario.is_agent
    waits = outcome.totals.wait[:, legacy].sum(axis=1) / outcome.totals.backlogged[:, legacy].sum(axis=1)
    assert result.legacy_wait_slots == pytest.approx(waits.mean())
    assert (result.worst_ratio, result.sees) == (outcome.adaptation.ratios[-1].max(), "observations")
    assert [check.outcome for check in verify(board, "steady", [steady])] == ["identical"]
    board.store(Entry(name="steady", results=[result.model_copy(update={"worst_ratio": 1.0})]), {}, "replace")
    assert [check.outcome for check in verify(board, "steady", [steady])] != ["identical"]
