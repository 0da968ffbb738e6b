"""`aloha-env speed`. No test here looks at a time."""

import numpy as np

from aloha_env.benchmark.speed import races
from aloha_env.policies import reference_policy


def test_speed_measures_every_row_beside_its_peer(cli):
    document = cli.json("speed", "--repeats", 1, "--no-scaling")
    assert len(document["rows"]) == 18
    assert [reason.split()[-3] for reason in document["skipped"]] == ["jaxmarl", "benchmarl", "flax"]
    assert all(row["ratio"] == row["rate"] / row["peer_rate"] > 0 for row in document["rows"])


def test_speed_replays_actions_that_keep_the_channel_busy():
    env, actions = races._reference_actions(reference_policy("symmetric-5", calibrate=False), 100)
    assert np.mean([env.step(joint)[4]["decoded"].any(axis=1) for joint in actions]) > 0.3
