"""The paper's reduced MDP: one user of the dominant system, on the state (Q, H_prev, Γ_prev, Z_prev)."""

from dataclasses import dataclass

import numpy as np

from aloha_env.dynamics.layout import ACK
from aloha_env.policies.paper.phases import PhaseChain
from aloha_env.policies.paper.queue_mdp import Chances, QueueMDP, Solution, water_level
from aloha_env.policies.paper.thresholds import ThresholdRule
from aloha_env.scenarios.scenario import Scenario
from aloha_env.support.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Prediction:
    """What the reduced model expects for one user. `multiplier` is the power price ξ."""

    multiplier: float
    mean_queue: float
    drop_probability: float
    mean_power: float


@dataclass(frozen=True, eq=False)
class _RecurrentClass:
    phases: IntArray
    weight: float
    """The probability of ending up in this class."""
    mdp: QueueMDP
    on_budget: Solution

    def resolved(self, generosity: float) -> Solution:
        """Always from the same start, so that the result does not depend on earlier calls."""
        if generosity == 1:
            return self.on_budget
        return self.mdp.solve(self.on_budget.multiplier / generosity, start=self.on_budget)


class ReducedModel:
    """The solved model of one kind of user."""

    def __init__(self, scenario: Scenario, rule: ThresholdRule, kind: int) -> None:
        self._scenario = scenario
        self._rule = rule
        self._user = scenario.kinds[kind]
        self._chain = PhaseChain(scenario, rule, kind)
        self._classes = self._solve_classes() if self._user.arrival_rate > 0 else []

    @property
    def prediction(self) -> Prediction:
        """Averaged over the recurrent classes, by the probability of ending up in each."""
        totals = np.zeros(4)
        for recurrent in self._classes:
            best = recurrent.on_budget
            figures = [best.multiplier, best.mean_queue, best.occupancy[-1].sum(), best.mean_power]
            totals += recurrent.weight * np.array(figures)
        return Prediction(*totals.tolist())

    def water_levels(self, generosity: float = 1.0) -> FloatArray:
        """(nodes, 3, 2, N + 1, J): the level for [Γ_prev, Z_prev, H_prev ≥ γ_prev, Q, H].

        The model is solved again with each class's ξ divided by `generosity`.
        """
        levels = self._scenario.buffer_size + 1
        worth = np.zeros((levels, int(np.prod(self._chain.shape))))  # a packet's value over ξ
        if not self._classes:  # no packet ever arrives; should one be there, send it at once
            worth[1:] = 1e200
        solved = [recurrent.resolved(generosity) for recurrent in self._classes]
        # Transient phases have no bearing on the long run. They get a packet's mean value.
        for recurrent, best in zip(self._classes, solved, strict=True):
            worth += recurrent.weight * (best.packet_value @ best.occupancy.sum(axis=0))[:, None] / best.multiplier
        for recurrent, best in zip(self._classes, solved, strict=True):
            worth[:, recurrent.phases] = best.packet_value / best.multiplier
        after_success = worth.reshape(levels, *self._chain.shape)[:, self._rule.successor, ACK].transpose(1, 2, 0, 3)
        return water_level(self._scenario, self._chain.others[..., 0, None, None], after_success[:, :, None], 1.0)

    def _solve_classes(self) -> list[_RecurrentClass]:
        kernel = self._chain.kernel
        chances = self._chain.chances
        classes = []
        for phases, weight in self._chain.classes:
            position = np.full(kernel.shape[0], -1)
            position[phases] = np.arange(len(phases))
            inside = position[chances.source] >= 0
            source, target, *rest = (column[inside] for column in vars(chances).values())
            own = Chances(position[source], position[target], *rest)
            mdp = QueueMDP(self._scenario, self._user, kernel[phases][:, phases], own, phases % self._chain.shape[-1])
            classes.append(_RecurrentClass(phases, weight, mdp, mdp.solve_on_budget(blend=True)))
        return classes
