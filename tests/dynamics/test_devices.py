"""Losses, retry limits, deadlines and the gap, against closed forms and published figures."""

from dataclasses import replace

import numpy as np
import pytest
from networks import FLAT, assert_close, packets, scheduled_totals, shared

from aloha_env import AlohaError, Family, Scenario, User, aloha_v0, baselines, load_scenario, wrappers
from aloha_env.benchmark import evaluate, record
from aloha_env.errors import NotApplicableError
from aloha_env.policies import objective_bound
from aloha_env.scenarios.toml_files import scenario_to_toml

BRIEF = {"runs": 16, "warmup": 10_000, "slots": 20_000}
ALWAYS = baselines.protocol(lambda slot, memory, settings: settings.sends, settings={"sends": 1})


def sending(scenario, sends=1):
    return ALWAYS.tuned(scenario, calibrate=False, sends=sends)


@pytest.mark.parametrize("length", [1, 3])
def test_a_lone_user_loses_and_gives_up_what_the_closed_form_says(length):
    scenario = shared(1, packet_slots=length).with_users(packet_loss=0.4, retry_limit=3)
    result = evaluate(sending(scenario), scenario, **BRIEF)
    assert_close(result.objective, 0.6 / length)
    assert_close(result.given_up_share, 0.4**3)
    assert result.to_dict()["given_up_share"]["value"] == result.users[0].given_up_share.value


@pytest.mark.parametrize(
    ("deadline", "always", "never"), [(1, 0.2760, 0.1400), (2, 0.3261, 0.1986), (5, 0.3460, 0.2581)]
)
@pytest.mark.filterwarnings("ignore:.*<lambda>")
def test_timely_throughput_is_that_of_deng_and_others(deadline, always, never):
    legacy = User(FLAT, 0.5, legacy={"model": "aloha", "probability": 0.4}, packet_loss=0.3, deadline_slots=deadline)
    agent = User(FLAT, 0.4, packet_loss=0.4, deadline_slots=deadline)
    scenario = packets([0.1], objective="throughput").replace(users=[legacy, agent])
    for sends, expected in ((1, always), (0, never)):
        assert_close(evaluate(sending(scenario, sends), scenario, **BRIEF).objective, expected, slack=5e-5)


@pytest.mark.parametrize(
    ("users", "hidden", "ns3"),
    [(4, False, 30.13), (10, False, 28.20), (20, False, 25.74), (4, True, 17.11), (10, True, 9.40), (20, True, 4.21)],
)
def test_saturated_802_11a_is_within_five_percent_of_ns3(users, hidden, ns3):
    scenario = Scenario([User(traffic="saturated")] * users, 1, radio="802.11a", objective="throughput")
    if hidden:
        placed = [replace(user, zone="ab"[k % 2]) for k, user in enumerate(scenario.users)]
        scenario = scenario.replace(users=placed, hidden=[("a", "b")])
    result = evaluate(baselines.dcf(scenario, calibrate=False), scenario, runs=8, warmup=40_000, slots=250_000)
    assert result.objective.value * 12_000 / 9 == pytest.approx(ns3, rel=0.05)


def test_where_all_hear_each_other_a_gap_is_like_a_longer_packet():
    scenario = shared(10, feedback="sense", packet_slots=2, gap_slots=3)
    idle, success = 0.95**10, 10 * 0.05 * 0.95**9
    policy = baselines.p_persistent(scenario, calibrate=False, probability=0.05)
    assert_close(evaluate(policy, scenario, **BRIEF).objective, success / (idle + (1 - idle) * 6))


@pytest.mark.parametrize("make", [baselines.backoff, baselines.eca])
def test_at_the_retry_limit_a_backoff_returns_to_its_first_window(make):
    scenario = shared(1).with_users(packet_loss=1, retry_limit=3)
    policy = make(scenario, calibrate=False, window=4, stages=6)
    table = record(policy, scenario, slots=20_000)
    mean_waits = np.diff(np.flatnonzero(table["attempt"]))[:1800].reshape(-1, 3).mean(axis=0)
    assert mean_waits == pytest.approx([4.5, 8.5, 2.5], abs=4 * 4.6 / 600**0.5)
    assert table["given_up"].sum() == table["attempt"].sum() // 3


def test_the_yardstick_serves_the_earliest_deadline():
    users = [User(FLAT, 1.0, deadline_slots=50), User(FLAT, 0.3, deadline_slots=1)]
    (totals,) = scheduled_totals(packets([0.1], 2, objective="throughput").replace(users=users), 1, 0, (2000,))
    assert totals.given_up[0, 1] == 0 < totals.departures[0, 1]


def test_the_yardstick_keeps_the_gap_after_a_loss_that_a_hidden_user_did_not_hear():
    users = [User(FLAT, None, "saturated", zone=zone, packet_loss=0.5) for zone in "ab"]
    scenario = shared(2, feedback="sense", packet_slots=4, gap_slots=5).replace(users=users, hidden=[("a", "b")])
    (totals,) = scheduled_totals(scenario, 1, 0, (10_000,))
    assert totals.airtime[0] == 4000
    assert totals.departures.sum() == pytest.approx(500, abs=4 * 250**0.5)


@pytest.mark.parametrize(
    ("make", "fix"),
    [
        (lambda: User(FLAT, 1, packet_loss=1.5), "between 0 and 1"),
        (lambda: User(FLAT, 1, retry_limit=0), "at least 1"),
        (lambda: User(FLAT, 1, deadline_slots=2.5), "whole number"),
        (lambda: User(FLAT, None, "saturated", deadline_slots=3), "arrival_rate"),
        (lambda: User(FLAT, None, "fresh", retry_limit=3), "Leave it out"),
        (lambda: Scenario([User(FLAT, 1, packet_loss=0.1)], 2), 'packet_model = "fixed"'),
        (lambda: load_scenario().replace(start_spread=9), 'packet_model = "fixed"'),
        (lambda: shared(2, gap_slots=1), 'feedback = "sense"'),
        (lambda: shared(2, start_spread=-1), "at least 0"),
        (lambda: shared(2, start_spread=5, system="dominant"), "Change system"),
        (lambda: shared(2).with_users(packet_los=0.1), "packet_loss"),
        (lambda: load_scenario("churn").replace(start_spread=4000), "raise slots"),
    ],
)
def test_bad_settings_name_their_fix(make, fix):
    with pytest.raises(AlohaError, match=fix):
        make()


def test_a_file_holds_all_five(tmp_path):
    scenario = packets([0.1, 0.2], feedback="sense", gap_slots=2, start_spread=9)
    scenario = scenario.with_users(packet_loss=0.1, retry_limit=4, deadline_slots=30)
    (tmp_path / "all.toml").write_text(scenario_to_toml(scenario))
    assert load_scenario(tmp_path / "all.toml") == scenario
    with pytest.raises(NotApplicableError):
        objective_bound(scenario.replace(feedback="ternary", gap_slots=0, start_spread=0))


def _with_a_rare_deadline(random):
    return packets([0.1], objective="throughput").with_users(deadline_slots=9 if random.random() < 0.0005 else 3)


def test_all_draws_of_a_family_fit_its_observations():
    assert aloha_v0.parallel_env("deadlines").observation_space("user_0").nvec[-1] == 21
    with pytest.raises(AlohaError, match="longest_deadline=9"):
        aloha_v0.vector_env(8192, Family(_with_a_rare_deadline, 1)).reset(seed=0)
    roomy = Family(_with_a_rare_deadline, 1, longest_deadline=9).replace(feedback_error=0.1)
    assert aloha_v0.vector_env(8192, roomy).reset(seed=0)[0].shape == (8192, 1, 6)


def test_batches_and_skipped_steps_count_the_same_packets_as_given_up():
    scenario = packets([0.05, 0.1], packet_slots=3, objective="throughput").with_users(retry_limit=2, deadline_slots=4)
    counts = []
    for wrap in (lambda env: env, wrappers.skip_to_decisions):
        env = wrap(wrappers.send_or_wait(aloha_v0.vector_env(3, scenario, max_cycles=400)))
        env.reset(seed=0)
        infos, count = {}, 0
        while "final_obs" not in infos:
            infos = env.step(np.ones((3, 2), int))[4]
            count += infos["given_up"]
        counts.append(count.tolist())
    assert counts[0] == counts[1]
    assert np.min(counts) > 0


def test_splitting_by_deadline_carries_more_than_any_aloha_can():
    scenario = packets([0.6 / 30] * 30, objective="throughput", start_spread=50).with_users(deadline_slots=20)
    result = evaluate(baselines.deadline_splitting(scenario, calibrate=False), scenario, **BRIEF)
    assert (1 - 1 / 30) ** 29 < result.objective.low < 0.5  # splitting without deadlines carries 0.487


@pytest.mark.parametrize("hidden", [False, True])
def test_wary_eca_settles_saturated_users_without_collisions(hidden):
    scenario = shared(6, feedback="sense", packet_slots=5, start_spread=100)
    users = [replace(user, zone="ab"[k % 2]) for k, user in enumerate(scenario.users)]
    scenario = scenario.replace(users=users, hidden=[("a", "b")] * hidden)
    policy = baselines.wary_eca(scenario, calibrate=False, cycle=28, hidden_cycle=13)
    result = evaluate(policy, scenario, **BRIEF)
    cycle_slots = 13 * 6 if hidden else 28 + 6 * 5
    assert result.objective.value == pytest.approx(6 / cycle_slots, rel=0.002)
