"""`aloha-env speed`. No test here looks at a time."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from networks import ROOT

from aloha_env.benchmark.speed import races
from aloha_env.policies import reference_policy


def test_a_rate_is_the_median_of_turns_after_a_warm_up(monkeypatch):
    monkeypatch.setattr(races, "time", SimpleNamespace(perf_counter=itertools.count(step=2).__next__))
    units = iter([900, 900, 2, 20, 4, 80, 60, 40])
    assert races.median_rates([units.__next__] * 2, 3) == [2, 20]


@pytest.mark.torch
def test_speed_measures_every_row_beside_its_peer(cli, monkeypatch):
    def six_and_two(works, repeats):
        """Each work is done once, and must report some units. Ours is first."""
        assert all(work() > 0 for work in works)
        return [6.0, 2.0]

    monkeypatch.setattr(races, "median_rates", six_and_two)
    has_ns3 = (ROOT / "examples" / "ns3" / "wifi").exists()
    document = cli.json("speed", "--repeats", 1, "--no-scaling")
    assert [(row["rate"], row["peer_rate"], row["ratio"]) for row in document["rows"]] == [(6, 2, 3)] * (
        24 + 2 * has_ns3
    )
    assert [reason.split()[-3] for reason in document["skipped"]] == ["jaxmarl", "benchmarl", "flax"]


def test_speed_replays_actions_that_keep_the_channel_busy():
    env, actions = races._reference_actions(reference_policy("symmetric-5", calibrate=False), 100)
    assert np.mean([env.step(joint)[4]["decoded"].any(axis=1) for joint in actions]) > 0.3
