"""Another processor may round a graph's outputs differently. That is no reason to fail an entry, and no loophole."""

from dataclasses import replace

import numpy as np
import pytest
from networks import SAMPLES

from aloha_env.agents.actors.graphs import Graph
from aloha_env.benchmark.leaderboard import Board, add, verify
from aloha_env.benchmark.leaderboard.entries import Entry
from aloha_env.benchmark.leaderboard.rules import TASKS


@pytest.fixture
def board(tmp_path, monkeypatch):
    monkeypatch.setitem(TASKS, "come-and-go", replace(TASKS["come-and-go"], networks=64))
    board = Board(tmp_path)
    add(board, "sample", [SAMPLES / "v5" / "features.npz"])
    return board


def disturb(monkeypatch, change):
    plain = Graph.for_rows

    def for_rows(graph, rows, *widths):
        call = plain(graph, rows, *widths)
        return lambda inputs: [call(inputs)[0] + np.outer(change(inputs), [0, 1]).astype(np.float32)]

    monkeypatch.setattr(Graph, "for_rows", for_rows)
    monkeypatch.setenv("ALOHA_ENV_THREADS", "1")


def test_outputs_that_tip_a_rare_decision_pass(board, monkeypatch):
    """These runs are so short that it takes more than the runtime's 1e-5 to tip one.

    The error follows from the inputs. Draws from one generator would depend on how long `verify` times the policy.
    """
    disturb(monkeypatch, lambda inputs: 2e-3 * np.sin(1e4 * inputs @ np.sqrt(np.arange(inputs.shape[1]))))
    assert [check.outcome for check in verify(board, "sample")] == ["consistent"]


def test_figures_that_were_shaved_within_sampling_error_do_not(board):
    (result,) = board.entry("sample").results
    shaved = result.model_copy(update={"run_ratios": [0.999 * each for each in result.run_figures]})
    board.store(Entry(name="sample", results=[shaved]), {}, "replace")
    assert [check.outcome for check in verify(board, "sample")] == ["different"]
