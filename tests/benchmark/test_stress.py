"""`stress`: frozen policies under one changed condition at a time."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from networks import shared

from aloha_env import AlohaWarning, Table, TablePolicy, baselines, load_scenario
from aloha_env.benchmark import export, stress
from aloha_env.benchmark.robustness.conditions import CONDITIONS, changed_scenarios
from aloha_env.policies import evolved

USERS = 4


@pytest.fixture(scope="module")
def saturated():
    own_tables = TablePolicy(shared(USERS), [Table(0, threshold, 1.0) for threshold in (0, 1)], [0, 1, 1, 1])
    table = stress({"p-persistent": "p-persistent", "tables": own_tables}, shared(USERS), effort=0.2)
    return table.set_index(["policy", "condition"])


@pytest.mark.parametrize(
    ("condition", "users", "kept"),
    [("unchanged", USERS, 1), ("feedback errors", USERS, 1), ("packet loss", USERS, 0.9), ("twice the users", 8, 1)],
)
def test_a_frozen_coin_has_the_throughput_of_the_closed_form(saturated, condition, users, kept):
    row = saturated.loc["p-persistent", condition]
    expected = kept * users / USERS * (1 - 1 / USERS) ** (users - 1)
    assert row["value"] == pytest.approx(kept / expected, abs=row["high"] - row["low"])  # a scheduler fills every slot
    assert row["objective"] == pytest.approx(expected, rel=(row["high"] - row["low"]) / row["value"] + 0.002)
    assert row["times_worse"] == pytest.approx(row["value"] / saturated.loc[("p-persistent", "unchanged"), "value"])


def test_what_does_not_apply_and_who_cannot_play_are_named_with_the_reason(saturated):
    assert list(saturated.loc["tables"].index) == list(CONDITIONS)
    hidden, crowded = saturated.loc["p-persistent", "hidden zones"], saturated.loc["tables", "twice the users"]
    assert (hidden["status"], "carrier sense" in hidden["note"]) == ("does not apply", True)
    assert (crowded["status"], "users" in crowded["note"], np.isnan(crowded["value"])) == ("cannot play", True, True)


def test_each_condition_changes_one_thing_of_a_familys_draws():
    changed = changed_scenarios(load_scenario("wifi"))
    assert isinstance(changed.pop("lower SNR"), str)
    drawn = {name: family.network(3) for name, family in changed.items()}
    home = drawn["unchanged"]
    assert drawn["feedback errors"] == home.replace(feedback_error=0.01)
    assert drawn["packet loss"] == home.with_users(packet_loss=0.1)
    assert drawn["late starts"] == home.replace(start_spread=600)
    assert drawn["twice the users"].num_users == 2 * home.num_users
    assert {user.traffic.name for user in drawn["other traffic"].users} == {"bernoulli"}
    assert drawn["half on backoff"].num_agents == (home.num_users + 1) // 2
    assert {user.zone for user in drawn["hidden zones"].users} == set(*drawn["hidden zones"].hidden)


def test_the_papers_task_gets_a_lower_snr_and_the_command_saves_a_table_and_a_picture(cli, tmp_path):
    arguments = ("--scenario", "symmetric-5-fast", "--policy", "$mine=channel-holding", "--effort", 0.1)
    rows = {row["condition"]: row for row in cli.json("stress", *arguments, "--out", tmp_path)["rows"]}
    assert rows["lower SNR"]["objective"] > 1.2 * rows["unchanged"]["objective"]
    assert rows["lower SNR"]["times_worse"] > 1
    assert rows["packet loss"]["status"] == "does not apply"
    assert pd.read_csv(tmp_path / "stress.csv")["value"].dropna().tolist() == pytest.approx(
        [row["value"] for row in rows.values() if row["value"] is not None]
    )
    assert (tmp_path / "stress.png").read_bytes().startswith(b"\x89PNG")
    assert r"\$mine" in (tmp_path / "stress.tex").read_text()


def test_a_protocol_is_not_tuned_again():
    frozen = baselines.p_persistent("strangers", probability=0.1)
    table = stress({"frozen": frozen}, "strangers", effort=0.2).set_index("condition")
    sizes = 2 * np.arange(2, 25)
    expected = np.exp(-np.log(sizes * 0.1 * 0.9 ** (sizes - 1)).mean())
    assert table.loc["twice the users", "value"] == pytest.approx(expected, rel=0.1)  # rare packets cost a few percent


def test_a_policy_that_loses_more_is_never_shown_as_better():
    row = stress(["reference"], "symmetric-5", effort=0.05).set_index("condition").loc["other traffic"]
    assert row["lost_share"] > 0.5
    assert row["times_worse"] > 1
    assert "loses more packets" in row["note"]


def test_twice_the_users_keep_the_load_of_their_sessions():
    home = load_scenario("wifi")
    loads = [
        sum(user.traffic.share_on for user in family.network(3).users)
        for family in (home, CONDITIONS["twice the users"](home))
    ]
    assert loads[1] == pytest.approx(loads[0])


def test_a_cell_that_is_moved_plays_the_c_that_it_had_at_home(tmp_path):
    policy = evolved("wifi")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AlohaWarning)
        for name in ("unchanged", "hidden zones"):
            export(policy, CONDITIONS[name](policy.scenario), out=tmp_path / name)
    at_home, moved = (
        re.sub(r"(?s)/\*.*?\*/", "", (tmp_path / name / "aloha_policy.c").read_text())
        for name in ("unchanged", "hidden zones")
    )
    assert moved == at_home
