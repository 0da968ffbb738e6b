"""A network's long simulation goes to worker processes, and nothing else changes."""

import os
import subprocess
import sys

import numpy as np
import pytest
from networks import ROOT, SAMPLES

from aloha_env import AlohaError, AlohaWarning, load_policy
from aloha_env.agents.actors import runner as network_runs
from aloha_env.agents.actors.graphs import Graph
from aloha_env.errors import notice, whole_number
from aloha_env.simulation import simulator
from aloha_env.support.workers import in_a_worker

pytestmark = pytest.mark.slow
NETWORKS = pytest.mark.parametrize(
    "path",
    [SAMPLES / "v2" / "network.npz", ROOT / "policies" / "data" / "ppo-memory.four-bands.npz"],
    ids=["a hidden state", "a family with bands and a history"],
)


@NETWORKS
def test_workers_give_the_totals_of_one_thread(path, monkeypatch):
    policy = load_policy(path)
    monkeypatch.setattr(network_runs, "_WORTH_STARTING", 0)
    monkeypatch.setattr(network_runs, "_WORTH_SENDING", 10_000)
    alone, shared = (simulator(policy, policy.scenario, 32, 0, threads) for threads in (1, 2))
    first = shared._blocks[0]
    for slots in (5, 500, 300):
        np.testing.assert_equal(vars(shared.run(slots)), vars(alone.run(slots)))
        assert (shared._blocks[0] is first) == (slots == 5)  # a worker returns a copy


@NETWORKS
def test_many_cores_get_more_blocks_and_the_same_totals(path, monkeypatch):
    policy = load_policy(path)
    monkeypatch.setattr(network_runs, "_WORTH_STARTING", np.inf)
    few, many = (simulator(policy, policy.scenario, 64, 0, threads) for threads in (1, 4))
    assert (len(few._blocks), len(many._blocks)) == (2, 4)
    np.testing.assert_equal(vars(many.run(300)), vars(few.run(300)))


def test_blocks_stay_whole_for_a_graph_that_rounds_by_their_size(monkeypatch):
    policy = load_policy(SAMPLES / "v2" / "network.npz")
    for_rows = Graph.for_rows

    def by_size(self, rows, *widths):
        call = for_rows(self, rows, *widths)
        return lambda *inputs: [output + np.float32(1e-8 * rows) for output in call(*inputs)]

    monkeypatch.setattr(Graph, "for_rows", by_size)
    assert len(simulator(policy, policy.scenario, 128, 0, 8)._blocks) == 2


def test_a_workers_errors_and_notices_reach_the_caller():
    assert in_a_worker(2, os.getpid) != os.getpid()
    with pytest.raises(AlohaError, match="size must be a whole number"):
        in_a_worker(2, whole_number, "size", 0.5, 1)
    with pytest.warns(AlohaWarning, match="from afar"):
        in_a_worker(2, notice, "from afar")


def test_the_caller_does_the_work_of_a_killed_worker():
    fatal = f"__import__('os').getpid() == {os.getpid()} or __import__('os')._exit(1)"
    assert in_a_worker(1, eval, fatal) is True
    assert in_a_worker(1, abs, -3) == 3


def test_a_worker_ends_with_its_parent_also_where_getppid_never_changes():
    """As on Windows."""
    parent = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    script = f"""
import os, time
from aloha_env.support.workers import end_with
os.getppid = lambda: {parent.pid}
end_with({parent.pid})
time.sleep(0.6)
print("alive", flush=True)
time.sleep(100)
"""
    with parent, subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as worker:
        assert worker.stdout.readline() == "alive\n"
        parent.kill()
        assert worker.wait() == 1
