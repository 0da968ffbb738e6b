"""Figures of mixes, of moved policies and of families, by every route that leads to them."""

import re
import sys
import tracemalloc

import numpy as np
import pytest
from networks import FLAT, TWO, busy, packets, shared

from aloha_env import AlohaError, AlohaWarning, Family, Scenario, User, aloha_v0, load_scenario, save_policy
from aloha_env.baselines import p_persistent, tdma
from aloha_env.benchmark import agents_for, compare, evaluate, grid, record
from aloha_env.benchmark.comparison import default_policies
from aloha_env.benchmark.evaluation.statistics import mean_estimate
from aloha_env.benchmark.leaderboard import Board, standings
from aloha_env.policies import evolved, mixed
from aloha_env.training import cell_layout, cell_policy

QUICK = {"calibrate": False, "effort": 0.01}


def test_a_group_named_legacy_leaves_the_legacy_users_their_figures():
    network = shared(2, {"model": "aloha", "probability": 0.5})
    coin = p_persistent(network, probability=0.2)
    with pytest.warns(AlohaWarning, match="legacy users"):
        groups = evaluate(mixed({"new": coin, "legacy": coin}), network, runs=8, slots=4000).groups
    assert groups["legacy"].throughput.value == pytest.approx(1000 * 0.2 * 0.8 * 0.5, rel=0.1)
    assert groups["legacy users"].throughput.value == pytest.approx(1000 * 0.5 * 0.8**2, rel=0.05)


def test_a_mix_in_a_mix_is_refused_also_where_it_is_named(monkeypatch):
    inner = mixed({"a": "tdma", "b": "backoff"})
    with pytest.raises(AlohaError, match="'pair' is a mix"):
        mixed({"pair": inner, "c": "tdma"})
    monkeypatch.setattr(sys.modules[__name__], "INNER", inner, raising=False)
    with pytest.raises(AlohaError, match="'pair' is a mix"):
        record(mixed({"pair": f"{__name__}:INNER", "c": "tdma"}), shared(4), slots=5, **QUICK)


@pytest.mark.parametrize(
    "definition",
    [
        "policy = mixed({'mine': 'mine.npz', 'theirs': 'tdma'})",
        "policy = mixed({'mine': 'changing:reading', 'theirs': 'tdma'})",
        "policy = reading",
    ],
)
def test_a_sweep_notices_a_changed_file_behind_a_policy(definition, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "changing", raising=False)
    (tmp_path / "changing.py").write_text(
        "from aloha_env import load_policy\nfrom aloha_env.policies import mixed\n"
        f"def reading(scenario, user): return load_policy('mine.npz')(scenario, user)\n{definition}"
    )
    network = packets([0.2] * 40)
    keys = []
    for probability in (0.1, 0.1, 0.9):
        save_policy(p_persistent(network, probability=probability), "mine.npz")
        keys += [cell.key for cell in grid([network], ["changing:policy"])]
    assert keys[0] == keys[1] != keys[2]


def test_the_label_tells_a_changed_network_of_the_same_name():
    home = packets([0.05] * 3, name="home")
    changed = home.replace(feedback_error=0.3)
    labels = [record("backoff", changed, tuned_on=on, slots=5, **QUICK).attrs["tuned_on"] for on in (home, changed)]
    assert labels == ["home with feedback_error = 0.0", "home"]
    busier = packets([0.1] * 3, name="home")
    assert evaluate("backoff", busier, tuned_on=home, **QUICK).tuned_on == "home with other users"


def test_the_notice_says_what_becomes_of_a_moved_policys_powers():
    network = busy([TWO] * 2)
    cell = cell_policy(cell_layout(network).first_weights(), network)
    for policy, words in ((cell, r"multiplies .* by 0\.501"), (tdma(network, calibrate=False), "keeps its powers")):
        with pytest.warns(AlohaWarning, match=words):
            there = record(policy, network, snr_db=7, slots=300)["power"].max()
        assert (there == record(policy, network, slots=300)["power"].max()) == (policy is not cell)


def test_a_cell_from_the_papers_model_sends_fixed_packets_at_the_power_that_delivers():
    cell = evolved("symmetric-5")
    assert cell.control.scale.max() < 1
    table = record(cell, packets([0.05] * 5), slots=500)
    assert set(table["power"][table["attempt"]]) == {1.0}
    assert table["departure"].any()


def test_a_moved_policy_that_only_spends_power_gets_a_notice(tmp_path):
    home = packets([0.1] * 2, snr_db=30)
    save_policy(tdma(home), tmp_path / "weak.npz")
    with pytest.warns(AlohaWarning, match="delivers no packet"):
        evaluate(tmp_path / "weak.npz", home.replace(bandwidth_hz=500), effort=0.01)


@pytest.mark.parametrize("kind", ["cell", "protocol"])
def test_the_memory_of_all_agents_is_linear_in_the_users(kind):
    held = []
    for count in (10, 150, 600):
        network = Scenario([User(FLAT, 300 / count)] * count, 5, packet_model="fixed", bands=2)
        cell = cell_policy(cell_layout(network).first_weights(), network)
        policy = cell if kind == "cell" else tdma(network, calibrate=False)
        env = aloha_v0.parallel_env(network)
        tracemalloc.start()
        agents = agents_for(policy, env)
        held.append(tracemalloc.get_traced_memory()[0] / len(agents))
        tracemalloc.stop()
    assert held[2] < 1.3 * held[1]


def test_every_slot_of_a_packet_that_is_cut_off_is_marked():
    network = shared(1, traffic={"model": "sessions", "on_seconds": 0.03, "off_seconds": 0.02}, packet_slots=20)
    table = record(p_persistent(network, probability=1.0), network, slots=4000)
    table = table[table["slot"] <= table["slot"][table["departure"]].max()]
    assert (table["attempt"] & ~table["collided"]).sum() == 20 * table["departure"].sum()
    assert table["collided"].sum() > 200


def test_the_default_comparison_has_each_tasks_best_protocol_or_names_it():
    board = Board()
    for task, table in standings(board).items():
        if task in board.tasks and board.tasks[task].scenario.has_fixed_packets:
            best = next(row["name"] for row in table["rows"] if row["name"] not in ("best-classic", "evolved"))
            assert best in default_policies(board.tasks[task].scenario), task
    comparison = compare(scenario=busy([TWO] * 2), **QUICK)
    assert "fixed packets" in comparison.skipped["polling"]
    assert "polling" in comparison.left_out
    assert "reference" in comparison.results


def _two_to_twenty(random):
    return packets([0.01] * (2 + int(19 * random.random()))).replace(objective="wait")


class _Coin:
    def __init__(self, scenario, user):
        self.random = None

    def reset(self, seed):
        self.random = np.random.default_rng(seed)

    def act_batch(self, seen):
        return np.stack([self.random.random(len(seen)) > 0.1, np.ones(len(seen))], axis=1)


@pytest.mark.parametrize("in_python", [False, True])
def test_a_familys_intervals_are_as_wide_as_its_figures_spread(in_python):
    family = Family(_two_to_twenty, 20, slots=300)
    policy = _Coin if in_python else p_persistent(family, probability=0.1)
    results = [evaluate(policy, family, runs=256, seed=seed) for seed in range(12)]
    for name in ("idle_share", "mean_wait_slots", "objective", "mean_queue", "attempts_per_delivery"):
        figures = [getattr(result, name) for result in results]
        spread = np.std([figure.value for figure in figures], ddof=1)
        assert 0.5 < np.mean([figure.standard_error for figure in figures]) / spread < 2, name
    totals = results[0].totals
    as_if_independent = mean_estimate(1 - totals.busy / totals.slots)
    assert as_if_independent.standard_error > 2.5 * results[0].idle_share.standard_error


@pytest.mark.parametrize("name", ["dcf", "ppo-memory"])
def test_a_familys_delays_are_pooled_by_its_independent_groups(name):
    totals = evaluate(name, load_scenario("come-and-go"), runs=256, slots=60, calibrate=False).totals
    counted = totals.delays.sum(axis=(1, 2)).reshape(-1, 8).sum(axis=0)
    assert counted.tolist() == totals.departures.reshape(8, -1).sum(axis=1).tolist()


def test_a_latex_table_holds_only_what_pdflatex_can_set_and_never_grows(tmp_path):
    compare({"γ-Ω über ≥ 部": "tdma"}, packets([0.1] * 2), **QUICK).save(tmp_path)
    text = (tmp_path / "benchmark.tex").read_text()
    assert r"\ensuremath{\gamma}-\ensuremath{\Omega} über \ensuremath{\ge} \texttt{U+90E8}" in text
    assert re.search(r"resizebox{\\ifdim\\width>\\linewidth", text)
