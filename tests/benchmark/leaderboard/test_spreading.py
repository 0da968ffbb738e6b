"""An entry is the same in one process, in several, and on Ray."""

import json
import os
import sys

import pytest
from networks import ROOT

from aloha_env import AlohaError, AlohaWarning
from aloha_env.benchmark import executors
from aloha_env.benchmark.leaderboard import Board, add
from aloha_env.benchmark.leaderboard.measurement import Spread
from aloha_env.benchmark.leaderboard.sources import Source
from aloha_env.errors import NotApplicableError, notice
from aloha_env.support.workers import thread_count

pytestmark = pytest.mark.slow


def test_a_networks_results_do_not_depend_on_where_they_ran(cli, python, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = ROOT / "policies" / "data" / "ppo-memory.four-bands.npz"
    command = ["leaderboard", "add", "mine", "--policy", str(network), "--policy", "backoff", "--task", "four-bands"]
    alone, pooled = (cli.json(*command, "--preview", "--workers", workers) for workers in (1, 3))
    on_ray = json.loads(python("-m", "aloha_env.benchmark.cli", *command, "--preview", "--ray", "--json"))
    assert [row["seeds"] for row in alone["tasks"]["four-bands"]["rows"] if row["name"] == "mine"] == [2]
    assert alone == pooled == on_ray


def test_workers_store_the_shipped_entrys_numbers_in_the_order_of_the_tasks(tmp_path):
    tasks = ["unequal-10", "noisy-10"]
    alone = add(Board(tmp_path / "alone"), "turns", ["tdma"], tasks, workers=1)
    pooled = add(Board(tmp_path / "pooled"), "turns", ["tdma"], tasks, workers=2)
    assert [result.task for result in pooled.results] == tasks
    assert [result.run_queues for result in pooled.results] == [result.run_queues for result in alone.results]
    shipped = {result.task: result.run_queues for result in Board().entry("tdma").results}
    for result in pooled.results:  # the last bit of a least-squares fit depends on NumPy's build
        assert result.run_queues == pytest.approx(shipped[result.task], rel=1e-14, abs=0)
    assert not (tmp_path / "pooled" / "unfinished").exists()


def test_a_job_gets_cores_by_its_size_and_its_notices_and_refusals_come_back():
    def work(board, source, task):
        if task == "noisy-10":
            raise NotApplicableError("not here")
        notice(f"from {task}")
        return os.getpid(), thread_count()

    jobs = {7: (Source("name", "tdma"), "noisy-10"), 9: (Source("name", "tdma"), "crowd-100")}
    with pytest.warns(AlohaWarning, match="from crowd-100"):
        results = dict(Spread(Board(), workers=20, in_processes=True).results(work, jobs))
    assert str(results[7]) == "not here"
    assert results[9][0] != os.getpid()
    assert results[9][1] == 19  # crowd-100 is 95% of the work
    with pytest.warns(AlohaWarning, match="from crowd-100"):
        assert dict(Spread(Board(), workers=3).results(work, jobs))[9] == (os.getpid(), 3)


def test_a_worker_refuses_code_that_was_edited_since_it_was_hashed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "edited.py").write_text("def Agent(scenario, user): pass\n")
    source = Source.of_policy("edited:Agent")
    del sys.modules["edited"]
    (tmp_path / "edited.py").write_text("def Agent(scenario, user): return 1\n")
    jobs = {0: (source, "noisy-10"), 1: (source, "churn")}
    with pytest.raises(AlohaError, match="other code for edited:Agent"):
        list(Spread(Board(), workers=2, in_processes=True).results(lambda *job: None, jobs))


def test_a_bad_number_of_workers_or_a_missing_ray_is_refused_at_once(tmp_path, monkeypatch):
    with pytest.raises(AlohaError, match="workers must be a whole number"):
        add(Board(tmp_path / "board"), "turns", ["tdma"], workers=0)
    monkeypatch.setattr(executors.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="`ray` extra"):
        add(Board(tmp_path / "board"), "turns", ["tdma"], ray=True)
    assert not (tmp_path / "board").exists()
