"""Recording an episode, and watching it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from networks import ANY_OBJECTIVE, packets, random_policy, scenarios, shared, shared_scenarios, unslotted_scenarios

from aloha_env import AlohaError, AlohaWarning, aloha_v0, load_scenario, wrappers
from aloha_env.baselines import p_persistent
from aloha_env.benchmark import agents_for, record
from aloha_env.benchmark.figures.episode_chart import episode_chart
from aloha_env.dynamics.streams import derive_seed
from aloha_env.policies import as_policy, max_weight, mixed, power_only
from aloha_env.simulation import simulator

NEIGHBOURS = shared(3, {"model": "tdma", "frame": 4, "slots": [1]})


def assert_sums_to_the_simulators_totals(policy, scenario, seed):
    table = record(policy, scenario, slots=120, seed=seed)
    totals = simulator(policy, scenario, 1, derive_seed("evaluation", seed)).run(120)
    sums = table.groupby("user")[["queue", "power", "departure", "drop", "wait"]].sum().to_numpy(float).T
    wanted = (totals.queue, totals.energy, totals.departures, totals.drops, totals.wait)
    assert np.allclose(sums, np.concatenate(wanted)[:, totals.present[0]])
    assert table["attempt"].sum() == totals.airtime[0]
    assert len(table[table["attempt"]].groupby(["slot", "band"])) == totals.busy[0]
    return table


@settings(max_examples=15)
@given(scenarios(), st.integers(0, 99))
def test_an_episode_is_the_first_run_of_an_evaluation(scenario, seed):
    assert_sums_to_the_simulators_totals(random_policy(scenario, seed), scenario, seed)


@ANY_OBJECTIVE
@settings(max_examples=20)
@given(st.one_of(shared_scenarios(), unslotted_scenarios()), st.integers(0, 99))
def test_it_is_with_bands_legacy_users_and_long_packets_too(scenario, seed):
    table = assert_sums_to_the_simulators_totals(p_persistent(scenario, False, probability=0.2), scenario, seed)
    assert table[table["slot"] == 0]["legacy"].tolist() == (~scenario.is_agent).tolist()
    for _, own in table.groupby("user"):
        for end in np.flatnonzero(own["departure"]):
            packet = own.iloc[end + 1 - scenario.packet_slots : end + 1]
            assert (packet["attempt"] & ~packet["collided"]).all()


def test_every_slot_of_a_lost_packet_is_marked():
    scenario = shared(4, feedback="ack", packet_slots=5)
    table = record(p_persistent(scenario, False, probability=0.05), scenario, slots=2000)
    kept = (table["attempt"] & ~table["collided"]).sum()
    assert 0 <= kept - 5 * table["departure"].sum() < 5 < table["collided"].sum()


class Eager:
    def __init__(self, scenario, user):
        pass

    def act(self, observation):
        return 0, 1.0


def with_a_state(features, state):
    return np.tile([0.0, -1.0], (len(features), 1)), state + 1


def test_every_kind_of_policy_meets_the_same_traffic():
    scenario = packets([0.1, 0.2])
    network = as_policy(with_a_state, wrappers.ready_to_learn(aloha_v0.vector_env(1, scenario)), state_size=1)
    kinds = (Eager, network, max_weight(scenario, calibrate=False), mixed({"a": Eager, "b": network}))
    tables = [assert_sums_to_the_simulators_totals(policy, scenario, 3) for policy in kinds]
    assert all(table["arrival"].equals(tables[0]["arrival"]) for table in tables)
    assert tables[-1]["group"].tolist()[:2] == ["a", "b"]


def test_a_family_has_rows_for_the_users_that_it_drew():
    table = record("p-persistent", "neighbours", slots=50, seed=1, calibrate=False)
    users = table[table["slot"] == 0]
    assert len(table) == 50 * len(users)
    assert users["user"][users["legacy"]].min() == 16 > users["user"][~users["legacy"]].max()


@pytest.mark.parametrize(
    "wrap",
    [wrappers.ready_to_learn, wrappers.multi_discrete_actions, wrappers.normalized_actions, lambda env: env],
)
def test_a_teachers_actions_replay_in_the_wrapped_environment(wrap):
    env = wrap(aloha_v0.parallel_env(NEIGHBOURS, max_cycles=30))
    table = record("tdma", env, seed=4)
    agents = table[~table["legacy"]]
    assert (agents["attempt"] == (agents["slot"] % 3 == agents["user"] - 1)).all()
    assert (agents["departure"] == agents["attempt"] & (agents["slot"] % 4 != 1)).all()
    assert table[table["legacy"]]["action"].isna().all()
    seen, _ = env.reset(seed=4)
    for _, rows in agents.groupby("slot"):
        assert np.array_equal(list(seen.values()), rows["observation"].tolist())
        seen, rewards, *_ = env.step(dict(zip(env.agents, rows["action"], strict=True)))
        assert list(rewards.values()) == rows["reward"].tolist()


def test_a_teacher_who_reads_its_last_threshold_is_not_misled_by_a_wrapper():
    """It is compared until the queues part, which rounded powers bring about."""
    slow = load_scenario("symmetric-5").replace(snr_db=0)

    def played(wrap):
        return record("reference", wrap(aloha_v0.vector_env(8, slow)), slots=300, calibrate=False)

    plain = played(lambda env: env)
    for wrap in (wrappers.discrete_actions, power_only):
        wrapped = played(wrap)
        has_parted = (wrapped["queue"] != plain["queue"]).groupby(plain["network"]).cummax()
        assert wrapped["attempt"][~has_parted].equals(plain["attempt"][~has_parted])
        assert plain["attempt"][~has_parted].sum() > 50


def test_actions_that_cannot_follow_the_teacher_get_a_notice():
    with pytest.warns(AlohaWarning, match="could not express"):
        record("tdma", power_only(aloha_v0.parallel_env("symmetric-5-fast")), slots=30, calibrate=False)


def test_watch_saves_the_table_and_draws_what_it_holds(cli, tmp_path):
    options = ("--scenario", "come-and-go", "--slots", 300, "--no-calibrate", "--out", tmp_path)
    printed = cli.json("watch", "--policy", "@turns=rounds", "--policy", "p-persistent", *options)
    table = pd.read_csv(tmp_path / "episode.csv")
    first, second = (own.reset_index(drop=True) for _, own in table.groupby("policy", sort=False))
    assert (first["policy"][0], first["away"].equals(second["away"]), first["away"].any()) == ("'@turns", True, True)
    assert [row["deliveries"] for row in printed["rows"]] == [first["departure"].sum(), second["departure"].sum()]
    assert (tmp_path / "episode.png").exists()
    image = (
        episode_chart(aloha_v0.parallel_env("come-and-go").scenario, {"a": first.assign(zone="")})
        .axes[0]
        .get_images()[0]
    )
    is_blue = np.isclose(image.get_array()[::8, :, 0], 0)
    assert np.array_equal(is_blue, first["departure"].to_numpy().reshape(300, -1).T)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"slots": 0}, "slots must be"), ({"slots": 10**8}, "Record fewer slots"), ({"seed": -1}, "seed must be")],
)
def test_bad_input(arguments, cause):
    with pytest.raises(AlohaError, match=cause):
        record(Eager, NEIGHBOURS, **arguments)


def test_one_call_gives_the_agents_of_a_family():
    env = aloha_v0.parallel_env("strangers", max_cycles=400)
    seen, _ = env.reset(seed=0)
    agents = agents_for(mixed({"a": Eager, "b": p_persistent("strangers", False, probability=0.25)}), env, seed=0)
    attempts = dict.fromkeys(env.agents, 0)
    while env.agents:
        seen, _, _, _, infos = env.step({name: agents[name].act(seen[name]) for name in env.agents})
        attempts = {name: count + infos[name]["attempt"] for name, count in attempts.items()}
    eager, others = list(attempts.values())[::2], list(attempts.values())[1::2]
    assert set(eager) == {400}
    assert others == pytest.approx([100] * len(others), abs=4 * np.sqrt(400 * 0.25 * 0.75))
    with pytest.raises(AlohaError, match=r"env\.unwrapped"):
        agents_for("backoff", wrappers.ready_to_learn(env))


@pytest.mark.parametrize("scenario", [NEIGHBOURS, "strangers"])
def test_an_index_in_the_place_of_calibrate_gets_a_notice(scenario):
    with pytest.warns(AlohaWarning, match="agents_for"):
        p_persistent(scenario, 0)


def test_a_policy_by_name_plays_in_a_step_loop():
    env = aloha_v0.parallel_env(NEIGHBOURS, max_cycles=120)
    agents = agents_for("tdma", env)
    seen, _ = env.reset(seed=0)
    delivered = 0
    while env.agents:
        seen, _, _, _, infos = env.step({name: agents[name].act(seen[name]) for name in env.agents})
        delivered += sum(info["departure"] for info in infos.values())
    assert delivered == 90  # a quarter of the slots are the legacy user's
