"""A plain `env.step` loop in which every user follows the paper's policy."""

from aloha_env import aloha_v0
from aloha_env.policies import ReferenceAgent

env = aloha_v0.parallel_env(scenario="symmetric-5", snr_db=10, max_cycles=10_000)
observations, infos = env.reset(seed=0)
agents = {name: ReferenceAgent(env.unwrapped.scenario, user) for user, name in enumerate(env.agents)}

delivered = 0
while env.agents:
    actions = {name: agents[name].act(observations[name]) for name in env.agents}
    observations, rewards, terminations, truncations, infos = env.step(actions)
    delivered += sum(info["departure"] for info in infos.values())

print(f"Delivered {delivered} packets in {env.max_cycles} slots.")
