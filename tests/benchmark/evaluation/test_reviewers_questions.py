"""Where the slots go, paired differences, a policy away from home, and policies that share a network."""

import numpy as np
import pandas as pd
import pytest
from networks import ANY_OBJECTIVE, TWO, assert_close, busy, shared

from aloha_env import AlohaError, AlohaWarning, Family, Table, TablePolicy, load_policy, load_scenario
from aloha_env.baselines import backoff, p_persistent, polling
from aloha_env.benchmark import LearningCurve, compare, draw_curves, evaluate, grid, sweep
from aloha_env.benchmark.figures.sweep_chart import sweep_chart
from aloha_env.benchmark.leaderboard import Board, add
from aloha_env.errors import MissingExtraError, NotApplicableError
from aloha_env.policies import mixed
from aloha_env.support.plotting import styles_of

TEN = shared(10)
BRIEF = {"runs": 16, "slots": 2000}


def few(random):
    return shared(int(2 + 3 * random.random()))


def many(random):
    return shared(int(12 + 5 * random.random()))


FEW, MANY = Family(few, 4, slots=400), Family(many, 16, slots=400)


def aloha(scenario, probability):
    return p_persistent(scenario, False, probability=probability)


def slotted_throughput(sizes, probability):
    return sizes * probability * (1 - probability) ** (sizes - 1)


@pytest.mark.parametrize("bands", [1, 2])
def test_the_shares_of_slotted_aloha(bands):
    scenario = TEN.replace(bands=bands)
    result = evaluate(aloha(scenario, 0.1 * bands), scenario, **BRIEF)
    success = slotted_throughput(10, 0.1)
    assert_close(result.idle_share, 0.9**10)
    assert_close(result.success_share, success)
    assert_close(result.collision_share, 1 - 0.9**10 - success)
    assert_close(result.attempts_per_delivery, 0.9**-9)


def test_the_shares_with_carrier_sense():
    scenario = TEN.replace(feedback="sense", packet_slots=5)
    result = evaluate(aloha(scenario, 0.05), scenario, runs=16, slots=12_000).to_dict()
    busy_steps = 1 - 0.95**10
    step_slots = 1 + 5 * busy_steps
    figures = [result[key]["value"] for key in ("idle_share", "success_share", "attempts_per_delivery")]
    assert figures == pytest.approx([1 / step_slots, 5 * slotted_throughput(10, 0.05) / step_slots, 0.95**-9], rel=0.02)


def test_the_shares_in_the_papers_model():
    scenario = busy([TWO] * 3, system="dominant")
    result = evaluate(TablePolicy(scenario, [Table(0, 1, 5.0)]), **BRIEF)
    good = TWO.stationary[1]
    assert_close(result.idle_share, (1 - good) ** 3)
    assert_close(result.success_share, slotted_throughput(3, good))


def test_a_difference_is_in_the_objective():
    first, second = (evaluate(aloha(TEN, p), TEN, **BRIEF) for p in (0.1, 0.11))
    difference = first.difference(second)
    assert_close(difference, slotted_throughput(10, 0.1) - slotted_throughput(10, 0.11))
    assert 0 < difference.standard_error < np.hypot(first.objective.standard_error, second.objective.standard_error)


def test_on_a_family_it_is_in_the_ratio():
    first, second = (evaluate(aloha(FEW, p), FEW, runs=256) for p in (0.3, 0.1))
    ratios = [np.exp(-np.log(slotted_throughput(np.arange(2, 5), p)).mean()) for p in (0.3, 0.1)]
    assert first.difference(second).value == pytest.approx(first.ratio.value - second.ratio.value)
    assert_close(first.difference(second), ratios[0] - ratios[1], slack=0.02)  # short runs raise a mean logarithm
    with pytest.raises(AlohaError, match="same runs"):
        first.difference(evaluate(aloha(FEW, 0.1), FEW, runs=40))


class Rarely:
    def __init__(self, scenario, user):
        self.random = np.random.default_rng(0)

    def reset(self, seed):
        self.random = np.random.default_rng(seed)

    def act_batch(self, observations):
        return np.stack([self.random.random(len(observations)) > 0.2, np.ones(len(observations))], axis=1)


def test_a_comparison_plays_the_same_networks_and_leaves_what_a_paper_needs(tmp_path):
    comparison = compare({"50% mine_": Rarely, "p-persistent": "p-persistent"}, FEW, effort=0.125)
    assert [result.plan.runs for result in comparison.results.values()] == [64, 64]
    saved = {path.name for path in comparison.save(tmp_path)}
    assert saved == {path.name for path in tmp_path.iterdir()}
    assert {f"{name}.{kind}" for name in ("benchmark", "delays", "adaptation") for kind in ("pdf", "csv")} <= saved
    mine = comparison.results["50% mine_"].ratio
    (line,) = (line for line in (tmp_path / "benchmark.tex").read_text().splitlines() if "mine" in line)
    name, ratio, *_ = line.split(" & ")
    assert name == r"50\% mine\_"
    assert list(map(float, ratio.split(r"$\pm$"))) == pytest.approx([mine.value, mine.high - mine.value], abs=0.01)
    drawn = pd.read_csv(tmp_path / "adaptation.csv").query("policy == '50% mine_' and against == 'slots'")
    assert drawn["ratio"].iloc[-1] == pytest.approx(mine.value)


def test_a_users_policy_stands_out():
    styles = styles_of(["reference", "mine", "also mine"])
    assert styles["mine"]["color"] != styles["also mine"]["color"]
    assert min(styles["reference"]["color"]) >= 0.4  # faded towards white


def test_a_protocol_keeps_its_settings_away_from_home():
    at_home = evaluate("p-persistent", FEW, effort=0.02)
    away = evaluate("p-persistent", MANY, tuned_on=FEW, effort=0.02, runs=64)
    anew = evaluate("p-persistent", MANY, effort=0.02, runs=64)
    assert (away.settings, away.tuned_on, anew.tuned_on) == (at_home.settings, "few", "many")
    assert away.ratio.low > 3 * anew.ratio.high
    as_it_is = evaluate(p_persistent(FEW, effort=0.02), MANY, runs=64)
    assert (as_it_is.ratio, as_it_is.to_dict()["tuned_on"]) == (away.ratio, "few")


@ANY_OBJECTIVE
def test_it_keeps_its_powers_too_and_is_refused_where_it_cannot_run():
    home = busy([TWO] * 2)
    tuned = backoff(home, effort=0.01)
    assert np.array_equal(tuned.fitted(home.resized(5)).power, tuned.power)
    with pytest.raises(NotApplicableError, match="does not fit"):
        tuned.fitted(TEN)
    with pytest.raises(NotApplicableError, match="feedback_error"):
        polling(TEN, calibrate=False).fitted(shared(3, feedback_error=0.1))


def test_a_learned_name_says_where_it_was_trained():
    crowded = load_scenario("strangers").resized(25)
    assert evaluate("evolved", crowded, tuned_on="strangers", runs=2).tuned_on == "strangers"
    with pytest.warns(AlohaWarning, match="not trained for this network"):
        assert evaluate("ppo", snr_db=10.1, effort=0.01).tuned_on.startswith("symmetric-5 at 10 dB")
    with pytest.warns(AlohaWarning, match="tuned_on has no effect"):
        assert evaluate(Rarely, FEW, tuned_on=MANY, runs=8).tuned_on is None


def test_a_sweep_takes_a_familys_policy_past_its_range(tmp_path):
    cells = grid([FEW], ["p-persistent"], users=[3, 8], effort=0.05)
    records = sweep(cells, tmp_path, workers=1)
    (probability,) = {record["settings"]["probability"] for record in records}
    (panel,) = sweep_chart(cells, records).subfigs
    sizes, ratios = panel.axes[0].get_lines()[0].get_data()
    assert (sizes.tolist(), {record["tuned_on"] for record in records}) == ([3, 8], {"few"})
    assert ratios == pytest.approx(1 / slotted_throughput(sizes, probability), rel=0.05)
    noisy = grid([FEW], ["backoff"], feedback_errors=[0, 0.2])
    assert [(cell.scenario.network(0).feedback_error, cell.tuned_on) for cell in noisy] == [(0, None), (0.2, FEW)]


def test_a_resized_family_keeps_its_load():
    family = load_scenario("any-load")
    assert family.resized(60).network(3).num_agents == 60
    assert family.resized(60).network(3).load == pytest.approx(family.network(3).load)


def test_a_familys_curve_is_drawn_as_its_ratio(tmp_path):
    point = LearningCurve(tmp_path / "mine.json", "mine", "strangers").add(1000, aloha("strangers", 0.1))
    assert point["ratio"] == pytest.approx(np.exp(-np.log(slotted_throughput(np.arange(2, 25), 0.1)).mean()), rel=0.03)
    draw_curves([tmp_path / "mine.json"], tmp_path)
    assert pd.read_csv(tmp_path / "curves.csv")["ratio"].tolist() == pytest.approx([point["ratio"]])


def test_publishing_one_task(cli, tmp_path):
    cli("leaderboard", "publish", "--task", "churn", "--out", tmp_path)
    assert set(pd.read_csv(tmp_path / "leaderboard.csv")["task"]) == {"churn"}
    assert (tmp_path / "leaderboard.tex").read_text().count(r"\begin{table}") == 1
    assert "Did you mean 'unknown'" in cli.error("leaderboard", "publish", "--suite", "unkown", "--out", tmp_path)


@pytest.mark.parametrize(
    ("dealing", "bold"), [({}, 5), ({"shares": {"bold": 3, "shy": 7}}, 3), ({"counts": {"bold": 1}}, 1)]
)
def test_each_group_of_a_mix_has_its_own_figures(dealing, bold):
    mix = mixed({"bold": Rarely, "shy": aloha(TEN, 0.05)}, **dealing)
    groups = evaluate(mix, TEN, runs=128, slots=200, warmup=5000).groups
    all_silent = 0.8**bold * 0.95 ** (10 - bold)
    assert [group.num_users for group in groups.values()] == [bold, 10 - bold]
    assert_close(groups["bold"].objective, bold * all_silent * 0.2 / 0.8)
    assert_close(groups["shy"].throughput, 1000 * all_silent * 0.05 / 0.95)


def test_a_family_mixes_too_and_groups_do_not_share_their_random_draws():
    same = aloha(FEW, 0.3)
    result = evaluate(mixed({"a": same, "b": same}), FEW, runs=96)
    assert_close(result.objective, slotted_throughput(np.arange(2, 5), 0.3).mean())
    assert [group["tuned_on"] for group in result.to_dict()["groups"].values()] == ["few", "few"]


def test_legacy_users_are_a_group_and_names_are_looked_up():
    result = evaluate(mixed({"mine": "rounds", "theirs": "dcf"}), "wifi-neighbours", calibrate=False, runs=8, slots=300)
    assert list(result.groups) == ["mine", "theirs", "legacy"]
    assert result.groups["theirs"].settings == {"window": 16, "stages": 6}


def test_choosing_by_the_index_in_a_family_gets_a_notice():
    with pytest.warns(AlohaWarning, match="use aloha_env.policies.mixed"):
        evaluate(lambda scenario, user: (Rarely if user % 2 == 0 else None)(scenario, user), FEW, runs=8)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mixed(["tdma"]), "takes a dict"),
        (lambda: mixed({"a": "tdma"}, shares={"b": 1}), "Unknown group 'b'"),
        (lambda: mixed({"a": "tdma", "b": "tdma"}, shares={"a": 1}), "Give a share to just those"),
        (lambda: mixed({"a": "tdma"}, counts={"a": 1}), "Leave one group out"),
        (lambda: evaluate(mixed({"a": Rarely, "b": Rarely}, counts={"a": 10}), TEN), "too few"),
        (lambda: evaluate(mixed({"a": Rarely, "b": "max-weight"}), "noisy-10", calibrate=False), "has no agents"),
        (lambda: add(Board("nowhere"), "mix", [mixed({"a": Rarely})]), "is a mix"),
    ],
)
def test_a_bad_mix(make, cause):
    with pytest.raises(AlohaError, match=cause):
        make()


def test_a_plain_install_compares_the_default_policies_that_need_no_extra(monkeypatch):
    def without_onnx(*more):
        raise MissingExtraError("A graph", "onnx")

    monkeypatch.setattr("aloha_env.agents.actors.graphs.require_onnx", without_onnx)
    monkeypatch.setattr("aloha_env.policies.shipped._loaded", load_policy)  # past its cache
    monkeypatch.setattr("aloha_env.benchmark.comparison.default_policies", lambda _: ["ppo-memory", "evolved"])
    comparison = compare(scenario="come-and-go", effort=0.01)
    assert list(comparison.results) == ["evolved"]
    assert comparison.skipped["ppo-memory"].startswith("Skipped ppo-memory. A graph needs the `onnx` extra")
    with pytest.raises(MissingExtraError):
        compare(["ppo-memory"], "come-and-go", effort=0.01)
