"""An exported cell inside ns-3. `make test-ns3` runs these."""

import runpy
import subprocess

import pytest
from networks import ROOT

from aloha_env.benchmark import export

pytestmark = pytest.mark.ns3
EXAMPLE = ROOT / "examples" / "ns3"
CASES = pytest.mark.parametrize(("users", "hidden"), [(8, 0), (8, 1), (20, 0), (20, 1)])


def make(policy, scenario, folder):
    export(policy, scenario, out=folder)
    return subprocess.run(["make", "-C", EXAMPLE, f"POLICY={folder}"], capture_output=True, text=True)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    done = make("evolved", "wifi-54", tmp_path_factory.mktemp("policy"))
    assert done.returncode == 0, done.stderr
    return runpy.run_path(EXAMPLE / "compare.py")["comparison"]("evolved", 8)


@CASES
def test_backoff_as_a_rule_carries_what_stock_dcf_does(table, users, hidden):
    mbps = table.loc[users, hidden]["mbps"]
    assert mbps["backoff"] == pytest.approx(mbps["stock"], rel=0.15 if hidden else 0.05)


@CASES
def test_the_cell_shortens_the_wait_and_keeps_the_throughput(table, users, hidden):
    ratios = table.loc[users, hidden, "exported"] / table.loc[users, hidden, "stock"]
    assert ratios["wait_ms"] <= 0.4
    assert ratios["mbps"] >= 0.95


@CASES
@pytest.mark.parametrize("rule", ["stock", "exported"])
def test_our_simulator_predicts_both(table, users, hidden, rule, request):
    if (users, hidden, rule) == (20, 1, "stock"):
        reason = "23% too much throughput: ns-3's count of retries outlasts a session, and ours does not"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    row = table.loc[users, hidden, rule]
    assert row[["wait_ms_predicted", "mbps_predicted"]].tolist() == pytest.approx(
        row[["wait_ms", "mbps"]].tolist(), rel=0.2
    )


def test_a_policy_with_other_timing_does_not_build(tmp_path):
    assert "--scenario wifi-54" in make("evolved", "wifi", tmp_path).stderr
