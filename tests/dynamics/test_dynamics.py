"""The slot rule, in each way of stepping, against the plain version."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import (
    ANY_OBJECTIVE,
    FLAT,
    FOUR,
    PAPER,
    THREE,
    TWO,
    any_scenarios,
    assert_close,
    busy,
    random_policy,
    scenarios,
    seen_in,
)
from plain import PlainNetwork, birth_death
from scipy import stats

from aloha_env import AlohaError, Table, TablePolicy, aloha_v0, baselines
from aloha_env.accelerators.paper_batches import BLOCK
from aloha_env.benchmark import evaluate
from aloha_env.loops.statistics import DELAY_EDGES
from aloha_env.policies import max_weight
from aloha_env.simulation import measure, simulator

EDGE_CASES = {
    "one user": busy([PAPER]),
    "two users": busy([TWO, TWO]),
    "one channel state": busy([FLAT] * 3),
    "buffer of one": busy([THREE] * 2, buffer_size=1),
    "no traffic": busy([THREE] * 2, 0),
    "one user without backlog": busy([THREE, FOUR], [0, 8], system="dominant"),
    "unequal with capture": busy([TWO, PAPER, FOUR], [3, 6, 9], capture_margin=0.5),
}


def check_trajectories(scenario, seed, slots):
    policy = random_policy(scenario, seed)
    plain = PlainNetwork(scenario, seed)
    parallel, turns, batch = (
        aloha_v0.parallel_env(scenario),
        aloha_v0.env(scenario),
        aloha_v0.vector_env(3, scenario),
    )
    fused = simulator(policy, scenario, 3, seed)
    observations, seen = parallel.reset(seed=seed)[0], batch.reset(seed=seed)[0]
    turns.reset(seed=seed)
    agents = [policy(scenario, user) for user in range(scenario.num_users)]
    for _ in range(slots):
        assert plain.observations == seen[0].tolist() == [o.tolist() for o in observations.values()]
        assert plain.observations == [turns.observe(name).tolist() for name in turns.agents]
        assert np.array_equal(seen_in(fused), seen)
        actions = np.stack([agent.act(seen[:, user]) for user, agent in enumerate(agents)], axis=1)
        costs, expected = plain.step(actions[0])
        totals = fused.run(1)
        assert np.array_equal(totals.queue, seen[..., 0])
        observations, rewards, _, _, infos = parallel.step(dict(zip(parallel.agents, actions[0], strict=True)))
        seen, batch_rewards, _, _, batch_infos = batch.step(actions)
        for user, name in enumerate(parallel.agents):
            turns.step(actions[0, user])
            assert infos[name] == pytest.approx(expected[user], rel=1e-12)
            assert infos[name] == {key: values[0, user] for key, values in batch_infos.items()}
            assert rewards[name] == batch_rewards[0, user] == pytest.approx(-np.mean(costs))
        assert turns.rewards == rewards
        for total, key in (
            ("energy", "power_spent"),
            ("arrivals", "arrival"),
            ("drops", "drop"),
            ("departures", "departure"),
        ):
            assert np.array_equal(getattr(totals, total), batch_infos[key])


@pytest.mark.parametrize("scenario", EDGE_CASES.values(), ids=EDGE_CASES)
def test_every_way_of_stepping_follows_the_plain_version(scenario):
    check_trajectories(scenario, seed=1, slots=600)


@given(scenarios(), st.integers(0, 2**40))
def test_trajectories_agree_on_arbitrary_networks(scenario, seed):
    check_trajectories(scenario, seed, slots=60)


@settings(max_examples=120)
@given(any_scenarios(), st.integers(0, 2**40))
@ANY_OBJECTIVE
def test_trajectories_agree_for_any_packets_traffic_and_feedback(scenario, seed):
    check_trajectories(scenario.replace(objective="queue"), seed, slots=40)


@given(scenarios(), st.integers(0, 1000), st.integers(BLOCK, 3 * BLOCK), st.sampled_from([0.0, 0.3]))
def test_a_large_batch_follows_a_small_one_and_the_fused_simulator(scenario, seed, networks, local_ratio):
    policy = random_policy(scenario, seed)
    large, small = (aloha_v0.vector_env(size, scenario, local_ratio=local_ratio) for size in (networks, BLOCK - 1))
    fused, seen = simulator(policy, scenario, networks, seed), large.reset(seed=seed)[0]
    small.reset(seed=seed)
    agents = [policy(scenario, user) for user in range(scenario.num_users)]
    for _ in range(30):
        actions = np.stack([agent.act(seen[:, user]) for user, agent in enumerate(agents)], axis=1)
        seen, rewards, _, _, infos = large.step(actions)
        _, own_rewards, _, _, own_infos = small.step(actions[: BLOCK - 1])
        assert np.array_equal(rewards[: BLOCK - 1], own_rewards)
        assert all(np.array_equal(infos[key][: BLOCK - 1], own_infos[key]) for key in infos)
    fused.run(30)
    assert np.array_equal(seen_in(fused), seen)
    actions[-1, -1, 1] = np.nan
    with pytest.raises(AlohaError):
        large.step(actions)
    assert np.array_equal(large.raw_observations(), seen)


@given(any_scenarios() | scenarios(), st.integers(0, 1000))
def test_delays_and_ages_equal_those_of_a_list_of_packets(scenario, seed):
    policy, plain = random_policy(scenario, seed), PlainNetwork(scenario, seed)
    agents = [policy(scenario, user) for user in range(scenario.num_users)]
    waiting, newest = [[-1] * seen[0] for seen in plain.observations], [-1] * len(agents)
    ages, delays = np.zeros(len(agents)), [[] for _ in agents]
    for slot in range(400):
        _, infos = plain.step([agent.act(seen) for agent, seen in zip(agents, plain.observations, strict=True)])
        for k, info in enumerate(infos):
            ages[k] += (slot - newest[k]) * (slot >= 50)
            if info["departure"]:
                newest[k] = waiting[k].pop(0)
                delays[k] += [slot - newest[k]] * (slot >= 50)
            waiting[k] += [slot] * (info["arrival"] and not info["drop"])
    (totals,) = measure(policy, scenario, 1, seed, 50, 350)
    assert totals.age[0].tolist() == ages.tolist()
    assert totals.delays[0].tolist() == [np.histogram(own, DELAY_EDGES)[0].tolist() for own in delays]


@given(scenarios(), st.integers(0, 1000))
def test_packets_are_conserved(scenario, seed):
    fused = simulator(random_policy(scenario, seed), scenario, 4, seed)
    totals = fused.run(3000)
    assert np.array_equal(totals.arrivals - totals.drops - totals.departures, seen_in(fused)[..., 0])


@given(any_scenarios() | scenarios(), st.integers(0, 1000))
def test_long_fused_runs_equal_python_agents(scenario, seed):
    policy = random_policy(scenario, seed)
    fused, python = (simulator(p, scenario, 2, seed).run(700) for p in (policy, lambda s, user: policy(s, user)))
    for name in ("queue", "energy", "arrivals", "drops", "departures", "age", "delays"):
        assert np.array_equal(getattr(fused, name), getattr(python, name))


def test_later_networks_and_a_continued_reset_follow_the_plain_version():
    scenario = EDGE_CASES["unequal with capture"]
    batch, plain = aloha_v0.vector_env(4, scenario, max_cycles=5), PlainNetwork(scenario, 9, index=3)
    batch.reset(seed=9)
    for _ in range(5):
        plain.step([(1.5, 30.0)] * 3)
        observations, *_, infos = batch.step(np.tile([1.5, 30.0], (4, 3, 1)))
    assert infos["final_obs"][3].tolist() == plain.observations
    plain.reset()
    assert observations[3].tolist() == plain.observations


def test_capture_decodes_the_strong_user_of_a_collision():
    env = aloha_v0.parallel_env(busy([FLAT] * 2, system="dominant", capture_margin=0.5))
    env.reset(seed=0)
    observations, *_, infos = env.step({"user_0": (0, 300), "user_1": (0, 2)})
    assert [infos[name]["decoded"] for name in env.agents] == [True, False]
    assert observations["user_0"][3] == 2


def test_fading_and_traffic_ignore_the_policy():
    scenario = EDGE_CASES["unequal with capture"]
    policies = (random_policy(scenario, 0), baselines.p_persistent(scenario, calibrate=False))
    first, second = (simulator(policy, scenario, 5, 3) for policy in policies)
    arrivals = first.run(5000).arrivals
    assert np.array_equal(arrivals, second.run(5000).arrivals)
    assert np.array_equal(arrivals, simulator(max_weight(scenario, calibrate=False), scenario, 5, 3).run(5000).arrivals)
    assert np.array_equal(seen_in(first)[..., 4], seen_in(second)[..., 4])


def test_draws_follow_their_distributions_and_are_independent():
    batch = aloha_v0.vector_env(20_000, busy([PAPER] * 2, 15))
    first = batch.reset(seed=0)[0]
    arrivals = []
    for _ in range(10):
        last, *_, infos = batch.step(np.zeros((20_000, 2, 2)))
        arrivals.append(infos["arrival"])
    flow = (PAPER.stationary[:, None] * PAPER.transitions).ravel()
    for seen in (first, last):
        counts = np.bincount((seen[..., 1] * 10 + seen[..., 4]).ravel(), minlength=100)
        assert counts[flow == 0].sum() == 0
        assert stats.chisquare(counts[flow > 0], flow[flow > 0] * 40_000).pvalue > 1e-3
    move = last[..., 4] - last[..., 1]
    for a, b in (
        (arrivals[-1], move),
        (arrivals[-1], arrivals[-2]),
        (move[:, 0], move[:, 1]),
        (move[1:], move[:-1]),
    ):
        assert stats.chi2_contingency(stats.contingency.crosstab(a.ravel(), b.ravel()).count).pvalue > 1e-3
    assert stats.binomtest(int(np.sum(arrivals)), 400_000, 0.3).pvalue > 1e-3


def test_random_access_matches_the_birth_death_closed_form():
    scenario = busy([FLAT] * 3, 1.0, 4, system="dominant")
    distribution = birth_death(0.02, [1 / 3 * (2 / 3) ** 2 * 0.04 * np.log2(31)] * 4)
    result = evaluate(baselines.p_persistent(scenario, calibrate=False), effort=0.1)
    assert_close(result.mean_queue, distribution @ np.arange(5))
    assert_close(result.drop_probability, distribution[-1])
    assert_close(result.throughput, 1 - distribution[-1])
    assert_close(result.delay_seconds, distribution @ np.arange(5) / (1 - distribution[-1]))
    assert_close(result.mean_power, 10)


def test_choices_are_drawn_by_their_probabilities():
    scenario = busy([FLAT], system="dominant")
    policy = TablePolicy(scenario, [Table(0, 0, [[[[1.0, 100.0, 10.0, 50.0]]]], [[[[0.2, 0.0, 0.7, 0.1]]]])])
    assert_close(evaluate(policy, effort=0.05).mean_power, 12.2)
    assert_close(evaluate(lambda s, user: policy(s, user), scenario, runs=16, slots=4000).mean_power, 12.2)


def test_the_scheduler_never_collides_and_treats_identical_users_alike():
    scenario = busy([FLAT] * 3, 1.0)
    result = evaluate(max_weight(scenario, effort=0.05), effort=0.05)
    for user in result.users:
        assert_close(user.mean_queue, result.mean_queue.value)
    alone = busy([FLAT], 3.0)
    scheduler = max_weight(alone, calibrate=False)
    distribution = birth_death(0.06, 0.04 * np.log2(1 + scheduler.power[0, 1:, 0]))
    assert_close(evaluate(scheduler, effort=0.05).mean_queue, distribution @ np.arange(4))
