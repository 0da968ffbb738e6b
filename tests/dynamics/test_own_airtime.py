"""Packets of a group's own length, duty cycles and the radio, against closed forms and ns-3."""

from dataclasses import replace

import numpy as np
import pytest
from networks import ROOT, assert_close

from aloha_env import AlohaError, Family, Scenario, User, aloha_v0, baselines, load_policy, load_scenario
from aloha_env.agents.cells.policy import CellPolicy
from aloha_env.benchmark import evaluate, record
from aloha_env.errors import NotApplicableError
from aloha_env.policies import objective_bound
from aloha_env.scenarios.toml_files import scenario_from_dict, scenario_to_dict, scenario_to_toml

OFFICE = ROOT / "examples" / "office.toml"


def saturated(count, **settings):
    return [User(traffic="saturated", **settings)] * count


def network(users, **settings):
    return Scenario(users, 1, packet_model="fixed", objective="throughput", slot_seconds=1, **settings)


def at_random(scenario, probability=0.1):
    policy = baselines.p_persistent(scenario, calibrate=False, probability=probability)
    return evaluate(policy, scenario, runs=16, warmup=25_000, slots=200_000).groups


def test_a_long_packet_among_short_ones_gets_what_the_closed_form_says():
    long = saturated(1, name="long", packet_slots=20, legacy={"model": "aloha", "probability": 0.05})
    groups = at_random(network([*saturated(3, name="short", packet_slots=3), *long], feedback="sense", gap_slots=2))
    assert_close(groups["short"].throughput, 0.02272, slack=5e-6)
    assert_close(groups["long"].throughput, 0.01076, slack=5e-6)


def test_so_do_users_with_a_duty_cycle():
    users = [*saturated(10, name="short", packet_slots=2), *saturated(5, name="long", packet_slots=6)]
    groups = at_random(network(users, feedback="ack").with_users(duty_cycle=0.02))
    assert_close(groups["short"].throughput, 0.006364, slack=5e-7)
    assert_close(groups["long"].throughput, 0.001441, slack=5e-7)


@pytest.mark.parametrize(("length", "duty", "rest"), [(1, 0.5, 1), (3, 0.01, 297), (5, 0.3, 12), (2, 1, 0)])
def test_a_user_rests_for_just_the_slots_that_its_duty_cycle_asks(length, duty, rest):
    scenario = network(saturated(1, packet_slots=length, duty_cycle=duty), feedback="ack")
    table = record(baselines.p_persistent(scenario, calibrate=False, probability=1), scenario, slots=1000)
    assert set(np.diff(np.flatnonzero(table["departure"]))) == {length + rest}


def mixed_cell(first, second, hidden):
    users = [*saturated(first, name="first"), *saturated(**second, name="second")]
    zoned = [replace(user, zone="ab"[k % 2]) for k, user in enumerate(users)]
    return Scenario(zoned, 1, radio="802.11a", objective="throughput", hidden=[("a", "b")] * hidden)


@pytest.mark.parametrize(
    ("first", "second", "hidden", "length", "ns3"),
    [
        (5, {"count": 1, "rate_mbps": 6}, False, 232, (11.24, 2.50)),
        (4, {"count": 4, "rate_mbps": 12}, False, 117, (6.45, 6.03)),
        (4, {"count": 6, "packet_bytes": 160}, False, 6, (16.62, 2.51)),
        (3, {"count": 3, "rate_mbps": 24}, True, 60, (5.69, 2.21)),
    ],
)
def test_mixed_cells_are_within_six_percent_of_ns3(first, second, hidden, length, ns3):
    scenario = mixed_cell(first, second, hidden)
    assert [*map(scenario.packet_slots_of, (scenario.users[0], scenario.users[-1]))] == [28, length]
    result = evaluate(baselines.dcf(scenario, calibrate=False), scenario, runs=32, warmup=250_000, slots=2_000_000)
    assert [group.mbps.value for group in result.groups.values()] == pytest.approx(ns3, rel=0.06)
    assert result.objective.value * 12_000 / 9 == pytest.approx(result.mbps.value)


def test_with_a_bandwidth_each_packet_needs_the_power_of_its_own_length_and_bits():
    users = [*saturated(1), *saturated(1, packet_slots=4), *saturated(1, packet_bits=3000)]
    scenario = network(users, packet_slots=2, bandwidth_hz=500)
    assert [scenario.least_power(user)[0] for user in scenario.users] == pytest.approx([1, 2**0.5 - 1, 7])
    assert {network(users).least_power(user).round(9)[0] for user in network(users).users} == {1}


@pytest.mark.parametrize(
    ("group", "settings", "message"),
    [
        ({"rate_mbps": 11}, {}, "no rate_mbps = 11. Choose from: 6, 9, 12, 18, 24, 36, 48, 54"),
        ({"packet_bytes": 9000}, {}, "packet_bytes"),
        ({"rate_mbps": 6, "packet_slots": 3}, {}, "either rate_mbps"),
        ({"rate_mbps": 6}, {"radio": None, "packet_model": "fixed"}, 'need radio = "802.11a"'),
        ({"duty_cycle": 10}, {}, "For 1%, write 0.01"),
        ({"name": 7}, {}, "name in quotes"),
        ({}, {"radio": "802.11n"}, "802.11a"),
    ],
)
def test_bad_values_name_the_fix(group, settings, message):
    with pytest.raises(AlohaError, match=message):
        Scenario(saturated(2, **group), 1, **{"radio": "802.11a", **settings})


def test_what_assumes_equal_packets_stands_aside():
    with pytest.raises(NotApplicableError, match="does not support"):
        objective_bound(network([*saturated(1), *saturated(1, packet_bits=500)]))
    with pytest.raises(NotApplicableError, match="equally long"):
        baselines.wary_eca(OFFICE)
    with pytest.raises(NotApplicableError, match="duty"):
        baselines.cima(network(saturated(3, duty_cycle=0.5)))


@pytest.mark.parametrize("name", ["office", "lorawan"])
def test_a_stored_copy_keeps_the_groups(name):
    scenario = load_scenario(ROOT / "examples" / f"{name}.toml")
    stored = scenario_from_dict(scenario_to_dict(scenario))
    assert (stored, list(stored.groups)) == (scenario, list(scenario.groups))


def test_a_family_observes_its_longest_packet_and_says_what_agents_must_share():
    def draw(random, **more):
        return network(saturated(2, packet_slots=1 + int(random.random() * 5), **more), packet_slots=9)

    assert aloha_v0.parallel_env(Family(draw, 2)).observation_space("user_0").nvec[-1] == 5
    with pytest.raises(AlohaError, match="differ in their duty_cycle"):
        Family(lambda random: draw(random, duty_cycle=0.1 + random.random() / 2), 2)
    rare = Family(lambda random: network(saturated(2, packet_slots=2 + 5 * (random.random() > 0.9995))), 2)
    with pytest.raises(AlohaError, match="longest_packet=7"):
        rare.networks(np.arange(20_000))


@pytest.mark.parametrize("settings", [{"packet_slots": 3}, {"duty_cycle": 0.5}])
def test_with_airtime_of_their_own_train_evolves_a_cell(settings, cli, tmp_path):
    (tmp_path / "cell.toml").write_text(scenario_to_toml(network(saturated(2, **settings))))
    brief = ("--steps", 200_000, "--set", "checkpoints=1", "--set", "calibration_effort=0.02")
    cli("train", "--scenario", tmp_path / "cell.toml", "--out", tmp_path / "run", *brief)
    assert isinstance(load_policy(tmp_path / "run" / "policy.npz"), CellPolicy)
