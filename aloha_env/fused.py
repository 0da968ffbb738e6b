"""The fused simulator: table policies and the slot rule in one compiled loop."""

import numpy as np

from aloha_env import slot
from aloha_env.arrays import FEEDBACK, PREVIOUS_STATE, PREVIOUS_THRESHOLD, QUEUE, STATE, Array, IntArray
from aloha_env.automaton import compile_policy
from aloha_env.compiled import inlined, kernel
from aloha_env.model import (
    ARRIVAL_LIMIT,
    BUFFER_SIZE,
    CAPTURE_MARGIN,
    FIRST_ROW,
    NUM_STATES,
    SERVICE_SCALE,
    compile_scenario,
)
from aloha_env.networks import start_networks
from aloha_env.scenario import Scenario
from aloha_env.streams import INCREMENT, derive_seed, high_half, low_half, scramble, start_counters
from aloha_env.tables import TablePolicy
from aloha_env.totals import Totals, run_on_threads, thread_count

_USER = np.dtype(
    [
        ("context", np.uint64),
        ("offset", np.uint64),  # Q·J minus the channel's first row, modulo 2^64
        ("row", np.uint64),  # the channel's first row plus H
        ("entry", np.uint64),
        ("stride", np.uint64),
        ("energy", np.float64),
        ("queue", np.int64),
        ("queue_sum", np.int64),
        ("arrivals", np.int64),
        ("drops", np.int64),
        ("departures", np.int64),
    ],
    align=True,
)
_SUMS = ("queue_sum", "energy", "arrivals", "drops", "departures")
_DRAWS_PER_BLOCK = 512


class FusedSimulator:
    """Independent runs of a table policy. Run i follows network i of `vector_env` with the same seed."""

    def __init__(
        self, policy: TablePolicy, scenario: Scenario, runs: int, seed: int, threads: int | None = None
    ) -> None:
        self._threads = thread_count(threads)
        self._model = compile_scenario(scenario)
        self._automaton = compile_policy(policy, scenario)
        self._first_state, counters = start_networks(scenario, runs, seed)
        self._counters = np.stack([counters, start_counters(derive_seed("policy", seed), runs)], axis=1)
        self._played = False
        self._users = np.zeros((runs, scenario.num_users), _USER)
        self._users["offset"] = (-self._model.users[:, FIRST_ROW]).astype(np.uint64)
        self._users["row"] = self._model.users[:, FIRST_ROW] + self._first_state[..., STATE]
        self._users["stride"] = self._automaton.stride
        for user, states in enumerate(self._model.users[:, NUM_STATES]):
            context = policy.tables[policy.table_of_user[user]].context[policy.initial_memory[user]]
            past = self._first_state[:, user, PREVIOUS_STATE : FEEDBACK + 1].T
            rows = np.broadcast_to(context, (states, states + 1, 3))[tuple(past)]
            self._users["context"][:, user] = self._automaton.start[user] + rows * (scenario.buffer_size + 1) * states

    def run(self, slots: int) -> Totals:
        """Play `slots` more slots of every run, and return their totals."""
        for name in _SUMS:
            self._users[name] = 0
        runs, users = self._users.shape

        def play(run: int, count: int) -> None:
            # A private copy keeps two threads off one cache line.
            own = np.zeros(users + 4, _USER)[2:-2]
            own[:] = self._users[run]
            draws = np.empty((2, max(_DRAWS_PER_BLOCK, users)), np.uint64)
            automaton = self._automaton
            _play(own, self._counters[run], count, draws, automaton.entries, automaton.is_random, *self._model)
            self._users[run] = own

        run_on_threads(play, runs, users, slots, self._threads)
        self._played |= slots > 0
        return Totals(slots, *(self._users[name].copy() for name in _SUMS))

    def raw_observations(self) -> IntArray:
        """(runs, K, 5): what the users see now."""
        state = self._first_state.copy()
        if self._played:
            entry = self._users["entry"].astype(np.int64)
            attempt_counts = self._automaton.entries["attempt"][entry].sum(axis=1)
            state[..., QUEUE] = self._users["queue"]
            state[..., PREVIOUS_STATE] = (entry - self._automaton.start) % self._model.users[:, NUM_STATES]
            state[..., PREVIOUS_THRESHOLD] = self._automaton.thresholds[entry]
            state[..., FEEDBACK] = [[slot.feedback(int(count))] for count in attempt_counts]
            state[..., STATE] = self._users["row"].astype(np.int64) - self._model.users[:, FIRST_ROW]
        return state


@inlined
def _fill(draws: Array, count: int, counters: Array, stream: int) -> None:
    """Draw a block in a loop of its own, which the compiler vectorises."""
    counter = counters[stream]
    for index in range(count):
        counter += INCREMENT
        draws[stream, index] = scramble(counter)
    counters[stream] = counter


@inlined
def _move_queue(
    own: Array,
    k: int,
    draw: np.uint64,
    heard: int,
    slots_left: int,
    all_received: float,
    entries: Array,
    users: Array,
    constants: Array,
    gains: Array,
) -> None:
    """The rare part of a slot: this user's traffic draw may be an arrival or a departure."""
    user, entry = own[k], entries[own[k].entry]
    received = entry.power_spent * gains[user.row]
    decoded = entry.attempt != 0 and slot.is_decoded(heard, received, all_received, constants[CAPTURE_MARGIN])
    service = slot.service(user.queue, received, constants[SERVICE_SCALE]) if decoded else 0.0
    queue, arrival, drop, departure = slot.queue_event(
        user.queue, np.int64(constants[BUFFER_SIZE]), draw, np.uint64(users[k, ARRIVAL_LIMIT]), service
    )
    user.queue_sum += (queue - user.queue) * slots_left
    user.queue = queue
    user.offset = np.uint64(queue * users[k, NUM_STATES] - users[k, FIRST_ROW])
    user.arrivals += arrival
    user.drops += drop
    user.departures += departure


@kernel
def _play(
    own: Array,
    counters: Array,
    slots: int,
    draws: Array,
    entries: Array,
    is_random: bool,
    users: Array,
    constants: Array,
    gains: Array,
    guide: Array,
    cumulative: Array,
) -> None:
    count = np.uint64(len(own))
    for k in range(count):
        own[k].queue_sum += own[k].queue * slots  # `_move_queue` corrects this when the queue moves
    slots_left = slots
    while slots_left > 0:
        block = min(slots_left, draws.shape[1] // len(own))
        _fill(draws, block * len(own), counters, 0)
        if is_random:
            _fill(draws, block * len(own), counters, 1)
        first_draw = np.uint64(0)
        for _ in range(block):
            slots_left -= 1
            attempt_count, may_move = np.uint64(0), False
            for k in range(count):
                user = own[k]
                index = user.context + user.offset + user.row
                if is_random:
                    while high_half(draws[1, first_draw + k]) > entries[index].last_draw:
                        index += user.stride
                user.entry = index
                user.energy += entries[index].power_spent
                attempt_count += entries[index].attempt
                may_move |= low_half(draws[0, first_draw + k]) <= entries[index].event_limit
            heard = slot.feedback(np.int64(attempt_count))
            if may_move:
                all_received = 0.0
                for k in range(count):
                    all_received += entries[own[k].entry].power_spent * gains[own[k].row]
                for k in range(count):
                    draw = low_half(draws[0, first_draw + k])
                    if draw <= entries[own[k].entry].event_limit:
                        _move_queue(own, k, draw, heard, slots_left, all_received, entries, users, constants, gains)
            for k in range(count):
                user = own[k]
                user.context = entries[user.entry].next_context[np.uint64(heard)]
                user.row = slot.next_state(user.row, high_half(draws[0, first_draw + k]), guide, cumulative)
            first_draw += count
