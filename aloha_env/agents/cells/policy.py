"""A cell as a policy: for the compiled loop, for a file, and for a step loop."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.accelerators import quiet_slots
from aloha_env.agents.cells.decisions import Setup, decide, decide_in_loop, new_states, setup_of
from aloha_env.agents.cells.layout import Layout, layout_for
from aloha_env.agents.compiled_agent import CompiledAgent
from aloha_env.agents.interface import SavedPolicy, checked_agent, donors, labels, require_same_users
from aloha_env.agents.power_control import PowerControl
from aloha_env.errors import AlohaError
from aloha_env.features.counts import CYCLES, FRAMES
from aloha_env.loops.closed_loop import ClosedLoop
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, format_version_of, load_task
from aloha_env.scenarios.turns import moved_rule
from aloha_env.support.arrays import Array, IntArray, frozen

_LARGEST_WEIGHT = 1e6


@dataclass(frozen=True, eq=False)
class CellPolicy(SavedPolicy):
    """One small recurrent cell that all users share. `aloha-env train --algorithm evolve` and `cell_policy` make it."""

    scenario: Scenario
    layout: Layout
    weights: Array
    control: PowerControl
    metadata: Mapping[str, Any] = field(default_factory=dict)
    powers_follow_the_budget = True
    has_memory = True
    sees = "features"

    def __post_init__(self) -> None:
        vars(self)["weights"] = frozen(checked_weights(self.weights, self.layout, dimensions=1))
        self.layout.check(self.scenario)
        self.control.check(self.scenario.num_users)

    @property
    def behaviour(self) -> IntArray:
        return labels(*self.control.columns)

    def check(self, scenario: Scenario) -> None:
        require_same_users(self.scenario, scenario, self.behaviour)
        self.layout.check(scenario)

    def fitted(self, scenario: Scenario, control: PowerControl | None = None) -> "CellPolicy":
        own = self.control.of_users(donors(self.scenario, scenario, self.behaviour))
        if scenario.packet_model != self.scenario.packet_model:  # a factor on a water level would lose fixed packets
            own = PowerControl(np.ones(scenario.num_users))
        layout = replace(self.layout, turn_rule=moved_rule(self.layout.turn_rule, self.scenario, scenario))
        return replace(self, scenario=scenario, layout=layout, control=own.then(control))

    def setup(self) -> Setup:
        return setup_of(self.scenario, self.layout, self.weights[None], self.control)

    def simulator(self, scenario: Scenario, runs: int, seed: int, threads: int | None) -> ClosedLoop:
        self.check(scenario)
        moved = self.fitted(scenario)
        states = new_states(scenario, moved.layout, runs)
        setup = moved.setup()
        play = quiet_slots.loop_for(scenario, runs, seed)
        return ClosedLoop(decide_in_loop, setup, states, scenario, seed, threads, access=setup.rules.access, play=play)

    def _file_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        cell: dict[str, Any] = {"inputs": self.layout.inputs, "outputs": self.layout.outputs}
        if self.layout.frame:
            cell["frame"] = self.layout.frame
        if self.layout.whole_turns:
            cell["whole_turns"] = True
        version = 5 if self.layout.whole_turns or self.layout.tier > FRAMES else 4
        if self.layout.turn_rule:
            cell["turn_rule"] = self.layout.turn_rule._asdict()
        if self.layout.turn_rule or self.layout.tier > CYCLES:
            version = 6
        arrays = {"weights": self.weights.reshape(self.layout.shape), **self.control.file_arrays()}
        return {"format_version": max(version, format_version_of(self.scenario)), "cell": cell}, arrays

    def __call__(self, scenario: Scenario, user: int) -> CompiledAgent:
        task = scenario.task
        index = checked_agent(task, user)
        layout, setup = _shared_setup(self, task)
        return CompiledAgent(decide, partial(setup.copies, task, layout, index), task, index, layout.access(task))


@lru_cache(maxsize=8)
def _shared_setup(policy: CellPolicy, task: Scenario) -> tuple[Layout, Setup]:
    """It grows with the users, so all their agents hold the same one."""
    moved = policy.fitted(task)
    return moved.layout, moved.setup()


def cell_policy(weights: ArrayLike, scenario: ScenarioLike, layout: Layout | None = None) -> CellPolicy:
    """The policy of one candidate of `score_weights`. Its power is as the weights say: see `scale_to_budget`."""
    task = load_task(scenario)
    return CellPolicy(task, layout or layout_for(task), np.asarray(weights), PowerControl(np.ones(task.num_users)))


def checked_weights(weights: ArrayLike, layout: Layout, dimensions: int) -> Array:
    """In single precision: one cell's, or with two dimensions a row for each of several."""
    values = np.asarray(weights)
    if values.dtype.kind not in "iuf" or values.ndim != dimensions or values.shape[-1] != layout.size:
        wanted = "a vector" if dimensions == 1 else "a matrix with rows"
        raise AlohaError(f"The weights must be {wanted} of {layout.size} numbers, not of the shape {values.shape}.")
    if not (np.abs(values) <= _LARGEST_WEIGHT).all():
        raise AlohaError("Each weight must be a number between minus and plus a million. Has the search diverged?")
    return values.astype(np.float32)
