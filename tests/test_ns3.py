"""An exported cell inside ns-3. `make test-ns3` runs these."""

import itertools
import runpy
import subprocess

import pytest
from networks import ROOT

from aloha_env.benchmark import export

pytestmark = pytest.mark.ns3
EXAMPLE = ROOT / "examples" / "ns3"
CASES = pytest.mark.parametrize(("users", "condition"), list(itertools.product((8, 20), ("plain", "hidden"))))


def make(policy, scenario, folder):
    export(policy, scenario, out=folder)
    return subprocess.run(["make", "-C", EXAMPLE, f"POLICY={folder}"], capture_output=True, text=True)


@pytest.fixture(scope="module")
def compare(tmp_path_factory):
    done = make("evolved", "wifi-anywhere", tmp_path_factory.mktemp("policy"))
    assert done.returncode == 0, done.stderr
    return runpy.run_path(EXAMPLE / "compare.py")


@pytest.fixture(scope="module")
def table(compare):
    return compare["comparison"]("evolved", 8, ("stock", "exported"))


@CASES
def test_backoff_as_a_rule_carries_what_stock_dcf_does(compare, table, users, condition):
    mbps = compare["in_ns3"](4, rule="backoff", users=users, **compare["CONDITIONS"][condition])["mbps"].mean()
    assert mbps == pytest.approx(
        table.loc[users, condition, "stock"]["mbps"], rel=0.05 if condition == "plain" else 0.15
    )


@pytest.mark.parametrize("users", [8, 20])
@pytest.mark.parametrize("condition", ["plain", "hidden", "10% lost", "2% missed", "light"])
def test_the_cell_keeps_the_throughput_and_the_access_delay(table, users, condition, request):
    ratio = table.loc[users, condition, "exported"] / table.loc[users, condition, "stock"]
    assert ratio["mbps"] >= 0.95
    if condition == "light":
        request.applymarker(pytest.mark.xfail(reason="a packet starts 0.1 ms later than under stock DCF", strict=True))
    assert ratio["access_ms"] <= 1.1
    assert condition == "light" or ratio["wait_ms"] <= 0.3


@CASES
@pytest.mark.parametrize("rule", ["stock", "exported"])
def test_our_simulator_predicts_both(table, users, condition, rule, request):
    if (users, condition, rule) == (20, "hidden", "stock"):
        reason = "23% too much throughput: ns-3's count of retries outlasts a session, and ours does not"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    row = table.loc[users, condition, rule]
    assert row[["wait_ms_predicted", "mbps_predicted"]].tolist() == pytest.approx(
        row[["wait_ms", "mbps"]].tolist(), rel=0.2
    )


def test_light_traffic_is_carried_and_the_stock_variants_differ_as_they_should(compare, table):
    assert table.xs("light", level="condition")["mbps"].tolist() == pytest.approx([10] * 4, rel=0.08)
    stock = table.loc[20, "hidden", "stock"]["mbps"]
    fixed, rts = (compare["in_ns3"](2, rule=rule, users=20, hidden=1)["mbps"].mean() for rule in ("fixed", "rts"))
    assert fixed < stock / 2 < stock * 2 < rts


def test_a_policy_with_other_timing_does_not_build(tmp_path):
    assert "--scenario wifi-anywhere" in make("evolved", "wifi", tmp_path).stderr
