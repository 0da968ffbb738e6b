"""Scenarios and policies that several test files use."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

from aloha_env import Channel, Scenario, Table, TablePolicy, User, aloha_v0
from aloha_env.accelerators.paper_tables import TableSimulator
from aloha_env.channels.channel import named_channel
from aloha_env.channels.fitting import fit_with_edges
from aloha_env.dynamics.stepping import observations_of
from aloha_env.policies.bounds.cold_start import LongestWaitFirst
from aloha_env.scenarios.scenario import OPEN_BANDWIDTH
from aloha_env.simulation import totals_up_to

ROOT = Path(__file__).parent.parent
# For tests of the dynamics and of protocols, in which saturated users may stay on the default objective.
ANY_OBJECTIVE = pytest.mark.filterwarnings("ignore:.*No policy can shorten")
SAMPLES = ROOT / "tests" / "samples"
RELEASES = ("0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0")
# The name evolved now plays a better cell there, and the released one must play as it did.
REPLACED_CELLS = {"hidden-nodes": "89528f368cb5640159887667841b82b37850a303d9d660cf2ab239ceba30a50f"}
PAPER = named_channel("paper-1")
FLAT = Channel([1.0], [[1.0]])
TWO = Channel([0.3, 2.0], [[0.7, 0.3], [0.4, 0.6]])
THREE = Channel([0.2, 1.0, 3.0], [[0.6, 0.3, 0.1], [0.25, 0.5, 0.25], [0.05, 0.35, 0.6]])
FOUR = Channel([0.1, 0.5, 1.0, 4.0], [[0.5, 0.5, 0, 0], [0.2, 0.4, 0.3, 0.1], [0, 0.3, 0.4, 0.3], [0.1, 0, 0.5, 0.4]])


def busy(channels, rates=5.0, buffer_size=3, **settings):
    """A network whose queues move every few slots."""
    users = [
        User(channel, float(rate))
        for channel, rate in zip(channels, np.broadcast_to(rates, len(channels)), strict=True)
    ]
    return Scenario(users, buffer_size, **{"slot_seconds": 0.02, "bandwidth_hz": 2000, **settings})


def random_channel(rng, states):
    weights = rng.random((states, states)) * (rng.random((states, states)) < 0.6) + np.roll(np.eye(states), 1, 1) * 0.1
    return Channel(np.cumsum(rng.random(states) + 0.05), weights / weights.sum(axis=1, keepdims=True))


@st.composite
def scenarios(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    channels = [random_channel(rng, states) for states in draw(st.lists(st.integers(1, 5), min_size=1, max_size=4))]
    rates = [draw(st.sampled_from([0.0, 3.0, 12.0])) for _ in channels]
    system, margin = draw(st.sampled_from(["actual", "dominant"])), draw(st.sampled_from([None, 0.4, 0.9]))
    return busy(channels, rates, draw(st.integers(1, 4)), system=system, capture_margin=margin)


TRAFFIC = ["bernoulli", "periodic", "saturated", {"model": "bursty", "burst_seconds": 0.1, "duty": 0.4}]


@st.composite
def any_scenarios(draw):
    """Every combination of packets, traffic and feedback."""
    base = draw(scenarios())
    models = [draw(st.sampled_from(TRAFFIC)) for _ in base.users]
    users = [
        User(u.channel, u.arrival_rate * (m != "saturated") / 2, m) for u, m in zip(base.users, models, strict=True)
    ]
    packets = draw(
        st.sampled_from(
            [{}, {"packet_model": "fixed", "bandwidth_hz": 60_000}, {"packet_model": "fixed", "bandwidth_hz": 4e5}]
        )
    )
    feedback = {
        "feedback": draw(st.sampled_from(["ternary", "ack"])),
        "feedback_error": draw(st.sampled_from([0, 0.2])),
    }
    return base.replace(users=users, **packets, **feedback)


def packets(rates, buffer_size=20, traffic="bernoulli", **settings):
    """The textbook collision channel. Rates are per slot, and a slot is one second."""
    users = [User(FLAT, rate, traffic) for rate in rates]
    return Scenario(users, buffer_size, packet_model="fixed", slot_seconds=1, **settings)


def random_policy(scenario, seed, memory=3):
    """Arbitrary deterministic tables, one for each user, that use every part of the observation."""
    rng, tables = np.random.default_rng(seed), []
    for user in scenario.users:
        states = user.channel.num_states
        shape = (6, scenario.buffer_size + 1, states, 1)
        power = rng.random(shape) * scenario.peak_power * (rng.random(shape) < 0.8)
        context = rng.integers(6, size=(memory, states, states + 1, 3))
        tables.append(
            Table(context, rng.integers(states + 1, size=shape), power, 1.0, rng.integers(memory, size=shape))
        )
    return TablePolicy(scenario, tables, np.arange(scenario.num_users), rng.integers(memory, size=scenario.num_users))


def assert_close(estimate, expected, other_error=0.0, slack=0.0):
    """Within four combined standard errors."""
    assert abs(estimate.value - expected) <= 4 * np.hypot(estimate.standard_error, other_error) + slack


def queue_sums_in_a_step_loop(policy, scenario, seed, slots):
    """Each user's observed queues, summed, when every user is an agent of its own."""
    env, queues = aloha_v0.parallel_env(scenario, max_cycles=slots), np.zeros(scenario.num_users)
    agents = {name: policy(scenario, user) for user, name in enumerate(env.possible_agents)}
    seen, _ = env.reset(seed=seed)
    while env.agents:
        queues += [each[0] for each in seen.values()]
        seen = env.step({name: agent.act(seen[name]) for name, agent in agents.items()})[0]
    return queues


SHARED = ROOT / "examples" / "shared"
SESSIONS = {"model": "sessions", "on_seconds": 0.2, "off_seconds": 0.1}
RULES = [
    {"model": "aloha", "probability": 0.3},
    {"model": "tdma", "frame": 5, "slots": [0, 3]},
    {"model": "backoff", "window": 2, "stages": 3},
]


@st.composite
def shared_scenarios(draw):
    """Every combination of bands, legacy users, traffic, feedback and objective."""
    base, bands = draw(scenarios()), draw(st.sampled_from([1, 2, 3]))
    channels, users = [user.channel for user in base.users] * 2, []
    agent = draw(st.integers(0, len(channels) - 1))
    for k, channel in enumerate(channels):
        traffic, rule = (
            draw(st.sampled_from([*TRAFFIC, SESSIONS, "fresh"])),
            draw(st.sampled_from([None, None, *RULES])),
        )
        legacy = {**rule, "band": draw(st.integers(0, bands - 1))} if rule and k != agent else None
        users.append(User(channel, None if traffic in ("saturated", SESSIONS, "fresh") else 6.0, traffic, legacy))
    return base.replace(
        users=users,
        bands=bands,
        packet_model="fixed",
        bandwidth_hz=draw(st.sampled_from([60_000, 4e5])),
        feedback=draw(st.sampled_from(["ternary", "ack"])),
        feedback_error=draw(st.sampled_from([0, 0.2])),
        objective=draw(st.sampled_from(["queue", "throughput", "fair-throughput", "age", "wait", "delay"])),
    )


@st.composite
def unslotted_scenarios(draw):
    """The same with long packets, carrier sense or both, and with users who are hidden from each other."""
    base = draw(shared_scenarios())
    feedback = draw(st.sampled_from(["sense", "sense", "ternary", "ack"]))
    length = draw(st.sampled_from([1, 2, 5] if feedback == "sense" else [2, 5]))
    base = base.replace(
        feedback=feedback, packet_slots=length, system="actual", bandwidth_hz=base.bandwidth_hz / length
    )
    if feedback != "sense":
        return base
    zones = [draw(st.sampled_from([None, "a", "b", "c"])) for _ in base.users]
    pairs = [pair for pair in itertools.combinations_with_replacement("abc", 2) if set(pair) <= set(zones)]
    users = [replace(user, zone=zone) for user, zone in zip(base.users, zones, strict=True)]
    return base.replace(users=users, hidden=[pair for pair in pairs if draw(st.booleans())])


def shared(agents, *rules, traffic="saturated", objective="throughput", **settings):
    """Agents after saturated legacy users, so that an agent's index is not its place among the agents."""
    users = [*(User(FLAT, None, "saturated", rule) for rule in rules), *[User(FLAT, None, traffic)] * agents]
    return Scenario(users, 2, packet_model="fixed", objective=objective, **settings)


@st.composite
def device_scenarios(draw):
    """Either of those, with losses, retry limits, deadlines, a gap, late starts, own packets and duty cycles."""
    base = draw(st.one_of(shared_scenarios(), unslotted_scenarios(), unslotted_scenarios()))
    users = [
        replace(
            user,
            arrival_rate=user.arrival_rate * draw(st.sampled_from([1, 4]))
            if user.traffic.name == "bernoulli"
            else user.arrival_rate,
            packet_loss=draw(st.sampled_from([0, 0.3])),
            retry_limit=None if user.traffic.name == "fresh" else draw(st.sampled_from([None, 1, 2, 3])),
            deadline_slots=draw(st.sampled_from([None, 1, 3, 8])) if user.traffic.has_rate else None,
        )
        for user in base.users
    ]
    gap_slots = draw(st.sampled_from([0, 1, 3])) * base.senses
    if draw(st.booleans()):
        own = {"packet_slots": [None, 1, 4], "packet_bits": [None, 500], "duty_cycle": [None, 0.5, 0.3]}
        users = [replace(user, **{key: draw(st.sampled_from(own[key])) for key in own}) for user in users]
        base = base.replace(bandwidth_hz=draw(st.sampled_from([4e5, OPEN_BANDWIDTH])))
    return base.replace(users=users, system="actual", gap_slots=gap_slots, start_spread=draw(st.sampled_from([0, 25])))


def fit_channel(samples, *arguments, **options):
    return fit_with_edges(np.asarray(samples, float), *arguments, **options)[0]


def scheduled_totals(scenario, runs, seed, ends):
    return totals_up_to(LongestWaitFirst(scenario, runs, seed), ends)


@st.composite
def quiet_scenarios(draw):
    """Those of the last in which quiet slots can be skipped, with longer packets and rarer arrivals."""
    base = draw(device_scenarios())
    others = {"fresh": "saturated", "sessions": {**SESSIONS, "on_seconds": 3}}
    users = [
        replace(
            user,
            channel=FLAT,
            arrival_rate=user.arrival_rate / 8,
            traffic=others.get(user.traffic.name, user.traffic),
            legacy=None if user.legacy and user.legacy.name == "tdma" else user.legacy,
            deadline_slots=None,
            packet_slots=draw(st.sampled_from([None, 2, 11])),
            duty_cycle=draw(st.sampled_from([None, 0.3, 0.05])) or (None if base.senses else 0.1),
        )
        for user in base.users
    ]
    feedback = "sense" if base.senses else "ack"
    base = base.replace(feedback_error=0, capture_margin=draw(st.sampled_from([None, 0.9])))
    return base.replace(users=users, feedback=feedback, bandwidth_hz=OPEN_BANDWIDTH)


def seen_in(simulation):
    """(runs, K, 5): what the users of a compiled simulator see now, read from its insides."""
    if not isinstance(simulation, TableSimulator):
        runs, users = simulation._batch.users.shape
        return observations_of(simulation._batch, (runs, users, 5))
    own = simulation._users
    first = simulation._start.users
    played = simulation._statistics.now > 0
    entry = own["entry"].astype(np.int64)
    tables, kinds = simulation._one_slot.args[1], simulation._kinds
    previous_state = (entry - tables.start) % kinds["states"] if played else first["previous_state"]
    threshold = tables.entries["threshold"][entry] if played else first["previous_threshold"]
    state = own["row"].astype(np.int64) - kinds["first_row"]
    return np.stack([own["queue"], previous_state, threshold, own["heard"], state], axis=-1)
