"""`skip_to_decisions` against the same environment played slot by slot."""

import pickle
import tracemalloc
from functools import partial

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import packets, quiet_scenarios, shared, shared_scenarios, unslotted_scenarios

from aloha_env import AlohaError, aloha_v0, wrappers
from aloha_env.policies import as_policy
from aloha_env.policies.learned import probing
from aloha_env.wrappers import skipping as skipping_module

pytestmark = pytest.mark.filterwarnings("ignore:.*No policy can shorten")
COUNTED = ("attempt", "departure", "arrival", "drop", "power_spent")


def stacked(env):
    env = wrappers.ready_to_learn(env, "dense", history=2, features=True, adaptive_price=False)
    return wrappers.episode_statistics(wrappers.clock(env, 7))


def plain_step(env, actions):
    """Returns the last observations, the sums of rewards and infos, and the slots."""
    sums, slots = 0.0, 0
    while not slots or (env.agents and not (env.may_start & (env.raw_observations()[..., 0] > 0)).any()):
        asked = dict(zip(env.agents, env.raw_observations()[0, :, 0] * (not slots), strict=False))
        seen, rewards, _, _, infos = env.step({name: actions[name] if asked[name] else 0 for name in env.agents})
        sums = sums + np.array([[rewards[name], *(infos[name][key] for key in COUNTED)] for name in seen])
        slots += 1
    return np.array(list(seen.values())), sums, slots, infos


def assert_both_forms_play_as_the_plain_loop(scenario, seed, slots):
    plain = stacked(aloha_v0.parallel_env(scenario, max_cycles=slots))
    alone = wrappers.skip_to_decisions(stacked(aloha_v0.parallel_env(scenario, max_cycles=slots)))
    batch = wrappers.skip_to_decisions(stacked(aloha_v0.vector_env(3, scenario, max_cycles=slots)))
    for env in (plain, alone, batch):
        env.reset(seed=seed)
    random, played, infos = np.random.default_rng(seed), 0, {}
    while "final_obs" not in infos:
        shape = (3, batch.num_users)
        actions = (random.random(shape) < 0.3) * random.integers(batch.action_spaces[0].n, size=shape)
        together, rewards, _, truncations, infos = batch.step(actions)
        played = played + infos["slots"]
        if not plain.agents:
            assert (infos["slots"][0], rewards[0].any()) == (0, False)
            continue
        named = dict(zip(plain.agents, actions[0], strict=False))
        seen, sums, count, last = plain_step(plain, named)
        own = slice(len(seen))
        assert infos.get("final_obs", together)[0, own].tolist() == seen.tolist()
        assert np.stack([rewards, *map(infos.get, COUNTED)], -1)[0, own] == pytest.approx(sums)
        observations, rewards, _, _, more = alone.step(named)
        assert [each.tolist() for each in observations.values()] == seen.tolist()
        assert np.array([[rewards[n], *map(more[n].get, COUNTED)] for n in more]) == pytest.approx(sums)
        assert {infos["slots"][0], *(each["slots"] for each in more.values())} == {count}
    assert (played.tolist(), truncations.all()) == ([slots] * 3, True)
    assert infos["episode"]["r"][0, 0] == pytest.approx(last[plain.possible_agents[0]]["episode"]["r"])


@settings(max_examples=20)
@given(st.one_of(shared_scenarios(), unslotted_scenarios()), st.integers(0, 99))
def test_any_network(scenario, seed):
    assert_both_forms_play_as_the_plain_loop(scenario.replace(system="actual"), seed, 60)


@settings(max_examples=20)
@given(quiet_scenarios(), st.integers(0, 99))
def test_networks_with_quiet_slots(scenario, seed):
    assert_both_forms_play_as_the_plain_loop(scenario, seed, 150)


@pytest.mark.parametrize("form", [aloha_v0.parallel_env, partial(aloha_v0.vector_env, 1)])
def test_a_long_packet_takes_a_few_rows_and_a_reward_that_grows_is_summed_in_full(form):
    scenario = shared(1, feedback="sense", packet_slots=200, objective="wait")
    env = wrappers.skip_to_decisions(form(scenario))
    env.reset(seed=0)
    rewards = env.step({"user_0": (0, 1)} if form is aloha_v0.parallel_env else [[(0, 1)]])[1]
    assert np.ravel(list(rewards.values()) if isinstance(rewards, dict) else rewards) == -(sum(range(201)) + 1)
    assert env._log.spans[: env._log.progress[1]].tolist() == [1, 1, 197, 1, 1]


@pytest.mark.parametrize("scenario", ["wifi-neighbours", "freshness", packets([0.004] * 2)], ids=str)
def test_families_and_long_silences(scenario):
    assert_both_forms_play_as_the_plain_loop(scenario, 1, 150 if isinstance(scenario, str) else 900)


def test_a_copy_goes_on_alike_and_a_bad_action_changes_nothing():
    env = wrappers.skip_to_decisions(aloha_v0.vector_env(2, "wifi"))
    env.reset(seed=0)
    actions = np.tile([0.0, 1.0], (2, 40, 1))
    env.step(actions)
    other = pickle.loads(pickle.dumps(env))
    with pytest.raises(AlohaError, match="negative"):
        env.step(-actions)
    np.testing.assert_equal(env.step(actions), other.step(actions))


def test_the_others_of_a_single_learner_see_every_slot():
    def played(wrap):
        env = wrap(gymnasium.make("aloha_env/SingleUser-v0", scenario="wifi", others="dcf", max_cycles=300))
        env.reset(seed=3)
        steps = [env.step((1, 0))]
        while not steps[-1][3]:
            steps.append(env.step((1, 0)))
        return len(steps), sum(step[1] for step in steps)

    plain, skipping = played(lambda env: env), played(wrappers.skip_to_decisions)
    assert skipping[0] < plain[0] / 2
    assert skipping[1] == pytest.approx(plain[1])


def test_it_makes_the_same_policy_on_features_and_refuses_a_wrapper_that_would_miss_slots():
    plain = wrappers.ready_to_learn(aloha_v0.vector_env(2, "noisy-10"), features=True)
    skipping = wrappers.skip_to_decisions(plain)
    policies = [as_policy(lambda rows: rows[:, :2] * 3.0, env) for env in (plain, skipping)]
    assert len({policy.simulator(plain.scenario, 2, 0, 1).run(500).queue.sum() for policy in policies}) == 1
    with pytest.raises(AlohaError, match="before skip_to_decisions"):
        wrappers.history(skipping, 2)


@pytest.mark.parametrize("scenario", ["wifi-neighbours", "freshness", "deadlines", packets([0.02] * 2)], ids=str)
def test_a_step_that_comes_in_many_parts(scenario, monkeypatch):
    monkeypatch.setattr(skipping_module, "_LOGGED_USER_SLOTS", 1)
    monkeypatch.setattr(skipping_module, "_LOGGED_SLOTS_OF_A_NETWORK", 1)
    assert_both_forms_play_as_the_plain_loop(scenario, 1, 150)


def test_memory_does_not_grow_with_the_idle_time():
    peaks, slots = [], []
    for rate in (1e-3, 1e-3, 2e-5):  # the first compiles
        env = wrappers.skip_to_decisions(stacked(aloha_v0.vector_env(64, packets([rate] * 4), max_cycles=10**9)))
        env.reset(seed=0)
        tracemalloc.start()
        slots.append(env.step(np.zeros((64, 4), int))[4]["slots"].sum())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert slots[2] > 20 * slots[1]
    assert peaks[2] < 2 * peaks[1]


def test_nobody_decides_or_may_start_in_a_network_that_stands_still():
    env = wrappers.skip_to_decisions(wrappers.ready_to_learn(aloha_v0.vector_env(8, "wifi", max_cycles=200)))
    env.reset(seed=0)
    random, standing, infos = np.random.default_rng(0), 0, {}
    while "final_obs" not in infos:
        offered = env.deciding | env.may_start | env.action_masks()[..., 1]
        infos = env.step((random.random(offered.shape) < 0.05).astype(int))[4]
        assert not offered[infos["slots"] == 0].any()
        standing += (infos["slots"] == 0).sum()
    assert standing > 0


def single_learner(packet_slots):
    scenario = shared(3, feedback="sense", packet_slots=packet_slots).with_users(retry_limit=3)
    env = gymnasium.make("aloha_env/SingleUser-v0", scenario=scenario, others="dcf")
    return wrappers.skip_to_decisions(wrappers.ready_to_learn(env))


def test_infos_keep_their_keys_and_types_from_the_reset_on():
    env = single_learner(6)
    infos = [env.reset(seed=0)[1], *(env.step(step % 2)[4] for step in range(20))]
    assert {info["slots"] for info in infos} >= {0, 1, 7}
    assert len({tuple(sorted((key, type(value).__name__) for key, value in info.items())) for info in infos}) == 1


def test_a_time_limit_outside_counts_steps():
    env = gymnasium.wrappers.TimeLimit(single_learner(30), 50)
    env.reset(seed=0)
    assert [env.step(1)[3] for _ in range(50)] == [False] * 49 + [True]


@pytest.mark.parametrize(("bands", "features"), [(2, True), (2, False), (1, False)])
def test_a_policy_scores_as_it_played_though_it_would_move_users_without_a_packet(bands, features):
    scenario = packets([0.05] * 3, feedback="sense", bands=bands, gap_slots=5)
    env = wrappers.ready_to_learn(aloha_v0.vector_env(16, scenario, max_cycles=1500), features=features)
    env = wrappers.skip_to_decisions(wrappers.episode_statistics(env))
    names = wrappers.feature_names(env)

    def actor(seen):
        """Without a packet it would choose the last band. On one band that would set the bit that holds it back."""
        is_empty = seen[..., names.index("has_packet")] == 0 if features else seen[..., names.index("queue=0")] == 1
        holds_back = False if features else seen[..., names.index("previous_state>=previous_threshold")] == 1
        return np.where(is_empty, bands, 1 - holds_back)

    seen, infos = env.reset(seed=0)
    while "episode" not in infos:
        seen, *_, infos = env.step(actor(seen))
    totals = as_policy(actor, env, "actions").simulator(scenario, 16, 0, 1).run(1500)
    assert totals.queue / 1500 == pytest.approx(infos["episode"]["mean_queue"])


def test_the_rehearsal_catches_a_policy_that_asks_users_without_a_packet(monkeypatch):
    env = wrappers.skip_to_decisions(wrappers.ready_to_learn(aloha_v0.vector_env(2, packets([0.05] * 3, bands=2))))
    with pytest.raises(AlohaError, match="hidden state moves when some agent has a decision"):
        as_policy(lambda seen, state: (seen[:, :3], state), env, state_size=1)
    monkeypatch.setattr(probing, "replace", lambda encoder, **changes: encoder)
    with pytest.raises(AlohaError, match="who has no packet"):
        as_policy(lambda seen: np.full(len(seen), 2), env, "actions")
