"""Every method stays below an exact programme, on random small networks: long buffers, overload and periodic chains."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from exact import joint_optimum, packet_optimum
from hypothesis import given, settings, strategies as st
from networks import FLAT, TWO, busy, random_channel

from aloha_env import AlohaWarning, Channel, Scenario, User
from aloha_env.errors import NotApplicableError
from aloha_env.policies import lower_bound
from aloha_env.policies.bounds import optimum
from aloha_env.policies.bounds.relaxation import relaxed_mdp
from aloha_env.policies.bounds.selection import METHODS

ALTERNATING = Channel([0.5, 2.0], [[0, 1], [1, 0]])
channels = st.one_of(
    st.sampled_from([FLAT, ALTERNATING]),
    st.integers(0, 1000).map(lambda seed: random_channel(np.random.default_rng(seed), 2)),
)


@st.composite
def exponential_networks(draw):
    count, size = draw(st.sampled_from([(1, 100), (1, 30), (1, 3), (2, 1), (2, 4), (3, 1)]))
    rates = [draw(st.sampled_from([0.2, 2.0, 6.0, 11.0])) for _ in range(count)]  # 6 is about what a user can send
    margin = draw(st.sampled_from([None, 0.9])) if count == 1 else None
    snr_db = draw(st.sampled_from([-5, 10]))
    return busy([draw(channels) for _ in rates], rates, size, capture_margin=margin, snr_db=snr_db)


@st.composite
def packet_networks(draw):
    count, size = draw(st.sampled_from([(1, 60), (2, 1), (2, 3), (3, 1)]))
    bursts = [{"model": "bursty", "burst_seconds": seconds, "duty": 0.5} for seconds in (1, 6)]
    users = [
        User(
            draw(channels) if count < 3 else FLAT,
            draw(st.sampled_from([0.02, 0.3, 0.48])),
            draw(st.sampled_from(["bernoulli", *bursts])),
        )
        for _ in range(count)
    ]
    snr_db = draw(st.sampled_from([-7, 10]))
    return Scenario(users, size, snr_db, packet_model="fixed", slot_seconds=1, peak_power=30)


def every_bound(scenario):
    bounds = []
    for method in METHODS:
        with suppress(NotApplicableError), warnings.catch_warnings():
            warnings.simplefilter("ignore", AlohaWarning)  # that an optimum did not converge
            bounds.append(lower_bound(scenario, method, effort=0.05))
    return bounds


@settings(max_examples=25)
@given(exponential_networks())
def test_with_exponential_packets(scenario):
    best, bounds = joint_optimum(scenario, levels=16), every_bound(scenario)
    assert 0.9 * best < max(bounds) <= best * (1 + 1e-6), (bounds, best)


@given(packet_networks())
def test_with_fixed_packets(scenario):
    """The programme's restarts empty the queues, which takes a little off its figure."""
    assert 0 < max(every_bound(scenario)) <= packet_optimum(scenario) * 1.002


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_an_optimum_that_is_cut_short_is_still_a_bound(rounds, monkeypatch):
    scenario = busy([TWO, ALTERNATING], [2.0, 3.0], 2)
    monkeypatch.setattr(optimum, "_MOST_ROUNDS", rounds)
    assert optimum.solve_optimum.__wrapped__(scenario).bound <= joint_optimum(scenario)


@given(st.floats(0.003, 0.3), st.floats(0.003, 0.3))
def test_the_relaxation_is_certified_from_a_solution_for_another_price(price, other):
    scenario = busy([TWO], 4.0, 20)
    mdp = relaxed_mdp(scenario, scenario.users[0])
    best, wrong = mdp.solve(price), mdp.solve(other)
    assert mdp.certified_cost(best, 0.0) == pytest.approx(best.average_cost, rel=1e-5)
    assert mdp.certified_cost(replace(wrong, multiplier=price), 0.0) <= best.average_cost * (1 + 1e-5)
