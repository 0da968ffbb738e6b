"""A training run from start to exported policy."""

import importlib.util
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from aloha_env.agents.policy_files import load_policy, save_policy
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, notice, whole_number
from aloha_env.objectives import objective_of
from aloha_env.policies import as_policy, objective_bound, reference_policy, scale_to_budget
from aloha_env.policies.learned.curve_points import curve_point
from aloha_env.policies.learned.torch_actors import unvalidated
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.support import progress
from aloha_env.support.files import PathLike, write_csv
from aloha_env.training.sb3.export import export_policy
from aloha_env.training.trainers.checkpoints import load_checkpoint, save_checkpoint
from aloha_env.training.trainers.curve import plot_curve
from aloha_env.training.trainers.imitation import imitate
from aloha_env.training.trainers.recipes import Recipe, load_recipe, make_env, make_model
from aloha_env.training.trainers.run_folder import RunConfig, RunFolder

LEARNING_SECONDS = "time/learning_seconds"
_SECONDS_BETWEEN_PICTURES = 10


def train(
    out: PathLike,
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    recipe: Recipe | None = None,
    seed: int = 0,
    command: str | None = None,
) -> TablePolicy:
    """Train in the new folder `out`, and return the calibrated policy, which is also in `out/policy.npz`.

    `command` is recorded as the way to repeat the run.
    """
    loaded = load_scenario(scenario)
    config = RunConfig(loaded, recipe or load_recipe(scenario=loaded), whole_number("seed", seed, 0), command)
    folder = RunFolder(out)
    folder.require_unused()
    with _torch_settings():
        model = _new_model(config)  # bad settings fail here, before anything is written
        with folder.locked():
            folder.require_unused()
            folder.write_config(config)
            return _finish(folder, config, model)


def resume(out: PathLike, family: Scenario | None = None) -> TablePolicy:
    """Continue a run from its last checkpoint, with its own settings. A finished run is left as it is.

    A run folder holds no code, so a family of your own must be passed again.
    """
    folder = RunFolder(out)
    config = folder.read_config()
    if family is not None and family != config.scenario:
        raise AlohaError(f"The run in {out} is for {config.scenario}, which differs from {family}.")
    config = replace(config, scenario=family or config.scenario)
    with folder.locked(), _torch_settings():
        return load_policy(folder.policy) if folder.policy.exists() else _finish(folder, config, _new_model(config))


@contextmanager
def _torch_settings() -> Iterator[None]:
    """One thread: the networks are too small to gain from more, and results then ignore the core count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with unvalidated():
            yield
    finally:
        torch.set_num_threads(threads)


def _new_model(config: RunConfig) -> Any:
    seed = derive_seed("training", config.seed) % 2**32
    model = make_model(config.recipe, make_env(config.recipe, config.scenario), seed)
    export_policy(model, calibrate=False)  # what cannot be exported is worth knowing before the training, not after
    return model


def _finish(folder: RunFolder, config: RunConfig, model: Any) -> TablePolicy:
    curve = []
    if checkpoint := folder.latest_checkpoint():
        curve = load_checkpoint(checkpoint, model)
        model.set_random_seed(derive_seed(f"training from {model.num_timesteps}", config.seed) % 2**32)
    elif config.recipe.imitate:
        with progress.task(f"Imitating {config.recipe.imitate}"):
            imitate(model, config.recipe.imitate, config.scenario, derive_seed("imitation", config.seed) % 2**32)
    steps = config.recipe.steps
    formats = ["tensorboard"] if importlib.util.find_spec("tensorboard") else []
    if not formats:
        notice(
            "TensorBoard is not installed, so this run keeps only curve.csv and curve.png. Run: pip install tensorboard"
        )
    model.set_logger(configure(str(folder.path / "tensorboard"), formats))
    try:
        with progress.task(f"Training {config.recipe.algorithm}", steps) as advance:
            advance(model.num_timesteps)
            recorder = _Recorder(folder, config, curve, advance)
            model.learn(max(steps - model.num_timesteps, 0), recorder, reset_num_timesteps=False)
    finally:
        model.logger.close()
    trained = as_policy(model, scenario=config.scenario).compacted()
    policy = scale_to_budget(trained, effort=config.recipe.calibration_effort)
    policy = replace(
        policy,
        metadata={
            "command": config.command,
            "seed": config.seed,
            "recipe": config.recipe.to_dict(),
            "agent_steps": model.num_timesteps,
            "shaped_reward": config.recipe.reward == "dense",
        },
    )
    save_policy(policy, folder.policy)
    return policy


def _landmark(scenario: Scenario, effort: float) -> float | None:
    """For a line in the picture: the paper's policy, or for another objective the bound."""
    try:
        if not objective_of(scenario).is_the_papers:
            return objective_bound(scenario)
        return curve_point(reference_policy(scenario, effort=effort / 10), scenario, effort)["mean_queue"]
    except AlohaError:  # a scenario may be beyond the solver's limits and still be fine to learn in
        return None


class _Recorder(BaseCallback):
    """At even intervals, between updates: measures the true metrics, logs them, and saves a checkpoint."""

    def __init__(
        self,
        folder: RunFolder,
        config: RunConfig,
        curve: list[dict[str, float]],
        advance: Callable[[float], None],
    ) -> None:
        super().__init__()
        self._folder = folder
        self._config = config
        self._curve = curve
        self._advance = advance
        self._effort = min(4 * config.recipe.calibration_effort, 1.0)
        self._drawn_at = -math.inf
        self._reference = _landmark(config.scenario, self._effort)
        self._learning_seconds = 0.0
        self._resumed_at = time.perf_counter()

    def _on_step(self) -> bool:
        self._advance(self.model.n_envs)
        return True

    def _on_rollout_start(self) -> None:
        interval = self._config.recipe.steps / self._config.recipe.checkpoints
        if not self._curve or self.model.num_timesteps // interval > self._curve[-1]["steps"] // interval:
            self._record()

    def _on_training_end(self) -> None:
        self._drawn_at = -math.inf
        self._record()

    def _record(self) -> None:
        steps = self.model.num_timesteps
        scenario = self._config.scenario
        folder = self._folder
        self._learning_seconds += time.perf_counter() - self._resumed_at
        if not self._curve or self._curve[-1]["steps"] < steps:
            with progress.shown_on(None):
                point = curve_point(
                    export_policy(self.model, scenario=scenario, calibrate=False), scenario, self._effort
                )
            point["power_price"] = float(self.training_env.get_attr("power_price", 0)[0].mean())
            self._curve.append({"steps": steps, **point})
            save_checkpoint(folder.checkpoint(steps), self.model, self._curve)
            for key, value in point.items():
                self.logger.record(f"true/{key}", value)
            self.logger.record(LEARNING_SECONDS, self._learning_seconds)
            self.logger.dump(steps)
        write_csv(folder.path / "curve.csv", [{**point, "steps": int(point["steps"])} for point in self._curve])
        if time.monotonic() > self._drawn_at + _SECONDS_BETWEEN_PICTURES:
            self._drawn_at = time.monotonic()
            recipe = self._config.recipe
            name = recipe.algorithm + "-memory" * bool(recipe.history)
            plot_curve(folder.path / "curve.png", self._curve, scenario, name, self._reference, recipe.imitate)
        self._resumed_at = time.perf_counter()
