"""The figures of a separate implementation."""

import pytest
from expected import ASYMMETRIC_2, LCSIHP, STATIONARY, SYMMETRIC_5, SYMMETRIC_10
from networks import PAPER, assert_close

from aloha_env import baselines, load_scenario
from aloha_env.benchmark import evaluate
from aloha_env.channels.channel import named_channel
from aloha_env.policies import lcsihp_thresholds, lower_bound, solve
from aloha_env.policies.paper.thresholds import threshold_rule

LENGTHS = {"runs": 16, "slots": 3_000_000}


def assert_predicts(prediction, expected):
    assert {key: getattr(prediction, key) for key in expected} == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", STATIONARY)
def test_stationary_distributions(name):
    assert named_channel(name).stationary == pytest.approx(STATIONARY[name], abs=6e-7)


@pytest.mark.parametrize("users", LCSIHP)
def test_lcsihp_tables(users):
    assert {previous: lcsihp_thresholds(PAPER, users)[previous].tolist() for previous in LCSIHP[users]} == LCSIHP[users]


@pytest.mark.parametrize("snr_db", SYMMETRIC_5)
def test_symmetric_5_analysis(snr_db):
    scenario, expected = load_scenario(snr_db=snr_db), SYMMETRIC_5[snr_db]
    assert_predicts(solve(scenario)[0], expected["reduced_model"])
    assert lower_bound(scenario, "relaxation") == pytest.approx(expected["lower_bound"], rel=1e-4)
    for name, threshold in expected["fixed_thresholds"].items():
        assert (
            getattr(baselines, name.replace("-", "_"))(scenario, calibrate=False).tables[0].threshold.item()
            == threshold
        )


@pytest.mark.parametrize(
    "case", ["dominant_uncalibrated", "actual_uncalibrated", "actual_on_budget", "dominant_on_budget"]
)
@pytest.mark.parametrize("snr_db", SYMMETRIC_5)
def test_symmetric_5_simulation(snr_db, case):
    system, _, mode = case.partition("_")
    for policy, expected in SYMMETRIC_5[snr_db][case].items():
        result = evaluate(policy, snr_db=snr_db, system=system, calibrate=mode == "on_budget", **LENGTHS)
        assert result.feasible or mode == "uncalibrated"
        for metric, (value, error) in expected.items():
            # The other implementation calibrated power to 1%; ours aims at 0.1%, which is the slack here.
            slack = {"actual_on_budget": 0.01, "dominant_on_budget": 0.001}.get(case, 0) * value
            assert_close(getattr(result, metric), value, error, slack * (metric == "mean_power"))


def test_asymmetric_2_thresholds():
    rule = threshold_rule(load_scenario("asymmetric-2"))
    start = rule.successor[rule.origin, 0]
    assert rule.thresholds[start].tolist() == ASYMMETRIC_2["start"]
    assert rule.thresholds[rule.successor[start]].tolist() == ASYMMETRIC_2["after_start"]
    assert len(rule.thresholds) - 1 == ASYMMETRIC_2["reachable_threshold_vectors"]


@pytest.mark.parametrize("snr_db", [10, 20, 30])
def test_asymmetric_2(snr_db):
    scenario, expected = load_scenario("asymmetric-2", snr_db=snr_db, system="dominant"), ASYMMETRIC_2[snr_db]
    assert [table.threshold.item() for table in baselines.bsp(scenario, calibrate=False).tables] == expected[
        "bsp_thresholds"
    ]
    result = evaluate("reference", scenario, calibrate=False, **LENGTHS)
    for user, prediction in enumerate(solve(scenario)):
        assert_predicts(prediction, expected["reduced_model"][user])
        for metric, (values, errors) in expected["dominant_uncalibrated"]["reference"].items():
            assert_close(getattr(result.users[user], metric), values[user], errors[user])


def test_symmetric_10():
    scenario = load_scenario("capture-10", snr_db=20).replace(capture_margin=None)
    assert_predicts(solve(scenario)[0], SYMMETRIC_10[20]["reduced_model"])
