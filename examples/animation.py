"""Record the timeline of the shipped channel-holding policy as a GIF."""

from PIL import Image

from aloha_env import aloha_v0
from aloha_env.policies import channel_holding

env = aloha_v0.parallel_env(scenario="symmetric-5-fast", render_mode="rgb_array")
policy = channel_holding(env.scenario)
observations, _ = env.reset(seed=3)
agents = {name: policy(env.scenario, user) for user, name in enumerate(env.agents)}
for agent in agents.values():
    agent.reset(seed=0)

frames = []
for slot in range(1080):
    observations, *_ = env.step({name: agent.act(observations[name]) for name, agent in agents.items()})
    if slot >= 1000 and slot % 2 == 0:
        frames.append(Image.fromarray(env.render()).quantize(24, Image.Quantize.FASTOCTREE))
frames[0].save("timeline.gif", save_all=True, append_images=frames[1:], duration=220, loop=0, optimize=True)
print(f"Saved {len(frames)} frames in timeline.gif.")
