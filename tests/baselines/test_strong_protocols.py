"""`splitting`, `belief`, `polling` and `weighted-tdma`. Rates are per slot."""

import itertools

import numpy as np
import pytest
from networks import assert_close, packets, queue_sums_in_a_step_loop

from aloha_env import AlohaError, baselines, load_scenario
from aloha_env.baselines.protocols import belief
from aloha_env.benchmark import evaluate
from aloha_env.benchmark.leaderboard import Board
from aloha_env.benchmark.leaderboard.rules import SUITES
from aloha_env.simulation import measure, simulator

HAND_MADE = [
    "tdma",
    "p-persistent",
    "backoff",
    "pseudo-bayesian",
    "tree",
    "cima",
    "aloha-q",
    "weighted-tdma",
    "polling",
    "splitting",
    "belief",
]


def test_splitting_carries_0_487():
    """Gallager's figure, with 1.266 packets in a window and more arriving than it can carry."""
    crowd = packets([0.5 / 500] * 500, 20)
    (totals,) = measure(baselines.splitting(crowd, window=1.266 / 0.5, left=0.5), crowd, 8, 1, 5000, 15_000)
    carried = totals.departures.sum(axis=1) / totals.slots
    assert carried.mean() == pytest.approx(0.4871, abs=4 * carried.std(ddof=1) / 8**0.5)
    assert totals.arrivals.sum() > 1.01 * totals.departures.sum()


def test_polling_has_the_delay_of_exhaustive_service():
    """The pseudo-conservation distribution in discrete time, for equal users and a switch of one slot."""
    users, rate = 4, 0.15
    load = users * rate
    wait = (load - rate) / (2 * (1 - load)) + (users * (1 - rate) / (1 - load) - 1) / 2
    assert_close(evaluate("polling", packets([rate] * users, 60), runs=16, slots=100_000).delay_seconds, wait + 1)


def test_weighted_tdma_gives_each_its_share():
    rates = np.array([0.04, 0.16, 0.36])
    owners = baselines.weighted_tdma(packets(rates), calibrate=False).prepared[::2].astype(int)
    shares = rates + (1 - rates.sum()) * rates**0.5 / (rates**0.5).sum()
    assert np.bincount(owners) / len(owners) == pytest.approx(shares, abs=1 / len(owners))
    assert all(np.diff(np.flatnonzero(owners == user)).max() <= 1 / shares[user] + 2 for user in range(3))
    plain = baselines.weighted_tdma(packets([0.1] * 5, 40), calibrate=False)
    assert_close(evaluate(plain, runs=16, slots=50_000).delay_seconds, 5)


@pytest.mark.parametrize("heard", range(3))
def test_belief_updates_by_bayes_rule(heard):
    """Against a sum over every joint state of three users, of whom two are enabled."""
    distributions, rates = np.random.default_rng(heard).dirichlet(np.ones(4), 3), [0.1, 0.2, 0.3]
    expected = np.zeros((3, 4))
    for queues in itertools.product(range(4), repeat=3):
        senders = [user for user in range(2) if queues[user]]
        for user, arrives in itertools.product(range(3), (0, 1)):
            after = min(queues[user] - (senders == [user]) + arrives, 3)
            chance = distributions[range(3), queues].prod() * (rates[user] if arrives else 1 - rates[user])
            expected[user, after] += chance * (min(len(senders), 2) == heard)
    common = np.zeros((3, belief._FIELDS + 8))
    standings = common[:, : belief._FIELDS].view(belief._STANDING)[:, 0]
    while_on = common[:, belief._FIELDS + 1 :: 2]
    while_on[:], standings["in_use"] = distributions, 4
    standings["enabled"], standings["odds"] = [1, 1, 0], 1 / distributions[:, 0] - 1
    policy = baselines.belief(packets(rates, 3), calibrate=False)
    settings = policy.code.named(np.array([*policy.settings.values()]))
    belief._listen(belief.Broadcast(1, 3, heard, policy.prepared), common.ravel(), settings)
    assert while_on == pytest.approx(expected / expected.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("make", [baselines.belief, baselines.splitting, baselines.weighted_tdma])
def test_each_uses_only_its_own_observations(make):
    """Agents of their own, each with its own copy of the common memory, repeat the compiled run."""
    scenario = packets([0.03, 0.05, 0.1, 0.2])
    policy = make(scenario, False, **({"lend": 0.7, "pause": 4} if make is baselines.weighted_tdma else {}))
    queues = queue_sums_in_a_step_loop(policy, scenario, 2, 600)
    assert simulator(policy, scenario, 1, 2).run(600).queue[0].tolist() == queues.tolist()


@pytest.mark.parametrize("make", [baselines.belief, baselines.splitting, baselines.polling, baselines.weighted_tdma])
@pytest.mark.parametrize("change", [{"capture_margin": 0.9, "snr_db": 10}, {"buffer_size": 1}, {}])
def test_fades_and_capture_stop_none_of_them(make, change):
    scenario = load_scenario("fading-8").resized(3, 0.3).replace(**change)
    (totals,) = measure(make(scenario, calibrate=False), scenario, 2, 0, 20_000, 20_000)
    assert (totals.departures > 0.75 * totals.arrivals).all()


def test_belief_says_what_it_needs():
    with pytest.raises(AlohaError, match=r"belief does not apply.*fixed packets"):
        evaluate("belief", "symmetric-5")


@pytest.mark.parametrize("task", SUITES["packets"])
def test_best_classic_is_the_best_hand_made_entry(task):
    results = {e.name: r for e in Board().entries() for r in e.results if r.task == task}
    best = results["best-classic"]
    assert best == results[best.policy]
    queues = [np.mean(results[name].run_queues) * results[name].charge for name in HAND_MADE if name in results]
    assert np.mean(best.run_queues) * best.charge <= 1.01 * min(queues)
