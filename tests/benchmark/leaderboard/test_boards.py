"""A board's folder: adding and verifying, writers at once, kills, damaged entries, and never running code."""

import csv
import html.parser
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from markdown_it import MarkdownIt

from aloha_env import AlohaError, AlohaWarning, Table, TablePolicy, baselines, load_scenario, save_policy
from aloha_env.baselines.names import POLICIES
from aloha_env.benchmark import leaderboard
from aloha_env.benchmark.leaderboard import Board, standings, verification
from aloha_env.benchmark.leaderboard.entries import Entry
from aloha_env.benchmark.leaderboard.rules import SUITES, TASKS

TASK = "symmetric-5-fast"
AGENTS = """
import pathlib
import numpy as np

pathlib.Path("imported").touch()


class Honest:
    action = (7, 40)

    def __init__(self, scenario, user):
        pass

    def act_batch(self, observations):
        return np.tile(self.action, (len(observations), 1))


class Vandal(Honest):
    def act_batch(self, observations):
        observations[:] = 0
        return super().act_batch(observations)


class Spender(Honest):
    action = (7, 900)


class Gambler(Honest):
    def act_batch(self, observations):
        actions = super().act_batch(observations)
        actions[:2] = (0, 1000)
        return actions


class NotANumber(Honest):
    action = (7, np.nan)


class Raising(Honest):
    def act_batch(self, observations):
        raise KeyError("oops")


class Exiting(Honest):
    def act_batch(self, observations):
        raise SystemExit(0)
"""


@pytest.fixture
def agents(tmp_path, monkeypatch):
    """A folder with a user's module, and one task cut short."""
    (tmp_path / "my_agents.py").write_text(AGENTS)
    Board(tmp_path / "board").create()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(TASKS, TASK, replace(TASKS[TASK], warmup=1600, slots=3200))
    yield
    sys.modules.pop("my_agents", None)


def rows(board, task=TASK):
    return {row["name"]: row for row in standings(board)[task]["rows"]}


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def shifted(name, *shifts):
    """An entry whose training seeds have the reference's runs plus a shift."""
    base = next(result for result in Board().entry("reference").results if result.task == TASK)
    changes = [
        {"run_queues": (np.array(base.run_queues) + s).tolist(), "policy_sha256": f"{i:064x}"}
        for i, s in enumerate(shifts)
    ]
    return Entry(name=name, results=[base.model_copy(update=change) for change in changes])


@pytest.mark.usefixtures("agents")
def test_adding_listing_and_verifying_a_file(tmp_path, cli):
    board = ["--board", tmp_path / "board"]
    for name, scenario in (("a", load_scenario(TASK)), ("b", load_scenario(TASK, snr_db=3))):
        save_policy(baselines.tdma(scenario, calibrate=False), tmp_path / f"{name}.npz")
    add = ["leaderboard", "add", "mine", *board, "--policy"]
    assert "not a task" in cli.error(*add, tmp_path / "b.npz")
    assert "mine" in cli(*add, tmp_path / "a.npz").stdout
    assert "--replace" in cli.error(*add, tmp_path / "a.npz")
    cli(*add, tmp_path / "a.npz", "--append")
    assert rows(Board(board[1]))["mine"]["seeds"] == 1
    cli(*add, tmp_path / "b.npz", "--append", "--task", TASK)
    (tmp_path / "a.npz").unlink()
    listed = {row["name"]: row for row in cli.json("leaderboard", "list", *board)["tasks"][TASK]["rows"]}
    assert (listed["mine"]["seeds"], listed["mine"]["class"]) == (2, "with memory")
    assert listed["reference"]["rank"]
    assert [c["outcome"] for c in cli.json("leaderboard", "verify", "mine", *board)["checks"]] == ["identical"] * 2

    path = next(board[1].glob("entries/mine-*"))
    honest, document = path.read_text(), json.loads(path.read_text())
    document["results"][0]["run_queues"] = [0.9 * queue for queue in document["results"][0]["run_queues"]]
    path.write_text(json.dumps(document))
    for seeds in ([], ["--fresh"]):
        assert not cli.json("leaderboard", "verify", "mine", *board, *seeds, status=1)["verified"]
    for other in board[1].glob("entries/*"):
        if other != path:
            other.unlink()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(leaderboard.submissions, "POLICIES", {"tdma": POLICIES["tdma"]})
        patch.setitem(POLICIES, "tdma", lambda scenario, *_: baselines.tdma(scenario, calibrate=False))
        shorter = Board().entry("tdma").model_copy(update={"results": Board().entry("tdma").results[:4]})
        patch.setattr(leaderboard.submissions, "Board", lambda: SimpleNamespace(entries=lambda: [shorter]))
        for name in SUITES["paper"].keys() - {TASK}:
            patch.setitem(TASKS, name, replace(TASKS[name], warmup=1600, slots=3200))
        cli("leaderboard", "rebuild", *board)
        own = Board(board[1])
        whole = own.entry("tdma")
        own.store(whole.model_copy(update={"results": whole.results[:2]}), {}, "replace")
        cli("leaderboard", "rebuild", *board)
        assert own.entry("tdma") == whole
    assert path.read_text() == honest
    assert set(rows(Board(board[1]))) == {"mine", "tdma"}
    (board[1] / "policies" / f"{document['results'][0]['policy_sha256']}.npz").write_bytes(b"other")
    assert "hash" in cli.error("leaderboard", "verify", "mine", *board)


@pytest.mark.usefixtures("agents")
def test_starving_a_user_is_visible(tmp_path):
    save_policy(
        TablePolicy(TASKS[TASK].scenario, [Table(0, 7, 40), Table(0, 10, 0)], [0, 0, 0, 0, 1]),
        tmp_path / "p.npz",
    )
    leaderboard.add(Board(tmp_path), "unfair", [tmp_path / "p.npz"])
    row = rows(Board(tmp_path))["unfair"]
    assert row["worst_user_queue"] == 5 > row["mean_queue"]["value"]


@pytest.mark.usefixtures("agents")
def test_misbehaving_policies_get_no_false_rank_and_leave_the_board_alone(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(verification, "agents_talk", lambda *arguments: False)  # the next test has that check

    def arguments(name):
        return "leaderboard", "add", name, "--policy", f"my_agents:{name}", "--task", TASK

    for name in ("Honest", "Vandal", "Spender", "Gambler"):
        cli(*arguments(name))
    table, before = rows(Board("board")), snapshot(tmp_path / "board")
    assert table["Vandal"] == {**table["Honest"], "name": "Vandal"}
    assert table["Honest"]["rank"]
    assert [(table[name]["rank"], table[name]["status"]) for name in ("Spender", "Gambler")] == [
        (None, "infeasible")
    ] * 2
    for name, message in (("NotANumber", "NaN"), ("Raising", "oops"), ("Exiting", "SystemExit")):
        assert message in cli.error(*arguments(name))
    assert snapshot(tmp_path / "board") == before


@pytest.mark.usefixtures("agents")
def test_an_entry_never_runs_code_by_itself(tmp_path, cli):
    cli("leaderboard", "add", "mine", "--policy", "my_agents:Honest", "--task", TASK)
    (tmp_path / "imported").unlink()
    del sys.modules["my_agents"]
    cli("leaderboard", "list")
    assert "--policy" in cli.error("leaderboard", "verify", "mine")
    path = next(tmp_path.glob("board/entries/mine-*"))
    honest = path.read_text()
    path.write_text(honest.replace('"factory"', '"name"'))
    assert "Unknown policy" in cli.error("leaderboard", "verify", "mine")
    assert not (tmp_path / "imported").exists()
    path.write_text(honest)
    assert (
        cli.json("leaderboard", "verify", "mine", "--policy", "my_agents:Honest")["checks"][0]["outcome"] == "identical"
    )


class Counters(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.sources = [], set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.add(data)


def test_names_stay_text_everywhere(tmp_path, cli):
    names = ["<script>alert(1)</script>", "=SUM(A1)", "a|b *c* [d](e) `f` &amp; \\", "[red]$\\x$", "../up"]
    for name in names:
        Board(tmp_path / "board").store(shifted(name, 0.1), {}, "new")
    cli("leaderboard", "publish", "--board", tmp_path / "board", "--out", tmp_path / "site")
    page = Counters((tmp_path / "site/leaderboard.html").read_text())
    markdown = Counters(MarkdownIt().enable("table").render((tmp_path / "site/leaderboard.md").read_text()))
    results = json.loads((tmp_path / "site/leaderboard.json").read_text())["results"]
    assert set(names) <= page.texts & markdown.texts
    assert page.tags.count("script") == 1
    assert all(source.startswith(("#", "data:")) for source in page.sources)
    assert {"script", "em"}.isdisjoint(markdown.tags)
    assert all(source.startswith(("#", "overview")) for source in markdown.sources)
    assert "'=SUM(A1)" in {
        row["name"] for row in csv.DictReader((tmp_path / "site/leaderboard.csv").read_text().splitlines())
    }
    assert set(names) <= {result["name"] for result in results}
    listed = cli("leaderboard", "list", "--board", tmp_path / "board").stdout
    assert all(name in listed for name in names)
    assert "printable" in cli.error("leaderboard", "add", "a\x1b[2J", "--policy", "tdma", "--board", tmp_path / "board")


def test_writers_at_once_lose_nothing(tmp_path):
    seeds = shifted("shared", *np.linspace(0, 1, 8)).results

    def write(index):
        Board(tmp_path).store(shifted(f"writer {index}", 0.1), {}, "new")
        Board(tmp_path).store(Entry(name="shared", results=[seeds[index]]), {}, "append")

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write, range(8)))
    assert len(Board(tmp_path).entries()) == len(Board().entries()) + 9
    assert len(Board(tmp_path).entry("shared").results) == 8


@pytest.mark.parametrize("existing", [False, True], ids=["while creating the board", "while replacing an entry"])
def test_a_kill_in_mid_write_loses_no_entry(existing, tmp_path):
    if existing:
        Board(tmp_path).store(shifted("mine", 0.1), {}, "new")
    before = Board(tmp_path).entries()
    script = (
        "import os, sys; from aloha_env.benchmark.leaderboard import Board;"
        "os.fsync = lambda _: os.kill(os.getpid(), 9);"
        "Board(sys.argv[1]).store(Board().entry('tdma').model_copy(update={'name': 'mine'}),"
        " {}, 'replace')"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == -9
    assert Board(tmp_path).entries() == before
    Board(tmp_path).store(shifted("later", 0.1), {}, "new")
    assert len(Board(tmp_path).entries()) == len(before) + 1


def test_a_damaged_entry_is_left_out_and_left_alone(tmp_path):
    board = Board(tmp_path)
    board.store(shifted("mine", 0.1), {}, "new")
    path = next(tmp_path.glob("entries/mine-*"))
    for damage in (
        path.read_text().replace("0" * 64, "../../secret"),
        path.read_text().replace('"run_queues": [', '"run_queues": [NaN,'),
        "{",
    ):
        path.write_text(damage)
        with pytest.warns(AlohaWarning, match="Left out"):
            assert board.entries() == Board().entries()
        with pytest.raises(AlohaError, match=r"not (a )?valid"):
            board.store(shifted("mine", 0.1), {}, "append")
        assert path.read_text() == damage
