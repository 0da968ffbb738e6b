"""Scoring candidates, and the search over them."""

import re
import shutil
import warnings

import numpy as np
import pytest
from networks import FLAT, SAMPLES, TWO, busy, packets, shared

from aloha_env import AlohaError, AlohaWarning, User, load_policy
from aloha_env.benchmark import evaluate, grid, sweep
from aloha_env.dynamics.streams import derive_seed
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.simulation import measure
from aloha_env.training import cell_layout, cell_policy, load_recipe, resume, score_weights, train
from aloha_env.training.evolution.search import Choice, Search

BRIEF = {"population": 8, "networks": 2, "slots": 200, "checkpoints": 4, "calibration_effort": 0.002}


def sending(scenario, **rows):
    layout = cell_layout(scenario)
    weights = np.zeros(layout.shape)
    for name, weight in rows.items():
        weights[6 + layout.inputs.index(name), 12] = weight
    return weights.ravel()


@pytest.mark.parametrize("name", ["noisy-10", "freshness", "four-bands", "wifi-neighbours"])
def test_a_score_is_the_loss_of_the_same_runs_in_the_simulator(name):
    scenario = load_scenario(name)
    layout = cell_layout(name)
    weights = layout.first_weights() + 0.3 * np.random.default_rng(0).normal(size=(3, layout.size))
    scores = score_weights(weights, name, 5, networks=3, slots=200, warmup=50, threads=2)
    stream = derive_seed("candidates", 5)
    runs = [measure(cell_policy(row, name), scenario, 3, stream, 50, 200)[0] for row in weights]
    assert scores.losses.tolist() == [scenario.loss(totals) for totals in runs]
    assert scores.agent_steps == 3 * 250 * runs[0].present[:, scenario.agents].sum()


def test_the_age_of_queued_packets_is_the_simulators_too():
    scenario = packets([0.1, 0.2]).replace(objective="age")
    weights = sending(scenario, bias=-0.5)
    (totals,) = measure(cell_policy(weights, scenario), scenario, 2, derive_seed("candidates"), 70, 500)
    assert score_weights([weights], scenario, 0, networks=2, slots=500, warmup=70).losses == [scenario.loss(totals)]


def test_power_is_charged_for_and_an_unspent_budget_is_credited():
    scenario = busy([TWO] * 2)
    candidates = [sending(scenario, bias=bias) for bias in (-3.0, 3.0)]
    scores = score_weights(candidates, scenario, 0, networks=2, slots=2000)
    runs = [measure(cell_policy(w, scenario), scenario, 2, derive_seed("candidates"), 0, 2000)[0] for w in candidates]
    excess = np.log([totals.energy.mean() / 2000 / scenario.power_budget for totals in runs])
    assert excess[0] < 0 < excess[1]
    assert scores.losses - [scenario.loss(totals) for totals in runs] == pytest.approx(0.6 * excess + 0.3 * excess**2)


def test_a_policy_that_jams_from_full_queues_is_passed_over():
    """Sending at once is quickest until two meet, which in a quiet network takes longer than these runs."""
    scenario = packets([0.004] * 2)
    search = Search(scenario, load_recipe("evolve", scenario, slots=1000, networks=1), seed=0)
    at_once = sending(scenario, bias=7)
    in_turn = sending(scenario, bias=-7, own_turn=14)
    eager, patient = score_weights([at_once, in_turn], scenario, 0, networks=2, slots=1000).losses
    assert eager < patient
    assert search.choose([at_once, in_turn]) == Choice(1, jams=False)
    assert search.choose([at_once]) == Choice(0, jams=True)


def test_a_search_that_finds_only_policies_that_jam_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(Search, "choose", lambda self, finalists: Choice(0, jams=True))
    scenario = packets([0.1] * 2)
    with pytest.warns(AlohaWarning, match="from full queues"):
        train(tmp_path, scenario, load_recipe("evolve", scenario, steps=100_000, **BRIEF))


def test_it_learns_to_fill_the_slots_that_a_neighbour_leaves(tmp_path):
    """No input counts slots, so it must keep time in its units. Sending blindly carries at most 0.5."""
    scenario = shared(1, {"model": "tdma", "frame": 2, "slots": [0]})
    settings = BRIEF | {"population": 16, "starts": 1}
    policy = train(tmp_path, scenario, load_recipe("evolve", scenario, steps=100_000, **settings))
    assert evaluate(policy, effort=0.02).objective.value > 0.95
    assert (tmp_path / "curve.png").exists()


def test_a_seed_gives_one_policy_on_any_number_of_cores_and_after_any_stop(tmp_path, monkeypatch):
    scenario = packets([0.1] * 3)
    recipe = load_recipe("evolve", scenario, steps=300_000, starts=3, race=0.4, **BRIEF)
    monkeypatch.setenv("ALOHA_ENV_THREADS", "1")
    whole = train(tmp_path / "whole", scenario, recipe, seed=1)
    monkeypatch.setenv("ALOHA_ENV_THREADS", "3")
    for kept in (1, 2, 4):  # in the race, after it, and at the end
        stopped = shutil.copytree(tmp_path / "whole", tmp_path / f"{kept}")
        for path in [stopped / "policy.npz", *sorted((stopped / "checkpoints").iterdir())[kept:]]:
            path.unlink()
        assert resume(stopped).content() == whole.content()
        assert (stopped / "curve.csv").read_text() == (tmp_path / "whole" / "curve.csv").read_text()
    assert train(tmp_path / "other", scenario, recipe, seed=2).weights.tolist() != whole.weights.tolist()


def test_the_command_needs_no_torch(python, tmp_path):
    settings = [part for key, value in BRIEF.items() for part in ("--set", f"{key}={value}")]
    arguments = ["train", "--algorithm", "evolve", "--scenario", "strangers", "--steps", "1000", "--out", "run"]
    arguments += [*settings, "--set", 'inputs=["bias", "failed"]']
    script = f"""
import atexit, sys
atexit.register(lambda: print("torch:", "torch" in sys.modules))
sys.argv[1:] = {arguments!r}
from aloha_env.benchmark.cli import main
main()
"""
    assert re.search(r"Ratio to the optimum.*\ntorch: False", python("-c", script), re.DOTALL)
    assert load_policy(tmp_path / "run" / "policy.npz").layout.inputs == ("bias", "failed")


def test_a_sweep_evolves_a_policy_for_each_seed(tmp_path):
    cells = grid([packets([0.1] * 2)], ["train:evolve"], training_seeds=[0, 1], steps=1, effort=0.01)
    with pytest.warns(AlohaWarning, match="needs at least"):
        first, second = sweep(cells, tmp_path, workers=1)
    assert first["mean_queue"] != second["mean_queue"]
    assert first["curve"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"frame": 1}, "frame of 2"),
        ({"gamma": 0.9}, "gamma"),
        ({"population": 1}, "population"),
        ({"inputs": ["bias", "own_turn"]}, "own_turn"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_is_written(changes, cause, tmp_path):
    with pytest.raises(AlohaError, match=cause):
        train(tmp_path / "run", "strangers", load_recipe("evolve", "strangers", **changes))
    assert not (tmp_path / "run").exists()


def test_the_defaults_leave_enough_generations_for_few_steps_long_packets_and_crowds():
    usual = load_recipe("evolve", "any-load")
    brief = load_recipe("evolve", "any-load", steps=usual.steps // 4)
    assert (brief.networks, brief.slots) == (usual.networks / 2, usual.slots / 2)
    assert load_recipe("evolve", "any-load", steps=1000, slots=777).slots == 777
    assert load_recipe("evolve", shared(5, feedback="sense", packet_slots=35)).slots > 1000 * 35
    crowd = load_recipe("evolve", shared(5000))
    assert crowd.steps > 20 * crowd.population * 5000 * crowd.slots


def test_weights_of_another_shape_are_refused():
    with pytest.raises(AlohaError, match=f"a matrix with rows of {cell_layout('churn').size} numbers"):
        score_weights(cell_layout("churn").first_weights(), "churn", 0)


@pytest.mark.parametrize(("name", "starts"), [("noisy-10", 1), ("strangers", 3)])
def test_a_search_keeps_to_its_budget_or_says_how_many_steps_it_needs(name, starts, tmp_path):
    settings = BRIEF | {"starts": starts, "race": 0.9, "checkpoints": 2}
    with pytest.warns(AlohaWarning, match="needs at least") as said:
        train(tmp_path / "few", name, load_recipe("evolve", name, steps=1000, **settings))
    least = int(re.search(r"least ([\d,]+)", str(said[0].message))[1].replace(",", ""))
    for steps in (least, 9 * least):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Every policy that the search found")
            policy = train(tmp_path / f"{steps}", name, load_recipe("evolve", name, steps=steps, **settings))
        assert policy.metadata["agent_steps"] == pytest.approx(steps, rel=0.1)


def test_the_largest_population_keeps_its_variances_positive():
    scenario = shared(2)
    search = Search(scenario, load_recipe("evolve", scenario, population=4096, networks=1, slots=16), seed=0)
    for _ in range(3):
        search.step()
        assert search.state()["0/_C"].min() > 0


def test_the_loss_counts_saturated_users_by_their_wait():
    scenario = packets([0.1]).replace(users=[User(FLAT, 0.1), User(FLAT, None, "saturated")])
    weights = sending(scenario, bias=-0.5)
    (totals,) = measure(cell_policy(weights, scenario), scenario, 1, derive_seed("candidates"), 0, 2000)
    expected = np.log(
        ((totals.queue[0, 0] / 2000 + 20 * totals.drops[0, 0] / 200) / 0.1 + totals.wait[0, 1] / 2000) / 2
    )
    assert score_weights([weights], scenario, 0, networks=1, slots=2000).losses == pytest.approx([expected], abs=0.02)


def test_a_run_that_could_never_end_is_refused():
    with pytest.raises(AlohaError, match="slots"):
        score_weights([cell_layout("churn").first_weights()], "churn", 0, slots=10**30)


def test_a_file_with_transposed_weights_is_refused(tmp_path):
    arrays = dict(np.load(SAMPLES / "v4" / "cell.npz"))
    np.savez(tmp_path / "turned.npz", **arrays | {"weights": np.ascontiguousarray(arrays["weights"].T)})
    with pytest.raises(AlohaError, match="shape"):
        load_policy(tmp_path / "turned.npz")
