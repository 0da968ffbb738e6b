"""The settings of a search."""

from typing import Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from aloha_env.agents.cells.layout import layout_for
from aloha_env.errors import invalid, unknown
from aloha_env.scenarios.scenario import Scenario

_AGENTS_IN_A_SCORE = 80


class EvolutionRecipe(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    libraries: ClassVar[tuple[str, ...]] = ("cmaes",)
    format_version: ClassVar[int] = 4

    algorithm: Literal["evolve"] = "evolve"
    steps: int = Field(default=8_000_000_000, ge=1)
    """Agent-steps in all."""
    inputs: list[str] | None = None
    """Of the cell. By default, all that tell a user something."""
    population: int = Field(default=48, ge=4, le=4096)
    step_size: float = Field(default=0.7, gt=0, le=100)
    """The first spread of the candidates' weights."""
    networks: int = Field(default=8, ge=1, le=4096)
    """How many each candidate plays. Each generation draws new ones."""
    slots: int = Field(default=4000, ge=16, le=10**8)
    """The length of a run at the end of the search. It starts at a quarter of that."""
    starts: int = Field(default=3, ge=1, le=16)
    """Searches that race each other."""
    race: float = Field(default=0.25, gt=0, le=1)
    """The share of the steps after which only the best start goes on."""
    full_queues: float = Field(default=0.0, ge=0, le=1)
    """The weight in the loss of further runs that start from full queues."""
    arrival_probability: float = Field(default=0.02, ge=0, le=1)
    """The search runs on `scenario.accelerated(arrival_probability)`. 0 keeps the true slot length."""
    checkpoints: int = Field(default=20, ge=1, le=1000)
    calibration_effort: float = Field(default=1.0, gt=0, le=1e4)

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump()

    def settings(self) -> list[str]:
        """What `changed` accepts."""
        return [key for key in type(self).model_fields if key != "algorithm"]

    def changed(self, **changes: Any) -> "EvolutionRecipe":
        for key in changes.keys() - self.settings():
            raise unknown("training setting", key, self.settings())
        return checked_evolution_recipe(self.model_dump() | changes)


def checked_evolution_recipe(values: object) -> EvolutionRecipe:
    try:
        return EvolutionRecipe.model_validate(values)
    except ValidationError as error:
        raise invalid("Bad training setting", error) from error


def evolution_recipe(scenario: Scenario | None) -> EvolutionRecipe:
    """The defaults follow from the scenario's size and kind, and never from its name."""
    recipe = EvolutionRecipe()
    if scenario is None:
        return recipe
    recipe = recipe.changed(inputs=layout_for(scenario).inputs)
    if not scenario.is_known:
        return recipe.changed(slots=max(scenario.episode_slots, 16))
    networks = min(max(round(_AGENTS_IN_A_SCORE / scenario.num_agents), 1), recipe.networks)
    if not scenario.has_fixed_packets:  # its queues move seldom, so a short run would say little
        return recipe.changed(networks=max(networks // 2, 1), slots=16_000)
    can_jam = any(kind.traffic.has_rate for kind in scenario.kinds if not kind.legacy)
    return recipe.changed(networks=networks, full_queues=0.2 * can_jam)
