"""The settings of a search."""

import math
from typing import Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

from aloha_env.agents.cells.layout import Layout, layout_for
from aloha_env.agents.cells.policy import CellPolicy
from aloha_env.agents.policy_files import load_policy
from aloha_env.errors import AlohaError, unknown, validated
from aloha_env.features.selection import FRAME_INPUTS, INPUTS, has_arrivals
from aloha_env.policies.shipped import evolved
from aloha_env.scenarios.builtin import BUILTIN_SCENARIOS, FAMILIES
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.variants import with_short_turns

_AGENTS_IN_A_SCORE = 50
_CROWD = 50  # agents
_LONG_PACKETS_IN_A_RUN = 1200
_FEWEST_GENERATIONS = 50
_STEPS_FOR_A_SLOT_OF_A_TURN = 900_000_000
_MOST_SHORTENING = 0.35
_COUNTS_OF_CYCLES = ["acks_over_cycle", "turns_over_cycle", "idle_run", "failures"]


class EvolutionRecipe(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    libraries: ClassVar[tuple[str, ...]] = ("cmaes",)

    algorithm: Literal["evolve"] = "evolve"
    steps: int = Field(default=3_000_000_000, ge=1)
    """Agent-steps in all."""
    inputs: list[str] | None = None
    """Of the cell. By default, all that tell a user something."""
    frame: int = Field(default=0, ge=0)
    """With so many turns in a frame, the cell also recalls its last two frames. 0 leaves that out."""
    whole_turns: bool = False
    """Whether it decides only when a turn begins."""
    start: str | None = None
    """A cell to go on from: a policy file, or the name of a task that has an `evolved` one."""
    population: int = Field(default=48, ge=4, le=4096)
    step_size: float = Field(default=0.5, gt=0, le=100)
    """The first spread of the candidates' weights."""
    narrowing: float = Field(default=2.0, ge=1, le=1000)
    """The spread falls by this factor until the end."""
    weight_decay: float = Field(default=0.01, ge=0, le=100)
    """Times the mean square of the moves from the first weights, this joins the loss."""
    networks: int = Field(default=2, ge=1, le=4096)
    """How many each candidate plays. Each generation draws new ones."""
    slots: int = Field(default=3000, ge=16, le=10**8)
    """The length of a run at the end of the search. It starts at a quarter of that."""
    starts: int = Field(default=1, ge=1, le=16)
    """Searches that race each other."""
    race: float = Field(default=0.25, gt=0, le=1)
    """The share of the steps after which only the best start goes on."""
    full_queues: float = Field(default=0.0, ge=0, le=1)
    """The weight in the loss of further runs that start from full queues."""
    arrivals_per_slot: float = Field(default=0.06, ge=0, le=1)
    """The paper's slow queues are sped up to this at first, and to a third of it at last. 0 keeps the true slot."""
    checkpoints: int = Field(default=20, ge=1, le=1000)
    calibration_effort: float = Field(default=1.0, gt=0, le=1e4)

    @property
    def format_version(self) -> int:
        if self.start or "situation" in str(self.inputs):
            return 6
        return 5 if self.whole_turns or set(self.inputs or ()) - set(INPUTS) else 4

    def to_dict(self) -> dict[str, Any]:
        """Without those settings that older releases do not know, if they are unused."""
        return self.model_dump(exclude={key for key in ("whole_turns", "start") if not getattr(self, key)})

    def settings(self) -> list[str]:
        """What `changed` accepts."""
        return [key for key in type(self).model_fields if key != "algorithm"]

    def changed(self, **changes: Any) -> "EvolutionRecipe":
        for key in changes.keys() - self.settings():
            raise unknown("training setting", key, self.settings())
        return validated(EvolutionRecipe, self.model_dump() | changes, "Bad training setting")


def evolution_recipe(scenario: Scenario | None, **changes: Any) -> EvolutionRecipe:
    """The defaults follow from the scenario's size and kind, and never from its name.

    Fewer `steps` also make the runs fewer and shorter, so that enough generations are left.
    """
    usual = EvolutionRecipe() if scenario is None else _for_its_size(scenario, changes.get("whole_turns"))
    if scenario is not None and (start := usual.changed(**changes).start):
        usual = _going_on_from(start_cell(start).layout, usual)
    share = usual.changed(**changes).steps / usual.steps
    factor = min(max(math.sqrt(share), _MOST_SHORTENING), 1.0)
    shortened = {"networks": math.ceil(factor * usual.networks), "slots": max(round(factor * usual.slots), 16)}
    return usual.changed(**shortened | changes)


def start_cell(start: str) -> CellPolicy:
    cell = evolved(start) if start in (*FAMILIES, *BUILTIN_SCENARIOS) else load_policy(start)
    if not isinstance(cell, CellPolicy):
        raise AlohaError(f"The setting start takes a cell, and {start} is none. Name a policy that evolve has made.")
    return cell


def _going_on_from(layout: Layout, recipe: EvolutionRecipe) -> EvolutionRecipe:
    """The search keeps the cell's own way of counting, and stays near it."""
    more = [name for name in recipe.inputs or () if layout.frame or name not in FRAME_INPUTS]
    kept = {"frame": layout.frame, "whole_turns": layout.whole_turns}
    return recipe.changed(inputs=[*dict.fromkeys([*layout.inputs, *more])], starts=1, step_size=0.2, **kept)


def _for_its_size(scenario: Scenario, whole_turns: bool | None) -> EvolutionRecipe:
    has_hidden_users = scenario.senses and scenario.common_turn > 1
    layout = layout_for(scenario, frame=0, whole_turns=has_hidden_users if whole_turns is None else whole_turns)
    scenario = with_short_turns(scenario) if layout.whole_turns else scenario
    recipe = _for_its_kind(scenario).changed(inputs=list(layout.inputs), whole_turns=layout.whole_turns)
    recipe = _with_more_inputs(recipe, scenario)
    if scenario.longest_packet > 1:
        slots = max(_LONG_PACKETS_IN_A_RUN * scenario.longest_packet, EvolutionRecipe().slots)
        recipe = recipe.changed(slots=slots if scenario.is_known else min(slots, recipe.slots))
    mean_slots = recipe.slots // 2
    generation = recipe.population * recipe.networks * scenario.num_agents * mean_slots
    return recipe.changed(steps=max(recipe.steps, _FEWEST_GENERATIONS * generation))


def _with_more_inputs(recipe: EvolutionRecipe, scenario: Scenario) -> EvolutionRecipe:
    """They leave less to discover, so one start does."""
    if recipe.whole_turns and recipe.frame and scenario.keeps_time_by_acks and has_arrivals(scenario):
        more = [*_COUNTS_OF_CYCLES, "situation"]
        steps = _STEPS_FOR_A_SLOT_OF_A_TURN * min(scenario.turn_slots, 36) // (4 if scenario.is_known else 1)
        recipe = recipe.changed(start="wifi-54", steps=steps)  # from nothing, a search settles on a fixed frame
        if not scenario.is_known:
            recipe = recipe.changed(networks=12, slots=min(recipe.slots, 600 * scenario.turn_slots), full_queues=0.0)
    elif "deadline_slots" in scenario.device_keys:
        more = ["slots_left"]
        recipe = recipe.changed(steps=1_000_000_000)
    elif recipe.whole_turns and recipe.frame:
        more = _COUNTS_OF_CYCLES
        recipe = recipe.changed(steps=2_000_000_000, starts=1)
        recipe = recipe if scenario.is_known else recipe.changed(networks=4)
    else:
        return recipe
    return recipe.changed(inputs=list(layout_for(scenario, [*(recipe.inputs or ()), *more]).inputs))


def _for_its_kind(scenario: Scenario) -> EvolutionRecipe:
    agents = _AGENTS_IN_A_SCORE if scenario.has_fixed_packets else _AGENTS_IN_A_SCORE // 2
    networks = min(max(round(agents / scenario.num_agents), 1), 8)
    recipe = EvolutionRecipe(networks=networks)
    if not scenario.is_known:
        recipe = recipe.changed(networks=4, slots=max(scenario.episode_slots, 16))
    if not scenario.has_fixed_packets:  # its queues move seldom, so a short run would say little
        return recipe.changed(steps=6_000_000_000, slots=15_000, population=96, narrowing=4.0)
    if frame := layout_for(scenario).frame:  # twice the weights need more generations, and have more local optima
        recipe = recipe.changed(frame=frame, steps=4_000_000_000, step_size=0.3, starts=3, race=0.2)
        recipe = recipe if scenario.is_known else recipe.changed(networks=2)
    if not has_arrivals(scenario):
        return recipe if frame else recipe.changed(population=96, narrowing=4.0)
    if scenario.is_known and scenario.num_agents < _CROWD:
        return recipe.changed(full_queues=0.2)
    # A family's light networks drain at once or never, and that would drown all else in the loss.
    return recipe.changed(steps=5_000_000_000, weight_decay=0.005, full_queues=0.2 if scenario.is_known else 0.02)
