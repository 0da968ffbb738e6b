"""Intervals cover the truth, and a figure that rests on something else than the policy says so."""

import numpy as np
import pytest
from networks import FLAT, assert_close, shared
from scipy import stats

from aloha_env import AlohaError, AlohaWarning, Family, Scenario, User, aloha_v0, baselines, load_scenario
from aloha_env.benchmark import compare, evaluate, grid
from aloha_env.benchmark.cli.console import figure_text
from aloha_env.benchmark.evaluation.scoring import checked_against, scoring_of
from aloha_env.scenarios.toml_files import scenario_from_dict, scenario_to_dict


def crowd(users, objective="fair-throughput", **traffic):
    members = [User(FLAT, **traffic or {"traffic": "saturated"})] * users
    return Scenario(members, 1, packet_model="fixed", objective=objective)


CROWDS = Family(lambda random: crowd(int(2 + 11 * random.random()), "throughput"), 12, slots=500)


@pytest.mark.parametrize("runs", [8, 16, 20, 32, 51])
def test_a_familys_interval_covers_the_truth(runs):
    """The count of deliveries is binomial, so the truth is known."""
    counts, logs = np.arange(1, 501), []
    for users in range(2, 13):
        logs.append(stats.binom.pmf(counts, 500, users * 0.3 * 0.7 ** (users - 1)) @ np.log(500 / counts))
    policy = baselines.p_persistent(CROWDS, False, probability=0.3)
    found = [evaluate(policy, CROWDS, runs=runs, seed=seed).ratio for seed in range(60)]
    covered = sum(each.low <= np.exp(np.mean(logs)) <= each.high for each in found)
    assert covered >= 60 * 0.95 - 4 * np.sqrt(60 * 0.95 * 0.05)


def test_a_small_batch_spreads_over_the_family():
    env, means = aloha_v0.vector_env(16, "strangers"), []
    for seed in range(40):
        means.append(env.reset(seed=seed)[1]["present"].sum(axis=1).mean())
    independent = np.arange(2, 25).std() / 4
    assert np.std(means) < independent * (1 + 4 / np.sqrt(2 * 40))


def test_runs_on_other_networks_are_not_paired():
    policy = baselines.backoff("any-load", False)
    few, some, group, more = (evaluate(policy, runs=runs, slots=200) for runs in (8, 16, 32, 40))
    assert few.difference(some).standard_error == group.difference(more).standard_error == 0
    with pytest.raises(AlohaError, match="different networks"):
        few.difference(more)


class Rush:
    def __init__(self, users):
        self.users = users

    def __call__(self, random):
        return crowd(self.users if random.random() > 0.98 else 3, "throughput")


def rush_hour(users):
    return lambda random: Rush(users)(random)


@pytest.mark.parametrize("draw", [Rush, rush_hour, lambda users: Rush(users).__call__])
def test_families_that_differ_in_a_rare_draw_are_different(draw):
    few, many, again = (Family(draw(users), 30, slots=4, name="office") for users in (10, 30, 10))
    assert few.digest == many.digest
    assert few == again == few.replace(snr_db=10) != many
    assert len({grid([family], ["backoff"])[0].key for family in (few, many, again)}) == 2
    results = [evaluate("backoff", family, calibrate=False, runs=128) for family in (few, many)]
    assert [result.adaptation.agents.max() for result in results] == [10, 30]
    with pytest.raises(AlohaError, match="which no file holds"):
        evaluate("backoff", scenario_from_dict(scenario_to_dict(few)), calibrate=False, runs=128)


def test_a_starved_user_is_told_of():
    network = shared(4, {"model": "aloha", "probability": 0}, objective="fair-throughput")
    with pytest.warns(AlohaWarning, match="20% of the users were starved.*one packet"):
        result = evaluate("tdma", network, runs=2, slots=400)
    assert result.objective.value == pytest.approx((100**4 * 1) ** (1 / 5) / 400)
    assert result.to_dict()["starved_share"] == 0.2


def test_silence_gets_no_ratio_where_the_floor_would_make_it_perfect(tmp_path):
    sensors = Family(lambda random: crowd(int(random.integers(5, 9)), arrival_rate=0.2), 8)
    silent = baselines.p_persistent(sensors, False, probability=1e-9)
    with pytest.warns(AlohaWarning, match="were starved"), pytest.warns(AlohaWarning, match="is no result"):
        comparison = compare([silent], sensors, runs=8)
    (result,) = comparison.results.values()
    assert (result.to_dict()["ratio"]["value"], figure_text(result.to_dict())) == (None, "no result (beyond the bound)")
    comparison.save(tmp_path)


def test_a_crowd_gets_runs_that_are_long_enough():
    network, exact = crowd(200), (1 - 1 / 200) ** 199 / 200
    result = evaluate("p-persistent", network)
    assert result.objective.low < exact < result.objective.high < 1.015 * result.objective.low
    assert scoring_of(crowd(2000)).plan(baselines.backoff(crowd(2000), False)).slots > 200 * np.e * 2000
    with pytest.warns(AlohaWarning, match="too short.*about [3-5]% too low"):
        short = evaluate("p-persistent", network, runs=8, slots=10_000)
    assert not short.settled
    assert short.objective.value < 0.98 * exact < short.objective.high


@pytest.mark.parametrize(("task", "wrong"), [(shared(3), 0.5), (load_scenario("noisy-10"), 5.0)], ids=["more", "less"])
def test_only_a_short_warm_up_is_blamed_for_passing_a_bound(task, wrong):
    result = evaluate("tdma", task, effort=0.05)
    with pytest.warns(AlohaWarning, match="our bound is wrong") as notices:
        result = checked_against(result, wrong)
    assert "warm" not in str(notices[0].message)
    assert (result.settled, result.contradicts_bound) == (True, True)
    assert "no result" in repr(result)
    with pytest.warns(AlohaWarning, match="short warm-up"):
        assert not checked_against(evaluate("tdma", task, effort=0.05, warmup=9000), wrong).settled


def test_the_bound_on_several_bands_is_reached_by_hopping():
    rules = [{"model": "tdma", "frame": 2, "slots": [band], "band": band} for band in (0, 1)]

    class Hopper:
        def __init__(self, scenario, user):
            self.now = -1

        def act_batch(self, observations):
            self.now += 1
            return np.tile([0, 1, 1 - self.now % 2], (len(observations), 1))

    result = evaluate(Hopper, shared(1, *rules, bands=2), runs=2, slots=100, warmup=5000)
    assert_close(result.objective, result.limit)
    assert result.limit == 2
