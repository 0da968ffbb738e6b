"""CMA-ES over a cell's weights, from several starts."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from cmaes import CMA

from aloha_env.agents.cells.layout import layout_for
from aloha_env.dynamics.streams import derive_seed
from aloha_env.scenarios.family import GROUP
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import Array, FloatArray
from aloha_env.training.evolution.scoring import score_weights
from aloha_env.training.evolution.settings import EvolutionRecipe

_JAMMED = math.log(2)  # a loss that rises by this much is a figure that is twice as bad


class Choice(NamedTuple):
    finalist: int
    jams: bool


class Search:
    """A generation takes its luck from the seed and its own number, so a resumed search goes on as it would have."""

    def __init__(self, scenario: Scenario, recipe: EvolutionRecipe, seed: int) -> None:
        self.layout = layout_for(scenario, recipe.inputs)
        self.steps = 0
        self._scenario = scenario.accelerated(recipe.arrival_probability)
        self._recipe = recipe
        self._seed = seed
        self._optimisers = [self._new_optimiser() for _ in range(recipe.starts)]

    def step(self) -> None:
        """One generation of each start that is still in the race."""
        generation = self._optimisers[0].generation
        for start, optimiser in enumerate(self._optimisers):
            optimiser.reseed_rng(derive_seed(f"start {start} in generation {generation}", self._seed) % 2**32)
            candidates = [optimiser.ask() for _ in range(optimiser.population_size)]
            losses = self._losses(np.array(candidates), derive_seed(f"generation {generation}", self._seed))
            optimiser.tell(list(zip(candidates, losses.tolist(), strict=True)))
        if len(self._optimisers) > 1 and self.steps >= self._recipe.race * self._recipe.steps:
            self._optimisers = [self._leader()]

    def weights(self) -> FloatArray:
        """The centre of the leading start's candidates."""
        return self._leader().mean.copy()

    def choose(self, finalists: Sequence[Array]) -> Choice:
        """The best on fresh runs, of those that do not jam late in long runs from full queues. If all do, the least."""
        slots = self._recipe.slots
        usual = self._trial(finalists, slots=slots, warmup=self._warmup(slots))
        stressed = self._trial(finalists, slots=slots, warmup=4 * slots, full_queues=True)
        jams = stressed > usual + _JAMMED
        best = int(np.argmin(stressed if jams.all() else np.where(jams, np.inf, usual)))
        return Choice(best, bool(jams[best]))

    def state(self) -> dict[str, Array]:
        """All numbers of the optimisers. The library's own way to save them is a pickle."""
        return {
            f"{start}/{name}": np.asarray(value)
            for start, optimiser in enumerate(self._optimisers)
            for name, value in _numbers_of(optimiser).items()
        }

    def restore(self, steps: int, state: Mapping[str, Array]) -> None:
        """Raises `KeyError` or `ValueError` if the state is another search's."""
        self.steps = steps
        if not any(key.startswith("1/") for key in state):
            del self._optimisers[1:]
        for start, optimiser in enumerate(self._optimisers):
            for name, fresh in _numbers_of(optimiser).items():
                stored = state[f"{start}/{name}"].reshape(np.shape(fresh))
                setattr(optimiser, name, stored if stored.ndim else stored.item())

    def _new_optimiser(self) -> CMA:
        return CMA(self.layout.first_weights(), self._recipe.step_size, population_size=self._recipe.population)

    def _leader(self) -> CMA:
        if len(self._optimisers) == 1:
            return self._optimisers[0]
        centres = [optimiser.mean for optimiser in self._optimisers]
        return self._optimisers[self.choose(centres).finalist]

    def _warmup(self, slots: int) -> int:
        """A family's runs count from their first slot."""
        return min(self._scenario.warmup_slots, slots // 4)

    def _losses(self, candidates: Array, seed: int) -> FloatArray:
        recipe = self._recipe
        progress = min(self.steps / recipe.steps, 1.0)
        slots = round(recipe.slots * 4 ** (progress - 1))

        def losses(networks: int, warmup: int, full_queues: bool) -> FloatArray:
            scores = score_weights(
                candidates,
                self._scenario,
                seed,
                networks=networks,
                slots=slots - warmup,
                warmup=warmup,
                full_queues=full_queues,
                layout=self.layout,
            )
            self.steps += scores.agent_steps
            return scores.losses

        usual = losses(recipe.networks, self._warmup(slots), full_queues=False)
        if not recipe.full_queues:
            return usual
        stressed = losses(math.ceil(recipe.networks / 4), slots // 2, full_queues=True)
        return (1 - recipe.full_queues) * usual + recipe.full_queues * stressed

    def _trial(self, finalists: Sequence[Array], slots: int, warmup: int, full_queues: bool = False) -> FloatArray:
        scores = score_weights(
            np.array(finalists),
            self._scenario,
            derive_seed("finalists", self._seed),
            networks=min(4 * self._recipe.networks, GROUP),
            slots=slots,
            warmup=warmup,
            full_queues=full_queues,
            layout=self.layout,
        )
        return scores.losses


def _numbers_of(optimiser: CMA) -> dict[str, Any]:
    """Without its record of past losses, which starts as uninitialised memory and only serves `should_stop`."""
    numbers = {name: value for name, value in vars(optimiser).items() if isinstance(value, int | float | np.ndarray)}
    return {name: value for name, value in numbers.items() if name != "_funhist_values"}
