"""Each way in which a rank could be bought or blurred, and the rest of the board's rules."""

import hashlib
import json
import shutil
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from networks import ROOT, SAMPLES

from aloha_env import Table, TablePolicy, baselines, load_scenario, save_policy
from aloha_env.agents.power_control import PowerControl
from aloha_env.benchmark import leaderboard
from aloha_env.benchmark.leaderboard import Board, ranking, standings
from aloha_env.benchmark.leaderboard.board import _file_name
from aloha_env.benchmark.leaderboard.entries import RUNS, Entry
from aloha_env.benchmark.leaderboard.publishing import board_document, markdown
from aloha_env.benchmark.leaderboard.ranking import over_seeds
from aloha_env.benchmark.leaderboard.rules import SUITES, TASKS
from aloha_env.policies import channel_holding, lower_bound, pretrained_ppo, scale_to_budget
from aloha_env.simulation import measure
from aloha_env.support.files import write_json

TASK = "symmetric-5-fast"
KNOWN = SUITES["paper"] | SUITES["packets"]
LEAST_BOUGHT = 0.3  # near the top of a table, 1% more power shortens the queue by at least 0.3%
WEIGHTED = """
import numpy as np

class Agent:
    def __init__(self, scenario, user, weights):
        self.action = np.loadtxt(weights)

    def act_batch(self, observations):
        return np.tile(self.action, (len(observations), 1))
"""


@pytest.fixture
def short(monkeypatch, tmp_path):
    monkeypatch.setitem(TASKS, TASK, replace(TASKS[TASK], warmup=1600, slots=3200))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("weighted", None)


def rows(board, task=TASK):
    return {row["name"]: row for row in standings(board)[task]["rows"]}


def stronger(policy, factor):
    return policy.fitted(policy.scenario, PowerControl(np.full(policy.scenario.num_users, factor)))


def times(name, *factors, of="reference"):
    """An entry whose training seeds have a shipped entry's runs times a factor."""
    base = next(result for result in Board().entry(of).results if result.task == TASK)
    changes = [
        {"run_queues": (np.array(base.run_queues) * factor).tolist(), "policy_sha256": f"{i:064x}", "source": "file"}
        for i, factor in enumerate(factors)
    ]
    return Entry(name=name, results=[base.model_copy(update=change) for change in changes])


def charged(task, policy):
    result = TASKS[task].run(policy)[1]
    return np.mean(result["run_queues"]), np.mean(result["run_queues"]) * result["charge"]


def test_the_protocol_is_frozen():
    plans = [(name, t.warmup, t.slots, t.seed, t.bound, t.price) for name, t in KNOWN.items()]
    rules = [ranking.RANK_MARGIN, ranking.MOST_SHIELD, RUNS]
    anchors = sorted((result.task, result.run_queues) for result in Board().entry("reference").results)
    assert hashlib.sha256(json.dumps([plans, rules, anchors]).encode()).hexdigest()[:16] == "d7b551ac39db5d17"


@pytest.mark.parametrize("task", KNOWN)
def test_the_shipped_board(task):
    table, bound = rows(Board(), task), lower_bound(TASKS[task].scenario)
    # Foresight was sampled on shorter paths when the protocol was frozen.
    assert (0.985 if bound.method == "foresight" else 0.999) * bound < TASKS[task].bound <= bound
    for row in table.values():  # only a central scheduler can be at the bound, and then its interval must reach it
        assert row["ratio"]["ci95"][row["class"] == "centralised"] >= 1
        assert row["status"] == ("not ranked" if row["class"] == "centralised" else "ranked")
    evolved = table.pop("evolved")
    has_three_seeds = task in ("symmetric-5-fast", *SUITES["packets"]) and task != "unequal-10"  # where they are equal
    assert (evolved["seeds"], evolved["few_seeds"]) == ((3, False) if has_three_seeds else (1, True))
    assert evolved["shaped_reward"] is False
    if on_features := table.pop("ppo-features", None):
        assert (on_features["seeds"], on_features["few_seeds"]) == ((3, False) if task == "noisy-10" else (1, True))
        assert on_features["shaped_reward"]
    by_gradients = [row for row in table.values() if row["agent_steps"]]
    assert by_gradients
    assert all(row["seeds"] >= 3 and not row["few_seeds"] for row in by_gradients)
    assert all(row["shaped_reward"] == (task in SUITES["paper"]) for row in by_gradients)
    assert table["central-optimal"]["rank"] is None
    assert (table["tdma"]["score"]["value"] is None) == (task in SUITES["packets"])


def test_a_figure_below_the_bound_is_marked_and_not_ranked(tmp_path, cli):
    board = Board(tmp_path)
    board.store(times("too good", 0.3), {}, "new")
    assert (rows(board)["too good"]["status"], rows(board)["too good"]["rank"]) == ("below the bound", None)
    printed = cli("leaderboard", "list", "--board", tmp_path, "--task", "symmetric-5").stdout
    assert [line.split()[2] for line in printed.splitlines() if "†" in line] == ["central-optimal", "a"]


def test_the_published_standings_are_the_shipped_boards():
    published = (ROOT / "docs" / "standings" / "leaderboard.md").read_text()
    assert published == markdown(board_document(Board()))


@pytest.mark.parametrize(("name", "task"), [("ppo", TASK), ("reference", TASK), ("cima", "unequal-10")])
def test_shipped_entries_verify(name, task, cli):
    checks = cli.json("leaderboard", "verify", name, "--task", task, "--seed", 5)["checks"]
    assert {check["outcome"] for check in checks} == {"consistent"}


def test_a_little_more_power_does_not_pay():
    policy = channel_holding("symmetric-5", memory=True)
    factors = (0.99, 1, 1.01, 1.02)
    queues, figures = zip(*(charged("symmetric-5", stronger(policy, f)) for f in factors), strict=True)
    assert queues[0] > queues[1] > queues[2] > queues[3]
    assert figures[1] < figures[2] < figures[3]
    assert figures[0] > (1 - ranking.RANK_MARGIN) * figures[1]


@pytest.mark.parametrize("task", [*SUITES["paper"], "fading-8"])
def test_the_price_is_well_above_what_power_buys(task):
    scenario = TASKS[task].scenario
    if scenario.has_fixed_packets:
        pair = [baselines.tdma(scenario.replace(snr_db=scenario.snr_db + more), effort=0.05) for more in (0, 0.2)]
    else:
        policy = pretrained_ppo(scenario)
        pair = [policy, stronger(policy, 1.2)]
    before, after = (measure(each, scenario.accelerated(), 16, 1, 20_000, 400_000)[0] for each in pair)
    buys = np.log(before.queue.sum() / after.queue.sum()) / np.log(after.energy.sum() / before.energy.sum())
    assert LEAST_BOUGHT < buys < TASKS[task].price / 1.5


def test_which_shipped_results_would_gain_a_rank_by_finer_calibration(tmp_path):
    """Spending less saves the charge, and loses what that power bought. The manual admits to these."""
    gains = {}
    board, before = Board(tmp_path), standings(Board())
    for entry in (each for each in Board().entries() if any(result.charge > 1 for result in each.results)):
        pardoned = [
            result.model_copy(update={"charge": result.charge ** (LEAST_BOUGHT / TASKS[result.task].price)})
            if result.charge > 1
            else result
            for result in entry.results
        ]
        board.store(Entry(name=entry.name, results=pardoned), {}, "replace")
        for task, table in standings(board).items():
            ranks = [[row["rank"] for row in t["rows"] if row["name"] == entry.name] for t in (table, before[task])]
            if ranks[0] != ranks[1]:
                gains[entry.name, task] = (*ranks[1], *ranks[0])
        board.store(entry, {}, "replace")
    assert gains == {
        ("aloha-q", "symmetric-5-fast"): (10, 9),
        ("backoff", "asymmetric-2"): (7, 5),
        ("long-turns", "symmetric-5-20db"): (6, 5),
        ("long-turns", "asymmetric-10"): (8, 7),
        ("ppo", "symmetric-5"): (4, 3),
        ("splitting", "fading-8"): (16, 15),
        ("tree", "asymmetric-2"): (22, 21),
    }


@pytest.mark.usefixtures("short")
@pytest.mark.parametrize("lavish", [range(1500, 1600), range(1600, 1650)], ids=["warm-up", "paid back later"])
def test_power_is_never_free(lavish):
    def policy(slots):
        now = np.arange(1700).reshape(-1, 1, 1, 1)
        power = np.where(np.isin(now, slots), 400, 30)
        return TablePolicy(TASKS[TASK].scenario, [Table(now, 7, power, next_memory=np.minimum(now + 1, 1699))])

    (steady_queue, steady), (queue, figure) = charged(TASK, policy([])), charged(TASK, policy(lavish))
    assert queue < steady_queue == steady < figure


def test_only_a_better_entry_moves_a_rank(tmp_path):
    board, before = Board(tmp_path), rows(Board())
    board.store(times("erratic", 0.5, 1.6), {}, "new")
    after = rows(board)
    assert {name: after[name]["rank"] for name in before} == {name: row["rank"] for name, row in before.items()}
    assert len({after[name]["rank"] for name in ("tdma", "reference", "lcsihp-fixed-power")}) == 3
    assert after["erratic"]["rank"] > after["tdma"]["rank"]
    assert after["erratic"]["few_seeds"]


def test_near_twins_share_a_rank_and_a_real_gain_does_not(tmp_path):
    board = Board(tmp_path)
    for name, factor in (("a", 0.35), ("twin", 0.35 * 1.009), ("worse", 0.35 * 1.012)):
        board.store(times(name, factor), {}, "new")
    table = rows(board)
    assert [table[name]["rank"] for name in ("a", "twin", "worse")] == [1, 1, 2]
    assert table["binary-scheduling"]["rank"] == table["variable-rate"]["rank"]


@pytest.mark.parametrize("seeds", [3, 5, 10])
@pytest.mark.parametrize("spread", [0.0, 0.01, 0.1])
def test_intervals_over_training_seeds_cover(seeds, spread):
    random, hits = np.random.default_rng(seeds), 0
    for _ in range(3000):
        queues = 1.4 + random.normal(0, spread, (seeds, 1)) + random.normal(0, 0.04, RUNS)
        figure = over_seeds(queues + random.normal(0, 0.02, queues.shape)).log()
        hits += abs(figure.value - np.log(1.4)) <= figure.margin
    assert hits / 3000 >= 0.93


@pytest.mark.usefixtures("short")
def test_one_policy_saved_three_times_is_one_seed(tmp_path):
    policy = baselines.tdma(TASK, calibrate=False)
    for seed in range(3):
        save_policy(replace(policy, metadata={"seed": seed, "agent_steps": 1000}), f"{seed}.npz")
    leaderboard.add(Board("board"), "mine", ["0.npz", "1.npz", "2.npz"], shaped_reward=False)
    row = rows(Board("board"))["mine"]
    assert [row[key] for key in ("seeds", "few_seeds", "agent_steps", "shaped_reward")] == [1, True, 1000, False]


def test_fresh_verification_is_finer_than_the_gap_at_the_top(tmp_path):
    board = Board(tmp_path)
    (check,) = leaderboard.verify(board, "channel-holding-memory", seed=9, tasks=["symmetric-5"])
    assert check.outcome == "consistent"
    first, second = (row["mean_queue"]["value"] for row in standings(board)["symmetric-5"]["rows"][:2])
    assert check.tolerance < second - first
    flattered = times("tdma", 0.998, of="tdma").results[0].model_copy(update={"source": "name"})
    honest = next(result for result in board.entry("tdma").results if result.task == TASK)
    board.store(
        Entry(name="tdma", results=[flattered.model_copy(update={"policy_sha256": honest.policy_sha256})]),
        {},
        "replace",
    )
    assert [check.outcome for check in leaderboard.verify(board, "tdma", seed=9)] == ["different"]


def test_the_headline_parts_what_the_score_crowds():
    tables = standings(Board())
    best, worse = (rows(Board(), "capture-10")[name] for name in ("channel-holding-memory", "ppo"))
    assert worse["ratio"]["value"] > 1.2 * best["ratio"]["value"]
    assert worse["score"]["value"] > 0.98 * best["score"]["value"]
    ratios = [rows(Board(), task)["tdma"]["ratio"]["value"] for task in SUITES["paper"]]
    (overall,) = (row for row in tables["overall"]["rows"] if row["name"] == "tdma")
    assert overall["ratio"]["value"] == pytest.approx(np.prod(ratios) ** (1 / 6))


@pytest.mark.usefixtures("short")
def test_a_python_entry_with_weights_and_scaling(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(leaderboard.sources, "scale_to_budget", partial(scale_to_budget, effort=0.05))
    (tmp_path / "weighted.py").write_text(WEIGHTED)
    (tmp_path / "weights.txt").write_text("7 400")
    add = ["leaderboard", "add", "mine", "--policy", "weighted:Agent", "--file", "weights.txt", "--task", TASK]
    assert "will take about" in cli(*add).stderr
    first = Board("board").entry("mine").results[0]
    (tmp_path / "weights.txt").write_text("7 300")
    cli(*add, "--replace")
    assert Board("board").entry("mine").results[0].policy_sha256 != first.policy_sha256
    assert rows(Board("board"))["mine"]["status"] == "infeasible"
    cli(*add, "--replace", "--scale-to-budget")
    assert rows(Board("board"))["mine"]["status"] == "ranked"
    (tmp_path / "weights.txt").unlink()
    assert (
        cli.json("leaderboard", "verify", "mine", "--policy", "weighted:Agent")["checks"][0]["outcome"] == "identical"
    )


def test_migrating_loses_no_entry_and_leaves_the_old_board_as_it_is(tmp_path, cli):
    """Its tdma is shipped anew. The entry a2c came with the first rules alone, and its file with the package."""
    old = shutil.copytree(SAMPLES / "v1" / "board", tmp_path / "old")
    (sample,) = Board(old).entry("sample").results
    packaged = "89a53835f7c95762486e79ae4f819ff854bf6c78dd3ab5da7b2bdf2e0cfe97bc"
    for name, changes in (("a2c", {"policy_sha256": packaged}), ("tdma", {"source": "name", "policy": "tdma"})):
        entry = Entry(name=name, results=[sample.model_copy(update=changes)])
        write_json(old / "entries" / _file_name(name), "entry", entry.to_dict())
    before = {path: path.read_bytes() for path in old.rglob("*") if path.is_file()}
    cli("leaderboard", "migrate", "--board", old, "--out", tmp_path / "new")
    assert {path: path.read_bytes() for path in old.rglob("*") if path.is_file()} == before
    new = Board(tmp_path / "new")
    assert (Board(old).protocol, new.protocol) == (1, 2)
    assert {entry.name for entry in Board(old).entries()} == {"sample", "a2c", "tdma"} <= rows(new).keys()
    assert new.entry("tdma") == Board().entry("tdma")
    assert rows(new)["sample"]["mean_queue"]["value"] == pytest.approx(np.mean(sample.run_queues), rel=0.01)


@pytest.mark.parametrize(
    "command", ["list", "verify sample", "rebuild", "publish --out site", "add new --policy tdma", "list --protocol 2"]
)
def test_every_other_command_points_an_old_board_to_migrate(command, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(SAMPLES / "v1" / "board", "board")
    assert "leaderboard migrate --board" in cli.error("leaderboard", *command.split())
    assert [path.name for path in tmp_path.iterdir()] == ["board"]


def test_a_policy_for_other_users_runs_on_a_named_task(tmp_path):
    save_policy(baselines.p_persistent(load_scenario("noisy-10").resized(4, 1.0), calibrate=False), tmp_path / "p.npz")
    (result,) = leaderboard.add(Board(tmp_path), "four", [tmp_path / "p.npz"], ["noisy-10"]).results
    assert result.feasible


def test_names_stay_text_on_the_page_and_in_latex(tmp_path):
    Board(tmp_path).store(times("<script>\\input{x} 5% $_$", 0.5), {}, "new")
    leaderboard.publish(Board(tmp_path), tmp_path)
    page = (tmp_path / "leaderboard.html").read_text()
    assert page.count("<script>") == 1
    assert page.index("<img") < page.index("<table")
    assert "aloha-env train --scenario capture-10 --seed 0" in page
    assert r"\textbackslash{}input\{x\} 5\% \$\_\$" in (tmp_path / "leaderboard.tex").read_text()
