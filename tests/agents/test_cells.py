"""Cells: against a plain version, as agents, and in files."""

import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import (
    FOUR,
    REPLACED_CELLS,
    THREE,
    TWO,
    any_scenarios,
    busy,
    packets,
    queue_sums_in_a_step_loop,
    shared,
    shared_scenarios,
    unslotted_scenarios,
)
from plain import MASK, mixed, outcome_of

from aloha_env import AlohaError, aloha_v0, load_policy, load_scenario, save_policy
from aloha_env.agents.cells.arithmetic import advance
from aloha_env.agents.cells.layout import UNITS
from aloha_env.agents.policy_files import policy_from_bytes
from aloha_env.benchmark import agents_for, evaluate
from aloha_env.benchmark.leaderboard.board import shipped_files
from aloha_env.dynamics.streams import INCREMENT, derive_seed, start_counters
from aloha_env.errors import NotApplicableError
from aloha_env.features.selection import FRAME_INPUTS, INPUTS, NEED_A_KNOWN_NETWORK
from aloha_env.policies import evolved, scale_to_budget
from aloha_env.simulation import simulator
from aloha_env.support.compiled import generated_kernel
from aloha_env.support.files import pack, unpack
from aloha_env.training import cell_layout, cell_policy


def random_cell(scenario, seed, spread=0.5, frame=0):
    """With every input that the scenario and the frame allow."""
    allowed = [name for name in INPUTS if scenario.is_known or name not in NEED_A_KNOWN_NETWORK]
    layout = cell_layout(scenario, [name for name in allowed if frame or name not in FRAME_INPUTS], frame)
    return cell_policy(spread * np.random.default_rng(seed).normal(size=layout.size), scenario, layout)


def with_weights(scenario, **rows):
    """A cell whose decision to send has only these weights."""
    layout = cell_layout(scenario)
    weights = np.zeros(layout.shape)
    for name, weight in rows.items():
        weights[UNITS + layout.inputs.index(name), 2 * UNITS] = weight
    return cell_policy(weights.ravel(), scenario)


def squash(x):
    x = np.clip(x, -3, 3)
    return x * (27 + x**2) / (27 + 9 * x**2)


def chance(x):
    return (1 + squash(x / 2)) / 2


def halves(bits):
    return (bits >> 32) / 2**32, (bits & 0xFFFFFFFF) / 2**32


class PlainCell:
    """One user, from the manual's description, in double precision. It gets only its observation and random bits."""

    def __init__(self, policy, user):
        self.scenario = scenario = policy.scenario
        self.layout = policy.layout
        self.weights = policy.weights.reshape(policy.layout.shape).astype(float)
        self.user = scenario.users[user]
        self.agents = [scenario.users[k] for k in scenario.agents]
        self.turn, self.band = divmod(list(scenario.agents).index(user), scenario.bands)
        self.units = np.zeros(6)
        self.now = 0
        self.waited = 0
        self.polls = -1
        self.log = []
        self.clock = -1
        self.turns = []  # the outcome of each, by name

    def recalled(self, outcome, queue):
        scenario, frame, turns = self.scenario, self.layout.frame, self.turns
        senses = scenario.feedback == "sense"
        length = 1 if senses and not scenario.hidden else scenario.packet_slots + senses
        if outcome != "idle":
            turns[-1] = outcome
        begun = 1 if length == 1 else self.clock // length + 1 - len(turns)
        turns += ["idle" if queue else "no_packet"] * begun
        earlier = ["idle"] * 2 * frame + turns[:-1]
        last_frame = earlier[-frame:]
        ahead = [turn for turn in range(1, frame) if last_frame[turn] == "succeeded"]
        lags = {"half_a_frame_ago": frame // 2, "a_frame_ago": frame, "two_frames_ago": 2 * frame}
        return {
            **{
                f"{name}_{when}": earlier[-lag] == name
                for name in ("ack", "collision", "succeeded", "failed", "no_packet")
                for when, lag in lags.items()
            },
            "mid_turn": self.clock % length != 0,
            "holds_none": "succeeded" not in last_frame,
            "held": math.log2(1 + last_frame.count("succeeded")) / 2,
            "acks": math.log2(1 + last_frame.count("ack")) / 2 - 1,
            "until_held": math.log2(1 + min(ahead, default=frame)) / 2 - 1,
        }

    def against_the_mean(self, figure):
        mean = np.mean([figure(agent) for agent in self.agents])
        return math.log(max(figure(self.user) / mean, 0.01)) if mean else 0.0

    def inputs(self, observation, noise):
        queue, state = observation[0], observation[4]
        sent, heard = outcome_of(self.log)
        self.log = []
        if queue == 0 or (sent and heard == 1):
            self.waited = 0
        self.polls += heard != 1
        shares = self.user.channel.stationary
        turns = math.ceil(len(self.agents) / self.scenario.bands)
        known = {
            "bias": 1,
            "heard_idle": not sent and heard == 0,
            "heard_ack": not sent and heard == 1,
            "heard_collision": not sent and heard == 2,
            "succeeded": sent and heard == 1,
            "failed": sent and heard != 1,
            "has_packet": queue > 0,
            "queue": min(queue, 63) / (min(queue, 63) + 3),
            "waited": math.log2(1 + min(self.waited, 255)) / 4,
            "noise": 2 * noise - 1,
            "channel": shares[:state].sum() - shares[state + 1 :].sum(),
            "own_turn": self.now % turns == self.turn,
            "until_turn": (self.turn - self.now) % turns / turns,
            "own_poll": self.polls % turns == self.turn,
            "until_poll": (self.turn - self.polls) % turns / turns,
            "load": self.against_the_mean(lambda user: user.arrival_rate),
            "strength": self.against_the_mean(lambda user: user.channel.stationary @ user.channel.gains),
        }
        if self.layout.frame:
            own = "succeeded" if heard == 1 else "failed"
            known |= self.recalled(own if sent else ("idle", "ack", "collision")[heard], queue)
        self.waited += queue > 0
        return [float(known[name]) for name in self.layout.inputs]

    def act(self, observation, bits):
        scenario = self.scenario
        self.clock += 1
        self.log.append((observation[1] >= observation[2], observation[3]))
        if (scenario.packet_slots > 1 and observation[-1]) or (scenario.feedback == "sense" and observation[3]):
            return [self.user.channel.num_states, 0, 0][: 2 + (scenario.bands > 1)]
        send_draw, noise = halves(bits)
        if self.now == 0 and not scenario.is_known:
            self.band = int(halves(mixed(bits ^ MASK))[1] * scenario.bands)
        inputs = self.inputs(observation, noise)
        self.now += 1
        sums = np.concatenate([self.units, inputs]) @ self.weights
        self.units += chance(sums[:6]) * (squash(sums[6:12]) - self.units)
        outputs = dict(
            zip(self.layout.outputs, (np.concatenate([self.units, inputs]) @ self.weights)[12:], strict=True)
        )

        state = observation[4]
        if "level" in outputs:
            level = len(self.agents) * scenario.power_budget * math.exp(outputs["level"] / 4)
            power = min(max(level - 1 / self.user.channel.gains[state], 0), scenario.peak_power)
        else:
            power = scenario.delivering_power(self.user)[state]
        sends = observation[0] > 0 and send_draw < chance(outputs["send"]) and power > 0
        action = [0, power] if sends else [self.user.channel.num_states, 0]
        if "hop" not in outputs:
            return action
        hop_draw, band_draw = halves(mixed(bits))
        if hop_draw < chance(outputs["hop"]):
            self.band = int(band_draw * scenario.bands)
        return [*action, self.band]


def assert_plays_like_the_plain_version(policy, scenario, seed, slots=150):
    env = aloha_v0.vector_env(1, scenario, max_cycles=slots + 1)
    agents = {int(user): PlainCell(policy, user) for user in scenario.agents}
    counter = int(start_counters(derive_seed("policy", seed), 1)[0])
    seen = env.reset(seed=seed)[0][0]
    queues = np.zeros(len(agents))
    energy = np.zeros(len(agents))
    departures = np.zeros(len(agents))
    for _ in range(slots):
        bits = {user: mixed((counter + user * int(INCREMENT)) & MASK) for user in agents}
        counter += scenario.num_users * int(INCREMENT)
        actions = [agent.act(own, bits[user]) for (user, agent), own in zip(agents.items(), seen.tolist(), strict=True)]
        queues += seen[:, 0]
        (seen,), _, _, _, infos = env.step([actions])
        energy += infos["power_spent"][0]
        departures += infos["departure"][0]
    totals = simulator(policy, scenario, 1, seed).run(slots)
    present = env.present[0]
    assert totals.departures[0, scenario.agents].tolist() == departures.tolist()
    assert totals.queue[0, scenario.agents][present].tolist() == queues[present].tolist()
    assert totals.energy[0, scenario.agents] == pytest.approx(energy, rel=1e-4)
    return departures.sum()


@pytest.mark.filterwarnings("ignore:No policy can shorten the queues")
@settings(max_examples=36)
@given(
    any_scenarios() | shared_scenarios() | unslotted_scenarios(),
    st.integers(0, 1000),
    st.sampled_from([0, 0, 2, 5, 62]),
)
def test_the_compiled_cell_plays_like_a_plain_one(scenario, seed, frame):
    assert_plays_like_the_plain_version(random_cell(scenario, seed, frame=frame), scenario, seed)


@pytest.mark.parametrize("name", ["four-bands", "neighbours", "churn", "unequal-10", "fading-8"])
def test_and_so_it_does_on_built_in_tasks(name):
    task = load_scenario(name)
    assert sum(assert_plays_like_the_plain_version(random_cell(task, seed), task, seed) for seed in range(4)) > 0


@pytest.mark.parametrize("name", ["come-and-go", "unslotted", "hidden-nodes", "wifi-neighbours"])
def test_the_shipped_cells_with_frames_play_like_plain_ones(name):
    """Unlike random cells, they deliver often enough to fill their frames. The plain version counts no cycles."""
    cell = load_policy(shipped_files()[f"{REPLACED_CELLS[name]}.npz"]) if name in REPLACED_CELLS else evolved(name)
    assert assert_plays_like_the_plain_version(cell, load_scenario(name), 0, slots=500) > 20


def test_the_vector_instructions_agree_with_the_numpy_form():
    rng = np.random.default_rng(0)
    compiled = generated_kernel(lambda table, units, rows, noise: advance(table, units, rows, noise), key="")
    table = rng.normal(size=(40, 16)).astype(np.float32)
    units = rng.uniform(-1, 1, UNITS).astype(np.float32)
    for _ in range(20):
        inputs = (tuple(rng.integers(UNITS + 1, 40, 3).tolist()), rng.uniform(-1, 1))
        other = units.copy()
        assert compiled(table, units, *inputs) == pytest.approx(advance(table, other, *inputs), abs=1e-4)
        assert units == pytest.approx(other, abs=1e-5)


def test_a_cell_that_sends_when_polled_never_collides_and_carries_what_turns_could_not():
    scenario = packets([0.05, 0.5, 0.05])
    totals = simulator(with_weights(scenario, bias=-7, own_poll=14), scenario, 1, 0).run(5000)
    assert totals.energy[0] == pytest.approx(totals.departures[0])
    assert totals.departures[0, 1] > 0.45 * 5000


def test_a_cell_that_sends_in_its_turn_is_tdma_in_both_loops():
    scenario = packets([0.1, 0.2, 0.15])
    in_turn = with_weights(scenario, bias=-7, own_turn=14)
    expected = evaluate("tdma", scenario, runs=2, warmup=10_000, slots=2000).mean_queue.value
    assert evaluate(in_turn, runs=2, warmup=10_000, slots=2000).mean_queue.value == expected
    compiled = simulator(in_turn, scenario, 1, 3).run(300).queue[0]
    assert queue_sums_in_a_step_loop(in_turn, scenario, 3, 300).tolist() == compiled.tolist()


@pytest.mark.parametrize("settings", [{}, {"feedback": "sense", "packet_slots": 3}, {"packet_slots": 3}])
def test_a_cell_that_repeats_its_successes_is_reservation_aloha_in_both_loops(settings):
    scenario = shared(4, objective="wait", **settings)
    aligned = {"mid_turn": -30} if scenario.common_turn > 1 else {}
    keeps = with_weights(scenario, bias=-7, holds_none=5, succeeded_a_frame_ago=14, ack_a_frame_ago=-7, **aligned)
    assert keeps.layout.frame == 4
    settled = evaluate(keeps, runs=4, warmup=20_000, slots=2400)
    assert settled.mean_wait_slots.value == pytest.approx((4 * scenario.turn_slots + 1) / 2)
    env = aloha_v0.parallel_env(scenario, max_cycles=3000)
    observations, _ = env.reset(seed=0)
    agents = agents_for(keeps, env)
    departures = []
    while env.agents:
        observations, _, _, _, infos = env.step({name: agents[name].act(observations[name]) for name in env.agents})
        departures.append(sum(info["departure"] for info in infos.values()))
    assert sum(departures[-120:]) == 120 / scenario.turn_slots


def test_a_frame_brings_its_inputs_and_follows_the_objective_and_the_crowd():
    assert [cell_layout(name).frame for name in ("churn", "come-and-go", "freshness")] == [0, 16, 50]
    assert cell_layout("come-and-go", ["bias", "failed"]).frame == 0
    assert cell_layout("come-and-go", ["bias", "held"]).inputs == ("bias", "held")
    recalling = cell_layout("strangers", ["bias"], frame=8).inputs
    assert "succeeded_a_frame_ago" in recalling
    assert "ack_a_frame_ago" not in recalling  # it hears only its own fate


def test_an_agent_of_a_family_is_made_from_its_outline_and_its_seed_fixes_its_actions():
    family = load_scenario("four-bands")
    agent = random_cell(family, 0)(*family.told(3))

    def actions(seed):
        agent.reset(seed)
        return [agent.act([1, 0, 1, 0, 0, 0]).tolist() for _ in range(40)]

    assert actions(1) == actions(1) != actions(2)
    assert {band for _, _, band in actions(1)} == {0, 1, 2, 3}


@pytest.mark.parametrize(
    "scenario", [busy([TWO, THREE, THREE]), busy([FOUR] * 2, 20, snr_db=-8, packet_model="fixed", bandwidth_hz=50_000)]
)
def test_scaling_brings_a_cell_onto_the_budget_and_its_file_keeps_that(scenario, tmp_path):
    scaled = scale_to_budget(with_weights(scenario, bias=-1), effort=0.02)
    save_policy(scaled, tmp_path / "cell.npz")
    totals = simulator(load_policy(tmp_path / "cell.npz"), scenario, 8, 0).run(50_000)
    assert totals.energy.mean(axis=0) / 50_000 == pytest.approx(scenario.power_budget, rel=0.03)
    assert totals.energy.tolist() == simulator(scaled, scenario, 8, 0).run(50_000).energy.tolist()


def test_a_cell_runs_with_other_users_but_not_without_what_it_needs():
    in_turn = with_weights(packets([0.1] * 3), bias=-7, own_turn=14)
    crowd = packets([1.0] * 4)  # it goes on counting rounds of three, as its C would, so two share the last turn
    assert simulator(in_turn.fitted(crowd), crowd, 1, 0).run(301).departures.tolist() == [[100, 100, 0, 0]]
    with pytest.raises(NotApplicableError, match="the input own_turn"):
        in_turn.fitted(load_scenario("strangers"))
    with pytest.raises(NotApplicableError, match="the output hop"):
        in_turn.fitted(crowd.replace(bands=2))


@pytest.mark.parametrize(
    ("cell", "arrays", "cause"),
    [
        ({"inputs": ["bias", "neighbours_queue"]}, {}, "neighbours_queue"),
        ({"inputs": ["bias", "held"]}, {}, "needs a frame"),
        ({"frame": 63}, {}, "frame"),
        ({"frame": 2.5}, {}, "frame"),
        ({"inputs": ["bias", "bias"]}, {}, "once"),
        ({"inputs": ["bias"]}, {}, r"shape \(7, 13\)"),
        ({}, {"weights": np.full((23, 13), np.nan)}, "diverged"),
        ({}, {"power_scale": np.ones(5)}, "power scale"),
    ],
)
def test_a_damaged_file_is_refused(cell, arrays, cause):
    header, stored = unpack(random_cell(packets([0.1] * 3), 0).content(), "policy", "")
    header["cell"] |= cell
    with pytest.raises(AlohaError, match=cause):
        policy_from_bytes(pack("policy", header, stored | arrays))
