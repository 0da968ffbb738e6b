"""CMA-ES over a cell's weights from several starts, with its curve and checkpoints in a run folder."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cmaes import SepCMA

from aloha_env.agents.cells.layout import layout_for
from aloha_env.agents.cells.policy import CellPolicy, cell_policy
from aloha_env.dynamics.streams import derive_seed
from aloha_env.errors import notice, whole_number
from aloha_env.scenarios.family import GROUP
from aloha_env.scenarios.scenario import Scenario
from aloha_env.scenarios.variants import with_short_turns
from aloha_env.support import progress
from aloha_env.support.arrays import Array, FloatArray
from aloha_env.support.files import pack, write_atomically
from aloha_env.training.evolution.scoring import Runs, scores_on
from aloha_env.training.evolution.settings import EvolutionRecipe, start_cell
from aloha_env.training.trainers.curve import CurveFiles, curve_point
from aloha_env.training.trainers.run_folder import RunFolder, Trained, opened_checkpoint

_JAMMED = math.log(2)  # a loss that rises by this much is a figure that is twice as bad
_FIRST_LENGTH = 1 / 4  # of a run, as a share of the last
_MOST_LEARNING = 0.9
_STAGES = 4  # of acceleration
_LAST_STAGE = 1 / 3  # its arrivals, as a share of the first stage's
_AGENTS_IN_A_TRIAL = 400
_SLOTS_TO_DRAIN_A_PACKET = 20
_LONGEST_DRAINING = 100_000  # slots
_RACE_MEMORY = 10  # generations
# As shares of the budget. So a search ends between 0.9 and 1.1 of it.
_LARGEST_GENERATION = 0.15
_END_OF_SEARCH = 1.05
_END_OF_TRIAL = 1.1
_FINALISTS = 5


class Choice(NamedTuple):
    finalist: int
    jams: bool


class Search:
    """A generation takes its draws from the seed and its own number, so a resumed search goes on as it would have."""

    def __init__(self, scenario: Scenario, recipe: EvolutionRecipe, seed: int) -> None:
        self.layout = layout_for(scenario, recipe.inputs, recipe.frame, recipe.whole_turns)
        self.steps = 0
        """The agent-steps of all runs so far."""
        self._recipe = recipe
        self._seed = seed
        scenario = with_short_turns(scenario) if recipe.whole_turns else scenario
        shares = np.geomspace(1, _LAST_STAGE, _STAGES)
        self._stages = [_accelerated(scenario, recipe.arrivals_per_slot * share) for share in shares]
        self._origin = self.layout.first_weights(seed)
        self._scales = self.layout.scales()
        self._optimisers = [_new_optimiser(int((self._scales > 0).sum()), recipe) for _ in range(recipe.starts)]
        self._recent_losses = np.zeros(recipe.starts)
        """Each start's median loss in its last generations. All play the same runs, so these compare."""

    def begin(self) -> None:
        """In place of `restore`."""
        if self._recipe.start:
            cell = start_cell(self._recipe.start)
            self._origin = self.layout.weights_like(cell.layout, cell.weights)

    @property
    def fewest_steps(self) -> int:
        """The least budget that generations of this size are sure to meet within a tenth."""
        recipe = self._recipe
        last_of_the_race = min(recipe.race + _LARGEST_GENERATION, 1.0)
        costs = [
            starts * recipe.population * sum(runs.most_agent_steps for runs in self._runs_at(progress))
            for starts, progress in ((recipe.starts, last_of_the_race), (1, 1.0))
        ]
        return math.ceil(max(costs) / _LARGEST_GENERATION)

    @property
    def is_over(self) -> bool:
        """Whether the steps are spent, or another generation would take too many. There is always a first one."""
        recipe = self._recipe
        candidates = len(self._optimisers) * recipe.population
        more = candidates * sum(runs.agent_steps() for runs in self._runs_at(self._progress))
        return self.steps > 0 and (self.steps >= recipe.steps or self.steps + more > _END_OF_SEARCH * recipe.steps)

    @property
    def _progress(self) -> float:
        return min(self.steps / self._recipe.steps, 1.0)

    def step(self) -> None:
        """One generation of each start that is still in the race."""
        recipe = self._recipe
        progress = self._progress
        all_runs = self._runs_at(progress)
        generation = self._optimisers[0].generation
        for start, optimiser in enumerate(self._optimisers):
            optimiser.reseed_rng(derive_seed(f"start {start} in generation {generation}", self._seed) % 2**32)
            _set_spread(optimiser, recipe.step_size / recipe.narrowing**progress)
            moves = np.array([optimiser.ask() for _ in range(optimiser.population_size)])
            candidates = self._moved(moves)
            losses = self._losses(candidates, all_runs)
            decay = recipe.weight_decay * np.square(moves).mean(axis=1)
            optimiser.tell(list(zip(moves, (losses + decay).tolist(), strict=True)))
            self._recent_losses[start] += (np.median(losses) - self._recent_losses[start]) / _RACE_MEMORY
        if progress >= recipe.race:
            leader = int(self._recent_losses.argmin())
            self._optimisers = [self._optimisers[leader]]
            self._recent_losses = self._recent_losses[[leader]]

    def weights(self) -> FloatArray:
        """The centre of the leading start's candidates."""
        return self._moved(self._optimisers[self._recent_losses.argmin()].mean)

    def _moved(self, moves: Array) -> FloatArray:
        """`moves` has a number for each weight whose scale is not 0."""
        of_all = np.zeros((*moves.shape[:-1], self.layout.size))
        of_all[..., self._scales > 0] = moves
        return self._origin + self._scales * of_all

    def choose(self, finalists: Sequence[Array]) -> Choice:
        """The best on fresh runs, of those that do not jam late in long runs from full queues. If all do, the least.

        The trial gets the steps that are left. If they are too few for it, the last finalist wins.
        """
        scenario = self._stages[-1]
        networks = min(math.ceil(_AGENTS_IN_A_TRIAL / scenario.num_agents), GROUP) if scenario.is_known else GROUP
        networks = math.ceil(networks * min(self._recipe.calibration_effort, 1.0))
        slots = self._recipe.slots * (4 if scenario.is_known else 1)
        backlog = scenario.num_agents * scenario.buffer_size
        draining = max(4 * self._recipe.slots, min(_SLOTS_TO_DRAIN_A_PACKET * backlog, _LONGEST_DRAINING))
        seed = derive_seed("finalists", self._seed)
        trial = [Runs(scenario, seed, networks, self._warmup(slots), slots)]
        trial.append(trial[0]._replace(warmup=draining, full_queues=True))
        for_each = (_END_OF_TRIAL * self._recipe.steps - self.steps) / len(finalists)
        while sum(runs.agent_steps() for runs in trial) > for_each:
            if trial[0].networks == 1:
                return Choice(len(finalists) - 1, jams=False)
            trial = [runs._replace(networks=runs.networks - 1) for runs in trial]
        usual, stressed = (self._scores(np.array(finalists), runs) for runs in trial)
        jams = stressed > usual + _JAMMED
        best = int(np.argmin(stressed if jams.all() else np.where(jams, np.inf, usual)))
        return Choice(best, bool(jams[best]))

    def state(self) -> dict[str, Array]:
        """All numbers of the optimisers. The library's own way to save them is a pickle."""
        return {"recent_losses": self._recent_losses, "origin": self._origin} | {
            f"{start}/{name}": np.asarray(value)
            for start, optimiser in enumerate(self._optimisers)
            for name, value in _numbers_of(optimiser).items()
        }

    def restore(self, steps: int, state: Mapping[str, Array]) -> None:
        """Raises `KeyError` or `ValueError` if the state is another search's."""
        self.steps = steps
        self._origin = state.get("origin", self._origin).reshape(self.layout.size)
        del self._optimisers[max(state["recent_losses"].size, 1) :]
        self._recent_losses = state["recent_losses"].astype(float).reshape(len(self._optimisers))
        for start, optimiser in enumerate(self._optimisers):
            for name, fresh in _numbers_of(optimiser).items():
                stored = state[f"{start}/{name}"].reshape(np.shape(fresh))
                setattr(optimiser, name, stored if stored.ndim else stored.item())

    def _warmup(self, slots: int) -> int:
        """A family's runs count from their first slot."""
        return min(self._stages[-1].warmup_slots, slots // 4)

    def _runs_at(self, progress: float) -> list[Runs]:
        """What each candidate of the next generation plays: the usual runs, and perhaps some from full queues."""
        recipe = self._recipe
        scenario = self._stages[min(int(progress * _STAGES), _STAGES - 1)]
        seed = derive_seed(f"generation {self._optimisers[0].generation}", self._seed)
        slots = round(recipe.slots * _FIRST_LENGTH ** (1 - progress))
        warmup = self._warmup(slots)
        usual = Runs(scenario, seed, recipe.networks, warmup, slots - warmup)
        stressed = Runs(scenario, seed, math.ceil(recipe.networks / 4), slots // 2, slots // 2, full_queues=True)
        return [usual, stressed] if recipe.full_queues else [usual]

    def _losses(self, candidates: Array, all_runs: Sequence[Runs]) -> FloatArray:
        usual, *stressed = (self._scores(candidates, runs) for runs in all_runs)
        weight = self._recipe.full_queues
        return (1 - weight) * usual + weight * stressed[0] if stressed else usual

    def _scores(self, candidates: Array, runs: Runs) -> FloatArray:
        scores = scores_on(runs, candidates, self.layout)
        self.steps += scores.agent_steps
        return scores.losses


def _accelerated(scenario: Scenario, arrivals_per_slot: float) -> Scenario:
    """`accelerated` wants the arrivals of the busiest user."""
    arrivals = scenario.arrivals
    return scenario.accelerated(arrivals_per_slot * arrivals.max() / arrivals.sum()) if arrivals.any() else scenario


def _new_optimiser(size: int, recipe: EvolutionRecipe) -> SepCMA:
    """The library lets its learning rate grow with the population. Beyond 1, the variances would turn negative."""
    optimiser = SepCMA(np.zeros(size), recipe.step_size, population_size=recipe.population)
    optimiser._cmu = min(optimiser._cmu, _MOST_LEARNING * (1 - optimiser._c1))
    return optimiser


def _set_spread(optimiser: Any, spread: float) -> None:
    """Left to itself, CMA-ES takes noisy losses as a sign to narrow its search, and stays in the first optimum."""
    optimiser._sigma = spread / math.sqrt(optimiser._C.mean())


def _numbers_of(optimiser: SepCMA) -> dict[str, Any]:
    """Without its record of past losses, which starts as uninitialised memory and only serves `should_stop`."""
    numbers = {name: value for name, value in vars(optimiser).items() if isinstance(value, int | float | np.ndarray)}
    return {name: value for name, value in numbers.items() if name != "_funhist_values"}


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
        else:
            search.begin()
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
        with progress.muted():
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
