"""The JAX form, and JAX actors."""

import numpy as np
import pytest
from manual import blocks
from networks import FLAT, ROOT, SESSIONS, SHARED, packets, shared

from aloha_env import AlohaWarning, NetworkPolicy, User, aloha_v0, load_policy, load_scenario, save_policy, wrappers
from aloha_env.dynamics.streams import start_counters
from aloha_env.policies import as_policy
from aloha_env.simulation import simulator

pytestmark = pytest.mark.frameworks
jax, nn = pytest.importorskip("jax"), pytest.importorskip("flax.linen")
jnp, nnx = pytest.importorskip("jax.numpy"), pytest.importorskip("flax.nnx")
make = pytest.importorskip("aloha_env.training.jax_env").make

KEY = jax.random.key(0)
AGED = packets([0.2, 0.1], objective="age").replace(
    users=[User(FLAT, 0.2), User(FLAT, None, {**SESSIONS, "on_seconds": 9, "off_seconds": 5})]
)


def rollout(env, state, actions):
    def slot(state, joint):
        seen, state, rewards, dones, infos = jax.vmap(env.step, (None, 0, 0))(
            KEY, state, dict(zip(env.agents, joint.T, strict=True))
        )
        return state, (*(jnp.stack([own[name] for name in env.agents], 1) for own in (seen, rewards, dones)), infos)

    return jax.jit(lambda state: jax.lax.scan(slot, state, actions))(state)[1]


@pytest.mark.parametrize(
    ("scenario", "settings", "networks"),
    [
        ("symmetric-5-fast", {"history": 2}, 70),
        ("bursty-20", {"user_id": True}, 3),
        (SHARED / "dqsa.toml", {}, 3),
        (shared(2, {"model": "backoff", "window": 2, "stages": 2}, objective="fair-throughput"), {}, 3),
        (AGED, {"reward": "dense"}, 3),
        ("neighbours", {"history": 3}, 1),
        ("any-load", {}, 1),
        (ROOT / "examples" / "sensing" / "hidden-five.toml", {}, 3),
        ("wifi-neighbours", {"reward": "dense"}, 1),
        (load_scenario("deadlines").replace(start_spread=10), {}, 1),
        (shared(3, feedback="sense", gap_slots=1, start_spread=8).with_users(retry_limit=1, packet_loss=0.3), {}, 3),
    ],
)
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_trajectories_are_those_of_the_batched_environment(scenario, settings, networks, backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)  # which takes a GPU's way, on the CPU
    env = make(scenario, 25, **settings)
    batch = wrappers.ready_to_learn(
        aloha_v0.vector_env(networks, scenario, max_cycles=25), **settings, adaptive_price=False
    )
    random, shape = np.random.default_rng(0), (60, networks, env.num_agents)
    actions = random.integers(batch.action_spaces[0].n, size=shape) * (random.random(shape) < 0.3)
    first, state = jax.vmap(env.start)(start_counters(4, networks).view(np.uint32).reshape(-1, 2))
    assert np.array_equal(first[env.agents[0]], batch.reset(seed=4)[0][:, 0])
    seen, rewards, dones, infos = rollout(env, state, actions)
    for slot, joint in enumerate(actions):
        own = batch.step(joint)
        assert np.array_equal(seen[slot], own[0])
        assert np.allclose(rewards[slot], own[1], atol=1e-6)
        assert np.array_equal(dones[slot], own[3])
        assert np.array_equal(infos["truncated"][slot], own[3])
        assert np.array_equal(infos["departure"][slot], own[4]["departure"])
        assert np.array_equal(infos["next_present"][slot], batch.present)


@pytest.mark.parametrize("scenario", ["noisy-10", "churn"])
def test_a_step_is_pure_however_it_is_batched(scenario):
    env, keys = make(scenario, 4), jax.random.split(KEY, 6)
    actions = {name: jnp.int32(place == 1) for place, name in enumerate(env.agents)}
    states = jax.vmap(env.reset)(keys)[1]._replace(
        step=jnp.arange(6) % 4
    )  # so that some episodes end, and others do not

    def two_steps(state):
        seen, state, *rest = env.step(KEY, env.step(KEY, state, actions)[1], actions)
        return seen, rest, env.get_world_state(state), env.get_avail_actions(state)

    together = jax.vmap(jax.vmap(two_steps))(jax.tree.map(lambda x: x.reshape(2, 3, *x.shape[1:]), states))
    for index in (5, 0, 2, 5):
        alone = two_steps(jax.tree.map(lambda x, i=index: x[i], states))
        assert jax.tree.all(jax.tree.map(lambda x, y, i=index: np.array_equal(x[divmod(i, 3)], y), together, alone))
    assert together[2].shape == (2, 3, env.world_state_size())


def test_an_agent_who_may_not_start_can_only_wait():
    env = make(shared(2, feedback="sense", packet_slots=2))
    state = env.reset(KEY)[1]
    for is_free in (False, False, True):
        state = env.step(KEY, state, {"user_0": 1, "user_1": 0})[1]
        assert [own.tolist() for own in env.get_avail_actions(state).values()] == [[True, is_free]] * 2


def test_an_episode_can_end_without_a_reset_or_in_a_given_state():
    env = make("noisy-10", 1)
    (_, state), (given, other), actions = env.reset(KEY), env.reset(jax.random.key(1)), dict.fromkeys(env.agents, 0)
    assert (env.step_env(KEY, state, actions)[1].step, env.step(KEY, state, actions)[1].step) == (1, 0)
    assert jax.tree.all(jax.tree.map(np.array_equal, env.step(KEY, state, actions, other)[1], other))
    assert env.observation_space("user_0").contains(given["user_0"])


class Recurrent(nn.Module):
    """With a scan over one step and a critic, as JaxMARL has them."""

    @nn.compact
    def __call__(self, seen, state):
        cell = nn.scan(nn.GRUCell, variable_broadcast="params", split_rngs={"params": False})(8)
        state, outputs = cell(state, nn.gelu(nn.LayerNorm()(nn.Dense(8)(seen)))[None])
        nn.Dense(1)(outputs)
        return nn.Dense(3)(outputs[0]), state


class Attentive(nn.Module):
    @nn.compact
    def __call__(self, seen, state):
        (cell, hidden), _ = nn.OptimizedLSTMCell(4)(tuple(jnp.split(state, 2, -1)), seen)
        window = nn.SelfAttention(2)(jnp.stack([cell, hidden, jnp.ones_like(cell)], 1))
        return jnp.where(seen[:, :1] > 0, -1e8 * jnp.arange(3), nn.Dense(3)(nn.elu(window.mean(1)))), jnp.hstack(
            [cell, hidden]
        )


@pytest.mark.parametrize("kind", [Recurrent, Attentive, "nnx"])
def test_an_actor_is_saved_and_runs_without_jax(kind, tmp_path, python):
    env = make(SHARED / "dqsa.toml")
    width = env.observation_space("user_0").shape[0]
    if kind == "nnx":
        policy = as_policy(
            nnx.Sequential(nnx.Linear(width, 8, rngs=nnx.Rngs(0)), nnx.relu, nnx.Linear(8, 3, rngs=nnx.Rngs(1))), env
        )
    else:
        weights = kind().init(KEY, jnp.ones((2, width)), jnp.ones((2, 8)))
        policy = as_policy(lambda *given: kind().apply(weights, *given), env, state_size=8)
    assert isinstance(policy, NetworkPolicy)
    save_policy(policy, tmp_path / "actor.npz")
    code = "import sys; sys.modules['jax'] = None; import aloha_env as a; p = a.load_policy('actor.npz');"
    printed = python("-c", code + "print(p.simulator(p.scenario, 4, 0, 1).run(300).departures.sum())")
    assert int(printed) == simulator(policy, env.scenario, 4, 0).run(300).departures.sum() > 0


class Resetting(nn.Module):
    """It clears its state as JaxMARL's recurrent learners do: by a cell's first carry, which takes a key."""

    @nn.compact
    def __call__(self, state, inputs):
        seen, ended = inputs
        blank = nn.GRUCell(8).initialize_carry(jax.random.PRNGKey(0), state.shape)
        return nn.GRUCell(8)(jnp.where(ended[:, None], blank, state), seen)


def scanned(x, state):
    cell = nn.scan(Resetting, variable_broadcast="params", split_rngs={"params": False})()
    state, outputs = cell(state, (x[None], jnp.zeros((1, len(x)), bool)))
    return outputs[0], state


def in_16_bits(x, state):
    state = jnp.tanh(nn.Dense(8, dtype=jnp.bfloat16)(jnp.hstack([x, state])))
    return 3 * state, state


BODIES = {
    "scan with a key": scanned,
    "bfloat16": in_16_bits,
    "select": lambda x, state: (jnp.select([x[:, :2] > 0, x[:, 2:4] > 0], [x[:, 4:6], -x[:, 6:8]], 0.5), state),
    "booleans": lambda x, state: (jnp.where(x[:, :4] > 0, x[:, 4:8] > 0, (x > 0).any(1)[:, None]) * 1.0, state),
    "convolution": lambda x, state: (nn.Conv(3, (3,))(x[..., None]).reshape(len(x), -1), state),
    "embedding": lambda x, state: (nn.Embed(21, 4)(x[:, :21].argmax(1)), state),
    "window": lambda x, state: (jnp.pad(state, ((0, 0), (1, 2)))[:, ::-1], jnp.roll(state, 1, 1).at[:, 0].set(x[:, 1])),
    "counter": lambda x, state: (jnp.cumsum(state, 1), (state + 1) % 5),
}


@pytest.mark.parametrize("name", BODIES)
def test_an_unusual_actor_is_saved(name, tmp_path):
    """`as_policy` itself compares the graph with the function."""

    class Actor(nn.Module):
        @nn.compact
        def __call__(self, seen, state):
            features, state = BODIES[name](seen, state)
            return nn.Dense(2)(features), state

    env = make("noisy-10")
    weights = Actor().init(KEY, jnp.ones((2, *env.observation_space("user_0").shape)), jnp.ones((2, 8)))
    save_policy(as_policy(lambda *given: Actor().apply(weights, *given), env, state_size=8), tmp_path / "actor.npz")
    assert load_policy(tmp_path / "actor.npz").state_size == 8


@pytest.mark.parametrize("scenario", ["noisy-10", "churn"])
def test_the_rollout_manager_of_jaxmarls_q_learners_takes_it(scenario):
    env = make(scenario)
    manager = pytest.importorskip("jaxmarl.wrappers.baselines").CTRolloutManager(env, 4)
    _, state = manager.batch_reset(KEY)
    seen = manager.batch_step(KEY, state, {name: manager.batch_sample(KEY, name) for name in env.agents})[0]
    assert (seen["__all__"].shape, manager.max_action_space) == ((4, env.world_state_size()), 2)


def test_an_operation_without_a_graph_gets_a_notice():
    env = make(SHARED / "dqsa.toml")
    with pytest.warns(AlohaWarning, match="not saved.*sort"):
        as_policy(lambda seen: jnp.sort(seen)[:, -3:], env)


def test_the_manuals_page_runs(python):
    first, scoring = blocks("py", [ROOT / "docs" / "learners.md"])
    networks = """
import flax.linen as nn, jax.numpy as jnp
from aloha_env import save_policy
from aloha_env.policies import as_policy
class Both(nn.Module):
    @nn.compact
    def __call__(self, seen, state=None):
        return nn.Dense(2)(seen) if state is None else (nn.Dense(2)(seen), nn.GRUCell(32)(state, seen)[0])
actor = gru = Both()
weights = gru.init(key, observations["user_0"][None], jnp.zeros((1, 32)))
"""
    assert python("-c", f"{first}{networks}{scoring}print(policy.state_size)") == "32\n"


def test_loading_the_peer_leaves_standard_output_to_the_results(python):
    assert python("-c", "from aloha_env.benchmark.speed.jax_form import scan_works; scan_works(); print(1)") == "1\n"


@pytest.mark.parametrize("name", ["noisy-10", "wifi-neighbours"])
def test_features_are_those_of_the_batched_form_from_any_earlier_state(name):
    env = make(name, 50, features=["default", "noise"])
    plain = wrappers.ready_to_learn(aloha_v0.vector_env(1, name), features=["default", "noise"])
    expected = plain.reset(seed=7)[0]
    seen, state = env.start(np.random.PCG64(7).random_raw(1).view(np.uint32))
    for slot in range(40):
        assert np.stack([seen[agent] for agent in env.agents]).tolist() == expected[0].tolist()
        assert env.observation_space("user_0").contains(seen["user_0"])
        actions = (np.arange(env.num_agents) + slot) % 7 // 6
        env.step(jax.random.key(0), state, dict(zip(env.agents, 1 - actions, strict=True)))  # a branch that is dropped
        seen, state, *_ = env.step(jax.random.key(0), state, dict(zip(env.agents, actions, strict=True)))
        expected = plain.step([actions])[0]
