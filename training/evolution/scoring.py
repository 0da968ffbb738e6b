"""Score many candidates on the same networks, with the same luck."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.accelerators import quiet_slots
from aloha_env.agents.cells.decisions import Setup, decide_in_loop, new_states, setup_of, tables_of
from aloha_env.agents.cells.layout import Layout, layout_for
from aloha_env.agents.cells.policy import checked_weights
from aloha_env.agents.power_control import PowerControl
from aloha_env.dynamics.batches import networks_of, start_batch
from aloha_env.dynamics.records import open_records
from aloha_env.dynamics.state import Batch
from aloha_env.dynamics.streams import derive_seed, start_counters
from aloha_env.errors import whole_number
from aloha_env.loops.closed_loop import deciding
from aloha_env.loops.statistics import Pooling, Statistics
from aloha_env.objectives.totals import ARRIVALS, Totals
from aloha_env.policies.budget.calibration import PowerPenalty
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_task
from aloha_env.support.arrays import Array, FloatArray, padded_copy
from aloha_env.support.compiled import Binder
from aloha_env.support.workers import thread_count

_CALLS_FOR_A_CORE = 2  # so that all cores end at about the same time
_MOST_SLOTS = 10**9  # so that no sum of waits overflows
_USERS_IN_A_CALL = 10_000  # about, to limit the memory


class Scores(NamedTuple):
    losses: FloatArray
    """For each candidate: the logarithm of its figure, signed so that less is better, plus a charge for its power."""
    agent_steps: int
    """Of all candidates together."""


class Runs(NamedTuple):
    """What each candidate plays. The fields are those of `score_weights`."""

    scenario: Scenario
    seed: int
    networks: int
    warmup: int
    slots: int
    full_queues: bool = False

    @property
    def stream(self) -> int:
        return derive_seed("candidates", self.seed)

    def agent_steps(self) -> int:
        networks = networks_of(self.scenario, self.networks, self.stream)
        return sum(network.num_agents for network in networks) * (self.warmup + self.slots)

    @property
    def most_agent_steps(self) -> int:
        """Whatever a family draws."""
        return self.networks * self.scenario.num_agents * (self.warmup + self.slots)


def cell_layout(
    scenario: ScenarioLike,
    inputs: Sequence[str] | None = None,
    frame: int | None = None,
    whole_turns: bool | None = None,
) -> Layout:
    """What a cell for this scenario sees and decides. It has the `size` of a candidate, and `first_weights()`."""
    return layout_for(load_task(scenario), inputs, frame, whole_turns)


def score_weights(
    weights: ArrayLike,
    scenario: ScenarioLike,
    seed: int,
    *,
    networks: int = 8,
    slots: int = 4000,
    warmup: int = 0,
    full_queues: bool = False,
    layout: Layout | None = None,
    threads: int | None = None,
) -> Scores:
    """Play each row of `weights` as a cell, in the same `networks` runs of `warmup` and then `slots` slots.

    Each `seed` gives other runs, and none gives those of `evaluate`. Runs start from empty queues, or from
    `full_queues`. The scores do not depend on `threads`.
    """
    task = load_task(scenario)
    layout = layout or layout_for(task)
    layout.check(task)
    task.check_objective()
    lengths = (whole_number("warmup", warmup, 0, _MOST_SLOTS), whole_number("slots", slots, 1, _MOST_SLOTS))
    runs = Runs(task, seed, whole_number("networks", networks, 1), *lengths, full_queues)
    return scores_on(runs, weights, layout, threads)


def scores_on(runs: Runs, weights: ArrayLike, layout: Layout, threads: int | None = None) -> Scores:
    task = runs.scenario
    networks = runs.networks
    candidates = checked_weights(weights, layout, dimensions=2)
    start = start_batch(task, networks, runs.stream).with_access(layout.access(task))
    first_states = new_states(task, layout, networks)
    first_counters = start_counters(derive_seed("policy", runs.stream), networks)
    if runs.full_queues:
        _fill_queues(start)
    setup, binder = _prepared(task, layout)
    play = quiet_slots.loop_for(task, networks, runs.stream)

    def losses_of(some: Array) -> list[float]:
        """One call plays them all. Python holds the GIL, so a call for each would keep other threads waiting."""
        candidate_of_run, copies = np.divmod(np.arange(len(some) * networks), networks)
        batch = start.part(copies, padded_copy)
        states = padded_copy(first_states[copies])
        states["cell"] = candidate_of_run[:, None]
        counters = first_counters[copies]
        own_setup = setup._replace(tables=tables_of(task, layout, some))
        decide = deciding(binder, own_setup, states, counters, batch)
        statistics = Statistics(batch, Pooling(len(some), candidate_of_run), task.own_objective is not None)
        for slots in filter(None, (runs.warmup, runs.slots)):
            play(decide, batch, statistics.of_all_runs, candidate_of_run, slots)
            totals = statistics.close(slots)
        return [task.loss(own) + _power_charge(task, own) for own in totals.split(len(some))]

    cores = thread_count(threads)
    calls = max(_CALLS_FOR_A_CORE * cores, len(candidates) * start.users.size // _USERS_IN_A_CALL)
    shares = [share for share in np.array_split(candidates, calls) if len(share)]
    with ThreadPoolExecutor(cores) as pool:
        losses = np.array([loss for some in pool.map(losses_of, shares) for loss in some])
    return Scores(losses, len(candidates) * runs.agent_steps())


@lru_cache(maxsize=8)
def _prepared(task: Scenario, layout: Layout) -> tuple[Setup, Binder]:
    """Working these out takes as long as a short generation, so they are kept."""
    setup = setup_of(task, layout, layout.first_weights()[None], PowerControl(np.ones(task.num_users)))
    return setup, Binder(decide_in_loop)


def _fill_queues(batch: Batch) -> None:
    has_arrivals = batch.catalogue.kinds["supply"][batch.users["kind"]] == ARRIVALS
    is_there = batch.users["present"] & (batch.users["off_for"] == 0)
    batch.users["queue"][has_arrivals & is_there & batch.users["is_agent"]] = batch.parameters.buffer_size
    open_records(batch)


def _power_charge(scenario: Scenario, totals: Totals) -> float:
    """About what scaling the policy onto the budget will cost or gain."""
    if not scenario.budget_can_bind:
        return 0.0
    charge = 0.0
    for index, kind in enumerate(scenario.kinds):
        own = (scenario.kind_of_user == index) & totals.present
        if kind.legacy or not kind.has_traffic or not own.any():
            continue
        excess = np.log(max(totals.energy[own].mean() / totals.slots / scenario.power_budget, 1e-3))
        if scenario.has_fixed_packets:  # unspent power buys nothing, and too much costs whole attempts
            excess = 4 * max(excess, 0.0)
        charge += PowerPenalty(0.6, pull=0.3).of(excess) * own.sum()
    return float(charge / totals.present[:, scenario.agents].sum())
