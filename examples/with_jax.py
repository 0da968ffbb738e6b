"""A jitted PPO in JAX, from the first import to a leaderboard entry. It needs flax and optax too."""

import time

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from aloha_env import save_policy
from aloha_env.benchmark import leaderboard
from aloha_env.policies import as_policy, scale_to_budget
from aloha_env.training.jax_env import make

SCENARIO = "symmetric-5-fast"
NETWORKS = 128
HORIZON = 64
UPDATES = 100
MINIBATCHES = 20
EPOCHS = 2
DISCOUNT = 0.93
TRACE = 0.8
CLIP = 0.2
env = make(SCENARIO, max_steps=10**9)  # one episode, so that nothing needs to be done about its end


class Network(nn.Module):
    outputs: int

    @nn.compact
    def __call__(self, x):
        for _ in range(2):
            x = nn.relu(nn.Dense(32)(x))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.normal(0.01))(x)


# All users share both networks.
actor = Network(env.action_space("user_0").n)
critic = Network(1)
optimizer = optax.adam(optax.linear_schedule(3e-3, 0, UPDATES * EPOCHS * MINIBATCHES))


def stacked(by_agent):
    return jnp.stack([by_agent[name] for name in env.agents], axis=1)


def chosen(log_probabilities, actions):
    return (log_probabilities * jax.nn.one_hot(actions, actor.outputs)).sum(axis=-1)


def collect(weights, seen, state, key):
    def slot(carry, key):
        seen, state = carry
        distribution = nn.log_softmax(actor.apply(weights["actor"], seen))
        actions = (
            jax.random.uniform(key, (*distribution.shape[:2], 1)) > jnp.exp(distribution[..., :-1]).cumsum(-1)
        ).sum(-1)
        by_agent = dict(zip(env.agents, actions.T, strict=True))
        observations, state, rewards, _, _ = jax.vmap(env.step, (None, 0, 0))(key, state, by_agent)
        return (stacked(observations), state), (seen, actions, chosen(distribution, actions), stacked(rewards))

    (last, state), (seen, actions, before, rewards) = jax.lax.scan(slot, (seen, state), jax.random.split(key, HORIZON))
    values = critic.apply(weights["critic"], jnp.concatenate([seen, last[None]]))[..., 0]
    errors = rewards + DISCOUNT * values[1:] - values[:-1]
    _, advantages = jax.lax.scan(
        lambda a, error: (error + DISCOUNT * TRACE * a,) * 2, 0 * errors[0], errors, reverse=True
    )
    batch = (seen, actions, before, advantages, advantages + values[:-1])
    return last, state, [part.reshape(-1, *part.shape[3:]) for part in batch]


def loss(weights, seen, actions, before, advantages, returns):
    distribution = nn.log_softmax(actor.apply(weights["actor"], seen))
    ratio = jnp.exp(chosen(distribution, actions) - before)
    advantages = jax.nn.standardize(advantages)
    gain = jnp.minimum(ratio * advantages, ratio.clip(1 - CLIP, 1 + CLIP) * advantages).mean()
    entropy = -(jnp.exp(distribution) * distribution).sum(axis=-1).mean()
    return -gain - 0.01 * entropy + 0.5 * jnp.square(critic.apply(weights["critic"], seen)[:, 0] - returns).mean()


@jax.jit
def update(weights, moments, seen, state, key):
    def descend(carry, minibatch):
        changes, moments = optimizer.update(jax.grad(loss)(carry[0], *minibatch), carry[1])
        return (optax.apply_updates(carry[0], changes), moments), None

    seen, state, batch = collect(weights, seen, state, key)
    # A minibatch takes every 20th row, and so spans all slots and networks.
    minibatches = [part.reshape(-1, MINIBATCHES, *part.shape[1:]).swapaxes(0, 1) for part in batch]
    for _ in range(EPOCHS):
        (weights, moments), _ = jax.lax.scan(descend, (weights, moments), minibatches)
    return weights, moments, seen, state


first, second, third, *keys = jax.random.split(jax.random.key(0), 3 + UPDATES)
observations, state = jax.vmap(env.reset)(jax.random.split(first, NETWORKS))
seen = stacked(observations)
weights = {"actor": actor.init(second, seen), "critic": critic.init(third, seen)}
moments = optimizer.init(weights)
start = time.perf_counter()
for key in keys:
    weights, moments, seen, state = jax.block_until_ready(update(weights, moments, seen, state, key))
agent_steps = UPDATES * HORIZON * NETWORKS * env.num_agents
print(f"Learned {agent_steps / (time.perf_counter() - start):,.0f} agent-steps a second, compilation included.")

save_policy(scale_to_budget(as_policy(actor.bind(weights["actor"]), env)), "jax-ppo.npz")
board = leaderboard.Board("board")
leaderboard.add(board, "my JAX PPO", ["jax-ppo.npz"], mode="replace", agent_steps=agent_steps, shaped_reward=True)
row = next(row for row in leaderboard.standings(board)[SCENARIO]["rows"] if row["name"] == "my JAX PPO")
print(f"Rank {row['rank']}, with a mean queue of {row['mean_queue']['value']:.3f}.")
