"""Families from files, from other families and from given networks."""

import json
import pickle
from collections import Counter

import numpy as np
import pytest
from networks import SAMPLES, shared

from aloha_env import AlohaError, Family, load_policy, load_scenario, save_policy
from aloha_env.benchmark import evaluate, record
from aloha_env.scenarios.toml_files import scenario_from_dict, scenario_to_dict, scenario_to_toml
from aloha_env.training import cell_layout, cell_policy, load_recipe, resume, train

HEAD = 'radio = "802.11a"\nbuffer_size = 5\n[[users]]\n'
VOICE = """name = "voice"
count = { between = [2, 8] }
rate_mbps = { one_of = [6, 54] }
packet_bytes = { between = [100, 200] }
arrival_rate = { between = [10, 50] }
"""


@pytest.fixture
def read(tmp_path):
    def from_text(text, head=HEAD):
        (tmp_path / "mine.toml").write_text(head + text)
        return load_scenario(tmp_path / "mine.toml")

    return from_text


def stored(family):
    return scenario_from_dict(json.loads(json.dumps(scenario_to_dict(family), sort_keys=True)))


def test_each_value_is_drawn_once_for_a_network_and_evenly(read):
    family = read(VOICE)
    networks = family.networks(np.arange(1400))
    assert all(len(network.kinds) == 1 for network in networks)
    sizes = Counter(network.num_users for network in networks)
    assert sorted(sizes) == [*range(2, 9)]
    assert max(abs(count - 200) for count in sizes.values()) < 4 * (1400 / 7 * 6 / 7) ** 0.5
    assert {network.users[0].rate_mbps for network in networks} == {6, 54}
    assert len({network.users[0].arrival_rate for network in networks}) > 1000  # though its ends are whole numbers
    assert family.longest_packet == max(network.longest_packet for network in networks) == 40


def test_what_is_rare_is_known_from_the_start(read):
    family = read('traffic = "saturated"\n[[users]]\nprobability = 1e-6\narrival_rate = 5\nrate_mbps = 6\ncount = 3')
    assert (family.num_agents, family.longest_packet, family.network(0).num_users) == (4, 232, 1)


def test_wifi_anywhere_draws_as_it_is_defined():
    networks = load_scenario("wifi-anywhere").networks(np.arange(1024))
    shares = np.mean([[each.load > 0, each.has_hidden_users, each.has_legacy_users] for each in networks], axis=0)
    assert shares == pytest.approx([0.35, 0.39, 0.4], abs=4 * 0.5 / 32)
    assert all(0.2 <= 36 * each.load <= 0.6 for each in networks if each.load)
    assert all(len({(user.packet_loss, user.retry_limit) for user in each.users}) == 1 for each in networks)
    assert {each.num_users - each.num_agents for each in networks} == set(range(5))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("count = { between = [8, 2] }", "table 1, count: .*backwards"),
        ("count = { between = [2] }", "table 1, count: between takes two numbers"),
        ("count = { between = [1.5, 3] }", "table 1: count must be a whole number"),
        ("count = { between = [0, 3] }", "no agent"),
        ('count = { between = ["a", 3] }', "table 1, count"),
        ("count = { one_of = [] }", "table 1, count: one_of takes a list"),
        ("count = { one_of = [1, 2], weights = [1] }", "as many weights"),
        ("count = { between = [1, 2], one_of = [3] }", "table 1, count"),
        ("count = { betwen = [1, 2] }", "table 1: count"),
        ("rate_mbps = { between = [6, 54] }", "Use one_of"),
        ("rate_mbps = { one_of = [54, 7], weights = [1e9, 1] }", "table 1: .*no rate_mbps = 7"),
        ("packet_loss = { between = [0, 10] }", "table 1: packet_loss"),
        ('packet_loss = { same_as = "los" }\n[draws]\nloss = 0.1', "loss"),
        ("probability = 40", "table 1, probability"),
        ('channel = { one_of = ["none"] }', "cannot be drawn"),
    ],
)
def test_a_bad_range_is_named(read, line, message):
    with pytest.raises(AlohaError, match=f"mine.toml: .*{message}"):
        read(f'traffic = "saturated"\n{line}')


def test_only_a_groups_values_can_be_drawn(read):
    with pytest.raises(AlohaError, match="start_spread is the whole network's"):
        read('traffic = "saturated"', "start_spread = { between = [1, 9] }\n" + HEAD)


def test_every_family_of_data_is_stored_whole(read):
    mine = read(VOICE)
    some = Family.of(mine.networks(np.arange(5)))
    changed = mine.replace(feedback_error=0.01, slots=999)
    for family in (mine, some, changed, Family.mix({mine: 1, some: 2}), Family.mix({"wifi": 1, "hidden-nodes": 3})):
        for copy in (stored(family), pickle.loads(pickle.dumps(family))):
            assert (copy, copy.networks(np.arange(40, 50))) == (family, family.networks(np.arange(40, 50)))
    assert read(scenario_to_toml(mine), "") == mine


def test_a_policy_and_a_run_need_no_file(read, tmp_path):
    family = read(VOICE + "channel = { gains = [2], transitions = [[1]] }\n[family]\nslots = 400")
    train(tmp_path / "run", family, load_recipe("evolve", family, steps=10**6, population=4, calibration_effort=0.05))
    save_policy(cell_policy(cell_layout(family).first_weights(), family), tmp_path / "first.npz")
    for path in (tmp_path / "mine.toml", tmp_path / "run" / "policy.npz"):
        path.unlink()
    assert resume(tmp_path / "run").scenario.network(3) == family.network(3)
    assert evaluate(tmp_path / "first.npz", runs=8).network(0).users[0].name == "voice"


def test_the_sample_draws_what_it_did():
    family = load_policy(SAMPLES / "v6" / "family-cell.npz").scenario
    assert [family.network(seed).num_users for seed in range(8)] == [16, 24, 7, 14, 20, 20, 18, 4]
    assert list(load_scenario(SAMPLES / "v6" / "groups.toml").groups) == ["bulk", "voice", "far", "stock"]


def test_a_mix_weighs_its_parts_and_keeps_their_runs():
    both = Family.mix({"wifi": 1, "hidden-nodes": 3})
    assert (both.slots, both.num_agents) == (10_000, 40)
    assert sum(bool(network.hidden) for network in both.networks(np.arange(64))) == 48
    parts = [load_scenario("wifi"), load_scenario("hidden-nodes")]
    assert Family(lambda random: parts[int(2 * random.random())].network(random), 40).slots == 10_000


def test_one_message_names_all_in_which_parts_differ():
    with pytest.raises(AlohaError, match=r"slot_seconds .*packet_slots .*gap_slots .*start_spread .*slots of a run"):
        Family.mix({"wifi": 1, "wifi-54": 1})
    for parts, message in (({}, "at least one"), ({"wifi": 0}, "weight of wifi"), (["wifi"], "weights")):
        with pytest.raises(AlohaError, match=message):
            Family.mix(parts)


@pytest.mark.filterwarnings("ignore::aloha_env.AlohaWarning")
def test_each_network_has_its_own_hidden_pairs():
    """Two agents who always send, in zones of the same names. Only where those are hidden does one go unheard."""
    base = shared(2, feedback="sense", packet_slots=4, start_spread=3, objective="wait")
    placed = base.replace(users=[base.with_users(zone=zone).users[0] for zone in "ab"])
    family = Family.of([placed, placed.replace(hidden=[("a", "b")])], slots=200)
    assert family.hidden == (("a", "b"),)
    for seed in range(6):
        alone = evaluate("dcf", family, runs=2, seed=seed).network(0)
        table = record("dcf", family, seed=seed)
        other_sends = table["attempt"].to_numpy().reshape(-1, 2)[:, ::-1].ravel()
        unheard = other_sends & ~table["attempt"] & ~table["away"] & (table["heard"] == 0)
        assert unheard.any() == alone.has_hidden_users
