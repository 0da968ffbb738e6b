"""Built-in policies on networks that do not suit them."""

import numpy as np
import pytest
from networks import THREE, busy

from aloha_env import AlohaError, AlohaWarning, Channel, Scenario, User, baselines, load_scenario
from aloha_env.baselines.protocols import holding
from aloha_env.baselines.protocols.holding import HoldingFamily
from aloha_env.benchmark import evaluate
from aloha_env.channels.fading import iid_rayleigh_channel
from aloha_env.errors import NotApplicableError
from aloha_env.policies import channel_holding, pretrained_ppo, reference_policy

CROWD = Scenario([User(iid_rayleigh_channel(4), 0.02)] * 100, 4, 0, slot_seconds=0.1, bandwidth_hz=200, packet_bits=400)


def test_a_crowded_top_state_is_named():
    with pytest.warns(AlohaWarning, match=r"drops 100.0%.*admits too many users, 25 at once.*more states"):
        reference_policy(CROWD, effort=0.011)
    with pytest.warns(AlohaWarning, match="reference drops") as caught:
        evaluate("reference", CROWD, effort=0.012)
    assert len(caught) == 1


def test_a_weak_channel_is_named():
    with pytest.warns(AlohaWarning, match="scale of the gains"):
        evaluate("tdma", busy([Channel(THREE.gains * 1e-8, THREE.transitions)] * 2), effort=0.01)


def test_a_budget_that_cannot_be_spent_is_named():
    with pytest.warns(AlohaWarning, match=r"spends [1-4]\d% of user_0's power budget.*peak power of 10"):
        baselines.tdma(busy([THREE] * 3, 1.0, peak_power=10), effort=0.01)


def test_holding_does_not_jam_where_the_budget_cannot_be_spent():
    scenario = load_scenario("symmetric-5-fast").replace(peak_power=10)
    family = HoldingFamily(scenario, memory=False)
    with pytest.warns(AlohaWarning, match="peak power of 10"):
        tuned = channel_holding(scenario, effort=0.2)
    result, start = (evaluate(policy, effort=0.1) for policy in (tuned, family.policy(np.zeros(family.size))))
    assert result.difference(start).high < -0.05


def test_a_misled_search_returns_its_start(monkeypatch):
    scenario, loss = busy([THREE] * 3, 1.1), holding._loss
    monkeypatch.setattr(holding, "_loss", lambda *args, **kwargs: -loss(*args, **kwargs))
    family = HoldingFamily(scenario, memory=False)
    start = family.policy(np.zeros(family.size))
    assert np.array_equal(channel_holding(scenario, effort=0.02).tables[0].probability, start.tables[0].probability)


def test_a_search_over_huge_tables_is_refused_before_any_is_made():
    wide = Scenario([User(iid_rayleigh_channel(256), 1.0)] * 5, 10_000)
    with pytest.raises(NotApplicableError, match="25,602,560 entries"):
        channel_holding(wide)


def test_a_learned_name_runs_wherever_its_file_would():
    six = load_scenario("symmetric-5").resized(6, 1.0)
    with pytest.warns(AlohaWarning, match="policy for symmetric-5 at 10 dB.* runs"):
        carried = evaluate("ppo", six, effort=0.01, calibrate=False)
    assert carried.mean_queue == evaluate(pretrained_ppo("symmetric-5"), six, effort=0.01).mean_queue
    with pytest.raises(AlohaError, match="none of its policies fits"):
        evaluate("ppo", busy([THREE] * 2))
