"""Traffic and feedback follow their stated distributions, and bad combinations name their key."""

import numpy as np
import pytest
from networks import ANY_OBJECTIVE, FLAT, packets
from scipy import stats

from aloha_env import AlohaError, AlohaWarning, User, aloha_v0, load_scenario
from aloha_env.scenarios.toml_files import scenario_from_dict, scenario_to_dict


def arrivals(scenario, networks, slots):
    env = aloha_v0.vector_env(networks, scenario)
    env.reset(seed=0)
    return np.array([env.step(np.zeros((networks, 1, 2)))[4]["arrival"][:, 0] for _ in range(slots)])


def test_bursts_start_stationary_and_forget_at_their_rate():
    seen = arrivals(packets([0.1], traffic={"model": "bursty", "burst_seconds": 8, "duty": 0.2}), 40_000, 11)
    memory = 1 - 1 / 8 - 0.2 / 0.8 / 8
    for lag in (0, 1, 10):
        both = 0.1 if lag == 0 else 0.5**2 * 0.2 * (0.2 + 0.8 * memory**lag)
        assert stats.binomtest(int((seen[0] & seen[lag]).sum()), 40_000, both).pvalue > 1e-3


def test_periods_need_not_be_whole_and_phases_are_uniform():
    seen = arrivals(packets([1 / 7.5], traffic="periodic"), 3000, 75)
    assert set(seen.sum(axis=0)) == {10}
    assert set(np.diff(np.flatnonzero(seen[:, 0]))) == {7, 8}
    assert stats.chisquare(np.bincount(seen.argmax(axis=0)), np.array([1] * 7 + [0.5]) * 400).pvalue > 1e-3


@pytest.mark.parametrize(
    ("feedback", "sender", "listener"),
    [("ternary", [0.15, 0.7, 0.15], [0.15, 0.7, 0.15]), ("ack", [0, 0.7, 0.3], [1, 0, 0])],
)
@ANY_OBJECTIVE
def test_what_is_heard_after_a_success(feedback, sender, listener):
    env = aloha_v0.vector_env(20_000, packets([0, 0], traffic="saturated", feedback=feedback, feedback_error=0.3))
    env.reset(seed=0)
    observations, *_, infos = env.step(np.tile([[0, 1], [1, 0]], (20_000, 1, 1)))
    assert infos["departure"][:, 0].all()
    assert (observations[..., 0] == 20).all()
    for user, distribution in enumerate((sender, listener)):
        assert np.bincount(observations[:, user, 3], minlength=3) / 20_000 == pytest.approx(
            distribution, abs=4 * 0.5 / 20_000**0.5
        )


@ANY_OBJECTIVE
def test_a_power_of_one_delivers_and_less_is_an_outage():
    env = aloha_v0.vector_env(2, load_scenario().replace(users=[User(FLAT, traffic="saturated")], packet_model="fixed"))
    env.reset(seed=0)
    assert env.step([[[0, 1]], [[0, 0.999]]])[0][:, 0, 3].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("settings", "user", "message"),
    [
        ({}, {"traffic": "burstee"}, "Did you mean 'bursty'"),
        ({}, {"traffic": "bursty"}, "'burst_seconds' is missing"),
        ({}, {"traffic": {"model": "periodic", "duty": 1}}, "periodic traffic: Unknown key 'duty'"),
        ({}, {"traffic": {"model": "bursty", "burst_seconds": 5, "duty": 0.01}}, "Raise duty"),
        ({}, {"traffic": {"model": "bursty", "burst_seconds": 0.5, "duty": 0.5}}, "burst_seconds must be at least 1"),
        ({}, {"arrival_rate": 2}, "arrival_rate = 2"),
        ({"feedback": "binary"}, {}, "Unknown feedback"),
        ({"feedback_error": 2}, {}, "feedback_error"),
        ({"bandwidth_hz": 10}, {}, "Raise bandwidth_hz"),
        ({"packet_model": "exponential"}, {}, 'set packet_model = "fixed"'),
    ],
)
def test_a_bad_combination_names_its_key(settings, user, message):
    document = scenario_to_dict(packets([0.1]))
    with pytest.raises(AlohaError, match=message):
        scenario_from_dict({**document, **settings, "users": [{**document["users"][0], **user}]})


def test_a_rate_beside_saturation_gets_a_notice_and_only_new_keys_need_version_2():
    with pytest.warns(AlohaWarning, match="no effect"):
        User(FLAT, 3.0, "saturated")
    assert [scenario_to_dict(load_scenario(name))["format_version"] for name in ("capture-10", "noisy-10")] == [1, 2]
