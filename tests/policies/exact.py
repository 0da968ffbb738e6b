"""The best central scheduler of a small network, as a linear programme with no symmetry and no shortcuts."""

import itertools

import numpy as np
from scipy import optimize, sparse


def _optimum(scenario, states, choices, own_move, start=None):
    """Over the shares of slots in each (state, choice), where a choice is (user served, power).

    Given a `start`, the run goes back to it very rarely, which weighs the chain's closed classes rightly.
    """
    users, restart = scenario.users, 0.0 if start is None else 1e-5
    columns, queues, spending = [], [], []
    for index, state in enumerate(itertools.product(*states)):
        for served, power in [(-1, 0.0), *choices(state)]:
            following = np.full(1, 1 - restart)
            for k, user in enumerate(users):
                following = np.kron(following, own_move(user, *state[k], power * (k == served)))
            following[index] -= 1
            columns.append(np.append(following, 1))
            queues.append(sum(own[0] for own in state) / len(users))
            spending.append(power * (np.arange(len(users)) == served))
    inflow = np.zeros(len(columns[0]) - 1) if start is None else -restart * start
    scale = 1 / max(restart, 1e-3)
    balance = {"A_eq": scale * sparse.csc_array(np.transpose(columns)), "b_eq": scale * np.append(inflow, 1)}
    return optimize.linprog(queues, np.transpose(spending), [scenario.power_budget] * len(users), **balance).fun


def joint_optimum(scenario, levels=45):
    """For exponential packets, and one user or no capture. Its grid of powers leaves it a little above the optimum."""
    full, powers = scenario.buffer_size, np.geomspace(min(1, scenario.power_budget / 3), scenario.peak_power, levels)
    scale = (scenario.capture_margin or 1) * scenario.bandwidth_hz * scenario.slot_seconds / scenario.packet_bits

    def own_move(user, queue, fading, power):
        up, down = user.arrival_rate * scenario.slot_seconds, scale * np.log2(1 + power * user.channel.gains[fading])
        lengths = np.bincount([min(queue + 1, full), max(queue - 1, 0), queue], [up, down, 1 - up - down], full + 1)
        return np.kron(lengths, user.channel.transitions[fading])

    def choices(state):
        return itertools.product([k for k, (queue, _) in enumerate(state) if queue], powers)

    states = [list(np.ndindex(full + 1, user.channel.num_states)) for user in scenario.users]
    return _optimum(scenario, states, choices, own_move)


def packet_optimum(scenario):
    """For fixed packets that a received power of 1 delivers, slots of a second, and Bernoulli or bursty traffic."""
    full = scenario.buffer_size

    def phases(user):
        """The distribution of (off, on), their transitions, and the probability of an arrival in each."""
        if user.traffic.name == "bernoulli":
            return np.ones(1), np.ones((1, 1)), [user.arrival_rate]
        duty, ends = user.traffic.duty, 1 / user.traffic.burst_seconds
        starts = ends * duty / (1 - duty)
        return [1 - duty, duty], np.array([[1 - starts, starts], [ends, 1 - ends]]), [0, user.arrival_rate / duty]

    def own_move(user, queue, fading, phase, power):
        _, moves, chances = phases(user)
        left = queue - (power > 0)
        lengths = np.bincount([min(left + 1, full), left], [chances[phase], 1 - chances[phase]], full + 1)
        return np.kron(np.kron(lengths, user.channel.transitions[fading]), moves[phase])

    def choices(state):
        least = [1 / user.channel.gains[own[1]] for user, own in zip(scenario.users, state, strict=True)]
        return [(k, power) for k, power in enumerate(least) if state[k][0] and power <= scenario.peak_power]

    states, start = [], np.ones(1)
    for user in scenario.users:
        states.append(list(np.ndindex(full + 1, user.channel.num_states, len(phases(user)[0]))))
        start = np.kron(start, np.kron(np.kron(np.eye(full + 1)[0], user.channel.stationary), phases(user)[0]))
    return _optimum(scenario, states, choices, own_move, start)
