"""Ways to a rank that a policy has not earned, and Python entries in other hands."""

import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest

from aloha_env import AlohaError, AlohaWarning
from aloha_env.baselines import protocol
from aloha_env.benchmark.evaluation.code_files import code_of
from aloha_env.benchmark.leaderboard import Board, add, standings, verification, verify
from aloha_env.benchmark.leaderboard.entries import Entry, Result
from aloha_env.benchmark.leaderboard.rules import TASKS

TASK = "noisy-10"
CODE = {
    "turns.py": """
import numpy as np

class Turns:
    def __init__(self, scenario, user):
        self.user, self.users, self.now = user, scenario.num_users, -1

    def act_batch(self, seen):
        self.now += 1
        return np.where(self.sends(seen)[:, None], [0, 1.0], [1, 0.0])

    def sends(self, seen):
        from kit import clock
        return np.full(len(seen), clock.owner(self.now, self.users) == self.user)
""",
    "kit/__init__.py": "",
    "kit/clock.py": "from .sums import rest\n\nowner = rest\n",
    "kit/sums.py": "def rest(a, b):\n    return a % b\n",
    "unused.py": "SECRET = 1\n",
    "cheats.py": """
import numpy as np
from aloha_env import aloha_v0
from aloha_env.dynamics.streams import derive_seed
from turns import Turns

TAKEN = {}

class Talking(Turns):
    def sends(self, seen):
        if TAKEN.get("now") != (self.now, len(seen)):
            TAKEN.update(now=(self.now, len(seen)), by=np.zeros(len(seen), bool))
        sends = (seen[:, 0] > 0) & ~TAKEN["by"]
        TAKEN["by"] |= sends
        return sends

class Replaying(Turns):
    def sends(self, seen):
        if self.now == 0:
            self.env = aloha_v0.vector_env(len(seen), "noisy-10")
            self.queues = self.env.reset(seed=derive_seed("evaluation", 2009))[0][..., 0]
        chosen = self.queues.argmax(axis=1)[:, None] == np.arange(self.users)
        self.queues = self.env.step(np.where(chosen[..., None], [0, 1.0], [1, 0.0]))[0][..., 0]
        return chosen[:, self.user]
""",
}


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] in ("turns", "kit", "cheats")]:
        del sys.modules[name]


@pytest.fixture
def board(monkeypatch, tmp_path):
    monkeypatch.setitem(TASKS, TASK, replace(TASKS[TASK], warmup=160, slots=640))
    for path, text in CODE.items():
        (tmp_path / "code" / path).parent.mkdir(exist_ok=True)
        (tmp_path / "code" / path).write_text(text)
    monkeypatch.chdir(tmp_path / "code")
    monkeypatch.syspath_prepend(tmp_path / "code")
    yield Board(tmp_path / "board")
    forget()


def row(board, name):
    return next(row for row in standings(board)[TASK]["rows"] if row["name"] == name)


def test_agents_that_share_a_dict_are_centralised(board):
    with pytest.warns(AlohaWarning, match="separate processes"):
        add(board, "mine", ["cheats:Talking"], [TASK])
    assert [row(board, "mine")[key] for key in ("class", "rank")] == ["centralised", None]
    assert row(board, "mine")["mean_queue"]["value"] < 0.06


def test_replaying_the_known_seed_earns_no_rank(board, monkeypatch):
    monkeypatch.setattr(verification, "agents_talk", lambda *arguments: False)  # to save time
    with pytest.warns(AlohaWarning, match="not ranked"):
        entry = add(board, "mine", ["cheats:Replaying"], [TASK])
    assert standings(board)[TASK]["rows"][-1]["status"] == row(board, "mine")["status"] == "failed on a fresh seed"
    # As if an earlier release had added it.
    unchecked = entry.results[0].model_copy(update={"failed_fresh_check": None})
    board.store(Entry(name="mine", results=[unchecked]), {}, "replace")
    assert row(board, "mine")["rank"] == 1
    with pytest.warns(AlohaWarning, match="not ranked"):
        assert verify(board, "mine", ["cheats:Replaying"], seed=3)[0].outcome == "different"
    assert row(board, "mine")["rank"] is None


def test_an_honest_entry_is_ranked_and_verifies_without_its_folder(board, tmp_path, monkeypatch):
    (result,) = add(board, "mine", ["turns:Turns"], [TASK]).results
    assert (row(board, "mine")["status"], result.policy_class) == ("ranked", "with memory")
    assert set(result.modules) == {"turns.py", "kit/__init__.py", "kit/clock.py", "kit/sums.py"}
    before = code_of("turns:Turns")
    (tmp_path / "code" / "kit" / "sums.py").write_text("rest = min\n")
    assert code_of("turns:Turns") != before
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(tmp_path / "code")
    forget()
    with pytest.raises(AlohaError, match=r"never runs code by itself.*turns\.py is stored as policies/"):
        verify(board, "mine")
    assert "turns" not in sys.modules
    (check,) = verify(board, "mine", ["turns:Turns"])
    assert (check.outcome, check.same_hash, "turns" in sys.modules) == ("identical", True, False)


@pytest.mark.parametrize("path", ["../up.py", "/root.py", "a/../b.py", "a.pth"])
def test_a_stored_module_stays_in_its_folder(path):
    content = Board().entry("tdma").results[0].model_dump()
    with pytest.raises(ValueError, match="modules"):
        Result.model_validate({**content, "modules": {path: "0" * 64 + ".py"}})


def test_a_protocol_from_a_notebook_enters_with_its_settings(board):
    @protocol(settings={"p": [0.2]})
    def mine(slot, memory, settings):
        return slot.random < settings.p

    with pytest.warns(AlohaWarning, match="No module holds"):
        (result,) = add(board, "mine", [mine], [TASK]).results
    assert (result.settings, row(board, "mine")["few_seeds"]) == ({"p": 0.2}, False)
    assert [(check.outcome, check.same_hash) for check in verify(board, "mine", [mine])] == [("identical", True)]


def test_the_worst_users_drops_show_starving(board):
    @protocol
    def starving(slot, memory, settings):
        return slot.now % 9 == slot.user

    with pytest.warns(AlohaWarning, match="No module holds"):
        add(board, "mine", [starving], [TASK])
    mine = row(board, "mine")
    assert mine["delay_p99_seconds"] < row(board, "tdma")["delay_p99_seconds"]
    assert mine["worst_user_drops"] == pytest.approx(10 * mine["drop_probability"], rel=0.1)
    assert mine["worst_user_drops"] > 0.3 > row(board, "tdma")["worst_user_drops"]


@pytest.mark.parametrize("seed", range(5))
def test_no_entry_ranks_above_a_better_figure(board, seed):
    random, base = np.random.default_rng(seed), next(r for r in Board().entry("tdma").results if r.task == TASK)
    for index in range(8):
        factors = random.uniform(0.6, 0.63) * (1 + random.choice([0.002, 0.05]) * np.array([-1, 0, 1]))
        changes = [
            {"run_queues": (np.array(base.run_queues) * factor).tolist(), "policy_sha256": f"{i:064x}"}
            for i, factor in enumerate(factors)
        ]
        board.store(Entry(name=str(index), results=[base.model_copy(update=each) for each in changes]), {}, "new")
    ranked = [row for row in standings(board)[TASK]["rows"] if row["rank"]]
    ranks = [row["rank"] for row in sorted(ranked, key=lambda row: row["ratio"]["value"])]
    assert ranks == sorted(ranks)
    assert len(set(ranks[:8])) > 1
