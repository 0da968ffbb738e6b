"""Features against a plain count of one user's observations, in every form of the environment."""

import copy
import math
import pickle

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import any_scenarios, packets, shared, shared_scenarios, unslotted_scenarios
from plain import outcome_of

from aloha_env import AlohaError, aloha_v0, wrappers
from aloha_env.features.selection import all_tables
from aloha_env.training import cell_layout

OUTCOMES = ("idle", "ack", "collision", "succeeded", "failed")
CYCLES = ["turns_since_success", "acks_since_success", "turns_over_cycle", "acks_over_cycle", "idle_run", "failures"]
pytestmark = pytest.mark.filterwarnings("ignore:.*No policy can shorten")


def everything(scenario):
    return [name for tables in all_tables(scenario) for name in tables if name != "noise"]


def chances(observations, scenario):
    """(what happened since the last one, whether it had a packet then) for each of a user's chances to start."""
    found, log, had_packet = [], [], False
    for slot, (queue, previous_state, previous_threshold, heard, *rest) in enumerate(observations):
        log.append((had_packet and previous_state >= previous_threshold, heard))
        is_on_air = scenario.packet_slots > 1 and rest[-1]
        if slot == 0 or not (is_on_air or (scenario.senses and heard)):
            sent, symbol = outcome_of(log)
            outcome = ("succeeded" if symbol == 1 else "failed") if sent else OUTCOMES[symbol]
            found.append((outcome, had_packet))
            log, had_packet = [], queue > 0
    return found


def plain_counts(history):
    outcomes = [outcome for outcome, _ in history]
    cycles = [part.split() for part in " ".join(outcomes).split("succeeded")]
    turns = [0] + [min(len(cycle) + (place > 0), 63) for place, cycle in enumerate(cycles)]
    acks = [0] + [min(cycle.count("ack"), 63) for cycle in cycles]
    stops = [i for i, (outcome, had_packet) in enumerate(history) if outcome == "succeeded" or not had_packet]
    busy = [i for i, outcome in enumerate(outcomes) if outcome != "idle"]
    counts = [turns[-1], acks[-1], np.clip(turns[-1] - turns[-2], -4, 4), np.clip(acks[-1] - acks[-2], -4, 4)]
    counts += [min(len(outcomes) - 1 - max(busy, default=-1), 4), min(outcomes[stops[-1] + 1 :].count("failed"), 4)]
    names = {f"{name}={count}" for name, count in zip(CYCLES, counts, strict=True)}
    recent = ["no_packet" if each == ("idle", False) else each[0] for each in history[::-1][:48]]
    return names | {f"outcome[{place}]={outcome}" for place, outcome in enumerate(recent) if outcome != "idle"}


def play(env, slots, seed):
    """Yields the features and the raw observations of network 0."""
    random = np.random.default_rng(seed)
    seen = env.reset(seed=seed)[0]
    for _ in range(slots):
        yield seen[0], env.raw_observations()[0]
        sends = random.random((env.num_envs, env.num_users)) < 0.3
        seen = env.step(sends * random.integers(1, env.action_spaces[0].n, sends.shape))[0]


@settings(max_examples=25)
@given(st.one_of(shared_scenarios(), unslotted_scenarios()), st.integers(0, 99))
def test_the_counts_of_cycles_are_those_of_a_plain_version(scenario, seed):
    env = wrappers.features(wrappers.send_or_wait(aloha_v0.vector_env(1, scenario)), [*CYCLES, "outcome"])
    names = np.array(wrappers.feature_names(env))
    observations = []
    for seen, raw in play(env, 90, seed):
        observations.append(raw[0].tolist())
        assert set(names[seen[0] == 1]) == plain_counts(chances(observations, scenario))


@settings(max_examples=25)
@given(st.one_of(any_scenarios(), unslotted_scenarios()), st.integers(0, 99))
def test_features_stay_when_what_a_user_cannot_know_changes(scenario, seed):
    """The others get other queues and channels, and its own true record is wiped. Only what it hears is held."""
    env = wrappers.features(wrappers.discrete_actions(aloha_v0.vector_env(1, scenario)), everything(scenario))
    for _ in play(env, 30, seed):
        pass
    other = copy.deepcopy(env)
    batch = other.unwrapped.batch
    rest = np.arange(scenario.num_users) != scenario.agents[0]
    for name in ("queue", "state", "previous_state"):
        batch.users[name][0, rest] = 0
    batch.records["waiting_since"] = batch.records["newest"] = 0
    other.transform.values["waited"][0, 1:] = 7
    wait = np.zeros((1, scenario.num_agents), int)
    for _ in range(10):
        seen = [each.step(wait)[0][0, 0] for each in (env, other)]
        if env.raw_observations()[0, 0].tolist() != other.raw_observations()[0, 0].tolist():
            break
        assert seen[0].tolist() == seen[1].tolist()
        assert env.observation_spaces[0].contains(seen[0])


def test_a_user_who_mishears_its_ack_does_not_know_that_its_wait_ended():
    env = wrappers.ready_to_learn(
        aloha_v0.parallel_env(shared(1, feedback="ack", feedback_error=1.0)), features=["waited"]
    )
    env.reset(seed=0)
    steps = [env.step({"user_0": 1}) for _ in range(5)]
    assert all(step[4]["user_0"]["departure"] for step in steps)
    assert steps[-1][0]["user_0"] == pytest.approx([math.log2(1 + 5) / 4])


def test_a_place_in_a_round_counts_down_to_its_turn():
    env = wrappers.ready_to_learn(aloha_v0.vector_env(1, shared(3)), features=["place"])
    env.reset(seed=0)
    senders = [0, 1, 2, None, None, None, 0, 1, 2]
    seen = [env.step([[sender == user for user in range(3)]])[0][0, 2] for sender in senders]
    places = [wrappers.feature_names(env)[row.argmax()].partition("=")[2] for row in seen]
    assert places == ["none", "none", "served", "served", "served", "2", "1", "0", "served"]


@pytest.mark.parametrize("name", ["symmetric-5", "noisy-10", "four-bands", "unslotted", "wifi-neighbours"])
def test_every_form_shows_the_same_and_has_the_cells_inputs(name):
    names = ["default", "noise"]
    batch = wrappers.ready_to_learn(aloha_v0.vector_env(1, name, max_cycles=40), features=names)
    env = wrappers.ready_to_learn(aloha_v0.parallel_env(name, max_cycles=40), features=names)
    assert set(cell_layout(name).inputs) <= set(wrappers.feature_names(env))
    together, alone = batch.reset(seed=1)[0], env.reset(seed=1)[0]
    for slot in range(100):
        if slot == 17:
            env, batch = pickle.loads(pickle.dumps((env, batch)))
        assert together[0, : len(alone)].tolist() == [each.tolist() for each in alone.values()]
        actions = (np.arange(batch.num_users) + slot) % 5 // 4
        together = batch.step([actions])[0]
        alone = env.step(dict(zip(env.agents, actions, strict=False)))[0]
        alone = alone if env.agents else env.reset()[0]
    noise = together[0, :, -1]
    assert np.ptp(noise) > 0.5


def test_one_learner_and_the_team_get_features():
    single = wrappers.features(gymnasium.make("aloha_env/SingleUser-v0", scenario="wifi", others="dcf"))
    team = gymnasium.make("aloha_env/Team-v0", scenario="wifi", features=True)
    assert single.reset(seed=2)[0].tolist() == team.reset(seed=2)[0][0].tolist()
    assert "may_start" in wrappers.feature_names(single)


@pytest.mark.parametrize(
    ("scenario", "names", "cause"),
    [("churn", ["own_turn"], "family"), ("churn", ["waitet"], "Did you mean 'waited'"), ("churn", "waited", "list")],
)
def test_a_feature_that_the_scenario_cannot_supply_is_refused(scenario, names, cause):
    with pytest.raises(AlohaError, match=cause):
        wrappers.features(aloha_v0.parallel_env(scenario), names)


def test_features_come_first_and_once():
    for inner in (wrappers.features, wrappers.one_hot_observations):
        with pytest.raises(AlohaError, match="raw observations"):
            wrappers.features(inner(aloha_v0.parallel_env(packets([0.1]))))
