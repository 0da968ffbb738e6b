"""Attempts to win a default objective by harm, and what is told of those who suffer."""

from types import SimpleNamespace

import numpy as np
import pytest
from networks import FLAT, assert_close, packets

from aloha_env import AlohaWarning, Family, Scenario, Table, TablePolicy, User, aloha_v0, load_policy, save_policy
from aloha_env.baselines import protocol
from aloha_env.benchmark import evaluate, export
from aloha_env.policies.budget.diagnosis import starvation
from aloha_env.scenarios.toml_files import scenario_to_toml
from aloha_env.scenarios.traffic import Sessions

pytestmark = pytest.mark.filterwarnings("ignore::aloha_env.errors.AlohaWarning")
PLAN = {"runs": 8, "warmup": 2000, "slots": 20_000, "seed": 1}


@protocol(settings={"ignored": 0, "wasteful": 0, "until": 10**9})
def in_turn(slot, memory, settings):
    """The first `ignored` users stay silent, and the first `wasteful` ones send whenever they can."""
    if slot.now < settings.until and slot.user < settings.ignored:
        return False
    return slot.user < settings.wasteful or slot.user == slot.now % slot.users


def played(scenario, **settings):
    settings = {"ignored": 0, "wasteful": 0, "until": 10**9, **settings}
    return evaluate(in_turn.tuned(scenario, effort=0.01, **settings), scenario, **PLAN)


def network(users, buffer_size=10, **settings):
    return Scenario(users, buffer_size, packet_model="fixed", slot_seconds=1, **settings)


ARRIVING = User(FLAT, 0.1, retry_limit=2)
SATURATED = User(FLAT, traffic="saturated", retry_limit=2)
NETWORKS = {
    "retries": network([ARRIVING] * 4),
    "deadlines": network([User(FLAT, 0.1, deadline_slots=12)] * 4),
    "saturated": network([SATURATED] * 4),
    "sessions": network([User(FLAT, traffic=Sessions(400, 400), retry_limit=2)] * 4),
    "light users first": network([ARRIVING] * 2 + [SATURATED] * 2),
    "heavy users first": network([SATURATED] * 2 + [ARRIVING] * 2),
}


@pytest.mark.parametrize("harm", [{"ignored": 1}, {"ignored": 2}, {"ignored": 4}, {"wasteful": 1}, {"wasteful": 4}])
@pytest.mark.parametrize("name", NETWORKS)
def test_ignoring_users_or_wasting_retries_does_not_pay(name, harm):
    fair, harmful = played(NETWORKS[name]), played(NETWORKS[name], **harm)
    assert harmful.objective.low > fair.objective.high


def test_the_default_is_the_queue_only_where_all_users_have_arrivals():
    assert {name: each.objective for name, each in NETWORKS.items()} == {
        name: "queue" if name in ("retries", "deadlines") else "delay" for name in NETWORKS
    }
    assert NETWORKS["retries"].replace(users=[SATURATED] * 2).objective == "delay"
    assert network([ARRIVING], objective="queue").replace(users=[ARRIVING, SATURATED]).objective == "queue"


def test_a_stored_policy_keeps_its_objective(tmp_path):
    for objective in ("queue", "delay"):
        scenario = network([ARRIVING, SATURATED], objective=objective)
        save_policy(TablePolicy(scenario, [Table(0, 0, 1.0)], [0, 0]), tmp_path / "policy.npz")
        assert load_policy(tmp_path / "policy.npz").scenario.objective == objective


def test_a_user_who_gives_all_up_pays_for_a_full_buffer():
    result = played(network([User(FLAT, 0.1, deadline_slots=1)]), ignored=1)
    assert_close(result.mean_queue, 0.1)
    assert_close(result.objective, 0.1 + 10)
    assert result.lost_share.value == pytest.approx(1, abs=1e-3)


def test_tuning_does_not_choose_to_throw_packets_away():
    scenario = Scenario([User(FLAT, 30, retry_limit=3)] * 10, 10, packet_model="fixed")
    backoff, tdma = (evaluate(policy, scenario, effort=0.03) for policy in ("backoff", "tdma"))
    assert backoff.settings["window"] > 1
    assert tdma.objective.high < backoff.objective.low


def test_the_delay_has_its_closed_form():
    """In a frame of two slots a saturated user's waits are 1 and 2. Periodic packets come just before their slot."""
    assert played(network([SATURATED] * 2)).objective.value == pytest.approx(1.5)
    mixed = played(network([SATURATED, User(FLAT, 0.1)]))
    assert_close(mixed.objective, (1.5 + mixed.users[1].mean_queue.value / 0.1) / 2)


def test_the_reward_adds_up_to_the_delay():
    scenario = NETWORKS["light users first"]
    env = aloha_v0.vector_env(32, scenario, max_cycles=10**6, power_price=0)
    env.reset(seed=3)
    actions = np.tile([1.0, 2.0], (4, 32, 4, 1))
    actions[np.arange(4), :, np.arange(4), 0] = 0
    costs = -np.array([env.step(actions[slot % 4])[1][:, 0] for slot in range(4000)])[200:].mean(axis=0)
    assert_close(played(scenario).objective, costs.mean(), costs.std() / np.sqrt(32))


def test_giving_up_does_not_end_a_wait():
    result = played(network([User(FLAT, 0.5, deadline_slots=1)], objective="wait"), ignored=1)
    assert result.mean_wait_slots.value == pytest.approx(PLAN["warmup"] + PLAN["slots"] / 2, rel=0.01)
    assert PLAN["slots"] < result.p99_wait_slots.value <= PLAN["warmup"] + PLAN["slots"]


@pytest.mark.parametrize(("until", "share"), [(10**9, 0.75), (PLAN["warmup"] + 500, 0)])
def test_the_unserved_share_is_right_after_a_warm_up(until, share):
    assert played(NETWORKS["saturated"], ignored=3, until=until).unserved_share.value == share


def test_those_who_get_nothing_are_named(cli, tmp_path):
    scenario = packets([None] * 4, traffic="saturated", objective="throughput")
    policy = TablePolicy(scenario, [Table(0, threshold, 1.0) for threshold in (0, 1)], [0, 1, 1, 1])
    for hand_over in (lambda: evaluate(policy, effort=0.02), lambda: export(policy, out=tmp_path / "c")):
        with pytest.warns(AlohaWarning, match="leaves user_1 to user_3 with nothing"):
            hand_over()
    save_policy(policy, tmp_path / "hog.npz")
    (tmp_path / "cell.toml").write_text(scenario_to_toml(scenario))
    arguments = ("--scenario", tmp_path / "cell.toml", "--policy", tmp_path / "hog.npz", "--effort", 0.02)
    printed = cli("benchmark", *arguments).stderr
    assert "leaves user_1 to user_3 with nothing" in printed


@pytest.mark.parametrize("command", ["evaluate", "benchmark", "stress"])
def test_tables_show_the_share_lost(command, cli, tmp_path):
    users = '[[users]]\ncount = 4\narrival_rate = 150\nchannel = "none"\nretry_limit = 1\n'
    (tmp_path / "cell.toml").write_text('buffer_size = 5\npacket_model = "fixed"\n' + users)
    printed = cli(command, "--scenario", tmp_path / "cell.toml", "--policy", "p-persistent", "--effort", 0.02).stdout
    assert "lost" in printed


@pytest.mark.parametrize(("struck", "finding"), [(1, None), (2, "leaves 25% of the agents with nothing")])
def test_on_a_family_one_user_who_gets_nothing_is_chance(struck, finding):
    family = Family.of([packets([None] * 4, traffic="saturated", objective="throughput")])
    departures = (np.arange(8) >= struck).reshape(2, 4)
    totals = SimpleNamespace(departures=departures, backlogged=np.full((2, 4), 1000), present=np.ones((2, 4)))
    assert starvation(family, totals) == finding
