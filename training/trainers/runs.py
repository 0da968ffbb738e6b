"""A training run from start to exported policy."""

from dataclasses import replace
from typing import Any

from aloha_env.agents.policy_files import load_policy, save_policy
from aloha_env.baselines.names import policy_kind
from aloha_env.errors import AlohaError, whole_number
from aloha_env.policies import scale_to_budget
from aloha_env.policies.budget.diagnosis import check_service
from aloha_env.scenarios.builtin import DEFAULT_SCENARIO
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.toml_files import ScenarioLike, load_scenario
from aloha_env.support.files import PathLike
from aloha_env.training.evolution.search import Evolution
from aloha_env.training.evolution.settings import EvolutionRecipe
from aloha_env.training.trainers.recipes import Recipe, default_algorithm, load_recipe, require_stable_baselines
from aloha_env.training.trainers.run_folder import RunConfig, RunFolder


def train(
    out: PathLike,
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    recipe: Recipe | EvolutionRecipe | None = None,
    seed: int = 0,
    command: str | None = None,
) -> Any:
    """Train in the new folder `out`, and return the calibrated policy, which is also in `out/policy.npz`.

    `command` is recorded as the way to repeat the run.
    """
    loaded = load_scenario(scenario)
    recipe = recipe or load_recipe(default_algorithm(loaded), loaded)
    config = RunConfig(loaded, recipe, whole_number("seed", seed, 0), command)
    folder = RunFolder(out)
    folder.require_unused()
    learner = _learner(config)  # bad settings fail here, before anything is written
    if teacher := _teacher(config):
        from aloha_env.training.trainers.gradients import teacher_for

        teacher_for(teacher, loaded)
    with folder.locked():
        folder.require_unused()
        folder.write_config(config)
        return _finish(folder, config, learner)


def resume(out: PathLike, family: Scenario | None = None) -> Any:
    """Continue a run from its last checkpoint, with its own settings. A finished run is left as it is.

    A run folder holds no code, so a family of your own must be passed again.
    """
    folder = RunFolder(out)
    config = folder.read_config()
    if family is not None and family != config.scenario:
        raise AlohaError(f"The run in {out} is for {config.scenario}, which differs from {family}.")
    config = replace(config, scenario=family or config.scenario)
    has_begun = folder.latest_checkpoint() or folder.policy.exists()
    if not has_begun and _teacher(config) and policy_kind(_teacher(config)) == "factory":
        raise AlohaError(f"The run in {out} would first run the code {_teacher(config)}. Start it again instead.")
    with folder.locked():
        return load_policy(folder.policy) if folder.policy.exists() else _finish(folder, config, _learner(config))


def _teacher(config: RunConfig) -> str:
    return config.recipe.imitate if isinstance(config.recipe, Recipe) else ""


def _learner(config: RunConfig) -> Any:
    """Its `learn(folder)` goes on from the last checkpoint, if there is one, and returns what is `Trained`."""
    if isinstance(config.recipe, EvolutionRecipe):
        return Evolution(config.scenario, config.recipe, config.seed)
    require_stable_baselines()
    from aloha_env.training.trainers.gradients import GradientLearner

    return GradientLearner(config.scenario, config.recipe, config.seed)


def _finish(folder: RunFolder, config: RunConfig, learner: Any) -> Any:
    trained = learner.learn(folder)
    metadata = {
        "command": config.command,
        "seed": config.seed,
        "recipe": config.recipe.to_dict(),
        "agent_steps": trained.agent_steps,
        "shaped_reward": trained.shaped_reward,
    }
    policy = replace(scale_to_budget(trained.policy, effort=config.recipe.calibration_effort), metadata=metadata)
    save_policy(policy, folder.policy)
    check_service(policy, config.scenario, "the trained policy")
    return policy
