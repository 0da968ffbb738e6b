"""Under start_spread, no kind of policy can tell how long the network has run."""

import gymnasium
import numpy as np
import pytest
from networks import shared

from aloha_env import aloha_v0, baselines, load_scenario, wrappers
from aloha_env.agents.cells.layout import UNITS, Layout
from aloha_env.benchmark import agents_for, evaluate, record
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import NotApplicableError
from aloha_env.policies import as_policy, mixed
from aloha_env.simulation import simulator
from aloha_env.training import cell_policy

USERS = 4
LATE = shared(USERS, start_spread=40)


class Counting:
    """It sends in every fourth call, from the one that its index gives."""

    def __init__(self, scenario, user):
        self.calls = -user

    def act(self, observation):
        self.calls += 1
        return (0, 1.0) if self.calls % USERS == 1 else (1, 0.0)


class CountingBatches(Counting):
    act = None

    def act_batch(self, observations):
        return np.tile(Counting.act(self, None), (len(observations), 1))


def by_clock(on_features):
    env = wrappers.send_or_wait(aloha_v0.vector_env(1, LATE))
    env = wrappers.features(env, ["bias"]) if on_features else wrappers.one_hot_observations(env)
    env = wrappers.user_id(wrappers.clock(env, USERS))

    def actor(rows):
        sends = (rows[:, -2 * USERS : -USERS] * rows[:, -USERS:]).sum(axis=1)
        return np.stack([1 - sends, sends], axis=1)

    return as_policy(actor, env, output="probabilities")


def by_state():
    env = wrappers.user_id(wrappers.one_hot_observations(wrappers.send_or_wait(aloha_v0.vector_env(1, LATE))))

    def actor(rows, calls):
        sends = calls[:, 0] % USERS == rows[:, -USERS:].argmax(axis=1)
        return np.stack([~sends, sends], axis=1).astype(np.float32), calls + 1

    return as_policy(actor, env, output="probabilities", state_size=1)


def by_features():
    env = wrappers.features(wrappers.send_or_wait(aloha_v0.vector_env(1, LATE)), ["own_turn"])
    return as_policy(lambda rows: np.hstack([1 - rows, rows]), env, output="probabilities")


def cell():
    layout = Layout(("bias", "own_turn"), ("send",))
    weights = np.zeros(layout.shape)
    weights[UNITS:, -1] = -20, 40
    return cell_policy(weights.ravel(), LATE, layout)


TAKING_TURNS = {
    "Python": lambda: Counting,
    "batches": lambda: CountingBatches,
    "table": lambda: baselines.tdma(LATE, calibrate=False),
    "tabled clock": lambda: by_clock(False),
    "clock": lambda: by_clock(True),
    "recurrent": by_state,
    "features": by_features,
    "cell": cell,
    "protocol": lambda: baselines.protocol(
        lambda slot, memory, settings: slot.now % 4 == slot.clock % 4 == slot.turn_clock % 4 == slot.user
    ).tuned(LATE, calibrate=False),
    "mix": lambda: mixed({"one": CountingBatches, "other": cell()}),
}


def assert_counts_from_its_own_start(table):
    starts = table[~table["away"]].groupby("user")["slot"].min()
    own_clock = table["slot"] - starts[table["user"]].to_numpy()
    assert (starts % USERS).nunique() > 1
    assert table["attempt"].tolist() == ((own_clock >= 0) & (own_clock % USERS == table["user"])).tolist()


@pytest.mark.parametrize("kind", TAKING_TURNS)
def test_a_policy_counts_from_its_own_start(kind):
    policy = TAKING_TURNS[kind]()
    assert_counts_from_its_own_start(record(policy, LATE, slots=80))
    assert_counts_from_its_own_start(record(policy, aloha_v0.parallel_env(LATE), slots=80))
    # With even offsets, a user's turn is its own with the probability (3/4)^3. The common clock would give 1.
    runs = simulator(policy, LATE, 64, 0)
    runs.run(40)
    assert runs.run(4).departures.mean() == pytest.approx(0.75**3, abs=4 * 0.26 / 8)


@pytest.mark.parametrize("kind", ["Python", "cell"])
def test_so_do_the_agents_of_a_step_loop_and_the_others_of_a_single_user(kind):
    policy = TAKING_TURNS[kind]()
    expected = record(policy, LATE, slots=80)
    env = aloha_v0.parallel_env(LATE)
    agents = agents_for(policy, env)
    seen = env.reset(seed=derive_seed("evaluation"))[0]
    single = gymnasium.make("aloha_env/SingleUser-v0", scenario=LATE, others=policy)
    single.reset(seed=derive_seed("evaluation"))
    for _, users in expected.groupby("slot"):
        actions = {name: agent.act(seen[name]) for name, agent in agents.items()}
        seen, *_, infos = env.step(actions)
        assert [info["attempt"] for info in infos.values()] == users["attempt"].tolist()
        assert single.step(np.array(actions["user_0"], np.float32))[0].tolist() == seen["user_0"].tolist()


@pytest.mark.parametrize("skips", [False, True])
def test_so_do_the_wrappers(skips):
    env = wrappers.clock(wrappers.features(wrappers.send_or_wait(aloha_v0.vector_env(5, LATE)), ["cycle_turns"]), 64)
    env = wrappers.skip_to_decisions(env) if skips else env
    seen, slots = env.reset(seed=0)[0], np.zeros((5, 1), int)
    starts = env.batch.agents_starts
    for _ in range(20):
        own = np.maximum(slots - starts, 0)
        assert (seen[..., 1:].argmax(axis=2) == own).all()
        assert seen[..., 0] == pytest.approx(np.log2(2 + own) / 3 * (slots >= starts))
        seen, *_, infos = env.step(np.zeros((5, USERS), int))
        slots += np.reshape(infos.get("slots", 1), (-1, 1))


def test_a_protocol_that_needs_a_common_past_stands_aside():
    with pytest.raises(NotApplicableError, match="start_spread"):
        baselines.polling(LATE)


@pytest.mark.parametrize("name", ["reservation", "rounds"])
def test_hidden_users_line_up_their_turns_by_acks(name):
    family = load_scenario("hidden-nodes")
    policy = getattr(baselines, name)(family, calibrate=False)
    together, apart = (
        evaluate(policy, each, runs=32).ratio.value for each in (family, family.replace(start_spread=500))
    )
    assert apart < 1.15 * together
