"""`skip_to_decisions` against the same environment played slot by slot."""

import pickle

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import packets, shared_scenarios, unslotted_scenarios

from aloha_env import AlohaError, aloha_v0, wrappers
from aloha_env.policies import as_policy

pytestmark = pytest.mark.filterwarnings("ignore:.*No policy can shorten")
COUNTED = ("attempt", "departure", "arrival", "drop", "power_spent")


def stacked(env):
    env = wrappers.ready_to_learn(env, "dense", history=2, features=True, adaptive_price=False)
    return wrappers.episode_statistics(wrappers.clock(env, 7))


def plain_step(env, actions):
    """Returns the last observations, the sums of rewards and infos, and the slots."""
    sums, slots = 0.0, 0
    while not slots or (env.agents and not (env.may_start & (env.raw_observations()[..., 0] > 0)).any()):
        seen, rewards, _, _, infos = env.step({name: 0 if slots else actions[name] for name in env.agents})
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


def test_it_makes_the_same_policy_and_refuses_a_wrapper_that_would_miss_slots():
    plain = wrappers.ready_to_learn(aloha_v0.vector_env(2, "noisy-10"))
    skipping = wrappers.skip_to_decisions(plain)
    assert len({as_policy(lambda rows: rows[:, :2] * 3.0, env).content() for env in (plain, skipping)}) == 1
    with pytest.raises(AlohaError, match="before skip_to_decisions"):
        wrappers.history(skipping, 2)
