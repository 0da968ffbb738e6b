"""The tail of the wait, and the sessions that got nothing, against counts of the same slots."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import TWO, busy, random_policy, shared, shared_scenarios, unslotted_scenarios

from aloha_env import baselines, load_scenario
from aloha_env.benchmark import evaluate
from aloha_env.benchmark.evaluation.metrics import wait_quantile
from aloha_env.objectives.totals import side_by_side
from aloha_env.simulation import simulator


def plain_waits(trace):
    waits = np.zeros(trace.shape, int)
    waited = np.zeros(trace.shape[1], int)
    for now, users in enumerate(trace):
        waits[now] = (waited + 1) * (users["queue_before"] > 0)
        waited = waits[now] * ~users["departure"]
    return waits


def played(policy, scenario, seed, warmup, *spans):
    runs = simulator(policy, scenario, 1, seed)
    runs.run(warmup)
    first, *later = map(runs.run, spans)
    return sum(later, first), simulator(policy, scenario, 1, seed).trace(warmup + sum(spans))


def assert_has_the_quantiles_of_the_trace(policy, scenario, seed):
    totals, trace = played(policy, scenario, seed, 37, 100, 163)
    waits = plain_waits(trace)[37:]
    for share in (0.5, 0.99) if waits.any() else ():
        expected = np.quantile(waits[waits > 0], share, method="inverted_cdf")
        found = wait_quantile(scenario, side_by_side([totals] * 2), 37, share).value
        assert found == (expected if waits.max() < 64 else pytest.approx(expected, rel=1 / 16, abs=1))


@settings(max_examples=25)
@given(st.one_of(shared_scenarios(), unslotted_scenarios()), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore::aloha_env.AlohaWarning")
def test_any_network_after_a_warm_up(scenario, seed):
    assert_has_the_quantiles_of_the_trace(baselines.backoff(scenario, calibrate=False), scenario, seed)


def test_the_accelerator_of_tables():
    scenario = busy([TWO] * 3)
    assert_has_the_quantiles_of_the_trace(random_policy(scenario, 0), scenario, 0)


def test_turns_of_200_users():
    result = evaluate("tdma", shared(200), runs=2, slots=20_000)
    assert result.p99_wait_slots.value == pytest.approx(198, abs=8)  # the width of a bin there
    assert result.to_dict()["unserved_share"]["value"] == 0


def test_long_sessions_that_got_nothing():
    family = load_scenario("come-and-go")
    totals, trace = played(baselines.p_persistent(family, False, probability=0.8), family, 3, 0, 700, 1300)
    served = []
    for own in trace.T:
        for has_packet, slots in itertools.groupby(own, lambda slot: slot["queue_before"] > 0):
            departures = [slot["departure"] for slot in slots]
            served += [any(departures)] if has_packet and len(departures) >= 100 else []
    assert (totals.long_sessions.sum(), totals.unserved.sum()) == (len(served), served.count(False))
    assert 0 < served.count(False) < len(served)
