"""A verdict, an interval or a caption says no more than was measured."""

import pytest
from networks import FLAT

from aloha_env import AlohaWarning, Family, Scenario, User, aloha_v0, load_scenario
from aloha_env.baselines import p_persistent
from aloha_env.benchmark import evaluate
from aloha_env.benchmark.leaderboard.rules import SUITES
from aloha_env.benchmark.leaderboard.tables import caption
from aloha_env.support.text import with_interval


def test_a_curriculum_is_evaluated_on_the_networks_that_it_now_draws():
    level = {"users": 2}

    def draw(random):
        users = [User(FLAT, traffic="saturated")] * level["users"]
        return Scenario(users, 1, packet_model="fixed", objective="throughput")

    family = Family(draw, most_agents=8)
    env = aloha_v0.vector_env(4, family)
    for level["users"] in (2, 8):
        env.reset()
        result = evaluate("dcf", family, runs=4)
        assert result.adaptation.agents.tolist() == [len(env.networks[0].agents)] * 4 == [level["users"]] * 4


def test_a_short_evaluation_does_not_call_an_overspender_feasible():
    sensor = User(FLAT, 1 / 150, "periodic", retry_limit=8)
    settings = {"feedback": "ack", "bands": 3, "slot_seconds": 1.483 / 4, "packet_slots": 4, "snr_db": -20}
    site = Scenario([sensor] * 20, 4, packet_model="fixed", objective="throughput", **settings)
    with pytest.warns(AlohaWarning, match="attempts too often"):
        result = evaluate(p_persistent(site, probability=1.0), site, effort=0.02)
    assert result.mean_power.low > 1.01 * site.power_budget
    assert result.feasible is False


@pytest.mark.filterwarnings("ignore::aloha_env.errors.AlohaWarning")
def test_where_the_runs_cannot_tell_the_verdict_is_open():
    result = evaluate("reference", "symmetric-5", runs=3, warmup=2000, slots=2000)
    assert (result.feasible, result.to_dict()["feasible"]) == (None, None)
    assert ", feasible" not in repr(result)


@pytest.mark.parametrize(
    ("figures", "text"),
    [((5.0, 4.0, 6.0), "5.0 ± 1.0"), ((5.0, 3.0, 9.0), "5 (3 to 9)"), ((5, 0.3, 86), "5 (0 to 86)")],
)
def test_a_lopsided_interval_shows_both_ends(figures, text):
    assert with_interval(*figures) == text


def test_the_caption_of_a_suite_counts_its_tasks():
    assert caption("overall-field", {}).startswith(f"Over the suite's {len(SUITES['field'])} tasks")
    assert "Legacy wait are the highest" in caption("overall-field", {})


def test_a_loss_that_never_happens_leaves_the_ratio_alone():
    home = load_scenario("neighbours")
    plain, lossy = (evaluate("evolved", s, tuned_on=home, runs=16) for s in (home, home.with_users(packet_loss=1e-12)))
    assert lossy.ratio.value == pytest.approx(plain.ratio.value)


@pytest.mark.filterwarnings("ignore:.*may not have settled")
def test_deadline_splitting_serves_a_backlogged_user():
    """One user offers far more than the others, so its head packet is always close to its deadline."""
    users = [User(FLAT, rate, deadline_slots=50) for rate in (0.5, 0.02, 0.02, 0.02)]
    scenario = Scenario(users, 50, packet_model="fixed", slot_seconds=1, objective="throughput")
    result = evaluate("deadline-splitting", scenario, tuned_on="deadlines", runs=4, warmup=2000, slots=20_000)
    assert result.users[0].throughput.value > 0.1
