"""The known results of shared networks, and what the bounds say of them."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import FLAT, SHARED, assert_close, packets, shared, shared_scenarios
from scipy.optimize import minimize

from aloha_env import AlohaError, AlohaWarning, User, aloha_v0, baselines, load_scenario
from aloha_env.baselines import protocol
from aloha_env.baselines.names import POLICIES
from aloha_env.benchmark import evaluate
from aloha_env.errors import NotApplicableError
from aloha_env.objectives import objective_of
from aloha_env.policies import lower_bound, objective_bound
from aloha_env.simulation import simulator

QUICK = {"calibrate": False, "runs": 16, "slots": 12_000}
TDMA = {"model": "tdma", "frame": 10, "slots": [1, 4, 8]}


def aloha(probability, **more):
    return {"model": "aloha", "probability": probability, **more}


@pytest.mark.parametrize(
    ("file", "policy", "known"),
    [
        ("bands", "p-persistent", 12 / 3 * (1 - 1 / 12) ** 11),
        ("bands", "tdma", 4),
        ("fair-bands", "tdma", 4 / 12),
        ("dlma-tdma", "courtesy", 1),
        ("dlma-five", "tdma", 0.729),
        ("fair-neighbours", "courtesy", (0.21**2 * 0.27 * 0.07 / 3) ** 0.25),
        ("fresh-10", "p-persistent", 1 / (0.1 * 0.9**9)),
        ("fresh-10", "tdma", 5.5),
    ],
)
def test_known_results(file, policy, known):
    assert_close(evaluate(policy, SHARED / f"{file}.toml", **QUICK).objective, known, slack=1e-9)


@pytest.mark.parametrize(
    ("file", "known"),
    [
        *(
            ("bands", 4),
            ("fair-bands", 1 / 3),
            ("dqsa", 2),
            ("dlma-tdma", 1),
            ("dlma-tdma-aloha", 0.9),
            ("dlma-five", 0.729),
        ),
        *(("fair-neighbours", (0.21**2 * 0.27 * 0.07 / 3) ** 0.25), ("sessions", (1 - 0.5**6) / 6), ("fresh-10", 5.5)),
    ],
)
def test_the_bound_is_the_known_optimum(file, known, cli):
    assert cli.json("bound", "--scenario", SHARED / f"{file}.toml")["objective_bound"] == pytest.approx(known)


def test_threshold_aloha_among_a_thousand():
    result = evaluate("threshold-aloha", SHARED / "fresh-1000.toml", runs=2, slots=40_000)
    assert result.objective.value == pytest.approx(1416.9, rel=0.02)


def test_a_scheduler_reaches_the_bound_for_sessions():
    env = aloha_v0.vector_env(256, SHARED / "sessions.toml", max_cycles=10**6)
    seen, delivered = env.reset(seed=0)[0], np.zeros((256, 6))
    for _ in range(2000):
        poorest = np.where(seen[..., 0] > 0, delivered, np.inf).argmin(axis=1)
        seen, *_, infos = env.step(np.eye(6)[poorest][..., None] * [0, 1])
        delivered += infos["departure"]
    each = delivered.mean(axis=1) / 2000
    assert each.mean() == pytest.approx(objective_bound(env.scenario), abs=4 * each.std() / 16)


@settings(max_examples=15)
@given(st.integers(1, 3), st.lists(st.sampled_from([0.1, 0.4, 0.7]), max_size=3), st.booleans())
def test_bounds_beside_legacy_users_match_a_numerical_optimum(agents, chances, has_tdma):
    def throughputs(taken):
        """When one agent sends in this share of the free slots, by going through all that the ALOHA users can do."""
        held, found = 0.3 * has_tdma, np.zeros(len(chances) + 2)
        for sent in itertools.product((0, 1), repeat=len(chances)):
            odds = math.prod(q if own else 1 - q for q, own in zip(chances, sent, strict=True))
            if sum(sent) < 2:
                found += odds * np.array([*np.multiply(sent, (1 - held) * (1 - taken)), 0, 0])
                found[-2:] += odds * (not any(sent)) * np.array([held, (1 - held) * taken])
        return [*found[:-2], *[found[-2]] * has_tdma, *[found[-1] / agents] * agents]

    scenario = shared(agents, *map(aloha, chances), *[TDMA] * has_tdma)
    assert objective_bound(scenario) == pytest.approx(max(sum(throughputs(0)), sum(throughputs(1))))
    found = minimize(lambda x: -np.log(throughputs(x[0])).mean(), [0.5], bounds=[(1e-9, 1 - 1e-9)], tol=1e-12)
    assert objective_bound(scenario.replace(objective="fair-throughput")) == pytest.approx(math.exp(-found.fun), 1e-5)


@settings(max_examples=25)
@given(
    shared_scenarios().filter(lambda each: each.objective not in ("wait", "delay")), st.sampled_from([0.05, 0.4, 1.0])
)
def test_no_policy_passes_the_bound(scenario, probability):
    scenario = scenario.replace(snr_db=60, peak_power=scenario.peak_power)
    objective, bound = objective_of(scenario), objective_bound(scenario)
    for policy in (baselines.tdma(scenario, False), baselines.p_persistent(scenario, False, probability=probability)):
        runs = simulator(policy, scenario, 16, 0)
        runs.run(300)
        figures = objective.by_run(runs.run(3000))
        assert objective.cost(figures.mean()) >= objective.cost(bound) - 4 * figures.std(ddof=1) / 4 - 1e-3


def test_a_scheduler_on_two_bands_reaches_the_pooled_queue():
    scenario = packets([0.01] * 120, buffer_size=30, bands=2)
    result, bound = evaluate("max-weight", scenario, **QUICK), lower_bound(scenario)
    assert bound > 1.15 * 0.01
    assert_close(result.mean_queue, bound, slack=0.002 * bound)  # a user with two packets cannot take two bands


@pytest.mark.parametrize("name", POLICIES)
def test_every_policy_uses_several_bands_or_says_why_not(name):
    saturated = name in ("census", "policy-tree", "long-turns")
    scenario = (
        shared(6, bands=3, feedback="ack" if name == "census" else "ternary")
        if saturated
        else packets([0.14] * 6, bands=3)
    )
    if name == "deadline-splitting":
        scenario = scenario.replace(objective="throughput").with_users(deadline_slots=50)
    if name == "wary-eca":
        scenario = scenario.replace(feedback="sense")
    if name in (
        "reference",
        "binary-scheduling",
        "lcsihp-fixed-power",
        "variable-rate",
        "bsp",
        "courtesy",
    ) or name.startswith(("ppo", "evolved", "channel-holding")):
        with pytest.raises(NotApplicableError, match=r"band|packet_model|was not trained|every slot"):
            POLICIES[name](scenario, False, 1.0)
        return
    for_two_on_a_band = {
        "threshold-aloha": {"threshold": 1, "attempts": 1},
        "eca": {"window": 4, "stages": 0},
        "wary-eca": {"cycle": 2, "caution": 0, "join": 0.5},
        "deadline-splitting": {"late": 0.5},
    }
    chosen = for_two_on_a_band.get(name, {})
    least = 1.5 if saturated else 0.8  # on one band, random access carries far less
    if name == "dcf":  # its window of 16 allows only 0.7 attempts a slot, and on one band six users deliver under 0.41
        least = 0.45
    totals = simulator(POLICIES[name](scenario, False, 1.0, **chosen), scenario, 2, 0).run(20_000)
    assert totals.departures.sum() / 40_000 > least


@protocol(bands=lambda slot, memory, settings: (slot.user + slot.now) % slot.bands)
def hopping(slot, memory, settings):
    return slot.now == 0 or slot.band == (slot.user + slot.now - 1) % slot.bands


def test_a_protocol_chooses_its_band_beside_legacy_users():
    scenario = shared(2, aloha(1.0, band=2), bands=3)
    assert evaluate(hopping, scenario, runs=2, slots=300).objective.value == pytest.approx(5 / 3)
    assert hopping(scenario, 2).act([2, 0, 1, 0, 0, 0]).tolist() == [0, 1, 1]
    with pytest.raises(AlohaError, match="legacy rule"):
        hopping(scenario, 0)
    with pytest.raises(AlohaError, match=r"below slot\.bands"):
        protocol(bands=lambda s, m, _: 3)(hopping.rule)(scenario, 1).act([2, 0, 1, 0, 0, 0])


def test_legacy_users_count_in_the_metrics_and_not_in_the_budget():
    scenario = shared(1, aloha(1.0), snr_db=-3, bands=2)
    silent = type("Silent", (), {"__init__": lambda *_: None, "act": lambda self, seen: (1, 0, 1)})
    result = evaluate(silent, scenario, runs=2, slots=100).to_dict()
    assert [user["mean_power"]["value"] for user in result["users"]] == [1, 0]
    assert (result["feasible"], result["objective"]) == (True, {"name": "throughput", "value": 1, "ci95": [1, 1]})


def test_a_comparison_is_sorted_by_the_objective(cli, tmp_path):
    for file in ("bands", "fresh-10"):
        lengths = ("--no-calibrate", "--runs", 4, "--slots", 4000, "--policy", "p-persistent", "--policy", "tdma")
        document = cli.json("benchmark", "--scenario", SHARED / f"{file}.toml", *lengths, "--out", tmp_path)
        assert document["rows"][0]["policy"] == "tdma"
        assert document["rows"][0]["objective"]["value"] == document["objective_bound"]


def test_saturated_users_on_the_queue_objective_get_a_notice():
    scenario = load_scenario(SHARED / "bands.toml").replace(objective="queue")
    for use in (aloha_v0.parallel_env, lambda own: evaluate("tdma", own, runs=2, slots=100)):
        with pytest.warns(AlohaWarning, match="Leave objective out"):
            use(scenario)
    aloha_v0.parallel_env(scenario.replace(users=[*scenario.users, User(FLAT, 1.0)]))
