"""Play a network policy for many users and runs: encode, call the actors, sample, decode."""

import itertools
import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from aloha_env.agents.actors import kernels
from aloha_env.agents.actors.encoder import GAUSSIANS, Lookup
from aloha_env.agents.actors.graphs import Graph
from aloha_env.dynamics.batches import start_batch
from aloha_env.dynamics.fields import THRESHOLD, action_fields, observation_fields
from aloha_env.dynamics.streams import derive_seed, start_counters
from aloha_env.errors import AlohaError, notice
from aloha_env.features.tracker import Tracker
from aloha_env.loops.statistics import pooling_of, traced
from aloha_env.loops.stepped import SteppedRuns
from aloha_env.objectives.totals import Totals, side_by_side
from aloha_env.support import limits
from aloha_env.support.arrays import Array, FloatArray, IntArray
from aloha_env.support.compiled import entry_point
from aloha_env.support.workers import in_a_worker, run_on_threads, thread_count

_STALE = np.iinfo(np.uint64).max
_PADDING = 4096
_KEPT_NUMBERS = 2**14
_MOST_ROWS = 1024  # in one call, so that a block stays in the processor's cache
_FEWEST_ROWS = 32  # below which a call's own cost outweighs its rows'
# In user-slots: what takes about as long as starting the workers, and what dwarfs the time for sending them a block.
_WORTH_STARTING = 4_000_000
_WORTH_SENDING = 100_000


class _ActorRows(NamedTuple):
    """An actor, the rows that it plays, and their hidden state if it has one."""

    actor: Graph | Callable[..., Any]
    first: int
    size: int
    state: list[Array]


class NetworkRunner:
    """Plays `users` of a `NetworkPolicy` in one run for each random counter.

    Its arrays have a row for each run of each user. The users are sorted by actor, so each actor's rows lie together.

    An actor without a state is not asked for a user whose action has no effect, unless `asks_all`. Nor is a graph
    asked for a row that it has answered lately. `starts` is (runs, users): when each is switched on.
    """

    def __init__(
        self, policy: Any, users: IntArray, counters: Array, asks_all: bool = False, starts: Array | None = None
    ) -> None:
        self._encoder = encoder = policy.coding
        self._output = policy.output
        self._samples = policy.output in ("logits", "probabilities")
        self._has_warned = False
        self._starts_late = starts is not None and bool(starts.any())
        order = np.argsort(policy.actor_of_user[users], kind="stable")
        users = users[order]
        runs = len(counters)
        count = len(users) * runs
        rows = np.zeros((count, len(encoder.features.sizes)), np.int32)
        rows[:, 0] = policy.role_of_user[users].repeat(runs)
        self._outputs = np.zeros((count, encoder.output_width(self._output)), np.float32)
        self._silent = np.repeat([policy.scenario.users[user].channel.num_states for user in users], runs)

        actors, actor_of_user, sizes = np.unique(policy.actor_of_user[users], return_inverse=True, return_counts=True)
        self._first_rows = (runs * (sizes.cumsum() - sizes)).astype(np.uint64)
        self._actor_rows = []
        for actor, first, size in zip(actors, self._first_rows.tolist(), (runs * sizes).tolist(), strict=True):
            state = [np.zeros((size, policy.state_size), np.float32)] if policy.state_size else []
            self._actor_rows.append(_ActorRows(policy.actors[actor], first, size, state))
        inputs = np.zeros((count, encoder.features.width), np.float32)

        self.parts = kernels.RunnerArrays(
            order=order.astype(np.uint64),
            rows=rows,
            off_for=np.zeros(count, np.int32) if starts is None else starts.T[order].ravel().copy(),
            is_on=np.zeros(count, bool),
            is_asked=np.zeros(count, bool),
            acts=np.zeros(count, bool),
            counters=counters,
            draws=np.full((count, 1 + max(len(encoder.branches), encoder.dimensions)), 0.5),
            branches=np.array(encoder.branches, np.uint64),
            running_sums=np.zeros_like(self._outputs),
            picked=np.zeros(count, np.uint64),
            encoding=_coding(encoder.features, count),
            decoding=_coding(encoder.choices, count),
            calls=kernels.Calls(
                actor_of_user.astype(np.uint64), self._first_rows.copy(), np.zeros(count, np.int64), inputs
            ),
            answers=_answers(policy, count, self._samples and not asks_all),
            limits=policy.control.limits(policy.scenario, users),
            rules=_rules_of(policy, asks_all),
        )
        self._tracking = encoder.named and Tracker(encoder.named, policy.scenario, users[:, None], counters).tracking

    def act(self, observations: IntArray, actions: FloatArray) -> None:
        """Fill (runs, users, ...) actions from (runs, users, ...) observations. Any further users are left alone."""
        kernels.encode(self.parts, self._tracking, observations)
        self._call_actors(self._keep_weights if self._samples else self._keep_outputs)
        if not self._samples:
            self._take_actions()
        kernels.decode(self.parts, actions, self._samples)

    def player(self, runs: SteppedRuns) -> Callable[[int], None]:
        """A function to `act` and step so many times. For an actor that is sampled from, all else is compiled."""
        if not self._samples:
            return partial(self._play_one_by_one, runs)
        slots_left = np.full(len(runs.actions), 0)
        arguments = (self.parts, self._tracking, runs.stage, slots_left, np.zeros(len(slots_left), bool))
        play_on = entry_point(kernels.play_until_calls, *arguments)

        def play(slots: int) -> None:
            slots_left.fill(slots)
            while slots_left.any():
                runs.check(play_on(*arguments))
                self._call_actors(self._keep_weights)

        return play

    def _play_one_by_one(self, runs: SteppedRuns, slots: int) -> None:
        for _ in range(slots):
            self.act(runs.observations, runs.actions)
            runs.step()

    def outputs(self, observations: IntArray) -> Array:
        """In place of `act`: (runs, users, width), what the actors answer in this slot."""
        kernels.encode(self.parts, self._tracking, observations)
        self._call_actors(self._keep_outputs)
        order = self.parts.order
        return self._outputs.reshape(len(order), len(observations), -1)[np.argsort(order)].swapaxes(0, 1)

    def _call_actors(self, keep: Callable[[Array, IntArray], None]) -> None:
        calls = self.parts.calls
        for (actor, first, size, state), end in zip(self._actor_rows, calls.ends.tolist(), strict=True):
            if end > first:
                rows = _padded(end - first, size) if isinstance(actor, Graph) else end - first
                output, *state[:] = _answer(actor, calls.inputs[first : first + rows], state)
                if state and self._starts_late:
                    state[0] = np.asarray(state[0]) * self.parts.is_on[first : first + size, None]
                keep(np.asarray(output, np.float32).reshape(rows, -1)[: end - first], calls.rows[first:end])
        calls.ends[:] = self._first_rows

    def _keep_outputs(self, outputs: Array, rows: IntArray) -> None:
        self._outputs[rows] = outputs

    def _keep_weights(self, outputs: Array, rows: IntArray) -> None:
        """Logits are seldom so far from 0 that each branch's largest must be taken off first."""
        place = (rows, self.parts.branches, self.parts.running_sums, self.parts.answers)
        if self._output == "probabilities":
            return self._require(kernels.add_up(outputs.copy(), *place))
        with np.errstate(all="ignore"):
            if not kernels.add_up(np.exp(outputs), *place):
                sizes = np.array(self._encoder.branches)
                tops = np.maximum.reduceat(outputs, sizes.cumsum() - sizes, axis=1)
                self._require(kernels.add_up(np.exp(outputs - tops.repeat(sizes, axis=1)), *place))

    def _require(self, are_valid: bool) -> None:
        if not are_valid:
            raise AlohaError(f"The actor's {self._output} hold NaN, or leave no action possible.")

    def _take_actions(self) -> None:
        encoder = self._encoder
        outputs = self._outputs
        parts = self.parts
        self._require(bool(np.isfinite(outputs).all()))
        if encoder.branches:
            parts.picked[:] = encoder.choice_index(outputs)
            return
        # `as_policy` refuses both faults where it meets them, but it cannot try every hidden state.
        if self._output in GAUSSIANS:
            mean, spread = np.split(outputs, 2, axis=1)
            self._doubt(spread < 0, "a negative standard deviation, whose sign is ignored")
            outputs = mean + spread * ndtri(parts.draws[:, 1:])
            outputs = outputs if self._output == "gaussian" else encoder.squashed(outputs, self._silent)
        else:
            self._doubt(encoder.outside(outputs, self._silent), "an action outside the space, which is clipped")
        choices = parts.decoding.outputs
        choices.T[:] = encoder.continuous(outputs, choices[:, THRESHOLD], self._silent)
        parts.decoding.shown.fill(_STALE)

    def _doubt(self, faulty: Array, what: str) -> None:
        if not self._has_warned and faulty.any():
            self._has_warned = True
            notice(f"The actor returned {what}. So the figures are not the actor's own: mend it, and convert it again.")


def _coding(lookup: Lookup, rows: int) -> kernels.LookupCache:
    shown = np.full((rows, len(lookup.parts)), _STALE, np.uint64)
    return kernels.LookupCache(lookup.flat, np.zeros((rows, lookup.width), np.float32), shown)


def _answers(policy: Any, rows: int, is_wanted: bool) -> kernels.Answers:
    """Empty, unless an answer follows from the row alone, and rows have keys of 64 bits."""
    encoder = policy.coding
    width = encoder.output_width(policy.output)
    read = encoder.features.flat.columns
    sizes = [size if column in read else 1 for column, size in enumerate(encoder.features.sizes)]
    *place_values, keys = itertools.accumulate(map(int, sizes), operator.mul, initial=len(policy.actors) + 1)
    is_pure = all(isinstance(actor, Graph) for actor in policy.actors) and not (policy.state_size or encoder.named)
    length = 2 ** (_KEPT_NUMBERS // width).bit_length() if is_wanted and is_pure and keys < 2**64 else 0
    counted = [value * (size > 1) for value, size in zip(place_values, sizes, strict=True)]
    return kernels.Answers(
        place_values=np.array(counted if length else [], np.uint64),
        keys=np.zeros(length, np.uint64),
        running_sums=np.zeros((length, width), np.float32),
        key_of_row=np.zeros(rows, np.uint64),
    )


def _padded(rows: int, most: int) -> int:
    """A graph is compiled for each number of rows, so there are only a few. Whole vectors also round alike."""
    step = min(_PADDING, _FEWEST_ROWS * math.ceil(most / (16 * _FEWEST_ROWS)))
    return min(step * math.ceil(rows / step), most)


def _answer(actor: Graph | Callable[..., Any], inputs: Array, state: list[Array]) -> Any:
    if isinstance(actor, Graph):
        return actor.for_rows(*inputs.shape, *(part.shape[1] for part in state))(inputs, *state)
    result = actor(inputs.copy(), *state)  # a function may write to its input
    return result if state else [result]


def _rules_of(policy: Any, asks_all: bool) -> kernels.Rules:
    encoder = policy.coding
    fields = observation_fields(policy.scenario)
    acts_while_empty = encoder.shows_empty_actions and not encoder.needs_a_packet
    return kernels.Rules(
        asks_all=asks_all or policy.state_size > 0,
        asks_the_empty=acts_while_empty or policy.scenario.system != "actual",
        senses=policy.scenario.senses,
        on_air_column=fields.column("on_air"),
        band_column=fields.column("previous_band"),
        chosen_band=action_fields(policy.scenario).column("band"),
        period=encoder.memory_sizes[0],
        skip_repeats=encoder.skip_repeats,
    )


class _Block(NamedTuple):
    runner: NetworkRunner
    runs: SteppedRuns


def _played(block: _Block, slots: int) -> _Block:
    block.runner.player(block.runs)(slots)
    return block


def _blocks_of(order: Array, agents: Array, count: int) -> list[Array]:
    """The runs in about `count` blocks with equally many agents."""
    if np.ptp(agents) == 0:
        return np.array_split(order, count)
    block_of_run = agents[order].cumsum() * count // (agents.sum() + 1)
    return np.split(order, np.flatnonzero(np.diff(block_of_run)) + 1)


def _pieces(policy: Any, users: Array, runs: Array, wanted: int) -> list[Array]:
    """A block's runs in up to `wanted` pieces."""
    count = min(wanted, len(runs), len(runs) * len(users) // len(policy.actors) // _FEWEST_ROWS)
    if count <= 1:
        return [runs]
    pieces = np.array_split(runs, count)
    actors, sizes = np.unique(policy.actor_of_user[users], return_counts=True)
    widths = [policy.coding.features.width, *[policy.state_size] * bool(policy.state_size)]
    rounds_alike = all(
        policy.actors[actor].rounds_alike([size * len(piece) for piece in pieces], widths)
        for actor, size in zip(actors, sizes.tolist(), strict=True)
    )
    return pieces if rounds_alike else [runs]


class NetworkSimulator:
    """Runs go in blocks, and an actor gets all its users of a block in one call.

    Each slot needs the GIL, so threads would gain nothing, and long stretches go to worker processes. For many cores
    a block is cut into pieces, but only where that changes no bit of the actors' outputs. A family's runs are sorted
    by their number of agents, so that a block spends little time on absent ones.
    """

    _work_so_far = 0
    """The user-slots of all simulators, since they share the workers."""

    def __init__(self, policy: Any, runs: int, seed: int, threads: int | None) -> None:
        scenario = policy.scenario
        numbers = runs * scenario.num_agents * (policy.coding.features.width + policy.state_size)
        limits.require("features and hidden states in all runs", numbers, limits.STATE_OF_ALL_RUNS, "Use fewer runs.")
        all_graphs = all(isinstance(actor, Graph) for actor in policy.actors)
        batch = start_batch(scenario, runs, seed)
        # A user's function need not be thread-safe, and the address of their traffic's code holds in this process only.
        self._threads = thread_count(threads) if all_graphs and not batch.catalogue.kinds["own_start"].any() else 1
        counters = start_counters(derive_seed("policy", seed), runs)
        agents = batch.agents_present.sum(axis=1)
        count = min(runs, 2 * math.ceil(agents.sum() / len(policy.actors) / (2 * _MOST_ROWS)))
        self._order = np.argsort(-agents, kind="stable")
        blocks = _blocks_of(self._order, agents, count)
        self._blocks = []
        for block in blocks:
            users = scenario.agents[: agents[block[0]]]
            for own in _pieces(policy, users, block, math.ceil(self._threads / len(blocks))):
                runner = NetworkRunner(policy, users, counters[own], starts=batch.agents_starts[own, : len(users)])
                stepped = SteppedRuns(scenario, batch.part(own), pooling_of(scenario, runs, own))
                self._blocks.append(_Block(runner, stepped))
        self._rows = int(agents.sum())
        self.most_cores = max(len(blocks), self._rows // len(policy.actors) // _FEWEST_ROWS) if all_graphs else 1

    def run(self, slots: int) -> Totals:
        work = self._rows * slots
        count = len(self._blocks)
        NetworkSimulator._work_so_far += work
        is_long = work >= _WORTH_SENDING and self._work_so_far >= _WORTH_STARTING
        threads = min(self._threads, count) if is_long else 1
        played = partial(in_a_worker, self._threads, _played) if threads > 1 else _played

        def play(block: int, done: int, more: int) -> None:
            self._blocks[block] = played(self._blocks[block], more)

        run_on_threads(play, count, max(self._rows // count, 100), slots, threads, cost=8)
        return side_by_side([runs.close(slots) for _, runs in self._blocks]).of_runs(np.argsort(self._order))

    def trace(self, slots: int) -> Array:
        (block,) = self._blocks
        play = block.runner.player(block.runs)
        return traced(lambda: play(1), block.runs.stage.batch, slots)[:, 0]
