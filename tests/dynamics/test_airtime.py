"""Long packets, carrier sense and hidden users, against closed forms and published figures."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from networks import FLAT, ROOT, assert_close, packets, scheduled_totals, shared

from aloha_env import AlohaError, AlohaWarning, Family, Scenario, User, aloha_v0, baselines, load_scenario
from aloha_env.benchmark import evaluate, record
from aloha_env.errors import NotApplicableError
from aloha_env.policies import max_weight, objective_bound
from aloha_env.scenarios.toml_files import scenario_to_toml
from aloha_env.simulation import simulator

BRIEF = {"runs": 16, "warmup": 30_000, "slots": 30_000}


def example(name):
    return load_scenario(ROOT / "examples" / "sensing" / f"{name}.toml")


def throughput(scenario, probability):
    policy = baselines.p_persistent(scenario, calibrate=False, probability=probability)
    return evaluate(policy, scenario, **BRIEF).objective


def test_persistent_csma_has_its_closed_form():
    idle, success = 0.95**10, 10 * 0.05 * 0.95**9
    assert_close(throughput(example("csma"), 0.05), success / (idle + (1 - idle) * 6))


def test_unslotted_aloha_has_its_closed_form():
    rate = 0.05 / (0.95 + 0.05 * 5)
    assert_close(throughput(example("unslotted"), 0.05), 4 * rate * ((1 - 5 * rate) * 0.95**4) ** 3)


@pytest.mark.parametrize(("name", "expected"), [("hidden-pair", 0.0562), ("hidden-five", 0.0505)])
def test_hidden_users_get_what_another_simulator_found(name, expected):
    assert_close(throughput(example(name), 0.1), expected, other_error=0.0015 * expected)


@pytest.mark.parametrize(("users", "ns3"), [(5, 29.29), (10, 27.38), (20, 25.33), (50, 22.42)])
def test_802_11a_is_within_two_percent_of_ns3(users, ns3):
    scenario = shared(users, feedback="sense", packet_slots=35)
    result = evaluate(baselines.dcf(scenario, calibrate=False), scenario, runs=4, warmup=40_000, slots=200_000)
    assert result.objective.value * 12_000 / 9 == pytest.approx(ns3, rel=0.02)


@pytest.mark.parametrize(
    ("feedback", "length", "turn"), [("sense", 5, 6), ("sense", 1, 2), ("ternary", 1, 1), ("ack", 5, 5)]
)
def test_taking_turns_gives_the_closed_form_of_the_wait(feedback, length, turn):
    scenario = example("turns").replace(feedback=feedback, packet_slots=length)
    result = evaluate("tdma", scenario, runs=2, warmup=9600, slots=4800)
    assert result.mean_wait_slots.value == result.objective.value == (8 * turn + 1) / 2
    assert result.totals.departures.sum(axis=1).tolist() == [4800 / turn] * 2


@pytest.mark.parametrize(("feedback", "turn"), [("sense", 4), ("ack", 3)])
def test_the_yardstick_takes_turns_and_commands_legacy_users_too(feedback, turn):
    jammer = {"model": "aloha", "probability": 1.0}
    scenario = shared(3, jammer, objective="wait", feedback=feedback, packet_slots=3)
    early, late = scheduled_totals(scenario, 1, 0, (48, 528))
    assert (late.wait - early.wait).sum() / (late.backlogged - early.backlogged).sum() == (4 * turn + 1) / 2
    noisy = scenario.replace(feedback_error=0.3)
    (plain,), (lossy,) = (scheduled_totals(s, 1, 0, (528,)) for s in (noisy, noisy.with_users(packet_loss=1e-12)))
    assert plain.wait.tolist() == lossy.wait.tolist()


def test_hidden_users_take_turns_by_the_clock():
    assert evaluate("tdma", example("hidden-five"), runs=2, warmup=9000, slots=3000).objective.value == 1 / 6


def test_the_yardstick_meets_the_sessions_that_a_policy_does():
    family = load_scenario("wifi-neighbours")
    (scheduled,) = scheduled_totals(family, 3, 7, (2000,))
    played = simulator(baselines.dcf(family, calibrate=False), family, 3, 7).run(2000)
    assert scheduled.backlogged.tolist() == played.backlogged.tolist()
    assert (scheduled.wait.sum(axis=1) < played.wait.sum(axis=1)).all()


def decisions(policy, scenario, count):
    """Who starts, at each of the first chances."""
    env = aloha_v0.parallel_env(scenario)
    seen, _ = env.reset(seed=0)
    agents = {name: policy(scenario, user) for user, name in enumerate(env.agents)}
    for agent in agents.values():
        agent.reset(1)
    found = []
    while len(found) < count:
        is_chance = env.may_start.all()
        seen, _, _, _, infos = env.step({name: agent.act(seen[name]) for name, agent in agents.items()})
        found += [[info["attempt"] for info in infos.values()]] * int(is_chance)
    return found


@pytest.mark.parametrize("make", [baselines.backoff, baselines.tree])
def test_with_carrier_sense_a_protocol_plays_its_slotted_game(make):
    slotted = shared(4)
    sensing = slotted.replace(feedback="sense", packet_slots=3)
    first, second = (decisions(make(each, calibrate=False), each, 150) for each in (slotted, sensing))
    assert first == second
    assert {sum(starts) for starts in first} >= {0, 1, 2}


def test_eca_stops_colliding_where_backoff_does_not():
    scenario = example("csma")
    collided = {}
    for make in (baselines.eca, baselines.dcf):
        runs = simulator(make(scenario, calibrate=False), scenario, 4, 0)
        runs.run(30_000)
        totals = runs.run(10_000)
        collided[make] = 1 - 5 * totals.departures.sum() / totals.energy.sum()
    assert collided[baselines.eca] == pytest.approx(0, abs=0.001)
    assert collided[baselines.dcf] > 0.3


def test_idle_sense_finds_the_best_attempt_rate_without_knowing_the_crowd():
    crowd = shared(30, feedback="sense", packet_slots=35)
    rates = np.linspace(0.001, 0.03, 300)
    idle = (1 - rates) ** 30
    best = (30 * rates * (1 - rates) ** 29 / (idle + (1 - idle) * 36)).max()
    result = evaluate(baselines.idle_sense(crowd, calibrate=False), crowd, runs=4, warmup=100_000, slots=100_000)
    assert result.objective.value == pytest.approx(best, rel=0.02)


def test_what_cannot_work_with_these_settings_says_so():
    with pytest.raises(NotApplicableError, match="hidden from each other"):
        baselines.cima(example("hidden-pair"))
    with pytest.raises(NotApplicableError, match="decide at the same times"):
        baselines.polling(packets([0.01] * 2, packet_slots=2))
    for needs_slots in (objective_bound, max_weight):
        with pytest.raises(NotApplicableError, match="does not support packet_slots = 2"):
            needs_slots(packets([0.01] * 2, packet_slots=2))
    with pytest.raises(NotApplicableError, match='does not support feedback = "sense"'):
        objective_bound(example("csma"))


FIXED = {"packet_model": "fixed", "feedback": "sense"}


@pytest.mark.parametrize(
    ("zone", "settings", "cause"),
    [
        (None, {"packet_slots": 2}, "packet_slots needs packet_model"),
        (None, {"feedback": "sense"}, 'feedback = "sense" needs packet_model'),
        (None, {**FIXED, "system": "dominant"}, 'needs system = "actual"'),
        (None, {**FIXED, "packet_slots": 0}, "packet_slots must be"),
        (None, {**FIXED, "packet_slots": 10_001}, "packet_slots is 10,001, above"),
        ("a", {"packet_model": "fixed"}, "zone tells who can hear whom"),
        (None, {"packet_model": "fixed", "hidden": [["a", "b"]]}, "hidden tells who can hear whom"),
        ("a", {**FIXED, "hidden": ["a", "b"]}, "hidden must be a list of pairs"),
        ("a", {**FIXED, "hidden": [["a", 1]]}, "Each zone in hidden must be a name"),
        ("a", {**FIXED, "hidden": [["a", f"z{i}"] for i in range(64)]}, "Too many zones in hidden: 65"),
        (3, FIXED, "zone must be a name"),
    ],
)
def test_a_bad_combination_names_its_key(zone, settings, cause):
    with pytest.raises(AlohaError, match=cause):
        Scenario([User(FLAT, 1.0, zone=zone)], 2, **settings)


def test_a_misspelt_zone_is_refused_in_a_file_and_noticed_elsewhere(tmp_path):
    path = tmp_path / "typo.toml"
    path.write_text(scenario_to_toml(example("hidden-five")))
    assert load_scenario(path) == example("hidden-five")
    path.write_text(path.read_text().replace('zone = "west"', 'zone = "West"'))
    with pytest.raises(AlohaError, match="hidden names the zone 'west'"):
        load_scenario(path)
    with pytest.warns(AlohaWarning, match="hidden names the zone 'wets'"):
        aloha_v0.parallel_env(example("hidden-five").replace(hidden=[("east", "wets")]))


def test_the_limits_can_be_used():
    """Each zone is hidden from the next, so the last one's bit counts too."""
    zones = [f"{place:02}" for place in range(64)]
    users = [User(FLAT, None, "saturated", zone=zone) for zone in zones]
    scenario = Scenario(users, 1, **FIXED, objective="wait", packet_slots=10_000, hidden=pairwise(zones))
    env = aloha_v0.vector_env(1, scenario)
    env.reset(seed=0)
    seen = env.step([[[1, 0]] * 63 + [[0, 1]]])[0][0]
    assert seen[:, 3].tolist() == [2] * 62 + [0, 0]
    assert seen[63, 5] == 9999


def _two_zones(east):
    users = [User(FLAT, None, "saturated", zone=zone) for zone in ("east", east, "west")]
    return Scenario(users, 1, **FIXED, objective="throughput", hidden=[("east", "west")])


def test_zones_are_checked_once_where_a_scenario_or_a_family_is_made():
    with pytest.warns(AlohaWarning, match="'east'.*'East'"):
        misspelt = _two_zones("East")
    with pytest.warns(AlohaWarning, match="'east'.*'East'"):
        Family(lambda random: _two_zones("East"), 3)
    with pytest.warns(AlohaWarning, match="'west'"):
        Family(lambda random: _two_zones("east").resized(1), 3)
    assert pickle.loads(pickle.dumps(misspelt.replace(snr_db=3))).hidden == misspelt.hidden
    Family(lambda random: _two_zones("east").resized(1 + 2 * (random.random() < 0.5)), 3)  # some draws lack a zone


@pytest.mark.parametrize("name", ["dcf", "p-persistent"])
def test_a_user_who_senses_starts_only_where_it_has_listened_and_more_bands_carry_more(name):
    carried = []
    for bands in (1, 4):
        users = [User(FLAT, None, "saturated")] * 12
        network = Scenario(users, 1, **FIXED, objective="throughput", packet_slots=20, bands=bands)
        table = record(name, network, slots=4000, calibrate=False)
        before = table.groupby("user")[["attempt", "band", "heard"]].shift()
        starts = table["attempt"] & before["attempt"].eq(False)
        assert (before["band"] == table["band"])[starts].all()
        assert (before["heard"][starts] == 0).all()
        carried.append(table["departure"].sum())
    assert carried[1] > 2.5 * carried[0]
