"""The bound on shared networks, against their exact optimum."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import shared

from aloha_env.policies import objective_bound


@st.composite
def small_networks(draw):
    bands, rules = draw(st.integers(1, 3)), []
    for _ in range(draw(st.integers(0, 4))):
        frame = draw(st.integers(1, 4))
        tdma = {"model": "tdma", "frame": frame, "slots": sorted(draw(st.sets(st.integers(0, frame - 1), min_size=1)))}
        aloha = {"model": "aloha", "probability": draw(st.sampled_from([0.1, 0.4, 0.7]))}
        rules.append({**draw(st.sampled_from([tdma, tdma, aloha])), "band": draw(st.integers(0, bands - 1))})
    return shared(draw(st.integers(1, 3)), *rules, bands=bands)


def all_outcomes(network):
    """(slots of the cycle, joint actions, users): the probability of a delivery. An action is a band, or -1 to wait."""
    rules = [user.legacy for user in network.users if user.legacy]
    cycle = math.lcm(*(getattr(rule, "frame", 1) for rule in rules))
    found = []
    for slot in range(cycle):
        chances = [rule.probability if rule.name == "aloha" else slot % rule.frame in rule.slots for rule in rules]
        for actions in itertools.product(range(-1, network.bands), repeat=network.num_agents):
            senders = [*zip([rule.band for rule in rules], chances, strict=True), *((a, a >= 0) for a in actions)]
            for user, (band, chance) in enumerate(senders):
                others = [1 - p for k, (own, p) in enumerate(senders) if own == band and k != user]
                found.append(chance * math.prod(others))
    return np.array(found, float).reshape(cycle, -1, network.num_users)


def fairest_rates(outcomes):
    """The Frank-Wolfe method. Each step is the rate of a real schedule, and they converge to the optimum."""
    rates = outcomes.mean(axis=(0, 1))
    for step in range(400):
        best = (outcomes @ (1 / np.maximum(rates, 1e-12))).argmax(axis=1)
        rates += (outcomes[np.arange(len(outcomes)), best].mean(axis=0) - rates) * 2 / (step + 3)
    return rates


@settings(max_examples=120)
@given(small_networks())
def test_the_bound_is_the_best_throughput_and_no_schedule_is_fairer(network):
    outcomes = all_outcomes(network)
    assert objective_bound(network) == pytest.approx(outcomes.sum(axis=2).max(axis=1).mean())
    rates = fairest_rates(outcomes)
    fairest, bound = rates.prod() ** (1 / len(rates)), objective_bound(network.replace(objective="fair-throughput"))
    assert fairest <= bound + 1e-9
    if network.bands == 1 and fairest > 0:
        assert fairest == pytest.approx(bound, rel=0.01)
    if rates.all():  # no user is younger than one whose deliveries are evenly spaced
        assert objective_bound(network.replace(objective="age")) <= ((1 / rates + 1) / 2).mean() + 1e-9
