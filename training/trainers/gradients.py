"""A Stable-Baselines3 model in a run folder, which may start by copying a teacher. Its checkpoints hold no pickle."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from aloha_env.agents.interface import Playable
from aloha_env.agents.tables.policy import TablePolicy
from aloha_env.baselines.names import PolicyLike, resolve_policy
from aloha_env.dynamics.fields import STATE
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import AlohaError, notice, whole_number
from aloha_env.policies import as_policy
from aloha_env.policies.learned.torch_actors import unvalidated
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress
from aloha_env.support.arrays import FloatArray
from aloha_env.support.files import PathLike, pack, write_atomically
from aloha_env.training.trainers.curve import CurveFiles, curve_point, loss_of
from aloha_env.training.trainers.models import make_env, make_model
from aloha_env.training.trainers.recipes import Recipe
from aloha_env.training.trainers.run_folder import RunFolder, Trained, opened_checkpoint
from aloha_env.wrappers.actions import power_levels
from aloha_env.wrappers.teaching import Teacher

Curve = list[dict[str, float]]
_COLLAPSE = 1.15  # times the loss of the best checkpoint
_CURVE_KEYS = ("steps", "mean_queue", "mean_power", "power_price")
_SLOTS = 4000
# PPO learns only about actions that it tries, and tdma never tries another's slot. So it is copied briefly, and this
# share of K users' choices is left to chance.
_TDMA_SLOTS, _TDMA_CHANCE = 500, 0.4


class GradientLearner:
    def __init__(self, scenario: Scenario, recipe: Recipe, seed: int) -> None:
        self.scenario = scenario
        self.recipe = recipe
        self._seed = seed
        with _torch_settings():
            self._model = make_model(recipe, make_env(recipe, scenario), self._seed_for("training"))
            as_policy(self._model)  # what cannot be exported is worth knowing before the training

    def learn(self, folder: RunFolder) -> Trained:
        with _torch_settings():
            curve = self._start(folder)
            self._train(folder, curve)
            steps = self._model.num_timesteps
            if self.recipe.features and self.scenario.has_fixed_packets:
                self._undo_collapse(folder, curve)
            policy = as_policy(self._model, scenario=self.scenario).compacted()
        return Trained(policy, steps, shaped_reward=self.recipe.reward == "dense")

    def _undo_collapse(self, folder: RunFolder, curve: Curve) -> None:
        """Users who share one network can slide into jamming together, and no gradient leads back from there."""
        best = min(curve[1:] or curve, key=lambda point: loss_of(point, self.scenario))
        checkpoint = folder.checkpoint(int(best["steps"]))
        if loss_of(curve[-1], self.scenario) > _COLLAPSE * loss_of(best, self.scenario) and checkpoint.exists():
            load_checkpoint(checkpoint, self._model)
            notice(f"The policy got worse after {best['steps']:,.0f} steps, so it is the checkpoint from there.")

    def _seed_for(self, purpose: str) -> int:
        return derive_seed(purpose, self._seed) % 2**32

    def _start(self, folder: RunFolder) -> Curve:
        """From a checkpoint or a teacher, if there is one. Returns the curve so far."""
        model = self._model
        if checkpoint := folder.latest_checkpoint():
            curve = load_checkpoint(checkpoint, model)
            model.set_random_seed(self._seed_for(f"training from {model.num_timesteps}"))
            return curve
        if teacher := self.recipe.imitate:
            with progress.task(f"Imitating {teacher}"):
                imitate(model, teacher, self.scenario, self._seed_for("imitation"))
        return []

    def _train(self, folder: RunFolder, curve: Curve) -> None:
        model = self._model
        recipe = self.recipe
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
                recorder = _Recorder(self, folder, curve, advance)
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

    def __init__(self, learner: GradientLearner, folder: RunFolder, curve: Curve, advance: Callable[[float], None]):
        super().__init__()
        self._folder = folder
        self._scenario = learner.scenario
        self._recipe = recipe = learner.recipe
        self._curve = curve
        self._advance = advance
        self._effort = min(4 * recipe.calibration_effort, 1.0)
        self._files = CurveFiles(folder.path, self._scenario, recipe.name, self._effort, recipe.imitate)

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
        if not self._curve or self._curve[-1]["steps"] < steps:
            with progress.muted():
                point = curve_point(as_policy(self.model, scenario=scenario), scenario, self._effort)
            point["power_price"] = float(self.training_env.get_attr("power_price", 0)[0].mean())
            self._curve.append({"steps": steps, **point})
            save_checkpoint(folder.checkpoint(steps), self.model, self._curve)
            for key, value in point.items():
                self.logger.record(f"true/{key}", value)
            self.logger.dump(steps)
        self._files.write(self._curve, is_final)


def save_checkpoint(path: PathLike, model: Any, curve: Curve) -> None:
    """Weights, optimiser, step count, power prices and the learning curve so far."""
    arrays = {f"weights/{name}": value.cpu().numpy() for name, value in model.policy.state_dict().items()}
    for index, state in model.policy.optimizer.state_dict()["state"].items():
        arrays |= {f"optimizer/{index}/{name}": torch.as_tensor(value).numpy() for name, value in state.items()}
    arrays["power_price"] = model.get_env().env.power_price
    write_atomically(path, pack("checkpoint", {"steps": model.num_timesteps, "curve": curve}, arrays))


def load_checkpoint(path: PathLike, model: Any) -> Curve:
    """Restore `model` and its environment's prices, and return the learning curve."""
    weights = {}
    optimizer = {**model.policy.optimizer.state_dict(), "state": {}}
    with opened_checkpoint(path) as (header, arrays):
        for key, array in arrays.items():
            part, _, name = key.partition("/")
            if part == "weights":
                weights[name] = torch.tensor(array)
            elif part == "optimizer":
                index, name = name.split("/")
                optimizer["state"].setdefault(int(index), {})[name] = torch.tensor(array)
        model.policy.load_state_dict(weights)
        model.policy.optimizer.load_state_dict(optimizer)
        model.get_env().env.power_price = arrays["power_price"]
        model.num_timesteps = whole_number("steps", header["steps"], 0)
        return [
            {key: float(point[key]) for key in (*_CURVE_KEYS, *point.keys() & {"objective", "ratio"})}
            for point in header["curve"]
        ]


def teacher_for(policy: PolicyLike, scenario: Scenario) -> Playable:
    """Raises for a policy that has no agents there."""
    teacher = resolve_policy(policy, scenario).fitted(scenario)
    if teacher.policy_class == "centralised":
        raise AlohaError("A central scheduler sees all users, so no agent can copy it. Imitate another policy.")
    return teacher


def imitate(model: Any, name: PolicyLike, scenario: Scenario, seed: int) -> None:
    """Play the teacher in the model's environment, and take one supervised step in each slot.

    The slots count as the model's steps.
    """
    teacher = teacher_for(name, scenario)
    slots = _TDMA_SLOTS if name == "tdma" else _SLOTS
    if isinstance(teacher, TablePolicy) and scenario.is_known:
        chance = (name == "tdma") * _TDMA_CHANCE / scenario.num_users
        losses = _table_losses(model, teacher, slots, seed, chance)
    else:
        losses = _sampled_losses(model, teacher, slots, seed)
    optimizer = torch.optim.Adam(model.policy.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, slots)
    for loss in losses:
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    model.num_timesteps += slots * model.n_envs


def _sampled_losses(model: Any, policy: Playable, slots: int, seed: int) -> Iterator[torch.Tensor]:
    """For each slot: how unlikely the model finds what the teacher did."""
    env = model.get_env().env
    features = env.reset(seed=seed)[0]
    teacher = Teacher(policy, env, seed)
    for slot in range(slots):
        actions = teacher.act()
        has_a_say = env.may_start
        if has_a_say.any():
            distribution = model.policy.get_distribution(torch.tensor(features[has_a_say]))
            yield -distribution.log_prob(torch.tensor(actions[has_a_say])).mean()
        features, _, _, _, infos = env.step(actions)
        if "final_obs" in infos:
            teacher.warn_of_misses()
            teacher = Teacher(policy, env, derive_seed(f"episode after slot {slot}", seed))
    teacher.warn_of_misses()


def _table_losses(model: Any, table: TablePolicy, slots: int, seed: int, chance: float) -> Iterator[torch.Tensor]:
    """A table tells the probability of each action, which teaches more than a sample does."""
    env = model.get_env().env
    agents = [table(table.scenario, user) for user in table.scenario.agents]
    for agent in agents:
        agent.reset(seed)
    features = env.reset(seed=seed)[0]
    for _ in range(slots):
        seen = env.raw_observations()
        distributions = [agent.distribution(seen[:, user]) for user, agent in enumerate(agents)]
        probability, threshold, power = (np.stack(part, axis=1) for part in zip(*distributions, strict=True))
        sending = probability * (seen[..., STATE, None] >= threshold) * (power > 0)
        distribution = _discrete_distribution(env.scenario, sending, power)
        with_chance = (1 - chance) * distribution + chance / distribution.shape[2]
        target = torch.tensor(with_chance, dtype=torch.float32).flatten(0, 1)
        logits = model.policy.get_distribution(torch.tensor(features).flatten(0, 1)).distribution.logits
        yield -(target * logits).sum(dim=1).mean()
        for user, agent in enumerate(agents):
            agent.act(seen[:, user])  # which moves its memory on
        features = env.step(torch.multinomial(target.clamp(min=0), 1).numpy().reshape(seen.shape[:2]))[0]


def _discrete_distribution(scenario: Scenario, sending: FloatArray, power: FloatArray) -> FloatArray:
    """The probability of each discrete action, from those of the teacher's attempts, which are (networks, K, choices).

    A power between two levels is split between them.
    """
    if not scenario.has_fixed_packets:
        levels = np.log(power_levels(scenario)[1:])
        position = np.interp(np.log(np.maximum(power, 1e-30)), levels, np.arange(len(levels)))
        nearness = np.maximum(1 - np.abs(position[..., None] - np.arange(len(levels))), 0)
    else:
        nearness = np.ones(1)
    by_level = (sending[..., None] * nearness).sum(axis=2)
    return np.dstack([1 - by_level.sum(axis=2), by_level])
