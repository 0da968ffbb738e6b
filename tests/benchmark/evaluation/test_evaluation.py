"""Evaluation, its statistics, and the built-in policies on their budgets."""

import numpy as np
import pytest
from networks import FLAT, FOUR, PAPER, THREE, assert_close, busy
from scipy import optimize

from aloha_env import AlohaError, AlohaWarning, Table, TablePolicy, aloha_v0, baselines, load_scenario, simulation
from aloha_env.baselines.names import LEARNED, POLICIES
from aloha_env.benchmark import evaluate
from aloha_env.benchmark.evaluation.statistics import mean_estimate, over_budget, ratio_estimate
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import NotApplicableError
from aloha_env.policies import channel_holding, lower_bound
from aloha_env.scenarios.builtin import PAPER_SCENARIOS

SMALL = busy([THREE] * 3, 1.0)
UNEQUAL = busy([THREE, FOUR, FOUR], [0.5, 1.0, 1.0])
QUICK = {"runs": 4, "slots": 500}


def test_intervals_cover_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    arrivals = rng.poisson(200, (2000, 12))
    ratios = [ratio_estimate(rng.binomial(row, 0.3), row) for row in arrivals]
    for estimates, truth in ((ratios, 0.3), ([mean_estimate(row) for row in arrivals], 200)):
        assert np.mean([e.low <= truth <= e.high for e in estimates]) == pytest.approx(
            0.95, abs=4 * (0.95 * 0.05 / 2000) ** 0.5
        )


@pytest.mark.parametrize("users", [1, 200])
def test_the_budget_test_rarely_fails_an_honest_policy_and_catches_one_spender(users):
    power = np.random.default_rng(1).normal(10.1, 0.2, (2000, 32, users))
    assert np.mean([over_budget(sample, 10).any() for sample in power]) <= 0.01 + 4 * (0.01 / 2000) ** 0.5
    power[..., 0] += 0.3
    assert all(over_budget(sample, 10)[0] for sample in power[:100])


@pytest.mark.parametrize(("power", "feasible"), [(10.09, True), (10.11, False)])
def test_feasibility_has_a_tolerance_of_one_percent_for_each_user(power, feasible):
    scenario = busy([FLAT] * 2, system="dominant")
    result = evaluate(TablePolicy(scenario, [Table(0, 0, 1), Table(0, 0, power)], [0, 1]), **QUICK).to_dict()
    assert [result["feasible"], *(user["feasible"] for user in result["users"])] == [feasible, True, feasible]


@pytest.mark.parametrize("policy", ["p-persistent", "max-weight"])
def test_results_do_not_depend_on_the_number_of_threads(policy):
    results = [
        evaluate(policy, SMALL, calibrate=False, effort=0.02, threads=threads).to_dict() for threads in (1, 2, 5)
    ]
    assert results[0] == results[1] == results[2]
    assert results[0] != evaluate(policy, SMALL, calibrate=False, effort=0.02, seed=1).to_dict()


def test_unsettled_queues_get_a_warning():
    with pytest.warns(AlohaWarning, match="still drifting"):
        assert not evaluate("tdma", calibrate=False, warmup=0, slots=8000).settled
    with pytest.warns(AlohaWarning, match="may not have settled"):
        evaluate("tdma", calibrate=False, warmup=10, slots=10)


def test_drift_is_noticed_even_after_the_usual_warm_up():
    class Tiring:
        def __init__(self, scenario, user):
            self.slots = 0

        def act_batch(self, observations):
            self.slots += 1
            return np.tile([0, 10 * (self.slots < 1500)], (len(observations), 1))

    with pytest.warns(AlohaWarning, match="still drifting"):
        evaluate(Tiring, busy([FLAT], 1.0), runs=32, slots=2000)


def test_ratios_without_a_denominator():
    silent = evaluate(TablePolicy(busy([FLAT] * 2, [0, 20]), [Table(0, 1, 0)] * 2), **QUICK).to_dict()
    assert [user["delay_seconds"]["value"] for user in silent["users"]] == [0, None]
    assert [user["drop_probability"]["value"] for user in silent["users"]] == [0, 1]


def test_tuning_never_sees_the_seeds_of_evaluation(monkeypatch):
    seeds, simulator = set(), simulation.simulator

    def recording(policy, scenario, runs, seed, threads=None):
        seeds.add(seed)
        return simulator(policy, scenario, runs, seed, threads)

    monkeypatch.setattr(simulation, "simulator", recording)
    channel_holding(SMALL, effort=0.003)
    assert len(seeds) > 4
    assert seeds.isdisjoint(derive_seed("evaluation", seed) for seed in range(2000))


NEED_FIXED_PACKETS = ("belief", "census", "courtesy", "reservation", "rounds", "spaced-turns", "borrowing")
NEED_FIXED_PACKETS += ("wary-eca", "deadline-splitting")


@pytest.mark.parametrize("system", ["actual", "dominant"])
@pytest.mark.parametrize("scenario", [SMALL, UNEQUAL], ids=["identical", "unequal"])
@pytest.mark.parametrize("name", [name for name in POLICIES if name not in (*LEARNED, *NEED_FIXED_PACKETS)])
def test_every_policy_spends_each_users_budget_and_stays_above_the_bound(name, scenario, system):
    if scenario is UNEQUAL and name in ("binary-scheduling", "lcsihp-fixed-power", "variable-rate"):
        with pytest.raises(NotApplicableError, match="needs identical users"):
            evaluate(name, scenario, system=system)
        return
    scenario = scenario.replace(slot_seconds=0.04)  # as many packets in half the slots
    result = evaluate(name, scenario, system=system, effort=0.025)
    assert result.feasible
    assert result.mean_queue.value + 4 * result.mean_queue.standard_error > lower_bound(scenario)
    for user in result.users:
        assert_close(user.mean_power, 10, other_error=0.03)


@pytest.mark.parametrize("name", ["reference", "bsp", "tdma", "p-persistent", "channel-holding", "max-weight"])
@pytest.mark.parametrize(
    "scenario",
    [
        busy([PAPER], 2),
        busy([FLAT] * 2, 2),
        busy([THREE] * 2, 2, 1),
        busy([THREE] * 2, 0),
        busy([THREE] * 2, [0, 2]),
    ],
    ids=["K=1", "J=1", "N=1", "no traffic", "one user without traffic"],
)
def test_edge_cases_run_and_keep_the_budget(scenario, name):
    if name in ("reference", "bsp") and scenario.users[0].channel == FLAT:  # no threshold parts two such users
        with pytest.warns(AlohaWarning, match="top channel state admits too many users"):
            assert evaluate(name, scenario, effort=0.01).feasible
        return
    result = evaluate(name, scenario, effort=0.01)
    assert result.feasible
    for user, metrics in zip(scenario.users, result.users, strict=True):
        assert metrics.throughput.value >= 0.3 * user.arrival_rate
        assert_close(
            metrics.throughput,
            user.arrival_rate * (1 - metrics.drop_probability.value),
            0.01 * user.arrival_rate,
        )


@pytest.mark.parametrize("name", ["binary-scheduling", "variable-rate", "bsp", "tdma", "p-persistent"])
def test_uncalibrated_baselines_spend_the_budget_when_saturated(name):
    assert_close(evaluate(name, SMALL, system="dominant", calibrate=False, effort=0.05).mean_power, 10)


def test_water_filling_is_the_best_use_of_the_budget():
    power = baselines.tdma(SMALL, calibrate=False).tables[0].power[0, 0, :, 0]
    budget = optimize.LinearConstraint(THREE.stationary / 3, 0, 10)
    best = optimize.minimize(
        lambda p: -THREE.stationary @ np.log1p(p * THREE.gains), np.full(3, 30), constraints=budget, tol=1e-14
    )
    assert power == pytest.approx(best.x, rel=1e-3)


def test_tdma_takes_turns_by_index():
    env = aloha_v0.parallel_env(SMALL, system="dominant")
    policy, observations = baselines.tdma(env.scenario, calibrate=False), env.reset(seed=0)[0]
    agents = {name: policy(env.scenario, user) for user, name in enumerate(env.agents)}
    for slot in range(9):
        observations, *_, infos = env.step({name: agent.act(observations[name]) for name, agent in agents.items()})
        assert [name for name in infos if infos[name]["attempt"]] == [f"user_{slot % 3}"]


def test_a_search_on_a_new_scenario_beats_the_reference():
    scenario = busy([PAPER] * 4, 1.5, 4)
    result, reference = (evaluate(name, scenario, effort=0.1) for name in ("channel-holding", "reference"))
    assert result.difference(reference).high < 0
    assert not channel_holding(scenario, effort=0.1).has_memory


@pytest.mark.parametrize("scenario", PAPER_SCENARIOS)
def test_the_shipped_policies_are_feasible_and_beat_the_reference(scenario):
    reference = evaluate("reference", scenario, effort=0.1)
    for name in ("ppo", "channel-holding", "channel-holding-memory"):
        result = evaluate(name, scenario, effort=0.1)
        assert result.feasible or evaluate(name, scenario).feasible  # the short runs may not tell
        assert result.difference(reference).high < 0
        assert POLICIES[name](load_scenario(scenario), True, 1.0).metadata["command"]


@pytest.mark.parametrize("options", [{"snr_db": 11}, {"system": "dominant"}])
def test_ppo_says_what_it_was_not_trained_for(options):
    with pytest.warns(AlohaWarning, match="not trained for"):
        evaluate("ppo", effort=0.01, calibrate=False, **options)


def agent_class(act):
    return type(
        "Agent",
        (),
        {"__init__": lambda self, scenario, user: None, "act": lambda self, observation: act(observation)},
    )


def test_an_agent_that_writes_into_its_observation_changes_nothing():
    def vandal(observation):
        observation[:] = 0
        return 1, 20

    honest = evaluate(agent_class(lambda observation: (1, 20)), SMALL, **QUICK)
    assert evaluate(agent_class(vandal), SMALL, **QUICK).to_dict() == honest.to_dict()


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (agent_class(lambda o: 1 / 0), "ZeroDivisionError.*test_evaluation.py, line"),
        (agent_class(lambda o: (0, np.nan)), "power of user_0.*NaN"),
        (agent_class(lambda o: None), "two numbers"),
        (lambda: None, r"\(scenario, user\)"),
        (lambda scenario, user: 3, r"act\(observation\)"),
        (object(), "class, not an instance"),
        ("referense", "Did you mean 'reference'"),
        ("no_such_module:make", "No module named"),
        ("missing.npz", "not a file"),
    ],
)
def test_a_broken_policy_gets_an_error_that_names_the_cause(policy, message):
    with pytest.raises(AlohaError, match=message):
        evaluate(policy, SMALL, **QUICK)


def test_low_effort_shortens_the_warm_up_and_says_so():
    slow = load_scenario("symmetric-5").resized(100, 0.05).replace(slot_seconds=0.0002)
    with pytest.warns(AlohaWarning, match="warm-up"):
        plan = evaluate(TablePolicy(slow, [Table(0, 9, 100)]), effort=0.01).plan
    assert plan.runs * (plan.warmup + plan.slots) * 100 <= 2e8
