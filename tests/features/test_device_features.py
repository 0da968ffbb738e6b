"""Features of real devices, and whole turns."""

from dataclasses import replace

import numpy as np
import pytest
from networks import packets, shared

from aloha_env import aloha_v0, baselines, load_scenario, wrappers
from aloha_env.benchmark import evaluate, record
from aloha_env.dynamics.chances import TRUSTING
from aloha_env.scenarios.variants import with_short_turns

TURN = 7


def seen_by_the_first(scenario, names, slots):
    """All always send."""
    env = wrappers.send_or_wait(wrappers.features(aloha_v0.vector_env(1, scenario), names))
    rows = [env.reset(seed=0)[0][0, 0].copy()]
    rows += [env.step(np.ones((1, scenario.num_agents), int))[0][0, 0].copy() for _ in range(slots)]
    return np.array(rows)


def test_tries_count_up_to_the_retry_limit_and_start_again():
    assert seen_by_the_first(shared(2).with_users(retry_limit=3), ["tries"], 7).argmax(axis=1).tolist() == [
        0,
        1,
        2,
    ] * 2 + [0, 1]


def test_the_time_left_runs_down_to_the_deadline():
    scenario = packets([0.1] * 2, objective="throughput").with_users(
        deadline_slots=4, packet_loss=1.0, traffic="periodic"
    )
    left = np.round(2 ** (3 * seen_by_the_first(scenario, ["time_left"], 40)[:, 0]) - 1)
    first = left.argmax()
    assert left[first : first + 12].tolist() == [4, 3, 2, 1, 0, 0, 0, 0, 0, 0, 4, 3]


def two_stations(second_zone):
    scenario = shared(3, feedback="sense", packet_slots=5, gap_slots=1, start_spread=20)
    zones = ("west", second_zone, "east")
    users = [replace(user, zone=zone) for user, zone in zip(scenario.users, zones, strict=True)]
    return scenario.replace(users=users, hidden=[("west", "east")])


def chances_after_turns(scenario, packets_each):
    """Users 0 and 1 send in turn, and then none does. Returns the share of slots in which user 0 then may start."""
    env = wrappers.send_or_wait(wrappers.features(aloha_v0.vector_env(1, scenario), whole_turns=True))
    env.reset(seed=0)
    silence = np.zeros((1, 3), int)
    for _ in range(scenario.start_spread + TURN):
        env.step(silence)
    for sender in [0, 1] * packets_each:
        while not env.step(np.eye(3, dtype=int)[[sender]])[4]["departure"].any():
            pass
    chances = []
    for _ in range(11 * TURN):
        env.step(silence)
        chances.append(env.unwrapped.may_start[0, 0])
    return np.mean(chances[TURN:])


@pytest.mark.parametrize(
    ("second_zone", "packets_each", "share"),
    [("west", TRUSTING, 1), ("west", 4, 1 / TURN), ("east", TRUSTING, 1 / TURN)],
)
def test_an_idle_slot_is_a_whole_turn_only_once_many_packets_were_all_heard(second_zone, packets_each, share):
    assert chances_after_turns(two_stations(second_zone), packets_each) == pytest.approx(share)


def test_a_shipped_cell_among_hidden_users_starts_only_whole_turns_after_an_ack():
    scenario = load_scenario("wifi-54").network(0)
    users = [replace(scenario.users[0], zone=zone) for zone in ("west", "east") * 5]
    table = record("evolved", scenario.replace(users=users), tuned_on="wifi-54", slots=12_000)
    attempts = table.pivot(index="slot", columns="user", values="attempt").astype(int)
    starts = attempts.index[(attempts.diff() > 0).any(axis=1)].to_numpy()
    assert set(np.diff(starts[starts > 6000]) % scenario.turn_slots) == {0}


def test_short_turns_are_the_same_game_for_users_who_keep_to_turns():
    long = load_scenario("hidden-nodes")
    short = with_short_turns(long)
    assert short.turn_slots < long.turn_slots
    ratios = [evaluate(baselines.rounds(each, calibrate=False), each, runs=64).ratio.value for each in (long, short)]
    assert ratios[0] == pytest.approx(ratios[1], rel=0.05)  # a wait is rounded to slots in both


def test_a_family_with_other_settings_makes_a_large_batch():
    family = load_scenario("wifi-54").replace(feedback_error=0.01, slots=5000)
    assert aloha_v0.vector_env(64, family).reset(seed=0)[0].shape[:2] == (64, 24)
