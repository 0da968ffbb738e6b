"""Delay quantiles, age and fairness."""

import tracemalloc

import numpy as np
import pytest
from networks import packets

from aloha_env import Table, TablePolicy
from aloha_env.benchmark import evaluate
from aloha_env.benchmark.evaluation.statistics import jain_estimate, quantile_estimate
from aloha_env.loops.statistics import DELAY_EDGES


def test_a_quantile_is_close_to_the_exact_one_and_its_interval_covers():
    random, covered = np.random.default_rng(0), []
    truth = np.ceil(np.log(0.01) / np.log(1 - 0.002))
    for _ in range(400):
        delays = random.geometric(0.002, (16, 1000))
        estimate = quantile_estimate(np.array([np.histogram(run, DELAY_EDGES)[0] for run in delays]), DELAY_EDGES, 0.99)
        assert estimate.value == pytest.approx(np.quantile(delays, 0.99), rel=0.02)
        covered.append(estimate.low <= truth <= estimate.high)
    assert np.mean(covered) == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / 400) ** 0.5)


def test_the_interval_of_jains_index_covers():
    random, shares = np.random.default_rng(1), np.array([0.2, 0.5, 0.9])
    arrivals = random.poisson(100, (1000, 16, 3))
    estimates = [jain_estimate(random.binomial(each, shares), each) for each in arrivals]
    truth = shares.mean() ** 2 / (shares**2).mean()
    assert np.mean([e.low <= truth <= e.high for e in estimates]) == pytest.approx(
        0.95, abs=4 * (0.95 * 0.05 / 1000) ** 0.5
    )


def test_a_starved_user_and_an_idle_one():
    scenario = packets([0.2, 0.2, 0.0])
    result = evaluate(TablePolicy(scenario, [Table(0, 0, 1), Table(0, 1, 0)], [0, 1, 1]), effort=0.01).to_dict()
    assert result["fairness"]["value"] == pytest.approx(0.5)
    assert [user["delay_p50_seconds"]["value"] for user in result["users"]] == [1, None, None]
    assert result["users"][0]["age_seconds"]["value"] == pytest.approx(1 + 1 / 0.2, rel=0.03)
    assert result["age_seconds"]["value"] is None


def test_memory_does_not_grow_with_the_slots():
    peaks = []
    for slots in (1000, 1000, 1_000_000):
        tracemalloc.start()
        evaluate("tdma", "noisy-10", runs=2, slots=slots)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
