"""The bound for users who decide alone."""

import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import packets

from aloha_env import load_scenario
from aloha_env.benchmark import evaluate
from aloha_env.errors import NotApplicableError
from aloha_env.policies import decentralised_bound, lower_bound
from aloha_env.policies.bounds import relaxation

RATES = st.lists(st.sampled_from([0.0, 0.02, 0.1, 0.3, 1.0]), min_size=1, max_size=5)


@pytest.mark.parametrize(
    ("task", "expected"),
    [("crowd-100", 0.00580), ("noisy-10", 0.06901), ("unequal-10", 0.18444), ("ack-only-10", 0.07340)],
)
def test_the_expected_figures(task, expected):
    assert decentralised_bound(task) == pytest.approx(expected, abs=1e-5)


def with_a_genie(rates, size):
    """Over both users' own queues. Each is told to send always, never, or only if it has a new packet."""
    states = list(itertools.product(range(size + 1), repeat=2))
    values = dict.fromkeys(states, 0.0)

    def worth(known, orders):
        total = 0.0
        for new in itertools.product((0, 1), repeat=2):
            queues = np.minimum(np.add(known, new), size)
            sends = np.array([queues[k] > 0 and orders[k] > 1 - new[k] for k in (0, 1)])
            chance = np.prod(np.where(new, rates, 1 - np.array(rates)))
            total += chance * (queues.sum() + values[tuple(queues - sends * (sends.sum() == 1))])
        return total

    for _ in range(40):
        later = {known: min(worth(known, each) for each in itertools.product(range(3), repeat=2)) for known in states}
        values, gain = {known: later[known] - later[0, 0] for known in states}, later[0, 0]
    return gain / 2


def test_two_users_with_their_own_queues():
    exact = with_a_genie([0.1, 0.25], 4)
    assert exact * (1 - 1e-3) < decentralised_bound(packets([0.1, 0.25], 4)) <= exact
    assert decentralised_bound(packets([0.3])) == pytest.approx(0.3)


@pytest.mark.filterwarnings("ignore::aloha_env.AlohaWarning")
@settings(max_examples=10)
@given(RATES, st.integers(1, 4), st.sampled_from(["belief", "splitting", "polling"]))
def test_no_policy_beats_it_and_it_is_above_the_pooled_queue(rates, size, policy):
    scenario = packets([0.05, *rates], size)
    bound = decentralised_bound(scenario)
    queue = evaluate(policy, scenario, calibrate=False, runs=8, warmup=2000, slots=20_000).mean_queue
    assert lower_bound(scenario, "pooled-queue") - 1e-6 <= bound <= queue.value + 4 * queue.standard_error


@given(RATES, st.integers(1, 6))
def test_the_ceilings_for_many_sets_hold_for_each_of_them(rates, size):
    distinct, counts = np.unique(rates, return_counts=True)
    arrivals = np.ones(1)
    for rate in rates:
        arrivals = np.convolve(arrivals, [1 - rate, rate])
    ceilings = relaxation._of_any_set(distinct, counts, relaxation._capped(np.pad(arrivals, (0, size)), size))
    for row in relaxation._of_every_set(distinct, counts, size):
        assert (row <= ceilings + 1e-9).all(axis=1).any()


def test_ten_thousand_unlike_users_take_little_memory_and_come_near_equal_ones():
    crowd = packets(np.linspace(1e-5, 6e-5, 500).repeat(20), 10_000)
    decentralised_bound("crowd-100")  # which loads the libraries
    tracemalloc.start()
    bound = decentralised_bound(crowd)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert bound * 10_000 == pytest.approx(decentralised_bound(packets([3.5e-4] * 1000)) * 1000, rel=0.01)


def test_it_stands_aside_and_the_commands_print_it(cli):
    usual = load_scenario("noisy-10")
    changes = ({"bands": 2}, {"capture_margin": 0.9}, {"objective": "age"}, {"packet_slots": 2})
    for scenario in ("symmetric-5", "bursty-20", "fading-8", "any-load", *(usual.replace(**each) for each in changes)):
        with pytest.raises(NotApplicableError):
            decentralised_bound(scenario)
    assert cli.json("bound", "--scenario", "noisy-10")["decentralised"] == decentralised_bound(usual)
    assert cli.json("bound")["decentralised"] is None
    for command in (["bound"], ["benchmark", "--policy", "tdma", "--effort", 0.01]):
        assert "decide alone: 0.069" in cli(*command, "--scenario", "noisy-10").stdout
