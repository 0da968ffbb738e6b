"""Throughput against offered load for pure ALOHA, slotted ALOHA and CSMA. The lines are closed forms."""

import numpy as np
from matplotlib.figure import Figure

from aloha_env import Scenario, User, baselines
from aloha_env.channels.channel import named_channel
from aloha_env.simulation import simulator

USERS = 100
LENGTH = 20  # slots in a packet, so that sensing takes a = 1/20 of one


def network(**settings):
    users = [User(named_channel("none"), traffic="saturated")] * USERS
    return Scenario(users, 1, packet_model="fixed", objective="throughput", **settings)


def throughput(scenario, load):
    """Both are in packets for each packet's time."""
    policy = baselines.p_persistent(scenario, calibrate=False, probability=load / (USERS * scenario.packet_slots))
    totals = simulator(policy, scenario, runs=2, seed=0).run(2500 * scenario.packet_slots)
    return totals.departures.sum(axis=1).mean() / 2500


def csma(load):
    starts = load / LENGTH
    return starts * np.exp(-starts) / (1 - np.exp(-starts) + 1 / LENGTH)


CASES = {
    "CSMA, a = 0.05": (network(packet_slots=LENGTH, feedback="sense"), csma, 60),
    "slotted ALOHA": (network(), lambda load: load * np.exp(-load), 6),
    "pure ALOHA": (network(packet_slots=LENGTH, feedback="ack"), lambda load: load * np.exp(-2 * load), 3),
}

figure = Figure(figsize=(6.5, 3.8), layout="constrained")
axes = figure.subplots()
for name, (scenario, closed_form, highest_load) in CASES.items():
    fine = np.geomspace(0.05, 100, 300)
    (line,) = axes.semilogx(fine, closed_form(fine), label=name)
    loads = np.geomspace(0.06, highest_load, 8)
    measured = np.array([throughput(scenario, load) for load in loads])
    axes.semilogx(loads, measured, "o", color=line.get_color())
    print(f"{name}: at most {np.abs(measured - closed_form(loads)).max():.3f} from the closed form")
axes.set(
    xlabel="offered load G (attempts in a packet's time)", ylabel="throughput S (share of the time)", ylim=(0, 0.8)
)
axes.legend(frameon=False)
figure.savefig("textbook_curves.png", dpi=130)
