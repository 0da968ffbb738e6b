"""What to train and how: the settings of each algorithm."""

import importlib.util
import math
import tomllib
from pathlib import Path
from typing import Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

from aloha_env.errors import AlohaError, MissingExtraError, choose, unknown, validated
from aloha_env.objectives import objective_of
from aloha_env.scenarios.legacy import Tdma
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.scenarios.variants import with_short_turns
from aloha_env.training.evolution.settings import EvolutionRecipe, evolution_recipe
from aloha_env.wrappers.presets import default_preset

_TEACHERS_OF_VERSION_3 = ("", "channel-holding", "channel-holding-memory", "tdma")
_FROM_THE_PRESET = ("reward", "queue_exponent", "room_exponent", "arrival_probability", "price_step")
_SHORT_RUN = 4_000_000
_MOST_IN_TURNS = 16
_LONGEST_CLOCK = 240
_ON_POLICY = (
    "learning_rate",
    "n_steps",
    "gamma",
    "gae_lambda",
    "ent_coef",
    "vf_coef",
    "max_grad_norm",
    "normalize_advantage",
)
# A run folder may come from somebody else, so only these reach a model's constructor.
_MODEL_SETTINGS = {
    "ppo": (*_ON_POLICY, "batch_size", "n_epochs", "clip_range", "target_kl"),
    "a2c": (*_ON_POLICY, "use_rms_prop", "rms_prop_eps"),
    "dqn": (
        *("learning_rate", "buffer_size", "learning_starts", "batch_size", "gamma", "tau", "train_freq"),
        *("gradient_steps", "target_update_interval", "max_grad_norm", "n_steps"),
        *("exploration_fraction", "exploration_initial_eps", "exploration_final_eps"),
    ),
}
_COUNTS = ("n_steps", "batch_size", "n_epochs", "buffer_size", "train_freq", "gradient_steps", "target_update_interval")


class Recipe(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    libraries: ClassVar[tuple[str, ...]] = ("stable-baselines3", "torch", "gymnasium")

    algorithm: Literal["ppo", "a2c", "dqn"]
    steps: int = Field(ge=1)
    """Agent-steps in all."""
    agents: int = Field(ge=2, le=1_000_000)
    """About this many users act in each step, spread over networks."""
    hidden: list[int] = Field(max_length=8)
    reward: Literal["dense", "raw"]
    task: Literal["full", "power-only"]
    queue_exponent: float = Field(ge=0, le=4)
    room_exponent: float = Field(ge=0, le=4)
    arrival_probability: float = Field(ge=0, le=1)
    """Training runs on `scenario.accelerated(arrival_probability)`. 0 keeps the true slot length."""
    price_step: float = Field(ge=0, le=1)
    """The dual step on the power price. 0 keeps the price fixed."""
    checkpoints: int = Field(ge=1, le=1000)
    calibration_effort: float = Field(gt=0, le=1e4)
    model: dict[str, bool | int | float]
    # Version 1 of a run folder has none of the following.
    history: int = Field(0, ge=0, le=32)
    """Outcomes that a user remembers. With `skip_repeats`, repeated ACKs count as one."""
    user_id: bool = False
    clock: int = Field(0, ge=0, le=10_000)
    """The period of a clock that users see, or 0."""
    local_ratio: float = Field(0.0, ge=0, le=1)
    queue_baseline: bool = False
    """Whether the critic gets the team's queue, as in `QueueBaselineBuffer`."""
    imitate: str = Field("", max_length=4096)
    """A policy whose actions the network first learns to copy: a built-in name, a file or module:factory."""
    # Nor has version 2 these.
    skip_repeats: bool = True
    episode: int = Field(0, ge=0, le=10**7)
    """The slots after which the networks start again, or 0 for never. A family must, to draw new ones."""
    # Nor has version 4 these.
    features: list[str] = Field([], max_length=1000)
    """What users see in place of their observations. With any, it learns only from decisions, as `DecisionPPO`."""
    whole_turns: bool = False
    """As in `wrappers.features`."""
    habit: str = Field("", max_length=100)
    """A feature at which the untrained network leans towards sending again."""

    @property
    def name(self) -> str:
        """Of the policy in a picture."""
        return self.algorithm + ("-features" if self.features else "-memory" * bool(self.history))

    @property
    def is_of_version_3(self) -> bool:
        return self.episode > 0 or not self.skip_repeats

    @property
    def format_version(self) -> int:
        if self.features:
            return 5
        if self.imitate not in _TEACHERS_OF_VERSION_3:
            return 4
        return 3 if self.is_of_version_3 else 2

    def to_dict(self) -> dict[str, Any]:
        """Without the settings that it leaves alone and older releases do not know."""
        unused = [] if self.is_of_version_3 else ["episode", "skip_repeats"]
        unused += [key for key in ("features", "whole_turns", "habit") if not getattr(self, key)]
        return self.model_dump(exclude=set(unused))

    def settings(self) -> list[str]:
        """What `changed` accepts."""
        own = [key for key in type(self).model_fields if key not in ("algorithm", "model")]
        return [*own, *_MODEL_SETTINGS[self.algorithm]]

    def changed(self, **changes: Any) -> "Recipe":
        """A copy in which each change sets a field, or else a setting of the model."""
        values = self.model_dump()
        for key, value in changes.items():
            if key not in self.settings():
                raise unknown("training setting", key, self.settings())
            (values if key in values else values["model"])[key] = value
        return checked_recipe(values)


def recipe_from_dict(values: object) -> Recipe | EvolutionRecipe:
    is_evolution = isinstance(values, dict) and values.get("algorithm") == "evolve"
    return validated(EvolutionRecipe, values, "Bad training setting") if is_evolution else checked_recipe(values)


def require_stable_baselines() -> None:
    if not importlib.util.find_spec("stable_baselines3"):
        raise MissingExtraError("Training", "train")


def checked_recipe(values: object) -> Recipe:
    recipe: Recipe = validated(Recipe, values, "Bad training setting")
    for key, value in recipe.model.items():
        if key in _COUNTS and not (isinstance(value, int) and 1 <= value <= 10**8):
            raise AlohaError(f"Bad training setting {key}: it must be a whole number from 1 to 100,000,000.")
        if key in ("gamma", "gae_lambda") and value > 1:
            raise AlohaError(f"Bad training setting {key}: it must be at most 1.")
        choose(f"{recipe.algorithm} setting", key, _MODEL_SETTINGS[recipe.algorithm])
        if value < 0:
            raise AlohaError(f"Bad training setting {key}: it must not be negative.")
    suits_a_baseline = recipe.algorithm != "dqn" and recipe.reward == "raw" and recipe.model.get("gamma") != 1
    if recipe.queue_baseline and not suits_a_baseline:
        raise AlohaError("Bad training setting queue_baseline: it needs ppo or a2c, the raw reward, and gamma below 1.")
    if recipe.imitate and (recipe.algorithm == "dqn" or recipe.task != "full"):
        raise AlohaError("Bad training setting imitate: it needs ppo or a2c, and the full task.")
    if recipe.features:
        _check_for_decisions(recipe)
    elif recipe.whole_turns or recipe.habit:
        raise AlohaError("The training settings whole_turns and habit go with features. Add --features.")
    if not all(1 <= width <= 4096 for width in recipe.hidden):
        raise AlohaError("Bad training setting hidden: each layer's width must lie between 1 and 4096.")
    return recipe


def _check_for_decisions(recipe: Recipe) -> None:
    if recipe.algorithm != "ppo" or recipe.task != "full":
        raise AlohaError("Bad training setting features: it needs ppo, and the full task.")
    if recipe.model.get("gamma") == 1:
        raise AlohaError("Bad training setting gamma: with features it must be below 1.")
    for key in ("imitate", "queue_baseline", "local_ratio"):
        if getattr(recipe, key):
            raise AlohaError(f"Bad training setting {key}: it does not go with features. Leave one of them out.")


def default_algorithm(scenario: Scenario) -> str:
    """What `train` uses unless told. Where groups have their own airtime, PPO may starve some of them."""
    return "evolve" if scenario.has_own_packets or scenario.has_duty_cycles else "ppo"


def load_recipe(algorithm: str = "ppo", scenario: ScenarioLike | None = None, **changes: Any) -> Any:
    """The tuned settings of an algorithm, for `scenario` if given. See `Recipe.changed` for the changes."""
    name = choose("algorithm", algorithm, [*_MODEL_SETTINGS, "ppo-memory", "ppo-features", "evolve"])
    loaded = None if scenario is None else load_scenario(scenario)
    if name == "evolve":
        return evolution_recipe(loaded, **changes)
    require_stable_baselines()
    tuned = tomllib.loads((Path(__file__).parent / "recipes.toml").read_text(encoding="utf-8"))
    library_name = name.partition("-")[0]
    changes = _with_feature_names(changes)
    has_features = name == "ppo-features" or (name == "ppo" and bool(changes.get("features")))
    preset = default_preset(loaded or load_scenario(), has_features)
    defaults = {key: getattr(preset, key) for key in _FROM_THE_PRESET}
    recipe = checked_recipe({**defaults, **tuned["common"], **tuned[library_name], "algorithm": library_name})
    power_only = changes.get("task") == "power-only"
    layers = [tuned["power-only"]] if power_only else []
    if has_features:
        layers += feature_layers(tuned["features"], loaded, preset.whole_turns)
        if "default" not in changes.get("features", ["default"]):  # the habit's feature may not be among them
            layers.append({"habit": ""})
    elif loaded is not None and loaded.has_fixed_packets:
        layers += _packet_layers(tuned, name, recipe, loaded, dense=changes.get("reward") == "dense")
    elif name == "ppo-memory":
        layers.append(tuned[name])
    elif name == "ppo" and not power_only and recipe.changed(**changes).steps < _SHORT_RUN:
        layers.append(tuned["ppo-short"])
    return recipe.changed(**{key: value for layer in [*layers, changes] for key, value in layer.items()})


def _with_feature_names(changes: dict[str, Any]) -> dict[str, Any]:
    """`features` may be true or false, as for `ready_to_learn`."""
    features = changes.get("features", [])
    if isinstance(features, bool):
        return changes | {"features": ["default"] * features}
    if not isinstance(features, list | tuple):
        raise AlohaError(f'Bad training setting features: give true, or a list such as ["default"], not {features!r}.')
    return changes


def _packet_layers(
    tuned: dict[str, Any], name: str, base: Recipe, scenario: Scenario, dense: bool
) -> list[dict[str, Any]]:
    objective = objective_of(scenario)
    has_memory = name == "ppo-memory"
    layers = [tuned["packets"], {"queue_baseline": name != "dqn" and not dense and objective.weighs_queues}]
    is_built_in = scenario.name in tuned["tasks"] and scenario == load_scenario(scenario.name)
    of_task = tuned["tasks"][scenario.name] if is_built_in else {}
    if not scenario.is_known:
        layers += [tuned["shared"], tuned["family"], of_task, {} if has_memory else {"history": 0, "clock": 0}]
    else:
        layers += [] if objective.is_the_papers else [tuned["shared"], _for_known_neighbours(scenario)]
        layers += [tuned["packets-memory"], of_task] if has_memory else []
    layers += [] if scenario.is_slotted else [_for_long_turns(scenario, layers, has_memory)]
    return [{key: value for key, value in layer.items() if key in base.settings()} for layer in layers]


def _for_long_turns(scenario: Scenario, layers: list[dict[str, Any]], has_memory: bool) -> dict[str, Any]:
    """The horizon spans as many packets as with short ones. A clock lets users line their packets up."""
    so_far = {key: value for layer in layers for key, value in layer.items()}
    changes = {key: so_far[key] ** (1 / scenario.turn_slots) for key in ("gamma", "gae_lambda")}
    if has_memory and not so_far.get("clock") and 1 < scenario.common_turn <= _LONGEST_CLOCK:
        changes["clock"] = scenario.common_turn
    return changes


def _for_known_neighbours(scenario: Scenario) -> dict[str, Any]:
    """A clock over the frames of legacy TDMA users. Where all must be served, few agents also get to take turns."""
    frames = [kind.legacy.frame for kind in scenario.kinds if isinstance(kind.legacy, Tdma)]
    must_share = objective_of(scenario).serves_every_user and scenario.num_agents > scenario.bands
    takes_turns = must_share and scenario.num_agents <= _MOST_IN_TURNS
    period = math.lcm(*frames, scenario.num_agents if takes_turns else 1)
    period = period if period <= _LONGEST_CLOCK else max(frames)
    history = 0 if takes_turns or scenario.num_agents == 1 else 3
    return {"clock": period * (period > 1), "user_id": takes_turns, "history": history}


def feature_layers(tuned: dict[str, Any], scenario: Scenario | None, whole_turns: bool) -> list[dict[str, Any]]:
    """Later ones override earlier ones. `episode` and `steps` are tuned for packets of one slot."""
    if scenario is None or not scenario.has_fixed_packets:
        return [tuned["common"], tuned["exponential"]]
    settings = {key: value for table in ("common", *_tables_for(scenario)) for key, value in tuned[table].items()}
    played = with_short_turns(scenario) if whole_turns else scenario
    settings["whole_turns"] = whole_turns
    longer = {key: settings[key] * played.longest_packet for key in ("episode", "steps")}
    return [settings, longer]


def _tables_for(scenario: Scenario) -> list[str]:
    objective = objective_of(scenario)
    if objective.weighs_queues:
        return ["queues"]
    if objective.keeps_ages:
        return ["ages"]
    if not objective.wants_regular_service:
        if any(isinstance(kind.legacy, Tdma) for kind in scenario.drawn_kinds):
            return ["throughput", "beside-tdma"]
        if scenario.bands > 1:
            return ["throughput", "bands"]
        return ["throughput", "unheard"] if scenario.feedback == "ack" else ["throughput"]
    if scenario.senses and not scenario.hidden:
        return ["beside-legacy" if scenario.has_legacy_users else "sensing"]
    return ["slotted" if scenario.is_slotted else "waits"]
