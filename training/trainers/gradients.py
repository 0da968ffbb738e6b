"""A Stable-Baselines3 model in a run folder."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import notice
from aloha_env.policies import as_policy
from aloha_env.policies.learned.curve_points import curve_point, loss_of
from aloha_env.policies.learned.torch_actors import unvalidated
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress
from aloha_env.training.sb3.export import export_policy
from aloha_env.training.trainers.checkpoints import load_checkpoint, save_checkpoint
from aloha_env.training.trainers.curve import CurveFiles
from aloha_env.training.trainers.imitation import imitate
from aloha_env.training.trainers.models import make_env, make_model
from aloha_env.training.trainers.recipes import Recipe
from aloha_env.training.trainers.run_folder import RunFolder, Trained

LEARNING_SECONDS = "time/learning_seconds"
_COLLAPSE = 1.15  # times the loss of the best checkpoint


class GradientLearner:
    def __init__(self, scenario: Scenario, recipe: Recipe, seed: int) -> None:
        self._scenario = scenario
        self._recipe = recipe
        self._seed = seed
        with _torch_settings():
            self._model = make_model(recipe, make_env(recipe, scenario), self._seed_for("training"))
            export_policy(self._model, calibrate=False)  # what cannot be exported is worth knowing before the training

    def learn(self, folder: RunFolder) -> Trained:
        with _torch_settings():
            curve = self._start(folder)
            self._train(folder, curve)
            steps = self._model.num_timesteps
            if self._recipe.features and self._scenario.has_fixed_packets:
                self._undo_collapse(folder, curve)
            policy = as_policy(self._model, scenario=self._scenario).compacted()
        return Trained(policy, steps, shaped_reward=self._recipe.reward == "dense")

    def _undo_collapse(self, folder: RunFolder, curve: list[dict[str, float]]) -> None:
        """Users who share one network can slide into jamming together, and no gradient leads back from there."""
        best = min(curve[1:] or curve, key=lambda point: loss_of(point, self._scenario))
        checkpoint = folder.checkpoint(int(best["steps"]))
        if loss_of(curve[-1], self._scenario) > _COLLAPSE * loss_of(best, self._scenario) and checkpoint.exists():
            load_checkpoint(checkpoint, self._model)
            notice(f"The policy got worse after {best['steps']:,.0f} steps, so it is the checkpoint from there.")

    def _seed_for(self, purpose: str) -> int:
        return derive_seed(purpose, self._seed) % 2**32

    def _start(self, folder: RunFolder) -> list[dict[str, float]]:
        """From a checkpoint or a teacher, if there is one. Returns the curve so far."""
        model = self._model
        if checkpoint := folder.latest_checkpoint():
            curve = load_checkpoint(checkpoint, model)
            model.set_random_seed(self._seed_for(f"training from {model.num_timesteps}"))
            return curve
        if teacher := self._recipe.imitate:
            with progress.task(f"Imitating {teacher}"):
                imitate(model, teacher, self._scenario, self._seed_for("imitation"))
        return []

    def _train(self, folder: RunFolder, curve: list[dict[str, float]]) -> None:
        model = self._model
        recipe = self._recipe
        formats = ["tensorboard"] if importlib.util.find_spec("tensorboard") else []
        if not formats:
            notice(
                "TensorBoard is not installed, so this run keeps only curve.csv and curve.png. "
                "Run: pip install tensorboard"
            )
        model.set_logger(configure(str(folder.path / "tensorboard"), formats))
        try:
            with progress.task(f"Training {recipe.algorithm}", recipe.steps) as advance:
                advance(model.num_timesteps)
                recorder = _Recorder(folder, self._scenario, recipe, curve, advance)
                model.learn(max(recipe.steps - model.num_timesteps, 0), recorder, reset_num_timesteps=False)
        finally:
            model.logger.close()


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


class _Recorder(BaseCallback):
    """At even intervals, between updates: measures the true metrics, logs them, and saves a checkpoint."""

    def __init__(
        self,
        folder: RunFolder,
        scenario: Scenario,
        recipe: Recipe,
        curve: list[dict[str, float]],
        advance: Callable[[float], None],
    ) -> None:
        super().__init__()
        self._folder = folder
        self._scenario = scenario
        self._recipe = recipe
        self._curve = curve
        self._advance = advance
        self._effort = min(4 * recipe.calibration_effort, 1.0)
        self._files = CurveFiles(folder.path, scenario, recipe.name, self._effort, recipe.imitate)
        self._learning_seconds = 0.0
        self._resumed_at = time.perf_counter()

    def _on_training_start(self) -> None:
        self._steps_shown = self.num_timesteps

    def _on_step(self) -> bool:
        self._advance(self.num_timesteps - self._steps_shown)
        self._steps_shown = self.num_timesteps
        return True

    def _on_rollout_start(self) -> None:
        interval = self._recipe.steps / self._recipe.checkpoints
        if not self._curve or self.model.num_timesteps // interval > self._curve[-1]["steps"] // interval:
            self._record()

    def _on_training_end(self) -> None:
        self._record(is_final=True)

    def _record(self, is_final: bool = False) -> None:
        steps = self.model.num_timesteps
        scenario = self._scenario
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
        self._files.write(self._curve, is_final)
        self._resumed_at = time.perf_counter()
