"""Families: what is drawn, that no agent is told, and how a policy is judged."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from networks import FLAT, assert_close
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test
from scipy import stats

from aloha_env import (
    AlohaError,
    AlohaWarning,
    Family,
    Scenario,
    Table,
    TablePolicy,
    User,
    aloha_v0,
    baselines,
    load_policy,
    load_scenario,
    wrappers,
)
from aloha_env.baselines import protocol
from aloha_env.benchmark import evaluate
from aloha_env.dynamics.batches import networks_of
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import NotApplicableError
from aloha_env.policies import as_policy
from aloha_env.policies.bounds.cold_start import yardsticks
from aloha_env.scenarios.builtin import FAMILIES
from aloha_env.simulation import simulator


def offices(random):
    users = [User(FLAT, traffic="saturated")] * int(random.integers(2, 5))
    return Scenario(users, 1, packet_model="fixed", objective="throughput")


OFFICES = Family(offices, most_agents=4, slots=400)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.filterwarnings("ignore::UserWarning:pettingzoo")
def test_pettingzoo_accepts_a_family(name):
    parallel_api_test(wrappers.ready_to_learn(aloha_v0.parallel_env(name, max_cycles=12), "dense", history=2))
    parallel_seed_test(lambda: aloha_v0.parallel_env(name, max_cycles=12), 12)
    api_test(aloha_v0.env(name, max_cycles=12), 12)


def test_the_draws_are_frozen():
    assert {name: load_scenario(name).digest[:6] for name in FAMILIES} == {
        "wifi-anywhere": "58176d",
        "strangers": "e20976",
        "four-bands": "0620cd",
        "neighbours": "22bd46",
        "churn": "8d1fde",
        "freshness": "c7935f",
        "any-load": "37fe60",
        "come-and-go": "f8310d",
        "unslotted": "a9f733",
        "wifi": "f909c3",
        "hidden-nodes": "430751",
        "wifi-neighbours": "f7d9ef",
        "wifi-load": "822be7",
        "wild": "f7cec3",
        "deadlines": "8b0033",
        "wifi-54": "1c815c",
    }


def test_each_place_in_a_group_follows_the_familys_distribution():
    sizes = np.array([network.num_agents for network in networks_of(load_scenario("churn"), 32 * 100, 0)])
    for places in (sizes[::32], sizes[17::32], sizes):
        assert stats.chisquare(np.bincount(places, minlength=17)[4:]).pvalue > 1e-3


@pytest.mark.parametrize("name", ["neighbours", "any-load"])
def test_a_network_of_a_batch_plays_as_the_scenario_that_was_drawn(name):
    batch, single = aloha_v0.vector_env(3, name, max_cycles=60), aloha_v0.parallel_env(name, max_cycles=60)
    (_, infos), _ = batch.reset(seed=5), single.reset(seed=5)
    present, alone = infos["present"], aloha_v0.parallel_env(batch.networks[0], max_cycles=60)
    assert len(set(present.sum(axis=1))) > 1
    assert single.agents == alone.possible_agents == batch.possible_agents[: present[0].sum()]
    alone.reset(seed=5)
    random = np.random.default_rng(0)
    for slot in range(59):
        if slot == 30:
            single, batch = copy.deepcopy(single), pickle.loads(pickle.dumps(batch))
        actions = np.where(present[..., None], (random.random((*present.shape, 1)) < 0.2) * [0, 1.0], np.nan)
        seen, rewards, *_ = batch.step(actions)
        for env in (single, alone):
            own = env.step(dict(zip(env.agents, actions[0], strict=False)))
            assert np.array_equal(list(own[0].values()), seen[0, present[0]])
            assert list(own[1].values()) == rewards[0, present[0]].tolist()
        assert not rewards[~present].any()
    first, infos = batch.networks, batch.step(actions)[4]
    assert np.array_equal(infos["present"], present)
    assert batch.networks != first
    assert infos["next_present"].sum(axis=1).tolist() == [network.num_agents for network in batch.networks]


def test_the_gymnasium_forms_take_a_family():
    team = gymnasium.make("aloha_env/Team-v0", scenario=OFFICES, centre=False)
    single = gymnasium.make(
        "aloha_env/SingleUser-v0", scenario=OFFICES, others=baselines.p_persistent(OFFICES, probability=1)
    )
    for seed in range(4):
        assert team.reset(seed=seed)[0] in team.observation_space
        agents = len(team.unwrapped.network.agents)
        assert team.step([1, 0, 0, 0])[1] == [1.0] * agents + [0.0] * (4 - agents)
        single.reset(seed=seed)
        assert single.step(np.array([1, 0], np.float32))[1] == (agents == 2)


def test_a_family_goes_through_supersuit_with_its_absent_agents_in_place():
    import supersuit

    plain, kept = (wrappers.ready_to_learn(aloha_v0.parallel_env(OFFICES, max_cycles=5), history=1) for _ in range(2))
    kept = wrappers.keep_absent_agents(kept)
    vector, sizes = supersuit.pettingzoo_env_to_vec_env_v1(kept), set()
    seen, wanted = vector.reset(seed=0)[0], plain.reset(seed=0)[0]
    for _ in range(40):
        count = len(plain.agents)
        sizes.add(count)
        assert np.array_equal(seen[:count], list(wanted.values()))
        assert not seen[count:].any()
        seen, rewards, _, _, infos = vector.step(np.array([1, 0, 0, 1]))
        wanted, own, *_ = plain.step(dict(zip(plain.agents, [1, 0, 0, 1], strict=False)))
        wanted = wanted if plain.agents else plain.reset()[0]
        assert rewards.tolist() == [*own.values(), *[0] * (4 - count)]
        assert [info["present"] for info in infos] == [user < count for user in range(4)]
    assert sizes == {2, 3, 4}
    parallel_api_test(kept)
    assert as_policy(lambda seen: np.zeros((len(seen), 2)), kept).scenario == OFFICES


def test_no_agent_is_told_the_draw():
    told, rows, seeds = set(), [], []

    class Spy:
        def __init__(self, scenario, user):
            told.add((scenario, type(scenario), user))

        def reset(self, seed):
            seeds.append(seed)

        def act_batch(self, observations):
            rows.append(len(observations))
            assert observations[:, 0].all()  # so none is an absent user's
            return np.zeros((len(observations), 2))

    for seed in (0, 1):
        with pytest.warns(AlohaWarning, match="starved"):
            evaluate(Spy, "neighbours", seed=seed, runs=40, slots=4)
    ((outline, kind, user),) = told
    assert (outline.num_users, kind, user) == (1, Scenario, 0)
    assert aloha_v0.parallel_env(outline).action_space("user_0") == aloha_v0.parallel_env("neighbours").action_space(
        "user_3"
    )
    assert np.ptp(rows[:16]) <= 1
    assert len(set(seeds)) == len(seeds)


def first_only(slot):
    return slot.user == 0


def test_what_needs_an_index_is_refused():
    indexed = protocol(lambda slot, memory, settings: first_only(slot))
    for policy in ("tdma", "polling", "belief", "splitting", "cima", "weighted-tdma", "max-weight", indexed):
        with pytest.raises(NotApplicableError, match="tells its agents nothing"):
            evaluate(policy, OFFICES)
    with pytest.raises(NotApplicableError, match="each user's index"):
        evaluate(TablePolicy(OFFICES.network(0).resized(4), [Table(0, 0, 1), Table(0, 1, 0)], [0, 1, 1, 1]), OFFICES)
    with pytest.raises(NotApplicableError, match="each user's index"):
        wrappers.user_id(aloha_v0.parallel_env(OFFICES))


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda random: offices(random).replace(bands=int(random.integers(1, 3))), "differ in bands"),
        (lambda random: offices(random).resized(int(random.integers(1, 9))), "most_agents="),
        (lambda random: offices(np.random.default_rng()), "all its randomness"),
        (lambda random: "symmetric-5", "to a Scenario"),
        (lambda random: load_scenario(), "packet_model"),
    ],
)
def test_a_bad_family_is_refused(draw, words):
    with pytest.raises(AlohaError, match=words):
        [Family(draw, 4) for _ in range(5)]


@pytest.mark.parametrize("kind", ["protocol", "table", "network", "python"])
def test_every_kind_of_policy_gets_the_ratio_of_the_closed_form(kind):
    env = wrappers.ready_to_learn(aloha_v0.vector_env(2, OFFICES))
    table = as_policy(lambda seen: np.tile([0.75, 0.25], (len(seen), 1)), env, "probabilities")
    policy = {
        "protocol": lambda: baselines.p_persistent(OFFICES, False, probability=0.25),
        "table": lambda: table,
        "network": lambda: as_policy(
            lambda seen, state: (np.tile([0.75, 0.25], (len(seen), 1)), state), env, "probabilities", 1
        ),
        "python": lambda: lambda scenario, user: table(scenario, user),
    }[kind]()
    result = evaluate(policy, OFFICES, runs=64)
    sizes = np.array([network.num_agents for network in networks_of(OFFICES, 64, derive_seed("evaluation", 0))])
    expected = sizes * 0.25 * 0.75 ** (sizes - 1)
    assert np.array_equal(result.adaptation.agents, sizes)
    assert np.log(result.adaptation.ratios[-1] * expected).mean() == pytest.approx(0, abs=4 * (1.5 / 400 / 64) ** 0.5)
    assert_close(result.mean_power, 0.25)


def test_the_yardsticks_from_a_cold_start():
    for name in ("any-load", "freshness"):
        env = aloha_v0.vector_env(5, name)
        env.reset(seed=3)
        sizes, pooled, sums = env.present.sum(axis=1), np.zeros(5), np.zeros(5)
        for slot in range(200):
            sums += pooled / sizes if name == "any-load" else env.ages().sum(axis=1) / sizes
            arrivals = env.step(np.eye(env.num_users)[slot % sizes][..., None] * [0, 1])[4]["arrival"]
            pooled = np.minimum(np.maximum(pooled - 1, 0) + arrivals.sum(axis=1), 20)
        assert yardsticks(env.scenario, 5, 3, (7, 200))[1] == pytest.approx(sums / 200)


@pytest.mark.parametrize(
    ("name", "policy", "most"),
    [
        ("strangers", "census", 1.15),
        ("four-bands", "census", 1.15),
        ("freshness", "census", 1.25),
        ("neighbours", "courtesy", 1.3),
        ("churn", "long-turns", 1.2),
        ("any-load", "open-splitting", 2.8),
        ("churn", "policy-tree", 2.4),
    ],
)
def test_the_hand_made_protocols_come_close_without_tuning(name, policy, most):
    result = evaluate(policy, name, calibrate=False, runs=32)
    assert 1 < result.ratio.value < most
    assert result.adaptation.ratios[-1].min() >= (0.95 if name in ("churn", "neighbours") else 1)  # these have luck


@pytest.mark.torch
def test_a_learner_sees_only_those_who_are_present():
    from aloha_env.training import AlohaVecEnv

    env = AlohaVecEnv(wrappers.episode_statistics(aloha_v0.vector_env(16, "neighbours", max_cycles=3)))
    env.seed(0)
    seen, drawn = env.reset(), set()
    for _ in range(12):
        assert seen[:, 0].all()
        assert env.env.present.sum() == len(seen) == env.num_envs
        drawn.add(tuple(env.env.present.sum(axis=1)))
        seen = env.step(np.zeros((env.num_envs, 2)))[0]
    assert len(drawn) == 4
    with pytest.warns(AlohaWarning, match="at least 8 networks"):
        AlohaVecEnv(aloha_v0.vector_env(1, "neighbours"))


@pytest.mark.torch
def test_a_family_of_ones_own_is_trained_saved_and_drawn(tmp_path, cli):
    from aloha_env.training import load_recipe, resume, train

    recipe = load_recipe(
        "ppo-memory",
        OFFICES,
        steps=120_000,
        learning_rate=0.01,
        agents=96,
        history=1,
        episode=50,
        n_steps=16,
        batch_size=512,
        checkpoints=1,
        calibration_effort=0.01,
    )
    train(tmp_path, OFFICES, recipe)
    stored = load_policy(tmp_path / "policy.npz")
    assert stored.scenario == OFFICES
    assert evaluate(stored, OFFICES, runs=32).ratio.value < 1.5  # the best fixed probability has 2.3
    (tmp_path / "policy.npz").rename(tmp_path / "kept.npz")
    with pytest.raises(AlohaError, match="which no file holds"):
        resume(tmp_path)
    assert resume(tmp_path, OFFICES).scenario == OFFICES
    arguments = ("--scenario", f"{__name__}:OFFICES", "--policy", tmp_path / "kept.npz", "--policy", "p-persistent")
    rows = cli.json("benchmark", *arguments, "--effort", 0.03, "--out", tmp_path)["rows"]
    assert rows[0]["ratio"]["value"] < rows[1]["ratio"]["value"]
    assert (tmp_path / "adaptation.png").exists()


def test_results_do_not_depend_on_the_threads():
    policy = baselines.backoff("churn", False)
    first, second = (simulator(policy, policy.scenario, 9, 0, threads).run(3000) for threads in (1, 2))
    assert np.array_equal(first.departures, second.departures)
