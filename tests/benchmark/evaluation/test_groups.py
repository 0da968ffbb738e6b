"""Figures by group, a row for each network, and how a policy treats its neighbours."""

import csv

import numpy as np
import pandas as pd
import pytest
from networks import ROOT, assert_close, shared

from aloha_env import AlohaError, Family, baselines, load_scenario
from aloha_env.benchmark import compare, evaluate, record, stress
from aloha_env.benchmark.comparison import against_dcf, as_a_neighbour
from aloha_env.policies import mixed

pytestmark = pytest.mark.filterwarnings("ignore::aloha_env.AlohaWarning")
OFFICE = load_scenario(ROOT / "examples" / "office.toml")
BRIEF = {"runs": 4, "warmup": 20_000, "slots": 100_000}
FLAGS = [f"--{key}={value}" for key, value in BRIEF.items()]


@pytest.fixture(scope="module")
def both():
    return Family.mix({"wifi-neighbours": 1, "hidden-nodes": 3}, slots=2000)


def test_groups_have_every_metric_and_add_up():
    result = evaluate("dcf", OFFICE, **BRIEF)
    assert list(result.groups) == ["bulk", "voice", "far", "stock"]
    voice = result.groups["voice"]
    assert voice.to_dict().items() >= result.of_users([2, 3, 4, 5]).to_dict().items()
    assert voice.mbps.value == pytest.approx(4 * 50 * 160 * 8 / 1e6, rel=0.03)
    assert sum(group.mbps.value for group in result.groups.values()) == pytest.approx(result.mbps.value)
    assert record("dcf", OFFICE, slots=2)["name"].tolist()[:3] == ["bulk", "bulk", "voice"]


def test_a_mix_keeps_its_own_groups_beside_the_named_ones():
    result = evaluate(mixed({"voice": "dcf", "b": "dcf"}), OFFICE, runs=2, warmup=0, slots=300)
    assert list(result.groups) == ["voice", "b", "legacy", "bulk", "voice users", "far", "stock"]


def test_in_a_family_a_group_is_followed_from_place_to_place(tmp_path):
    """Its packets take 3 slots and the others' 40, and each has a band to itself."""
    (tmp_path / "family.toml").write_text("""
packet_model = "fixed"
buffer_size = 1
bands = 2
feedback = "ack"
family.slots = 1200
[[users]]
arrival_rate = 0
count = { between = [1, 5] }
[[users]]
name = "slow"
probability = 0.5
traffic = "fresh"
packet_slots = 40
legacy = { model = "aloha", probability = 1, band = 1 }
[[users]]
name = "quick"
traffic = "fresh"
packet_slots = 3
legacy = { model = "aloha", probability = 1 }
""")
    groups = evaluate("dcf", tmp_path / "family.toml", runs=32).groups
    assert set(groups) == {"slow", "quick", "others"}
    for name, length in (("slow", 40), ("quick", 3)):
        assert groups[name].delay_p99_seconds.value == groups[name].delay_p50_seconds.value == length / 1000
        assert (groups[name].mbps.value, groups[name].num_users) == (pytest.approx(1 / length), 1)


def test_commands_print_a_row_for_each_group_and_names_stay_text(cli, tmp_path):
    path = tmp_path / "odd.toml"
    path.write_text((ROOT / "examples" / "office.toml").read_text().replace('"bulk"', "'=1+1 & [b]50%'"))
    shown = cli("evaluate", "--scenario", path, "--policy", "dcf", *FLAGS).stdout
    assert all(text in shown for text in ("=1+1 & [b]50%", "voice", "delay (ms)", "Mb/s"))
    assert "user_" not in shown
    document = cli.json("evaluate", "--scenario", path, "--policy", "dcf", *FLAGS)
    assert set(document["mbps"]) == set(document["groups"]["far"]["lost_share"]) == {"value", "ci95"}

    shown = cli("benchmark", "--scenario", path, "--policy", "dcf", "--out", tmp_path, *FLAGS).stdout
    assert "over what they get beside dcf" in shown
    assert r"=1+1 \& {[}b{]}50\%" in (tmp_path / "benchmark.tex").read_text()
    first, *_ = csv.DictReader((tmp_path / "groups.csv").read_text("utf-8-sig").splitlines())
    assert first["group"] == "'=1+1 & [b]50%"


def test_a_neighbour_is_held_against_dcf_on_the_same_draws():
    """Beside one agent who sends with probability p, an ALOHA user gets 1 − p of its attempts through."""
    scenario = shared(1, {"model": "aloha", "probability": 0.2})
    plan = {"runs": 16, "warmup": 1000, "slots": 20_000}
    usual = evaluate("dcf", scenario, **plan)
    assert [each.value for each in as_a_neighbour(usual).values()] == [1, 1]
    greedy = as_a_neighbour(evaluate(baselines.p_persistent(scenario, False, probability=0.5), scenario, **plan))
    assert_close(greedy["legacy_throughput"], 0.1 / (usual.users[0].throughput.value / 1000), slack=0.003)
    assert greedy["legacy_delay"].low > 1.5


def test_stress_tells_of_the_neighbours_where_there_are_some():
    table = stress(["dcf", "eca"], "wifi", effort=0.05).set_index(["policy", "condition"])
    assert table["legacy_throughput"].dropna().index.unique("condition").tolist() == ["half on backoff"]
    assert table.loc["dcf", "half on backoff"]["legacy_delay"] == 1
    row = table.loc["eca", "half on backoff"]
    assert row["legacy_throughput_low"] < row["legacy_throughput"] < row["legacy_throughput_high"]


def test_each_row_tells_of_the_network_that_was_played(both):
    result = evaluate("dcf", both, runs=64)
    table = result.networks()
    assert table[["agents", "legacy"]].sum(axis=1).tolist() == result.totals.present.sum(axis=1).tolist()
    assert np.exp(np.log(table["ratio"]).mean()) == pytest.approx(result.ratio.value)
    assert table["objective"].mean() == pytest.approx(result.objective.value)
    assert ((table["legacy"] > 0).sum(), (table["hidden"] & (table["legacy"] > 0)).sum()) == (16, 0)
    worst = table.nlargest(4, "ratio")
    assert [result.network(row).num_agents for row in worst.index] == worst["agents"].tolist()
    again = evaluate("dcf", Family.of([result.network(row) for row in worst.index]), runs=32)
    assert (again.plan.slots, again.ratio.low > result.ratio.high) == (2000, True)
    with pytest.raises(AlohaError, match="63"):
        result.network(64)


def test_a_benchmark_gives_the_worst_networks_and_those_lost_to_dcf(both, tmp_path):
    comparison = compare(["dcf", "eca"], both, runs=200, effort=0.05)
    ratios = {name: result.networks()["ratio"] for name, result in comparison.results.items()}
    for row in comparison.to_dict()["rows"]:
        own = ratios[row["policy"]]
        assert row["tail_ratio"]["value"] == pytest.approx(np.exp(np.log(own.nlargest(10)).mean()))
        assert row["worse_than_dcf"]["value"] == pytest.approx((own > 1.1 * ratios["dcf"]).mean())
    assert against_dcf(comparison.results["dcf"])["worse_than_dcf"].value == 0
    comparison.save(tmp_path)
    assert set(pd.read_csv(tmp_path / "adaptation.csv")["against"]) >= {"slots", "agents", "legacy", "hidden"}
