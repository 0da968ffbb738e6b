"""An objective and a traffic model from a user's own script, through every route."""

from dataclasses import dataclass

import numpy as np
import pytest
from networks import FLAT, packets

from aloha_env import AlohaError, Family, User, aloha_v0, load_policy, load_scenario, register, save_policy
from aloha_env.baselines import backoff, p_persistent
from aloha_env.benchmark import evaluate, grid, record, sweep
from aloha_env.dynamics.streams import derive_seed
from aloha_env.objectives import OBJECTIVES
from aloha_env.objectives.base import Objective
from aloha_env.scenarios.toml_files import scenario_to_toml
from aloha_env.scenarios.traffic import REGISTERED, Traffic
from aloha_env.training import cell_layout, cell_policy, load_recipe, score_weights, train


@pytest.fixture(scope="module")
def own():
    """Classes that no module holds, as in a script or a notebook."""

    class Drops(Objective):
        name = "drops"
        label = "drops"
        unit = "packets a slot"
        adds_up = True

        def by_run(self, totals):
            return totals.drops.sum(axis=1) / totals.slots

        @staticmethod
        def set_costs(users, states):
            for user in users:
                user.cost = user.drop

    @dataclass(frozen=True)
    class Pulses(Traffic):
        name = "pulses"
        every: int = 4

        def parameters(self, rate, slot_seconds):
            return rate * self.every, self.every, 0.0

        @staticmethod
        def advance(parameters, state, draw):
            return (state + 1) % parameters[1], parameters[0] * (state == 0)

    return Drops, Pulses


@pytest.fixture
def network(own):
    before = dict(OBJECTIVES), dict(REGISTERED)
    for each in own:
        register(each)
    yield packets([0.2] * 3, 1, traffic={"model": "pulses", "every": 3}, objective="drops")
    for now, then in zip((OBJECTIVES, REGISTERED), before, strict=True):
        now.clear()
        now.update(then)


def test_the_environment_rewards_the_objective_and_draws_the_traffic(network):
    env = aloha_v0.vector_env(64, network)
    env.reset(seed=0)
    steps = [env.step(np.ones((64, 3, 2))) for _ in range(90)]
    arrivals = np.array([step[4]["arrival"].mean() for step in steps]).reshape(-1, 3).mean(axis=0)
    assert arrivals == pytest.approx([0.6, 0, 0], abs=4 * 0.49 / (64 * 90) ** 0.5)
    assert all((step[1][:, 0] == -step[4]["drop"].sum(axis=1)).all() for step in steps)
    assert steps[-1][4]["drop"].sum() == 0 < steps[-3][4]["drop"].sum()


def test_evaluate_record_and_a_family_agree_with_the_closed_form(network):
    silent = p_persistent(network, probability=1e-9)
    assert evaluate(silent, calibrate=False, effort=0.01).objective.value == pytest.approx(0.6, abs=0.01)
    assert set(record(silent, slots=90).query("arrival")["slot"] % 3) == {0}
    family = Family(lambda random: network.resized(2 + int(3 * random.random())), 4, slots=300)
    assert evaluate("backoff", family, effort=0.01).ratio.value > 1


def test_an_objective_reads_the_records_and_a_search_gets_all_totals(network):
    @register
    class Delays(Objective):
        name = "delays"
        label = unit = "delays"

        def by_run(self, totals):
            return np.full(len(totals.queue), totals.delays.sum() + totals.age.sum() + totals.arrivals.sum())

        @staticmethod
        def set_costs(users, states):
            for k in range(len(users)):
                users[k].cost = states[k].wait + 1000 * states[k].age

    env = aloha_v0.parallel_env(network.replace(users=[User(FLAT, None, "saturated")], objective="delays"))
    env.reset(seed=0)
    assert [env.step({"user_0": (1, 0)})[1]["user_0"] for _ in range(3)] == [-1001, -2002, -3003]
    scenario = network.replace(objective="delays")
    weights = cell_layout(scenario).first_weights()
    totals = cell_policy(weights, scenario).simulator(scenario, 2, derive_seed("candidates"), 1).run(200)
    assert score_weights([weights], scenario, 0, networks=2, slots=200).losses == [scenario.loss(totals)]


def test_a_sweep_on_workers_gives_what_one_process_does(network, tmp_path):
    cells = grid([network], ["p-persistent"], loads=[0.5, 1], effort=0.01)
    alone, spread = (sweep(cells, tmp_path / f"{count}", workers=count) for count in (1, 2))
    assert alone == spread
    assert alone[0]["objective"]["value"] < alone[1]["objective"]["value"]


@pytest.mark.filterwarnings("ignore:Every policy that the search found")
@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        ("evolve", {"steps": 500_000, "population": 8, "slots": 200}),
        pytest.param("ppo-memory", {"steps": 40_000, "agents": 96}, marks=pytest.mark.torch),
    ],
)
def test_both_learners_lower_it(algorithm, settings, network, tmp_path):
    recipe = load_recipe(algorithm, network, checkpoints=1, calibration_effort=0.01, **settings)
    drops = evaluate(train(tmp_path, network, recipe), effort=0.02).objective.value
    assert drops < 0.9 * evaluate(p_persistent(network, probability=0.1), effort=0.02).objective.value


def test_a_file_that_names_a_class_needs_it_registered(network, tmp_path):
    save_policy(p_persistent(network), tmp_path / "policy.npz")
    (tmp_path / "network.toml").write_text(scenario_to_toml(network))
    assert load_policy(tmp_path / "policy.npz").scenario == load_scenario(tmp_path / "network.toml") == network
    for known, name in ((OBJECTIVES, "drops"), (REGISTERED, "pulses")):
        del known[name]
        for load, path in ((load_policy, "policy.npz"), (load_scenario, "network.toml")):
            with pytest.raises(AlohaError, match=rf"'{name}'.*aloha_env\.register"):
                load(tmp_path / path)


def test_nothing_that_is_cached_outlives_an_edit_of_the_class(network, own):
    key = grid([network], ["tdma"])[0].key
    tuned = backoff(network, effort=0.02).tuned_settings

    @register
    class MoreDrops(own[0]):
        is_a_cost = False

    edited = network.replace()
    assert grid([edited], ["tdma"])[0].key != key
    assert backoff(edited, effort=0.02).tuned_settings != tuned


def test_faulty_classes_are_refused_or_stop_the_run(network, own):
    class Wordy(own[0]):
        @staticmethod
        def set_costs(users, states):
            users[0].cost = users[0].dropped

    class Taken(own[1]):
        name = "bursty"

    for faulty, cause in (
        (Wordy, "Wordy.*dropped"),
        (Taken, "name"),
        (int, "subclass"),
        (Objective, "label"),
    ):
        with pytest.raises(AlohaError, match=cause):
            register(faulty)
    with pytest.raises(AlohaError, match="outside 0 to 1"):
        record("tdma", packets([0.9], traffic="pulses"), slots=9)
