"""Fixed packets and the classic protocols against what is known of them. Rates are per slot, and delays in slots."""

import numpy as np
import pytest
from networks import ANY_OBJECTIVE, FLAT, THREE, assert_close, busy, packets
from scipy.optimize import brentq

from aloha_env import AlohaError, User, aloha_v0, baselines, load_scenario
from aloha_env.benchmark import evaluate
from aloha_env.policies import central_optimal

pytestmark = ANY_OBJECTIVE
LENGTHS = {"runs": 16, "slots": 100_000}
PROTOCOLS = [baselines.backoff, baselines.pseudo_bayesian, baselines.tree, baselines.cima, baselines.aloha_q]


def saturated(users, **settings):
    return packets([0] * users, 1, "saturated", **settings)


def total_throughput(policy, **lengths):
    return evaluate(policy, **{**LENGTHS, **lengths}).throughput * policy.scenario.num_users


@pytest.mark.parametrize(("users", "p"), [(10, 0.1), (4, 0.4)])
def test_saturated_aloha(users, p):
    assert_close(
        total_throughput(baselines.p_persistent(saturated(users), probability=p)), users * p * (1 - p) ** (users - 1)
    )


def test_tdma():
    result = evaluate("tdma", packets([0.1] * 5, 40), **LENGTHS)
    assert_close(result.delay_seconds, 1 + 4 / (2 * 0.5))
    assert_close(result.age_seconds, 13.6, slack=0.05)
    assert (result.delay_p99_seconds.value, result.fairness.value) == (17, pytest.approx(1))


def test_two_users_of_sidi_and_segall():
    assert_close(
        evaluate("p-persistent", packets([0.1] * 2, 60), **LENGTHS).delay_seconds, 1 + (0.25 + 0.025) / (0.25 - 0.1)
    )


def test_a_scheduler_that_never_idles():
    rates = np.array([0.05, 0.1, 0.15, 0.4])
    load = rates.sum()
    total = (load - load**2 + rates @ (1 - rates)) / (2 * (1 - load))
    assert_close(evaluate(central_optimal(packets(rates, 60)), **LENGTHS).mean_queue * 4, total)


@pytest.mark.parametrize(("skip", "slots_for_two", "throughput"), [(0, 5, 0.347), (1, 4.5, 0.375)])
def test_tree_splitting(skip, slots_for_two, throughput):
    two, many = (baselines.tree(saturated(users), skip=skip, free_access=0) for users in (2, 300))
    assert_close(total_throughput(two), 2 / slots_for_two)
    assert_close(total_throughput(many, runs=8, slots=20_000), throughput, slack=0.001)


def test_pseudo_bayesian_control_nears_one_over_e():
    crowd = baselines.pseudo_bayesian(saturated(100), calibrate=False, most=10**6)
    assert_close(total_throughput(crowd, slots=20_000), 1 / np.e, slack=0.003)


@pytest.mark.parametrize(("users", "window", "stages"), [(10, 16, 3), (30, 32, 5)])
def test_backoff_is_close_to_bianchis_fixed_point(users, window, stages):
    def excess(attempt):
        p = 1 - (1 - attempt) ** (users - 1)
        return attempt - 2 / (1 + window + p * window * sum((2 * p) ** i for i in range(stages)))

    attempt = brentq(excess, 0, 1)
    measured = total_throughput(baselines.backoff(saturated(users), window=window, stages=stages))
    assert measured.value == pytest.approx(users * attempt * (1 - attempt) ** (users - 1), rel=0.01)


def played(policy, slots):
    """Each user as an agent of its own, which sees its own observations alone."""
    env = aloha_v0.parallel_env(policy.scenario, max_cycles=slots)
    observations, _ = env.reset(seed=1)
    agents = {name: policy(env.scenario, user) for user, name in enumerate(env.agents)}
    for agent in agents.values():
        agent.reset(5)
    while env.agents:
        actions = {name: agent.act(observations[name]) for name, agent in agents.items()}
        seen, (observations, *_, infos) = observations, env.step(actions)
        yield np.array(list(seen.values())), np.array([info["attempt"] for info in infos.values()])


def test_cima_follows_its_rule_and_never_collides():
    bounds = np.zeros(4)
    for seen, attempts in played(baselines.cima(packets([0.05, 0.1, 0.2, 0.4], 99)), 3000):
        chosen, queues = bounds.argmax(), seen[:, 0]
        assert (queues <= bounds).all()
        assert attempts.tolist() == [user == chosen and queues[user] > 0 for user in range(4)]
        kept = bounds[chosen] if attempts.any() else 1
        bounds += 1
        bounds[chosen] = kept


def test_aloha_q_learns_a_schedule():
    assert total_throughput(baselines.aloha_q(saturated(12, feedback="ack"), calibrate=False), slots=1200).value == 1


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_agents_of_their_own_do_what_the_simulator_does(protocol):
    policy = protocol(packets([0.04] * 4), calibrate=False)
    queues = np.array([seen[:, 0].mean() for seen, _ in played(policy, 8000)])[2000:].reshape(12, -1).mean(axis=1)
    assert_close(evaluate(policy, **LENGTHS).mean_queue, queues.mean(), queues.std(ddof=1) / np.sqrt(12))


@pytest.mark.parametrize("protocol", [baselines.backoff, baselines.aloha_q])
def test_tuning_beats_the_textbook_settings(protocol):
    tuned, plain = (evaluate(protocol("unequal-10", calibrate, 0.1), effort=0.02) for calibrate in (True, False))
    assert tuned.difference(plain).high < 0


def test_tuned_backoff_would_recover_from_a_jam():
    crowd = load_scenario("crowd-100")
    settings = baselines.backoff(crowd, effort=0.05).settings
    load = sum(user.arrival_rate for user in crowd.users) * crowd.slot_seconds
    assert total_throughput(baselines.backoff(saturated(100), **settings), slots=20_000).high > load


@pytest.mark.parametrize("name", ["tdma", "cima", "backoff", "max-weight", "belief"])
def test_a_binding_budget_is_kept_and_used(name):
    result = evaluate(name, "fading-8", effort=0.1)
    assert result.feasible
    assert result.mean_power.value > 0.9 * result.scenario.power_budget


@pytest.mark.parametrize(
    ("name", "scenario", "message"),
    [
        ("reference", "unequal-10", "service law"),
        ("channel-holding", "fading-8", "service law"),
        ("lcsihp-fixed-power", "noisy-10", "need a fading channel"),
        ("tree", "ack-only-10", 'feedback is "ack"'),
        ("cima", "noisy-10", "feedback_error"),
        ("reference", busy([FLAT]).replace(users=[User(THREE, traffic="saturated")]), "saturated traffic has none"),
    ],
)
def test_what_does_not_apply_says_why(name, scenario, message):
    with pytest.raises(AlohaError, match=f"{name} does not apply.*{message}"):
        evaluate(name, scenario)


def test_the_papers_policy_runs_as_it_is_beyond_its_model():
    from aloha_env.policies import reference_policy

    paper = load_scenario("symmetric-5-fast")
    bursty = User(paper.users[0].channel, 1.0, {"model": "bursty", "burst_seconds": 2, "duty": 0.2})
    mixed = paper.replace(users=[*paper.users[:3], bursty, bursty], feedback_error=0.1)
    own, carried = (reference_policy(scenario, calibrate=False) for scenario in (paper, mixed))
    assert all(np.array_equal(table.power, own.tables[0].power) for table in carried.tables)
    assert evaluate("reference", mixed, effort=0.05).feasible
