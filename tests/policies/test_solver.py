"""Thresholds, the feedback kernel, the reduced MDP and the bound, against enumeration and theory."""

import itertools

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from networks import FLAT, FOUR, PAPER, THREE, TWO, assert_close, busy, scenarios
from scipy import optimize, sparse

from aloha_env import AlohaError, Channel, User, aloha_v0, load_scenario
from aloha_env.benchmark import evaluate
from aloha_env.channels.fading import iid_channel, iid_rayleigh_channel, rayleigh_channel
from aloha_env.dynamics.fields import all_observations
from aloha_env.policies import ReferenceAgent, lcsihp_thresholds, lower_bound, reference_policy, solve
from aloha_env.policies.paper import queue_mdp
from aloha_env.policies.paper.reduced import ReducedModel, others_kernel, recurrent_classes
from aloha_env.policies.paper.reference import reduced_models
from aloha_env.policies.paper.thresholds import (
    ThresholdRule,
    lone_attempt_distribution,
    product_fair_rule,
    threshold_rule,
)
from aloha_env.support import limits


@pytest.mark.parametrize(("channel", "users"), [(THREE, 1), (THREE, 2), (THREE, 4), (FOUR, 3)])
def test_lcsihp_success_probabilities_equal_an_enumeration(channel, users):
    scores, possible = lone_attempt_distribution(channel, users)
    for before, now in np.ndindex(channel.num_states, channel.num_states):
        table = plain.count_table([channel] * users, before, now)
        assert possible[before].tolist() == (table.sum(axis=1) > 0).tolist()
        for heard in np.flatnonzero(possible[before]):
            assert np.exp(scores[before, heard, now]) == pytest.approx(table[heard, 1] / table[heard].sum(), abs=1e-12)


def test_thresholds_rise_with_the_number_of_users_to_the_top_state():
    tables = np.array([lcsihp_thresholds(PAPER, users) for users in (2, 3, 5, 10, 20, 50, 200, 1000, 10_000)])
    assert (np.diff(tables, axis=0) >= 0).all()
    for table in tables[5:]:
        assert table[10].tolist() == table[9].tolist() == [9, 9, 9]


def test_impossible_feedback_keeps_the_threshold_and_ties_go_low():
    table = lcsihp_thresholds(PAPER, 1)
    assert table[:10, 2].tolist() == list(range(10))
    assert table[9, 1] == 0  # every threshold up to 8 is certain to be passed


def test_the_kernel_equals_an_enumeration_on_three_unequal_users():
    channels = [TWO, THREE, FOUR]
    scenario = busy(channels)
    rule, checked = threshold_rule(scenario), 0
    for user in range(3):
        kernel = others_kernel(scenario, rule, user)
        for node, heard, attempted in np.ndindex(kernel.shape[:3]):
            vectors = rule.thresholds[[node, rule.successor[node, heard]]]
            distribution = plain.others_now(channels, user, *vectors, heard, attempted and heard > 0)
            if distribution is not None:
                assert kernel[node, heard, attempted] == pytest.approx(distribution, abs=1e-12)
                checked += 1
    assert checked > 30


def test_the_general_kernel_equals_the_symmetric_one_on_identical_users():
    symmetric, general = busy([PAPER] * 5), busy([PAPER] * 5, [1, 2, 3, 4, 5])  # five kinds, one channel
    rule = threshold_rule(symmetric)
    repeated = ThresholdRule(rule.thresholds.repeat(5, axis=1), rule.successor, rule.origin)
    assert others_kernel(general, repeated, 3) == pytest.approx(others_kernel(symmetric, rule, 0), abs=1e-12)


@pytest.mark.parametrize(
    ("kinds", "counts"), [([TWO, THREE, FOUR], [1, 1, 1]), ([THREE, FOUR], [2, 2]), ([FLAT, FOUR], [1, 1])]
)
def test_the_product_fair_rule_equals_an_enumeration(kinds, counts):
    rule, kind_of_user = product_fair_rule(kinds, counts), np.repeat(range(len(kinds)), counts)
    channels = [kinds[kind] for kind in kind_of_user]
    outcomes = list(plain.two_slots(channels))
    before, now, weight = (np.array(part) for part in zip(*outcomes, strict=True))
    for node, heard in itertools.product(range(1, len(rule.thresholds)), range(3)):
        attempted = before >= rule.thresholds[node, kind_of_user]
        given = weight * (np.minimum(attempted.sum(axis=1), 2) == heard)
        if not given.any():
            assert rule.successor[node, heard] == node
            continue
        for user, channel in enumerate(channels):
            scores = np.zeros(channel.num_states)
            for side in (attempted[:, user], ~attempted[:, user]):
                if side.any():
                    p = (
                        np.array([weight[side] @ (now[side, user] >= t) for t in range(len(scores))])
                        / weight[side].sum()
                    )
                    scores += given[side].sum() / given.sum() * p * (1 - p) ** (len(channels) - 1)
            chosen = rule.thresholds[rule.successor[node, heard], kind_of_user[user]]
            assert scores[chosen] == pytest.approx(scores.max())


def test_the_reduced_mdp_equals_the_full_local_state_mdp():
    """Value iteration on (Q, H_prev, γ_prev, Z_prev, H), with a grid of powers in place of water-filling."""
    scenario = busy([THREE] * 2, 2.0, 2, system="dominant")
    (prediction, _), table = solve(scenario), lcsihp_thresholds(THREE, 2)
    powers, arrival = np.linspace(0, 100, 1001), 0.04
    moves = {}
    for previous, before, heard, state in np.ndindex(3, 3, 3, 3):
        now = table[before, heard]
        others = plain.others_now([THREE] * 2, 0, [before] * 2, [now] * 2, heard, previous >= before and heard > 0)
        moves[previous, before, heard, state] = now, np.array([0, 1.0, 0]) if others is None else others
    values, best = np.zeros((3, 3, 3, 3, 3)), {}
    for _ in range(500):
        ahead, updated = np.einsum("qpgzh,ph->qpgz", values, THREE.transitions), np.empty_like(values)
        for past, (now, others) in moves.items():
            state, attempt = past[3], int(past[3] >= now)
            after = ahead[:, state, now][:, np.minimum(np.arange(3) + attempt, 2)]
            unserved = (arrival * after[[1, 2, 2]] + (1 - arrival) * after) @ others
            service = attempt * others[0] * 0.04 * np.log2(1 + powers * THREE.gains[state])
            options = prediction.multiplier * powers + np.outer(after[[0, 0, 1], 0] - after[:, 0], service)
            updated[(slice(None), *past)] = np.arange(3) + unserved + options.min(axis=1)
            best[past] = powers[options.argmin(axis=1)]
        gain, values = updated - values, updated - updated.flat[0]
    assert gain == pytest.approx(prediction.mean_queue + prediction.multiplier * 10, rel=1e-5)
    agent, compared = ReferenceAgent(scenario, 0, calibrate=False), 0
    for (previous, before, heard, state), power in best.items():
        if before in table[1:3] and (previous >= before or heard < 2):
            actions = [agent.act([queue, previous, before, heard, state]) for queue in range(3)]
            assert [action[1] for action in actions] == pytest.approx(power, abs=0.06)
            compared += power.any()
    assert compared > 10


@pytest.mark.parametrize(
    "channels",
    [
        [PAPER],
        [iid_rayleigh_channel(6)] * 4,
        [iid_rayleigh_channel(4), iid_channel([0.5, 1, 3], [0.5, 0.3, 0.2])],
    ],
    ids=["one user", "i.i.d.", "i.i.d. and unequal"],
)
def test_model_and_simulation_agree_where_the_model_is_exact(channels):
    scenario = busy(channels, 4.0, 4, system="dominant")
    result = evaluate("reference", scenario, calibrate=False, effort=0.2)
    for prediction, user in zip(solve(scenario), result.users, strict=True):
        assert_close(user.mean_queue, prediction.mean_queue)
        assert_close(user.drop_probability, prediction.drop_probability)
        assert_close(user.mean_power, 10)


def test_recurrent_classes_are_weighted_by_absorption():
    kernel = sparse.csr_array([[0.5, 0.1, 0.4, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    found = {tuple(phases): weight for phases, weight in recurrent_classes(kernel, np.array([0.5, 0.5, 0, 0]))}
    assert found == pytest.approx({(1,): 0.6, (2, 3): 0.4})


@settings(max_examples=25)
@given(scenarios())
def test_the_reference_answers_every_observation_and_the_model_keeps_the_budget(scenario):
    for user, prediction in enumerate(solve(scenario)):
        assert 0 <= prediction.mean_power <= 10.001
        assert 0 <= prediction.mean_queue <= scenario.buffer_size + 1e-9
        actions = ReferenceAgent(scenario, user, calibrate=False).act(all_observations(scenario, user))
        assert ((actions >= 0) & (actions <= [scenario.users[user].channel.num_states - 1, scenario.peak_power])).all()


def test_an_idle_slot_means_that_the_user_was_silent():
    agent = ReferenceAgent("symmetric-5", 0, calibrate=False)
    assert np.array_equal(agent.act([3, 8, 7, 0, 8]), agent.act([3, 2, 7, 0, 8]))
    assert not np.array_equal(agent.act([3, 8, 7, 1, 8]), agent.act([3, 2, 7, 1, 8]))


def test_unequal_agents_track_the_threshold_vector_across_episodes():
    env = aloha_v0.parallel_env(busy([THREE, FOUR, PAPER]), max_cycles=100)
    rule = threshold_rule(env.scenario)
    agents = [ReferenceAgent(env.scenario, user, calibrate=False) for user in range(3)]
    for seed in range(3):
        observations, node = env.reset(seed=seed)[0], rule.origin
        while env.agents:
            node = rule.successor[node, observations["user_0"][3]]
            actions = {name: agent.act(observations[name]) for name, agent in zip(env.agents, agents, strict=True)}
            assert [action[0] for action in actions.values()] == rule.thresholds[node].tolist()
            observations = env.step(actions)[0]


def test_a_scenario_is_solved_once_and_identical_users_share_a_table():
    assert reduced_models(load_scenario()) is reduced_models(load_scenario(system="dominant"))
    policy = reference_policy("asymmetric-10", calibrate=False)
    assert policy is reference_policy(load_scenario("asymmetric-10"), False)
    assert policy.table_of_user.tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]


@pytest.mark.parametrize(
    "changes",
    [
        {"users": [User(PAPER, 1.0)] * 1000},
        {"buffer_size": 100},
        pytest.param({"users": [User(rayleigh_channel(2, 0.001, 64), 1.0)] * 5}, marks=pytest.mark.slow),
        {"snr_db": -20},
        {"snr_db": 60},
    ],
    ids=["K=1000", "N=100", "J=64", "-20 dB", "60 dB"],
)
@pytest.mark.filterwarnings("error")
def test_large_and_extreme_networks_solve(changes):
    scenario = load_scenario().replace(**changes)
    prediction = solve(scenario)[0]
    assert prediction.mean_power == pytest.approx(scenario.power_budget, rel=1e-3)
    assert 0 < prediction.mean_queue < scenario.buffer_size
    assert reference_policy(scenario, calibrate=False).tables[0].power.max() > 0


def test_a_network_in_which_nobody_can_get_through_spends_nothing():
    prediction = solve(busy([FLAT] * 2))[0]
    assert (prediction.mean_queue, prediction.mean_power) == pytest.approx((3, 0))


def test_the_solvers_limits(monkeypatch):
    with pytest.raises(AlohaError, match="solver states"):
        solve(busy([iid_rayleigh_channel(64)] * 2, buffer_size=10_000))
    monkeypatch.setattr(limits, "THRESHOLD_VECTORS", 10)
    with pytest.raises(AlohaError, match="threshold vectors"):
        product_fair_rule([user.channel for user in load_scenario("asymmetric-2").users], [1, 1])


def relaxed(scenario):
    return lower_bound(scenario, "relaxation")


def constrained_optimum(scenario, airtime):
    """A linear program over the shares of slots in each (Q, H, power), for one user who is always decoded."""
    channel, levels = scenario.users[0].channel, scenario.buffer_size + 1
    powers = np.append(0, np.geomspace(0.5, scenario.peak_power, 400))
    queue, state, choice = np.indices((levels, channel.num_states, len(powers))).reshape(3, -1)
    up = scenario.users[0].arrival_rate * 0.02 * (queue < levels - 1)
    down = 0.04 * np.log2(1 + powers[choice] * channel.gains[state]) * (queue > 0)
    balance = [
        ((queue == q) * (1 - up - down) + (queue == q - 1) * up + (queue == q + 1) * down)
        * channel.transitions[state, h]
        - ((queue == q) & (state == h))
        for q, h in np.ndindex(levels, channel.num_states)
    ]
    equalities = {"A_eq": [*balance, np.ones(len(queue))], "b_eq": [0] * len(balance) + [1]}
    return optimize.linprog(queue, A_ub=[powers[choice], choice > 0], b_ub=[10, airtime], **equalities).fun


@pytest.mark.parametrize("users", [1, 4])
def test_the_bound_equals_a_linear_program(users):
    scenario = busy([THREE] * users, 3.0)
    assert relaxed(scenario) == pytest.approx(constrained_optimum(scenario, 1 / users), rel=1e-4)


def test_for_one_user_the_bound_is_the_constrained_optimum_that_the_reference_attains():
    scenario = load_scenario().replace(users=[User(PAPER, 2.0)])
    assert relaxed(scenario) == pytest.approx(solve(scenario)[0].mean_queue, rel=1e-5)


def test_capture_lifts_the_price_on_slots_and_idle_users_add_nothing():
    alone = relaxed(busy([THREE], 3.0, peak_power=500))
    assert relaxed(busy([THREE] * 4, 3.0, peak_power=500, capture_margin=1)) == pytest.approx(alone)
    assert relaxed(busy([THREE] * 2, [3.0, 0], peak_power=500)) == pytest.approx(alone / 2)
    assert relaxed(busy([Channel([1, 2], [[0, 1], [1, 0]])], 0)) == 0


def test_the_iterative_solver_equals_the_direct_one(monkeypatch):
    scenario = busy([PAPER] * 2, 2.0, 4, system="dominant")
    models = []
    for most_phases in (0, 10**6):
        monkeypatch.setattr(queue_mdp, "_MOST_PHASES_FOR_DIRECT", most_phases)
        models.append(ReducedModel(scenario, threshold_rule(scenario), 0))
    assert vars(models[0].prediction) == pytest.approx(vars(models[1].prediction), rel=1e-6)
    assert models[0].water_levels(1.5) == pytest.approx(models[1].water_levels(1.5), rel=1e-5)


def test_a_long_overloaded_buffer_ends_on_the_budget():
    """The exact search, which takes three times as long, gives a queue of 92.244."""
    prediction = solve(load_scenario("symmetric-5").replace(buffer_size=100))[0]
    assert (prediction.mean_power, prediction.mean_queue) == pytest.approx((10, 92.244), rel=1e-3)
