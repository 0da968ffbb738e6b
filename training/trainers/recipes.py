"""What to train and how: the settings, and the environment and model that they describe."""

import math
import tomllib
import warnings
from pathlib import Path
from typing import Any, Literal

import torch
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm

from aloha_env import aloha_v0
from aloha_env.envs.draws import typical_total
from aloha_env.errors import AlohaError, choose, invalid, unknown
from aloha_env.objectives import objective_of
from aloha_env.policies import power_only
from aloha_env.scenarios.legacy import Tdma
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.training.sb3.vec_env import AlohaVecEnv
from aloha_env.training.trainers.queue_baseline import QueueBaselineBuffer
from aloha_env.wrappers.presets import Stack

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "a2c": A2C, "dqn": DQN}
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
_COUNTS = (
    "n_steps",
    "batch_size",
    "n_epochs",
    "buffer_size",
    "train_freq",
    "gradient_steps",
    "target_update_interval",
)


class Recipe(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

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
    imitate: Literal["", "channel-holding", "channel-holding-memory", "tdma"] = ""
    """A built-in policy whose actions the network first learns to copy."""
    # Nor has version 2 these.
    skip_repeats: bool = True
    episode: int = Field(0, ge=0, le=10**7)
    """The slots after which the networks start again, or 0 for never. A family must, to draw new ones."""

    @property
    def is_of_version_3(self) -> bool:
        return self.episode > 0 or not self.skip_repeats

    def to_dict(self) -> dict[str, Any]:
        """Without the settings that it leaves alone and 0.2.0 does not know."""
        return self.model_dump(exclude=set() if self.is_of_version_3 else {"episode", "skip_repeats"})

    def settings(self) -> list[str]:
        """What `changed` accepts."""
        return [
            *(key for key in type(self).model_fields if key not in ("algorithm", "model")),
            *_MODEL_SETTINGS[self.algorithm],
        ]

    def changed(self, **changes: Any) -> "Recipe":
        """A copy in which each change sets a field, or else a setting of the model."""
        values = self.model_dump()
        for key, value in changes.items():
            if key not in self.settings():
                raise unknown("training setting", key, self.settings())
            (values if key in values else values["model"])[key] = value
        return checked_recipe(values)


def checked_recipe(values: object) -> Recipe:
    try:
        recipe = Recipe.model_validate(values)
    except ValidationError as error:
        raise invalid("Bad training setting", error) from error
    for key, value in recipe.model.items():
        if key in _COUNTS and not (isinstance(value, int) and 1 <= value <= 10**8):
            raise AlohaError(f"Bad training setting {key}: it must be a whole number from 1 to 100,000,000.")
        if key in ("gamma", "gae_lambda") and value > 1:
            raise AlohaError(f"Bad training setting {key}: it must be at most 1.")
        choose(f"{recipe.algorithm} setting", key, _MODEL_SETTINGS[recipe.algorithm])
        if value < 0:
            raise AlohaError(f"Bad training setting {key}: it must not be negative.")
    if recipe.queue_baseline and (
        recipe.algorithm == "dqn" or recipe.reward != "raw" or recipe.model.get("gamma") == 1
    ):
        raise AlohaError("Bad training setting queue_baseline: it needs ppo or a2c, the raw reward, and gamma below 1.")
    if recipe.imitate and (recipe.algorithm == "dqn" or recipe.task != "full"):
        raise AlohaError("Bad training setting imitate: it needs ppo or a2c, and the full task.")
    if not all(1 <= width <= 4096 for width in recipe.hidden):
        raise AlohaError("Bad training setting hidden: each layer's width must lie between 1 and 4096.")
    return recipe


def load_recipe(algorithm: str = "ppo", scenario: ScenarioLike | None = None, **changes: Any) -> Recipe:
    """The tuned settings of an algorithm, for `scenario` if given. See `Recipe.changed` for the changes."""
    name = choose("algorithm", algorithm, [*ALGORITHMS, "ppo-memory"])
    tuned = tomllib.loads((Path(__file__).parent / "recipes.toml").read_text(encoding="utf-8"))
    recipe = checked_recipe(
        {**tuned["common"], **tuned[name.removesuffix("-memory")], "algorithm": name.removesuffix("-memory")}
    )
    loaded = None if scenario is None else load_scenario(scenario)
    power_only = changes.get("task") == "power-only"
    layers = [tuned["power-only"]] if power_only else []
    if loaded is not None and loaded.has_fixed_packets:
        layers += _packet_layers(tuned, name, recipe, loaded, dense=changes.get("reward") == "dense")
    elif name == "ppo-memory":
        layers.append(tuned[name])
    elif name == "ppo" and not power_only and recipe.changed(**changes).steps < _SHORT_RUN:
        layers.append(tuned["ppo-short"])
    return recipe.changed(**{key: value for layer in [*layers, changes] for key, value in layer.items()})


def _packet_layers(
    tuned: dict[str, Any], name: str, base: Recipe, scenario: Scenario, dense: bool
) -> list[dict[str, Any]]:
    objective = objective_of(scenario)
    has_memory = name == "ppo-memory"
    layers = [tuned["packets"], {"queue_baseline": name != "dqn" and not dense and objective.weighs_queues}]
    layers.append(dict(objective.recipe))
    if not scenario.budget_can_bind:  # an adaptive price would vanish, and with it a reason to stop jamming
        layers.append({"price_step": 0.0})
    is_built_in = scenario.name in tuned["tasks"] and scenario == load_scenario(scenario.name)
    of_task = tuned["tasks"][scenario.name] if is_built_in else {}
    if scenario.is_family:
        layers += [tuned["shared"], tuned["family"], of_task, {} if has_memory else {"history": 0, "clock": 0}]
    else:
        layers += [] if objective.is_the_papers else [tuned["shared"], _for_known_neighbours(scenario)]
        layers += [tuned["packets-memory"], of_task] if has_memory else []
    return [{key: value for key, value in layer.items() if key in base.settings()} for layer in layers]


def _for_known_neighbours(scenario: Scenario) -> dict[str, Any]:
    """A clock over the frames of legacy TDMA users. Where all must be served, few agents also get to take turns."""
    frames = [kind.legacy.frame for kind in scenario.kinds if isinstance(kind.legacy, Tdma)]
    must_share = objective_of(scenario).serves_every_user and scenario.num_agents > scenario.bands
    takes_turns = must_share and scenario.num_agents <= _MOST_IN_TURNS
    period = math.lcm(*frames, scenario.num_agents if takes_turns else 1)
    period = period if period <= _LONGEST_CLOCK else max(frames)
    history = 0 if takes_turns or scenario.num_agents == 1 else 3
    return {"clock": period * (period > 1), "user_id": takes_turns, "history": history}


def make_env(recipe: Recipe, scenario: Scenario) -> AlohaVecEnv:
    """By default one endless episode: a reset would empty queues that take thousands of slots to fill again."""
    if recipe.imitate == "tdma" and not (recipe.user_id and recipe.clock and recipe.clock % scenario.num_agents == 0):
        raise AlohaError(
            f"To imitate tdma a network must know whose turn it is. Set user_id=true, and clock={scenario.num_agents} "
            f"or a multiple."
        )
    if scenario.is_family and (recipe.imitate or not recipe.episode):
        raise AlohaError(f"To train on {scenario}, set episode above 0 and leave imitate empty.")
    networks = max(round(recipe.agents * 64 / typical_total(scenario, 64)), 1)
    fast = scenario.accelerated(recipe.arrival_probability)
    env = aloha_v0.vector_env(networks, fast, max_cycles=recipe.episode or 2**62, local_ratio=recipe.local_ratio)
    is_power_only = recipe.task == "power-only"
    stack = Stack(
        reward=recipe.reward,
        queue_exponent=recipe.queue_exponent,
        room_exponent=recipe.room_exponent,
        previous_threshold=is_power_only,
        history=recipe.history,
        skip_repeats=recipe.skip_repeats,
        clock=recipe.clock,
        user_id=recipe.user_id,
        prices_power=recipe.price_step > 0,
        price_step=recipe.price_step,
        price_interval=32 * networks,
    )
    return AlohaVecEnv(stack.around(power_only(env) if is_power_only else env))


def make_model(recipe: Recipe, env: AlohaVecEnv, seed: int) -> BaseAlgorithm:
    """The learning rate falls linearly to zero."""
    settings: dict[str, Any] = dict(recipe.model)
    first_rate = settings.pop("learning_rate")
    if recipe.queue_baseline:
        settings |= {
            "rollout_buffer_class": QueueBaselineBuffer,
            "rollout_buffer_kwargs": {"env": env},
        }
    network = {"net_arch": list(recipe.hidden), "activation_fn": torch.nn.ReLU}
    try:
        with warnings.catch_warnings():
            # Rollouts grow with the number of users, so the last mini-batch is often shorter. That does no harm.
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            model = ALGORITHMS[recipe.algorithm](
                "MlpPolicy",
                env,
                learning_rate=lambda remaining: first_rate * max(remaining, 0.0),
                policy_kwargs=network,
                seed=seed,
                device="cpu",
                **settings,
            )
    except (AssertionError, TypeError, ValueError) as error:
        raise AlohaError(f"Stable-Baselines3 refused the training settings: {error}") from error
    if env.env.scenario.has_fixed_packets and recipe.algorithm != "dqn":
        # Users who start by sending half of the time jam each other, and then no action makes any difference.
        model.policy.action_net.bias.data[1:] = -math.log(env.env.num_users / 2 + 1)
    return model
