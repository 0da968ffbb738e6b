"""A search in a run folder: its curve, its checkpoints, and the policy that it hands back."""

from pathlib import Path

import numpy as np

from aloha_env.agents.cells.policy import CellPolicy, cell_policy
from aloha_env.errors import notice, whole_number
from aloha_env.policies.learned.curve_points import curve_point
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support import progress
from aloha_env.support.archives import pack
from aloha_env.support.arrays import Array
from aloha_env.support.files import write_atomically
from aloha_env.training.evolution.search import Search
from aloha_env.training.evolution.settings import EvolutionRecipe
from aloha_env.training.trainers.curve import CurveFiles
from aloha_env.training.trainers.run_folder import RunFolder, Trained, opened_checkpoint

_FINALISTS = 5


class Evolution:
    def __init__(self, scenario: Scenario, recipe: EvolutionRecipe, seed: int) -> None:
        scenario.check_objective()
        self._scenario = scenario
        self._recipe = recipe
        self._search = Search(scenario, recipe, seed)
        self._effort = min(recipe.calibration_effort, 1.0) / 16
        self._curve: list[dict[str, float]] = []
        self._centres: list[Array] = []  # the weights at each point of the curve

    def learn(self, folder: RunFolder) -> Trained:
        search = self._search
        recipe = self._recipe
        if checkpoint := folder.latest_checkpoint():
            self._load(checkpoint)
        if recipe.steps < search.fewest_steps:
            notice(
                f"This search needs at least {search.fewest_steps:,} steps to keep within 10% of its budget, and has "
                f"{recipe.steps:,}. Raise steps, or lower the settings population, networks or slots."
            )
        files = CurveFiles(folder.path, self._scenario, "evolved", self._effort)
        interval = recipe.steps / recipe.checkpoints
        with progress.task("Evolving", recipe.steps) as advance:
            advance(search.steps)
            while not search.is_over:
                before = search.steps
                search.step()
                advance(search.steps - before)
                if search.steps // interval > before // interval or search.is_over:
                    self._record(folder)
                    files.write(self._curve)
        files.write(self._curve, is_final=True)
        best = self._best()
        return Trained(best, search.steps, shaped_reward=False)

    def _policy(self, weights: Array) -> CellPolicy:
        return cell_policy(weights, self._scenario, self._search.layout)

    def _best(self) -> CellPolicy:
        """The search wanders about its optimum, so the mean of its last centres is a finalist too."""
        finalists = [*self._centres[-_FINALISTS:], np.mean(self._centres[-3:], axis=0)]
        choice = self._search.choose(finalists)
        if choice.jams:
            notice(
                f"Every policy that the search found for {self._scenario.name} does over twice as badly in long runs "
                "from full queues. Train again with more steps, or raise the setting full_queues."
            )
        return self._policy(finalists[choice.finalist])

    def _record(self, folder: RunFolder) -> None:
        search = self._search
        self._centres.append(search.weights())
        with progress.shown_on(None):
            point = curve_point(self._policy(self._centres[-1]), self._scenario, self._effort)
        self._curve.append({"steps": search.steps, **point})
        header = {"format_version": 4, "steps": search.steps, "curve": self._curve}
        arrays = {"centres": np.array(self._centres), **search.state()}
        write_atomically(folder.checkpoint(search.steps), pack("checkpoint", header, arrays))

    def _load(self, path: Path) -> None:
        with opened_checkpoint(path) as (header, arrays):
            self._curve = [{key: float(value) for key, value in point.items()} for point in header["curve"]]
            self._centres = list(arrays["centres"].reshape(len(self._curve), self._search.layout.size))
            self._search.restore(whole_number("steps", header["steps"], 0), arrays)
