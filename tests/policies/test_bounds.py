"""The bounds against linear programmes over whole networks, and against simulated schedulers."""

import numpy as np
import pytest
from exact import joint_optimum
from networks import FLAT, FOUR, PAPER, THREE, TWO, busy, packets

from aloha_env import AlohaError, AlohaWarning, Channel, Scenario, User, load_scenario
from aloha_env.benchmark import evaluate
from aloha_env.benchmark.evaluation.scoring import SteadyState
from aloha_env.policies import lower_bound
from aloha_env.policies.bounds import foresight
from aloha_env.policies.bounds.selection import shipped_bounds
from aloha_env.scenarios.builtin import BUILTIN_SCENARIOS
from aloha_env.scenarios.toml_files import scenario_to_toml


@pytest.mark.parametrize(
    "scenario",
    [
        busy([THREE, FOUR], [2.0, 3.0], 2),
        busy([TWO] * 3, 1.5, 2),
        busy([TWO, FLAT, TWO], [1.0, 4.0, 1.0], 2),
        busy([THREE] * 2, 0.1, 3, snr_db=0),
        busy([TWO] * 2, [9.0, 0.0], 4, peak_power=15),
    ],
    ids=["unequal and dense", "three equal", "two equal and one not", "slow", "an idle user and a low peak"],
)
def test_the_certificate_is_just_below_a_linear_programme(scenario):
    best, bound = joint_optimum(scenario), lower_bound(scenario, "centralised-optimum")
    assert 0.995 * best < bound <= best
    assert lower_bound(scenario) >= lower_bound(scenario, "relaxation")


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        (load_scenario().resized(1), 0.3166),
        (load_scenario("asymmetric-2"), 2.163),
        (load_scenario(), 0.863),
        (load_scenario(snr_db=20), 0.2307),
    ],
    ids=str,
)
def test_the_figures_of_a_separate_implementation(scenario, expected):
    assert lower_bound(scenario) == pytest.approx(expected, rel=0.005)


def test_shipped_bounds_cover_the_built_ins_and_can_be_recomputed():
    assert {
        load_scenario(name, system="actual").replace(feedback="ternary", feedback_error=0) for name in BUILTIN_SCENARIOS
    } <= set(shipped_bounds())
    for name in ("asymmetric-2", "fading-8"):
        stored, again = lower_bound(name), lower_bound(name, recompute=True)
        assert (again, again.method) == (pytest.approx(stored, rel=1e-4), stored.method)
    assert lower_bound("symmetric-5-fast").method == "centralised-optimum"
    assert lower_bound("capture-10").confidence == 0.999


@pytest.mark.parametrize(
    "scenario",
    [busy([PAPER] * 3, 1.0, 4), busy([THREE, FOUR], [2.0, 3.0], 5, slot_seconds=0.004)],
    ids=["equal", "unequal"],
)
def test_the_greedy_scheduler_comes_within_two_percent(scenario):
    result, bound = evaluate("central-optimal", scenario, effort=0.2), lower_bound(scenario)
    assert result.feasible
    assert bound - 4 * result.mean_queue.standard_error < result.mean_queue.value < 1.02 * bound


@pytest.mark.parametrize(
    ("scenario", "winner"),
    [
        (load_scenario("asymmetric-2"), "foresight"),
        (load_scenario().resized(3), "foresight"),
        (busy([THREE] * 3, 1.0), "relaxation"),  # under a light load, sharing slots on average costs little
    ],
    ids=str,
)
def test_foresight_is_near_the_optimum_and_beats_the_relaxation_under_load(scenario, winner):
    exact, sampled, relaxed = (
        lower_bound(scenario, method, 0.2) for method in ("centralised-optimum", "foresight", "relaxation")
    )
    assert 0.75 * exact < sampled < exact
    assert 0.85 * exact < max(sampled, relaxed) < exact
    assert max(sampled, relaxed).method == winner


@pytest.mark.parametrize("margin", [0.5, 0.9])
def test_no_shared_slot_carries_more_than_the_bound_allows(margin):
    scenario, random = busy([FLAT] * 4, capture_margin=margin), np.random.default_rng(0)
    signals = 10 ** random.uniform(-2.5, 2, (400_000, 4)) * (random.random((400_000, 4)) < 0.7)
    decoded = (margin * np.log1p(signals) <= np.log1p(signals / (1 + signals.sum(1, keepdims=True) - signals))) & (
        signals > 0
    )
    service = (decoded * scenario.service_scale * np.log2(1 + signals)).sum(axis=1)[decoded.sum(axis=1) > 1]
    assert 0.4 < service.max() / foresight.shared_slot_service(scenario) <= 1


def test_the_pooled_queue_has_its_closed_form_and_a_relaxation_sees_the_budget():
    rates = np.array([0.05, 0.1, 0.15, 0.4])
    total = (0.7 - 0.49 + rates @ (1 - rates)) / 0.6
    assert lower_bound(packets(rates, 200), "pooled-queue") == pytest.approx(total / 4)
    assert lower_bound(packets(rates, 200, "periodic")) == pytest.approx(rates.mean())
    assert lower_bound(packets([0] * 3, 7, "saturated")) == 7
    # With a buffer of 1 and power for 0.1 of the slots, a packet waits until 0.1 = 0.3·(1 − Q + 0.1).
    assert lower_bound(packets([0.3], 1, snr_db=-10)) == pytest.approx(1.1 - 1 / 3, rel=1e-4)


def test_a_bursty_pool_equals_one_served_user():
    alone = packets([0.3], 6, {"model": "bursty", "burst_seconds": 8, "duty": 0.4})
    assert lower_bound(alone) == pytest.approx(0.3)
    pair = packets([0.2] * 2, 200, {"model": "bursty", "burst_seconds": 8, "duty": 0.25})
    served = evaluate("central-optimal", pair, effort=0.2).mean_queue
    assert abs(served.value - lower_bound(pair)) < 4 * served.standard_error


def test_sizes_are_checked_first_and_an_invalid_bound_is_never_given(cli, tmp_path):
    large = load_scenario().resized(200, 0.02)
    with pytest.raises(AlohaError, match="at most 8 users"):
        lower_bound(large, "centralised-optimum")
    assert lower_bound(large).method == "relaxation"
    with pytest.raises(AlohaError, match="need Bernoulli traffic"):
        lower_bound(busy([TWO]).replace(users=[User(TWO, 1.0, "periodic")]))
    alternating = busy([Channel([1, 2], [[0, 1], [1, 0]])] * 2, 2.0, 2)
    with pytest.warns(AlohaWarning, match="did not converge"):  # the two channels never mix
        assert lower_bound(alternating, "relaxation") <= lower_bound(alternating) <= 2
    assert cli.json("bound")["method"] == "centralised-optimum"


def test_the_relaxed_bound_of_the_default_scenario():
    assert lower_bound("symmetric-5", "relaxation") == pytest.approx(0.37762, rel=1e-4)


def test_foresight_holds_where_its_values_are_far_from_settled():
    overloaded = Scenario([User(FLAT, 4.0)], 100, capture_margin=0.9)
    assert 40 < lower_bound(overloaded, "foresight") < lower_bound(overloaded) == pytest.approx(61.65, abs=0.002)


def test_a_pool_whose_phases_never_mix_starts_from_their_distribution():
    """Each user is on in every other slot. The two are on together or in turn, each with probability one half."""
    alternating = packets([0.45] * 2, 2, {"model": "bursty", "burst_seconds": 1, "duty": 0.5})
    assert lower_bound(alternating) == pytest.approx((0.9 + (0.9 + 0.81 / 2)) / 2 / 2, rel=1e-5)


def test_an_optimum_that_does_not_converge_says_so_and_gives_way():
    overloaded = Scenario([User(FLAT, 5.0)] * 2, 100)
    with pytest.warns(AlohaWarning, match="did not converge"):
        bound = lower_bound(overloaded, "centralised-optimum")
    assert (bound, bound.method) == (pytest.approx(74.75, abs=0.01), "relaxation")


def test_a_tiny_capture_margin_and_no_traffic():
    tolerant = busy([TWO] * 2, 1.0, capture_margin=0.0005)
    assert 2.9 < lower_bound(tolerant) <= 3
    with pytest.raises(AlohaError, match="capture margin"):
        lower_bound(tolerant, "foresight")
    assert f"{lower_bound(busy([TWO] * 2, 0.0)):g}" == "0"


def test_a_figure_below_its_bound_is_no_result(cli, tmp_path, monkeypatch):
    (tmp_path / "crowd.toml").write_text(scenario_to_toml(packets([0.00025] * 10_000, 4, feedback="ack")))
    printed = cli("benchmark", "--scenario", tmp_path / "crowd.toml", "--policy", "tdma", "--effort", 0.002).stdout
    assert printed.splitlines()[3].split()[:4] == ["tdma", "no", "steady", "state"]
    # Even if no other test of the warm-up notices.
    monkeypatch.setattr(SteadyState, "_has_settled", lambda *arguments: True)
    with pytest.warns(AlohaWarning, match="below the bound of 0.862"):
        result = evaluate("tdma", calibrate=False, warmup=0, slots=200)
    assert (result.settled, result.below_bound, "no steady state" in repr(result)) == (False, True, True)
