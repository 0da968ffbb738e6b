"""One sample of each version of each format. The samples are never made again: they must keep opening."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
from networks import SAMPLES, THREE, TWO, busy

from aloha_env import AlohaWarning, load_policy, load_scenario
from aloha_env.benchmark import draw_curves, evaluate
from aloha_env.benchmark.leaderboard import Board, migrate, standings, verify
from aloha_env.benchmark.leaderboard.rules import TASKS
from aloha_env.features.counts import CYCLES
from aloha_env.scenarios.toml_files import scenario_from_dict, scenario_to_toml
from aloha_env.simulation import simulator
from aloha_env.support.files import read_json

FIRST, SECOND = SAMPLES / "v1", SAMPLES / "v2"
SCENARIO = busy([TWO, THREE], [1.0, 2.0], capture_margin=0.8)
THIRD = SAMPLES / "v3"


def test_scenario():
    assert load_scenario(FIRST / "scenario.toml") == SCENARIO


def test_a_policy_still_gives_its_stored_result():
    """This also pins the random stream and the dynamics of aloha_v0."""
    stored = read_json(FIRST / "evaluation.json", "evaluation")
    assert scenario_from_dict(stored["scenario"]) == load_policy(FIRST / "policy.npz").scenario == SCENARIO
    result = evaluate(
        FIRST / "policy.npz", **{key: stored[key] for key in ("seed", "runs", "warmup", "slots")}
    ).to_dict()
    for key in ("mean_queue", "delay_seconds", "throughput", "drop_probability", "mean_power"):
        assert result[key]["ci95"] == pytest.approx(stored[key]["ci95"], rel=1e-9)


@pytest.mark.parametrize(
    ("name", "kind"), [("benchmark", "benchmark"), ("sweep/sweep", "sweep"), ("leaderboard", "leaderboard")]
)
def test_results_agree_with_their_tables(name, kind):
    document = read_json(FIRST / f"{name}.json", kind)
    rows = document.get("rows") or [row for table in document["tasks"].values() for row in table["rows"]]
    table = list(csv.DictReader((FIRST / f"{name}.csv").read_text().splitlines()))
    assert [float(row["mean_queue"]) for row in table] == [row["mean_queue"]["value"] for row in rows] != []
    assert {row["format_version"] for row in table} == {"1"}


def test_a_sweeps_cell():
    (cell,) = (FIRST / "sweep" / "cells").iterdir()
    assert [read_json(cell, "sweep-cell")] == read_json(FIRST / "sweep" / "sweep.json", "sweep")["rows"]


@pytest.mark.torch
def test_an_unfinished_run_resumes(tmp_path):
    from aloha_env.training import resume

    run = shutil.copytree(FIRST / "run", tmp_path / "run")
    assert resume(run).scenario == SCENARIO
    before, after = (
        np.genfromtxt(folder / "curve.csv", delimiter=",", skip_header=1) for folder in (FIRST / "run", run)
    )
    assert after.tolist()[: len(before)] == before.tolist() != after.tolist()


def test_a_board_of_the_first_rules_is_read_and_migrates(tmp_path, monkeypatch):
    board = Board(FIRST / "board")
    ((result,),) = (entry.results for entry in board.entries())
    (stored,) = read_json(FIRST / "leaderboard.json", "leaderboard")["tasks"]["symmetric-5-fast"]["rows"]
    assert np.mean(result.run_queues) == pytest.approx(stored["mean_queue"]["value"])
    monkeypatch.setitem(TASKS, result.task, replace(TASKS[result.task], warmup=1600, slots=6400))
    (moved,) = migrate(board, tmp_path).entry("sample").results
    assert moved.policy_sha256 == result.policy_sha256
    assert np.mean(moved.run_queues) == pytest.approx(np.mean(result.run_queues), rel=0.02)


def test_a_scenario_beyond_the_papers_model_with_its_policy_and_results():
    scenario, stored = load_scenario(SECOND / "scenario.toml"), read_json(SECOND / "evaluation.json", "evaluation")
    assert (scenario.packet_model, scenario.feedback, scenario.users[0].traffic.duty) == ("fixed", "ack", 0.5)
    result = evaluate(SECOND / "policy.npz", **{key: stored[key] for key in ("seed", "runs", "warmup", "slots")})
    for key in ("mean_queue", "delay_p99_seconds", "age_seconds", "fairness"):
        assert result.to_dict()[key]["ci95"] == pytest.approx(stored[key]["ci95"], rel=1e-9)
    (cell,) = (SECOND / "sweep" / "cells").iterdir()
    assert [read_json(cell, "sweep-cell")] == read_json(SECOND / "sweep" / "sweep.json", "sweep")["rows"]
    for document in (stored, read_json(cell, "sweep-cell"), read_json(SECOND / "benchmark.json", "benchmark")):
        assert scenario_from_dict(document["scenario"]) == result.scenario == scenario


@pytest.mark.torch
def test_a_run_with_memory_resumes_and_is_drawn_beside_a_curve(tmp_path):
    from aloha_env.training import resume

    run = shutil.copytree(SECOND / "run", tmp_path / "run")
    assert resume(run).has_memory
    with pytest.warns(AlohaWarning, match="no line for the reference"), pytest.warns(AlohaWarning, match="one axis"):
        draw_curves([run, SECOND / "curve.json"], tmp_path)
    assert "sample" in (tmp_path / "curves.csv").read_text()


def test_a_board_of_protocol_2_lists_and_verifies():
    board = Board(SECOND / "board")
    (row,) = standings(board)["unequal-10"]["rows"]
    (stored,) = read_json(SECOND / "leaderboard.json", "leaderboard")["tasks"]["unequal-10"]["rows"]
    assert (row["agent_steps"], row["ratio"]["ci95"]) == (1000, pytest.approx(stored["ratio"]["ci95"]))
    assert [check.outcome for check in verify(board, "sample")] == ["identical"]


def test_a_network_with_squashed_actions():
    policy = load_policy(SAMPLES / "v3" / "network.npz")
    assert policy.output == "tanh-gaussian"
    assert simulator(policy, policy.scenario, 2, 0).run(500).energy.all()


def test_an_entry_with_settings_and_stored_code_verifies():
    board = Board(SAMPLES / "v3" / "board")
    (result,) = board.entry("sample").results
    assert (result.settings, set(result.modules)) == ({"turns": 1}, {"sample_rule.py"})
    assert standings(board)["noisy-10"]["rows"][0]["worst_user_drops"] == 0
    assert [check.outcome for check in verify(board, "sample", ["sample_rule:in_turn"])] == ["identical"]


def test_a_shared_network_with_its_policy_and_result():
    scenario, stored = load_scenario(THIRD / "scenario.toml"), read_json(THIRD / "evaluation.json", "evaluation")
    assert (scenario.bands, scenario.users[3].legacy.band, scenario.users[0].traffic.share_on) == (
        2,
        1,
        pytest.approx(0.75),
    )
    result = evaluate(THIRD / "bands.npz", **{key: stored[key] for key in ("seed", "runs", "warmup", "slots")})
    assert (result.scenario, result.objective.value) == (
        scenario,
        pytest.approx(stored["objective"]["value"], rel=1e-3),
    )


@pytest.mark.torch
def test_a_familys_run_resumes_and_its_entry_verifies(tmp_path):
    from aloha_env.training import resume

    assert resume(shutil.copytree(THIRD / "run", tmp_path / "run")).scenario == load_scenario("churn")
    assert [check.outcome for check in verify(Board(THIRD / "family-board"), "sample")] == ["identical"]


def test_a_scenario_with_hidden_users_opens_as_it_was_written():
    path = SAMPLES / "v4" / "scenario.toml"
    scenario = load_scenario(path)
    assert (scenario.packet_slots, scenario.feedback, scenario.hidden) == (5, "sense", (("east", "west"),))
    assert [user.zone for user in scenario.users] == ["east", "east", "west", "west", "middle"]
    assert scenario_to_toml(scenario) == path.read_text()


def test_a_cell_plays_as_it_did():
    policy = load_policy(SAMPLES / "v4" / "cell.npz")
    totals = simulator(policy, policy.scenario, 1, 0).run(500)
    assert totals.departures.tolist() == [[14, 23, 20, 22, 14, 13, 17, 28, 25, 15]]


def test_a_cell_with_a_frame_plays_as_it_did():
    policy = load_policy(SAMPLES / "v4" / "cell-with-frame.npz")
    totals = simulator(policy, load_scenario("hidden-nodes"), 1, 0).run(2000)
    assert totals.departures[0, :9].tolist() == [35, 49, 25, 57, 3, 6, 20, 11, 21]


@pytest.mark.filterwarnings("ignore:Every policy that the search found")  # it has hardly begun
def test_an_evolution_resumes_from_its_checkpoint(tmp_path):
    from aloha_env.training import resume

    folder = shutil.copytree(SAMPLES / "v4" / "run", tmp_path / "run")
    with pytest.warns(AlohaWarning, match="needs at least"):
        steps = resume(folder).metadata["agent_steps"]
    assert steps == pytest.approx(60_000, rel=0.2)
    assert (folder / "curve.csv").read_text().splitlines()[1].startswith("50560,")


def test_a_board_with_a_wait_finds_its_policy_in_the_package():
    board = Board(SAMPLES / "v4" / "board")
    assert not (board.folder / "policies").exists()
    assert standings(board)["come-and-go"]["rows"][0]["mean_wait_slots"] > 1
    assert [check.outcome for check in verify(board, "sample")] == ["identical"]


@pytest.mark.torch
def test_a_run_on_features_resumes(tmp_path):
    from aloha_env.training import resume

    folder = shutil.copytree(SAMPLES / "v5" / "run", tmp_path / "run")
    assert resume(folder).sees == "features"
    assert (folder / "curve.csv").read_text().count("\n") == 4


def test_a_board_shows_what_an_entry_sees_and_hides_and_leaves_that_empty_for_an_older_one():
    keys = ("sees", "p99_wait_slots", "worst_ratio", "unserved_share")
    older, newer = (standings(Board(SAMPLES / version / "board"))["come-and-go"]["rows"][0] for version in ("v4", "v5"))
    assert [older[key] for key in keys] == [None] * 4
    assert newer["sees"] == "features"
    assert newer["p99_wait_slots"] > newer["mean_wait_slots"]
    assert newer["worst_ratio"] > newer["ratio"]["value"]


def test_a_scenario_with_real_devices_opens_as_it_was_written():
    path = SAMPLES / "v5" / "scenario.toml"
    scenario = load_scenario(path)
    user = scenario.users[0]
    assert (scenario.gap_slots, scenario.start_spread) == (1, 30)
    assert (user.packet_loss, user.retry_limit, user.deadline_slots) == (0.1, 3, 40)
    assert scenario_to_toml(scenario) == path.read_text()


def test_a_cell_in_whole_turns_plays_as_it_did():
    policy = load_policy(SAMPLES / "v5" / "cell.npz")
    assert (policy.layout.whole_turns, policy.layout.tier) == (True, CYCLES)
    assert simulator(policy, policy.scenario, 2, 0).run(10_000).departures[:, :4].tolist() == [
        [5, 10, 2, 38],
        [0, 16, 29, 11],
    ]


def test_a_scenario_with_the_objective_delay_opens_as_it_was_written():
    path = SAMPLES / "v6" / "scenario.toml"
    assert load_scenario(path).objective == "delay"
    assert scenario_to_toml(load_scenario(path)) == path.read_text()


def test_an_entry_with_a_lost_share_verifies():
    board = Board(SAMPLES / "v6" / "board")
    assert 0 < standings(board)["deadlines"]["rows"][0]["lost_share"] < 1
    assert [check.outcome for check in verify(board, "sample")] == ["identical"]


def test_an_entry_whose_waits_ended_with_giving_up_verifies():
    assert [check.outcome for check in verify(Board(SAMPLES / "v5" / "deadlines-board"), "sample")] == ["identical"]


@pytest.mark.parametrize(
    ("name", "departures"), [("waiting", [257, 261, 222]), ("moved-actor", [42, 45, 22]), ("moved-cell", [43, 30, 35])]
)
def test_a_policy_that_waits_for_a_packet_or_keeps_its_turns_plays_as_it_did(name, departures):
    policy = load_policy(SAMPLES / "v6" / f"{name}.npz")
    assert simulator(policy, policy.scenario, 1, 0).run(5000).departures[0, :3].tolist() == departures
