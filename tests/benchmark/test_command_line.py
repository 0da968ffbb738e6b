import csv
import importlib
import json
import os
import time

import pytest
from expected import SYMMETRIC_5

from aloha_env import load_scenario
from aloha_env.baselines.names import POLICIES
from aloha_env.benchmark.cli.console import working
from aloha_env.benchmark.comparison import default_policies
from aloha_env.benchmark.evaluation.metrics import METRICS
from aloha_env.scenarios.builtin import PACKET_SCENARIOS, PAPER_SCENARIOS
from aloha_env.support import progress


def test_the_main_job(cli, tmp_path):
    printed = cli("benchmark", "--out", tmp_path).stdout
    document = json.loads((tmp_path / "benchmark.json").read_text())
    table = list(csv.DictReader((tmp_path / "benchmark.csv").read_text().splitlines()))
    assert {"reference", "binary-scheduling", "tdma", "ppo", "channel-holding"} <= {
        row["policy"] for row in document["rows"]
    }
    for row, flat in zip(document["rows"], table, strict=True):
        low, high = row["mean_queue"]["ci95"]
        assert row["policy"] in printed
        assert row["feasible"]
        assert document["lower_bound"] < low < float(flat["mean_queue"]) < high < low + 0.06
        assert [set(METRICS) <= set(user) for user in row["users"]] == [True] * 5
    assert f"{document['lower_bound']:.3f}" in printed
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("scenario", PAPER_SCENARIOS)
def test_every_scenario_works_with_every_command(scenario, cli):
    document = cli.json("benchmark", "--scenario", scenario, "--effort", 0.02)
    assert len(document["rows"]) + len(document["skipped"]) == len(POLICIES)
    tried = document["skipped"].keys() & default_policies(load_scenario(scenario))
    assert bool(tried - {"ppo-memory"}) == scenario.startswith("asymmetric")
    assert ("ppo-memory" in document["skipped"]) == (scenario != "symmetric-5")
    assert cli.json("bound", "--scenario", scenario)["lower_bound"] == document["lower_bound"]
    assert len(cli.json("solve", "--scenario", scenario)["users"]) == len(document["rows"][0]["users"])


@pytest.mark.parametrize("scenario", PACKET_SCENARIOS)
def test_every_packet_task_works_with_every_command(scenario, cli, tmp_path):
    document = cli.json("benchmark", "--scenario", scenario, "--effort", 0.02, "--out", tmp_path)
    assert {"tdma", "backoff", "aloha-q", "ppo-memory"} <= {row["policy"] for row in document["rows"]}
    assert "service law" in document["skipped"]["reference"]
    assert cli.json("bound", "--scenario", scenario)["lower_bound"] < document["rows"][0]["mean_queue"]["ci95"][0]
    assert "service law" in cli.error("solve", "--scenario", scenario)
    assert (tmp_path / "delays.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("command", ["", "benchmark", "sweep", "leaderboard", "leaderboard add"])
def test_help_shows_what_a_user_types(command, cli):
    shown = cli(*command.split(), "--help").stdout
    assert "--help" in shown
    assert "<" not in shown


def test_solve_bound_and_evaluate(cli):
    expected = SYMMETRIC_5[20]
    solved = cli.json("solve", "--snr-db", 20)["users"][4]
    assert solved == pytest.approx({**expected["reduced_model"], "mean_power": 100}, rel=1e-4)
    assert "2.36118" in cli("solve", "--snr-db", 20).stdout
    assert "0.13644" in cli("bound", "--snr-db", 20, "--method", "relaxation").stdout
    assert not cli.json("evaluate", "--policy", "reference", "--no-calibrate", "--effort", 0.1)["feasible"]
    assert "user_0 to 4" in cli("evaluate", "--policy", "TDMA", "--system", "dominant", "--effort", 0.02).stdout


def test_json_stays_alone_on_standard_output(tmp_path, python):
    (tmp_path / "chatty.py").write_text(
        "print('hello')\nclass Agent:\n"
        " def __init__(self, scenario, user): print(user)\n def act(self, seen): return 7, 30\n"
    )
    arguments = ["evaluate", "--policy", "chatty:Agent", "--runs", 2, "--slots", 20, "--warmup", 0, "--json"]
    assert json.loads(python("-m", "aloha_env.benchmark.cli", *arguments))["settled"] is False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate --policy tmda", "Did you mean 'tdma'"),
        ("evaluate --policy variable-rate --scenario asymmetric-2", "does not apply"),
        ("evaluate --runs 1", "runs"),
        ("evaluate --runs 1000000000", "Too many users in one batch"),
        ("evaluate --seed -1", "seed"),
        ("evaluate --effort 0", "effort"),
        ("evaluate --policy agents.py:Agent", "write agents:Agent"),
        ("evaluate --policy folder/agents.py:Agent", "module:factory"),
        ("benchmark --policy reference --policy nope", "Unknown policy"),
        ("benchmark --out /dev/null/x", "Cannot create"),
        ("solve --scenario nowhere.toml", "not a file"),
        ("bound --snr-db 1e9", "snr_db"),
        ("bound --system real", "Unknown system"),
        ("leaderboard verify nobody", "Unknown entry"),
        ("leaderboard list --task nope", "Unknown task"),
        ("speed --repeats 0", "repeats"),
    ],
)
def test_bad_input_exits_2_with_the_cause(arguments, message, cli):
    assert message in cli.error(*arguments.split())


def test_a_terminal_that_shows_only_ascii(tmp_path, python, cli):
    (tmp_path / "网络.toml").write_text(cli("scenario", "symmetric-5-fast").stdout)
    narrow = {"env": {**os.environ, "PYTHONIOENCODING": "ascii"}}
    arguments = ["--scenario", "网络.toml", "--policy", "tdma", "--effort", 0.01, "--out", "é"]
    printed = python("-m", "aloha_env.benchmark.cli", "benchmark", *arguments, **narrow)
    assert all(text in printed for text in ("+/-", "\\u7f51\\u7edc", "in \\xe9."))
    script = "from aloha_env.benchmark import evaluate; print(evaluate('tdma', calibrate=False, effort=0.01))"
    assert "+/-" in python("-c", script, **narrow)


def test_a_pipe_hears_of_work_in_a_task_and_between_tasks(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.01)
    importlib.import_module("ipykernel")  # which does not make this a notebook

    def hears(text):
        for _ in range(3000):
            time.sleep(0.01)
            if text in capsys.readouterr().err:
                return True

    with working():
        assert hears("Working: 1 s so far")
        with progress.task("Solving", expected_seconds=600), progress.task("Compiling"):
            assert hears("Solving (compiling): about 10 min left")
        assert hears("Working")
